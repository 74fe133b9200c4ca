//! The meaning of one row's cells: its plan and its addresses.

use std::net::IpAddr;

use csv::StringRecord;
use ipnet::IpNet;

use super::columns::{Column, Columns};
use super::inventory::{Limits, Sqm, Tags};
use super::rate::{self, DecimalMarks};
use super::report::{Report, quoted};

/// IEEE 802.1Q reserves 0 and 4095.
const MAX_VLAN: u16 = 4094;
/// Each of a circuit's prefixes takes an entry for each of its VLANs.
const MAX_VLANS_IN_A_ROW: usize = 16;

pub(super) struct Row<'a> {
    pub(super) line: u32,
    pub(super) cells: &'a StringRecord,
    pub(super) columns: &'a Columns,
    pub(super) marks: DecimalMarks,
}

impl Row<'_> {
    pub(super) fn cell(&self, column: Column) -> &str {
        self.columns.cell(self.cells, column)
    }

    /// The download and upload limits, or why there is no plan. Lesser faults are mended and reported.
    pub(super) fn plan(&self, report: &mut Report) -> Result<[Limits; 2], String> {
        let download = self.rates(Column::DownloadMin, Column::DownloadMax, report);
        let upload = self.rates(Column::UploadMin, Column::UploadMax, report);
        let sqm = report.check(self.line, self.sqm(), "cake is used").unwrap_or([Sqm::Cake; 2]);
        let limits = |(min_bps, max_bps), sqm| Limits::new(min_bps, Some(max_bps), sqm);
        match (download, upload) {
            (Ok(download), Ok(upload)) => Ok([limits(download, sqm[0]), limits(upload, sqm[1])]),
            (Err(one), Err(other)) => Err(format!("{one}; also {other}")),
            (Err(cause), _) | (_, Err(cause)) => Err(cause),
        }
    }

    fn rates(&self, min: Column, max: Column, report: &mut Report) -> Result<(u64, u64), String> {
        let min_bps =
            report.check(self.line, self.rate(min), "there is no minimum").flatten().unwrap_or(0);
        let empty = || format!("{} is empty or 0: give the plan's rate", max.title());
        let max_bps = self.rate(max)?.ok_or_else(empty)?;
        if min_bps > max_bps {
            let cause = format!("{} is above {}", self.describe(min), self.describe(max));
            report.fault(self.line, cause, "it is lowered to that");
        }
        Ok((min_bps.min(max_bps), max_bps))
    }

    /// The words of a cell that holds a list.
    fn words(&self, column: Column) -> impl Iterator<Item = &str> {
        let words = self.cell(column).split(|c: char| c == ',' || c == ';' || c.is_whitespace());
        words.filter(|word| !word.is_empty())
    }

    pub(super) fn names_addresses(&self) -> bool {
        self.words(Column::Ipv4).chain(self.words(Column::Ipv6)).next().is_some()
    }

    pub(super) fn vlans(&self) -> Result<Vec<Tags>, String> {
        let id = |text: &str| text.parse().ok().filter(|id| (1..=MAX_VLAN).contains(id));
        let tags = |word: &str| match word.split_once(['.', ':']) {
            Some((outer, inner)) => Some(Tags { outer: id(outer)?, inner: Some(id(inner)?) }),
            None => Some(Tags { outer: id(word)?, inner: None }),
        };
        let wrong = |word| {
            format!("VLAN {} is not from 1 to {MAX_VLAN}, or a pair like 100:20", quoted(word))
        };
        if self.words(Column::Vlan).nth(MAX_VLANS_IN_A_ROW).is_some() {
            return Err(format!("it has more VLANs than the limit of {MAX_VLANS_IN_A_ROW}"));
        }
        self.words(Column::Vlan).map(|word| tags(word).ok_or_else(|| wrong(word))).collect()
    }

    /// `None` for an empty cell or zero.
    fn rate(&self, column: Column) -> Result<Option<u64>, String> {
        let text = self.cell(column);
        if text.is_empty() {
            return Ok(None);
        }
        let mbps = rate::number(text, self.marks).map_err(|e| format!("{} {e}", column.title()))?;
        let bps = (mbps != 0.0).then(|| rate::bits_per_second(mbps)).transpose();
        bps.map_err(|cause| format!("{} {cause}", self.describe(column)))
    }

    fn sqm(&self) -> Result<[Sqm; 2], String> {
        let text = self.cell(Column::Sqm);
        if text.is_empty() {
            return Ok([Sqm::Cake; 2]);
        }
        let (download, upload) = text.split_once('/').unwrap_or((text, text));
        let named = |kind: &str| match kind.trim().to_ascii_lowercase().as_str() {
            "" | "cake" => Ok(Sqm::Cake),
            "fq_codel" => Ok(Sqm::FqCodel),
            "none" => Ok(Sqm::None),
            _ => Err(format!(
                "sqm {} is not cake, fq_codel, none, or two of them as download/upload",
                quoted(text)
            )),
        };
        Ok([named(download)?, named(upload)?])
    }

    /// The row's well-formed prefixes, without host bits. The others are reported.
    pub(super) fn prefixes(&self, report: &mut Report) -> Vec<IpNet> {
        let mut prefixes = Vec::new();
        for column in [Column::Ipv4, Column::Ipv6] {
            for word in self.words(column) {
                let title = column.title();
                let Some(written) = prefix(word) else {
                    let cause =
                        format!("{title} {} is not a valid address or prefix", quoted(word));
                    report.fault(self.line, cause, "it is left out");
                    continue;
                };
                let prefix = written.trunc();
                if prefix != written {
                    report.warn(
                        self.line,
                        format_args!("{written} has host bits set; read as {prefix}"),
                    );
                }
                if prefix.addr().is_ipv4() != (column == Column::Ipv4) {
                    report.warn(self.line, format_args!("{written} is in the {title} column"));
                }
                prefixes.push(prefix);
            }
        }
        prefixes
    }

    /// A cell as messages name it.
    pub(super) fn describe(&self, column: Column) -> String {
        format!("{} {}", column.title(), quoted(self.cell(column)))
    }
}

/// Unlike ipnet's parser, the standard one refuses `010.0.0.1`, which some tools read as octal.
pub fn prefix(word: &str) -> Option<IpNet> {
    match word.split_once('/') {
        Some((address, length)) => IpNet::new(address.parse().ok()?, length.parse().ok()?).ok(),
        None => word.parse::<IpAddr>().ok().map(IpNet::from),
    }
}
