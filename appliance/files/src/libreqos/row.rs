//! The meaning of one row's cells: its plan and its addresses.

use std::net::IpAddr;

use csv::StringRecord;
use ipnet::IpNet;

use super::columns::{Column, Columns};
use super::inventory::{Limits, Sqm};
use super::rate::{self, DecimalMarks};
use super::report::{Report, quoted};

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

    /// The download and upload limits. Every fault in them is reported.
    pub(super) fn plan(&self, report: &mut Report) -> Option<[Limits; 2]> {
        let download = self.rates(Column::DownloadMin, Column::DownloadMax, report);
        let upload = self.rates(Column::UploadMin, Column::UploadMax, report);
        let [download_sqm, upload_sqm] = report.check(self.line, self.sqm())?;
        let limits = |(min_bps, max_bps), sqm| Limits::new(min_bps, Some(max_bps), sqm);
        Some([limits(download?, download_sqm), limits(upload?, upload_sqm)])
    }

    fn rates(&self, min: Column, max: Column, report: &mut Report) -> Option<(u64, u64)> {
        let min_bps = report.check(self.line, self.rate(min));
        let max_bps = report.check(self.line, self.rate(max))?;
        let cause = match (min_bps?.unwrap_or(0), max_bps) {
            (_, None) => format!("{} is empty or 0: give the plan's rate", max.title()),
            (min_bps, Some(max_bps)) if min_bps <= max_bps => return Some((min_bps, max_bps)),
            _ => format!("{} is above {}", self.describe(min), self.describe(max)),
        };
        report.error(self.line, cause);
        None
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
            let words =
                self.cell(column).split(|c: char| c == ',' || c == ';' || c.is_whitespace());
            for word in words.filter(|word| !word.is_empty()) {
                let title = column.title();
                let Some(written) = prefix(word) else {
                    let cause =
                        format!("{title} {} is not a valid address or prefix", quoted(word));
                    report.error(self.line, cause);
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
fn prefix(word: &str) -> Option<IpNet> {
    match word.split_once('/') {
        Some((address, length)) => IpNet::new(address.parse().ok()?, length.parse().ok()?).ok(),
        None => word.parse::<IpAddr>().ok().map(IpNet::from),
    }
}
