//! What the commands print on standard output, and their progress bars on standard error.

use std::borrow::Cow;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use crate::text::printable;

/// A reader that has seen enough, such as `head`, is no failure.
pub fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout().lock(), "{}", text.trim_end()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(&serde_json::to_string_pretty(value)?)
}

/// Lines up the cells: the first `labels` columns to the left, the others to the right.
pub fn table(rows: &[Vec<String>], labels: usize) -> String {
    let rows: Vec<Vec<_>> =
        rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
    // In a terminal's columns: a Chinese character takes two, and a combining accent none.
    let width = |column| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell: &Cow<str>| cell.width()).max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    let line = |row: &Vec<Cow<str>>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            let padding = " ".repeat(width.min(u16::MAX.into()).saturating_sub(cell.width()));
            if column < labels { format!("{cell}{padding}") } else { format!("{padding}{cell}") }
        });
        format!("{}\n", Vec::from_iter(cells).join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// One row of a [`table`], from anything that can be shown.
#[macro_export]
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub use row;

/// It shows only on a terminal, and clears itself when it is dropped.
pub fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {percent:>3}%, {eta} left");
    ProgressBar::new(length).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// By Unicode's East Asian Width: 東, 京 and 📡 are wide, and U+0301 combines.
    #[test]
    fn columns_line_up_with_wide_and_combining_characters() {
        let rows =
            [row!["東京", 1], row!["Cafe\u{301}", 22], row!["📡", "京"], row!["abcde", 4444]];
        let expected = ["東京      1", "Cafe\u{301}     22", "📡       京", "abcde  4444"];
        assert_eq!(Vec::from_iter(table(&rows, 1).lines()), expected);
    }
}
