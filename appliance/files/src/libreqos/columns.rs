//! The columns of ShapedDevices.csv: which is where, and whether a row fits them.

use csv::StringRecord;

use super::report::{Report, quoted};

/// In the order of LibreQoS 1.2 to 2.1, then the later additions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Column {
    CircuitId,
    CircuitName,
    DeviceId,
    DeviceName,
    ParentNode,
    Mac,
    Ipv4,
    Ipv6,
    DownloadMin,
    UploadMin,
    DownloadMax,
    UploadMax,
    Comment,
    Sqm,
    ParentNodeId,
    AnchorNodeId,
    /// weir's own.
    Vlan,
}
use Column::*;

const TITLES: [(Column, &str); 17] = [
    (CircuitId, "Circuit ID"),
    (CircuitName, "Circuit Name"),
    (DeviceId, "Device ID"),
    (DeviceName, "Device Name"),
    (ParentNode, "Parent Node"),
    (Mac, "MAC"),
    (Ipv4, "IPv4"),
    (Ipv6, "IPv6"),
    (DownloadMin, "Download Min"),
    (UploadMin, "Upload Min"),
    (DownloadMax, "Download Max"),
    (UploadMax, "Upload Max"),
    (Comment, "Comment"),
    (Sqm, "sqm"),
    (ParentNodeId, "Parent Node ID"),
    (AnchorNodeId, "Anchor Node ID"),
    (Vlan, "VLAN"),
];
pub(super) const RATES: [Column; 4] = [DownloadMin, UploadMin, DownloadMax, UploadMax];

impl Column {
    pub(super) fn title(self) -> &'static str {
        TITLES[self as usize].1
    }

    pub(super) fn named(title: &str) -> Option<Self> {
        let name: String = letters(title).collect();
        let name = ["mbps", "mbits"].iter().find_map(|u| name.strip_suffix(u)).unwrap_or(&name);
        let known = TITLES.iter().find(|(_, title)| letters(title).eq(name.chars()));
        known.map(|&(column, _)| column)
    }
}

fn letters(title: &str) -> impl Iterator<Item = char> {
    title.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_lowercase())
}

pub(super) struct Columns {
    positions: [Option<usize>; TITLES.len()],
    width: usize,
}

impl Columns {
    /// `None` if the header is unusable, which has then been reported.
    pub(super) fn new(
        header: &StringRecord,
        line: u32,
        by_vlan: bool,
        report: &mut Report,
    ) -> Option<Self> {
        let mut columns = Self { positions: [None; TITLES.len()], width: filled_width(header) };
        let mut unknown = Vec::new();
        for (position, title) in header.iter().map(str::trim).enumerate() {
            match Column::named(title).filter(|&column| by_vlan || column != Vlan) {
                Some(column) if columns.has(column) => {
                    report.refuse(line, format_args!("the header has {} twice", column.title()));
                    return None;
                }
                Some(column) => columns.positions[column as usize] = Some(position),
                None if title.is_empty() => {}
                None => unknown.push((position, title)),
            }
        }
        let positional = columns.is_positional();
        for (position, title) in unknown {
            columns.place_unknown(position, title, positional, line, report);
        }

        let addresses =
            [Ipv6, Vlan].into_iter().find(|&column| columns.has(column)).unwrap_or(Ipv4);
        let required = [CircuitId, addresses, DownloadMax, UploadMax].into_iter();
        let missing: Vec<_> = required.filter(|&c| !columns.has(c)).map(Column::title).collect();
        if !missing.is_empty() {
            let missing = missing.join(", ");
            report.refuse(line, format_args!("the header lacks {missing} (rates are in Mbps)"));
            return None;
        }
        // LibreQoS reads a fourteenth cell as sqm even where the header stops at Comment.
        if positional && columns.width == Sqm as usize {
            columns.positions[Sqm as usize] = Some(Sqm as usize);
        }
        Some(columns)
    }

    /// Those of LibreQoS 1.2 to 2.1, for a file without a header.
    pub(super) fn standard() -> Self {
        let positions = std::array::from_fn(|at| (at <= Sqm as usize).then_some(at));
        Self { positions, width: Sqm as usize }
    }

    /// Whether the header is that of LibreQoS 1.2 to 2.1, which went by position alone.
    fn is_positional(&self) -> bool {
        let in_place = |(usual, found): (usize, &Option<usize>)| found.is_none_or(|at| at == usual);
        self.width > UploadMax as usize && self.positions.iter().enumerate().all(in_place)
    }

    fn place_unknown(
        &mut self,
        at: usize,
        title: &str,
        positional: bool,
        line: u32,
        report: &mut Report,
    ) {
        let name: String = letters(title).collect();
        let other_unit = ["bps", "bit", "bits"].iter().any(|unit| name.ends_with(unit))
            && !["mbps", "mbit", "mbits"].iter().any(|unit| name.ends_with(unit));
        if name == "id" && !self.has(AnchorNodeId) && self.has(CircuitId) {
            self.positions[AnchorNodeId as usize] = Some(at);
        } else if positional && at <= Comment as usize && !other_unit {
            self.positions[at] = Some(at);
            let (title, usual) = (quoted(title), TITLES[at].1);
            report.warn(line, format_args!("column {title} is read as {usual}, by its position"));
        } else if Column::named(title) == Some(Vlan) {
            report.warn(
                line,
                "the VLAN column is ignored without `by_vlan = true` under [subscribers]",
            );
        } else if !matches!(name.as_str(), "username" | "radiususername") {
            report.warn(line, format_args!("column {} is unknown and ignored", quoted(title)));
        }
    }

    fn has(&self, column: Column) -> bool {
        self.positions[column as usize].is_some()
    }

    /// A cell without its padding; empty if there is no such column.
    pub(super) fn cell<'a>(&self, row: &'a StringRecord, column: Column) -> &'a str {
        self.positions[column as usize].and_then(|at| row.get(at)).unwrap_or_default().trim()
    }

    /// How many cells a row needs to reach every column that it may not leave out.
    fn needed_cells(&self) -> usize {
        let is_needed = |column| !matches!(column, DeviceId | DeviceName | Mac | Comment | Sqm);
        let needed = TITLES.iter().filter(|title| is_needed(title.0));
        needed.filter_map(|title| self.positions[title.0 as usize]).max().map_or(0, |at| at + 1)
    }

    pub(super) fn ends_with_a_used_cell(&self, row: &StringRecord) -> bool {
        row.len() <= self.needed_cells()
    }

    pub(super) fn comment_is_number(&self, row: &StringRecord) -> bool {
        self.cell(row, Comment).parse::<f64>().is_ok()
    }

    /// Refuses a row whose cells may have slipped into other columns.
    pub(super) fn check_fit(&self, row: &StringRecord) -> Result<(), String> {
        let position = |column: Column| self.positions[column as usize];
        let cut_off = self.needed_cells() > row.len();
        let widest = self.width.max(position(Sqm).map_or(0, |at| at + 1));
        // A rate split at its comma pushes a number into the comment, and only an empty cell beyond.
        let pushed = row.len() > self.width && self.comment_is_number(row);
        let advice = if cut_off {
            "give every column a cell, even an empty one"
        } else if filled_width(row) > widest || pushed {
            "put quotes around a cell that holds the separator"
        } else {
            return Ok(());
        };
        Err(format!("the file has {} columns but the row has {}: {advice}", self.width, row.len()))
    }

    /// Whether two stray quotes have made whole rows part of the quoted cell at this position.
    pub(super) fn swallows_rows(&self, at: usize, cell: &str, separator: u8) -> bool {
        let needed = RATES.iter().filter_map(|&c| self.positions[c as usize]).max().unwrap_or(0);
        let is_list = [Ipv4, Ipv6].iter().any(|&c| self.positions[c as usize] == Some(at));
        !is_list && cell.bytes().filter(|&byte| byte == separator).count() >= needed
    }
}

/// The number of cells up to the last that is not blank.
pub(super) fn filled_width(row: &StringRecord) -> usize {
    row.len() - row.iter().rev().take_while(|cell| cell.trim().is_empty()).count()
}
