//! Finds where the rows of a CSV file begin, its separator, and its header if it has one.

use std::net::IpAddr;

use super::columns::Column;
use super::report::Report;
use super::table::MAX_ROW_BYTES;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// What a spreadsheet leaves in a cell, which must not turn a subscriber into a comment.
const FAILED_FORMULAS: [&str; 6] = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!"];
const MAX_TITLE_LINES: usize = 100;
/// A line that names this many columns is the header.
const HEADER_NAMES: usize = 3;

/// Where a line begins.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) offset: usize,
    pub(super) line: u32,
}

pub(super) struct Layout {
    pub(super) separator: u8,
    /// `None` for the standard columns without a header.
    pub(super) header: Option<Position>,
    /// Past any titles: the header, or a subscriber's row above it.
    pub(super) start: Position,
}

pub(super) fn is_ignored(line: &str) -> bool {
    let line = line.trim_start();
    line.is_empty() || line.starts_with('#') && !FAILED_FORMULAS.iter().any(|f| line.starts_with(f))
}

/// `None` if the columns cannot be told, which has then been reported.
pub(super) fn find(text: &str, report: &mut Report) -> Option<Layout> {
    let mut separators = SEPARATORS.to_vec();
    let (mut above, mut end) = (Vec::<(Position, &str)>::new(), 0);
    let first_row = |above: &[(Position, &str)], separator| {
        above.iter().find(|(_, line)| is_subscriber(line, separator)).map(|&(position, _)| position)
    };
    for (number, line) in (1..).zip(text.split_inclusive('\n')) {
        let position = Position { offset: end, line: number };
        end += line.len();
        if is_ignored(line) {
            continue;
        }
        if line.len() > MAX_ROW_BYTES || above.len() > MAX_TITLE_LINES {
            break;
        }
        if let [b's', b'e', b'p', b'=', named @ (b'\t' | b'!' | b'#'..=b'~'), ..] =
            line.trim_start_matches(['"', ' ']).to_ascii_lowercase().as_bytes()
        {
            separators.push(*named);
        }
        let names = |separator: u8| named_columns(line.split(char::from(separator)));
        if let Some(separator) = separators.iter().copied().max_by_key(|&s| names(s))
            && names(separator) >= HEADER_NAMES
        {
            let start = first_row(&above, separator).unwrap_or(position);
            return Some(Layout { separator, header: Some(position), start });
        }
        above.push((position, line));
    }
    let fits =
        |&separator: &u8| above.iter().any(|(_, line)| has_standard_columns(line, separator));
    if let Some(separator) = separators.into_iter().find(fits)
        && let Some(start) = first_row(&above, separator)
    {
        return Some(Layout { separator, header: None, start });
    }
    match above.first() {
        None if end == text.len() && text.len() <= MAX_ROW_BYTES => {
            report.refuse(1, "the file is empty: it has no header and no rows");
        }
        first => report.refuse(
            first.map_or(1, |(position, _)| position.line),
            "no header, and the rows are not in LibreQoS's 13 columns: put a line above them that \
             names the columns, such as Circuit ID,Parent Node,IPv4,IPv6,Download Max Mbps,Upload Max Mbps",
        ),
    }
    None
}

fn named_columns<'a>(cells: impl Iterator<Item = &'a str>) -> usize {
    cells.take(1000).filter_map(Column::named).count()
}

/// Exports that were joined, or sorted, have one among their rows.
pub(super) fn is_header<'a>(cells: impl Iterator<Item = &'a str>) -> bool {
    named_columns(cells) >= HEADER_NAMES
}

/// Whether a row has an address and four rates just where the standard columns have them. Later
/// layouts have both further on, so they are never mistaken for it.
fn has_standard_columns(line: &str, separator: u8) -> bool {
    let mut reader = csv::ReaderBuilder::new();
    let reader = reader.has_headers(false).delimiter(separator).trim(csv::Trim::All);
    let Some(Ok(cells)) = reader.from_reader(line.as_bytes()).into_records().next() else {
        return false;
    };
    let cell = |column: Column| cells.get(column as usize).unwrap_or_default();
    let lists_address = |column| cell(column).split([',', ';', ' ']).any(is_address);
    let is_rate = |column| cell(column).replace(',', ".").parse::<f64>().is_ok();
    [Column::Ipv4, Column::Ipv6].into_iter().any(lists_address)
        && [Column::DownloadMin, Column::UploadMin]
            .into_iter()
            .all(|it| cell(it).is_empty() || is_rate(it))
        && [Column::DownloadMax, Column::UploadMax].into_iter().all(is_rate)
}

fn is_address(cell: &str) -> bool {
    cell.split('/').next().is_some_and(|address| address.parse::<IpAddr>().is_ok())
}

/// Tells a subscriber's row from a title: it has many cells, or an address among a few.
fn is_subscriber(line: &str, separator: u8) -> bool {
    filled_cells(line, separator).count() >= 7 || has_address(line, separator)
}

pub(super) fn has_address(line: &str, separator: u8) -> bool {
    filled_cells(line, separator).nth(3).is_some() && filled_cells(line, separator).any(is_address)
}

fn filled_cells(line: &str, separator: u8) -> impl Iterator<Item = &str> {
    let cells = line.split(char::from(separator)).map(|cell| cell.trim().trim_matches('"'));
    cells.filter(|cell| !cell.is_empty())
}
