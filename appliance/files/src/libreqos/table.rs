//! Finds the table in a CSV file as people save it, and gives its rows with their true lines.
//!
//! The csv crate takes a quote after padding as text, and lets an unclosed quote swallow the
//! rest of the file. So rows are first copied without padding or comments, with quotes checked.

use std::collections::BTreeMap;
use std::io::Read;

use csv::StringRecord;

use super::columns::{Column, Columns, RATES, filled_width};
use super::header::{self, Layout, Position, has_address, is_header, is_ignored};
use super::rate::DecimalMarks;
use super::report::Report;

pub(super) const MAX_ROW_BYTES: usize = 1 << 20;

pub(super) struct Table<'a> {
    pub(super) columns: Columns,
    pub(super) header_line: Option<u32>,
    /// How many cells most rows have.
    usual_width: usize,
    rows: Rows<'a>,
}

impl<'a> Table<'a> {
    /// `None` if the columns cannot be told, which has then been reported.
    pub(super) fn find(text: &'a str, by_vlan: bool, report: &mut Report) -> Option<Self> {
        let Layout { separator, header, start } = header::find(text, report)?;
        let columns = match header {
            Some(header) => read_header(text, header, separator, by_vlan, report)?,
            None => Columns::standard(),
        };
        let header_line = header.map(|header| header.line);
        let rows = Rows::new(&text[start.offset..], start.line, separator, &columns, header_line);
        for &line in &rows.commented_out {
            report.warn(line, "this row starts with #, so it is a comment and has no plan");
        }
        let usual = rows.widths.iter().max_by_key(|&(&width, &count)| (count, width));
        let usual_width = usual.map_or(0, |(&width, _)| width);
        Some(Self { columns, header_line, usual_width, rows })
    }

    /// Why a row that fits the header may still have slipped.
    pub(super) fn doubt_about(&self, row: &StringRecord) -> Option<&'static str> {
        (row.len() > self.usual_width && self.columns.comment_is_number(row)).then_some(
            "this row has more cells than most, and a number for its Comment: if a rate or a list \
             of addresses has been split at a comma, put quotes around it",
        )
    }

    fn repeats_header(&self, row: &StringRecord) -> bool {
        let rate = self.columns.cell(row, Column::DownloadMax);
        !rate.starts_with(|first: char| first.is_ascii_digit()) && is_header(row.iter())
    }

    /// The file ends within a row that has fewer cells than most.
    fn is_cut_off(&self, line: u32, row: &StringRecord) -> bool {
        self.rows.unended == Some(line)
            && row.len() < self.usual_width
            && self.columns.ends_with_a_used_cell(row)
    }

    /// Gives `visitor` each row under the header, or why it is unreadable, while it returns true.
    pub(super) fn visit(
        &self,
        mut visitor: impl FnMut(u32, Result<&StringRecord, String>) -> bool,
    ) {
        self.rows.visit(|line, row| match row {
            _ if Some(line) == self.header_line => true,
            Ok(row) if is_blank_or_comment(row) => true,
            Ok(row) if self.repeats_header(row) => visitor(line, Err("this row is a second header".into())),
            Ok(row) if self.is_cut_off(line, row) && self.columns.check_fit(row).is_ok() => visitor(
                line,
                Err("the file seems cut off in this row; if it is whole, add a line end".into()),
            ),
            _ => visitor(line, row.and_then(|row| self.columns.check_fit(row).map(|()| row))),
        });
    }

    /// No fewer than the rows that [`Table::visit`] gives.
    pub(super) fn row_count(&self) -> usize {
        self.rows.places.len()
    }

    /// What the separator and the file's other rates say about `1,544` and `1.544`.
    pub(super) fn decimal_marks(&self) -> DecimalMarks {
        if self.rows.separator == b',' {
            return DecimalMarks::POINT;
        }
        let mut seen = DecimalMarks::default();
        self.visit(|_, row| {
            if let Ok(row) = row {
                RATES.iter().for_each(|&rate| seen.observe(self.columns.cell(row, rate)));
            }
            true
        });
        DecimalMarks {
            point: !seen.comma && (seen.point || self.rows.separator != b';'),
            comma: seen.comma && !seen.point,
        }
    }
}

fn read_header(
    text: &str,
    header: Position,
    separator: u8,
    by_vlan: bool,
    report: &mut Report,
) -> Option<Columns> {
    let (mut rows, mut columns) = (Rows { separator, ..Rows::default() }, None);
    rows.push(&text[header.offset..], header.line, None);
    rows.visit(|line, cells| {
        let cells = cells.map_err(|cause| report.refuse(line, cause)).ok();
        columns = cells.and_then(|cells| Columns::new(cells, line, by_vlan, report));
        false
    });
    columns
}

/// A spreadsheet puts quotes around a comment that holds the separator.
fn is_blank_or_comment(row: &StringRecord) -> bool {
    match filled_width(row) {
        0 => true,
        1 => row[0].starts_with('#'),
        _ => false,
    }
}

/// Plain CSV, and for each row its first line and any fault that kept it out of the CSV.
#[derive(Default)]
struct Rows<'a> {
    /// The first rows, for as long as the file is plain already. Most files are so to their end.
    plain: &'a str,
    /// The rows after those.
    csv: String,
    places: Vec<(u32, Option<Fault>)>,
    separator: u8,
    /// How many rows below the header have each number of cells.
    widths: BTreeMap<usize, u32>,
    /// Comments that look like a subscriber's row.
    commented_out: Vec<u32>,
    /// The last row, if no line end follows it.
    unended: Option<u32>,
}

#[derive(Clone, Copy)]
enum Fault {
    UnclosedQuote,
    TooLong,
}

impl<'a> Rows<'a> {
    fn new(
        whole: &'a str,
        mut line: u32,
        separator: u8,
        columns: &Columns,
        header: Option<u32>,
    ) -> Self {
        // Memory that is never written to costs nothing.
        let csv = String::with_capacity(whole.len() + 1);
        let (mut rows, mut text) = (Self { csv, separator, ..Self::default() }, whole);
        while !text.is_empty() {
            let first_line = text.split_inclusive('\n').next().unwrap_or(text);
            let rest = if is_ignored(first_line) {
                rows.commented_out.extend(has_address(first_line, separator).then_some(line));
                &text[first_line.len()..]
            } else {
                rows.push(text, line, Some(columns).filter(|_| Some(line) != header))
            };
            let taken = &text[..text.len() - rest.len()];
            if rows.plain.len() + text.len() == whole.len() && rows.csv == taken {
                rows.plain = &whole[..whole.len() - rest.len()];
                rows.csv.clear();
            }
            line += taken.bytes().filter(|&byte| byte == b'\n').count() as u32;
            text = rest;
        }
        rows
    }

    /// Copies the row that `text` starts with, and returns what follows it. A header has no `columns`.
    fn push(&mut self, text: &'a str, line: u32, columns: Option<&Columns>) -> &'a str {
        let start = self.csv.len();
        let separator = char::from(self.separator);
        let is_padding = |c: char| c.is_whitespace() && c != separator && c != '\n';
        let cell_end = |text: &str| {
            text.bytes().position(|b| b == self.separator || b == b'\n').unwrap_or(text.len())
        };
        let (mut rest, mut width) = (text, 1);
        let fault = loop {
            rest = rest.trim_start_matches(is_padding);
            let Some(quoted) = quoted_length(rest) else { break Some(Fault::UnclosedQuote) };
            let end = quoted + cell_end(&rest[quoted..]);
            // A quote that opens a cell of a later line, or ends one, does not close this one. So
            // a stray quote costs only its own row.
            let swallows_rows = |columns: &Columns| {
                columns.swallows_rows(width - 1, &rest[..quoted], self.separator)
            };
            if rest[..quoted].contains('\n')
                && (!rest[quoted..end].trim().is_empty() || columns.is_some_and(swallows_rows))
            {
                break Some(Fault::UnclosedQuote);
            }
            self.csv.push_str(&rest[..end]);
            rest = &rest[end..];
            if self.csv.len() - start > MAX_ROW_BYTES {
                break Some(Fault::TooLong);
            }
            if rest.as_bytes().first() != Some(&self.separator) {
                break None;
            }
            self.csv.push(separator);
            (rest, width) = (&rest[1..], width + 1);
        };
        if fault.is_some() {
            self.csv.truncate(start);
        } else {
            self.csv.push('\n');
        }
        if columns.is_some() {
            *self.widths.entry(width).or_default() += 1;
        }
        self.unended = rest.is_empty().then_some(line);
        self.places.push((line, fault));
        rest.split_once('\n').map_or("", |(_, following)| following)
    }

    fn visit(&self, mut visitor: impl FnMut(u32, Result<&StringRecord, String>) -> bool) {
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(self.separator)
            .terminator(csv::Terminator::Any(b'\n'))
            .from_reader(self.plain.as_bytes().chain(self.csv.as_bytes()));
        let mut cells = StringRecord::new();
        for &(line, fault) in &self.places {
            let row = match fault {
                Some(Fault::UnclosedQuote) => Err("a quote is opened and not closed".into()),
                Some(Fault::TooLong) => Err("the row is longer than the limit of 1 MiB".into()),
                None => reader.read_record(&mut cells).map(|_| &cells).map_err(|e| e.to_string()),
            };
            if !visitor(line, row) {
                break;
            }
        }
    }
}

/// The length of the quoted part that `text` starts with, if any; `None` if it never closes.
fn quoted_length(text: &str) -> Option<usize> {
    let mut length = 0;
    while text[length..].starts_with('"') {
        length += text[length + 1..].find('"')? + 2;
    }
    Some(length)
}
