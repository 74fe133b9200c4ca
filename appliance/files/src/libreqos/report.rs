//! Gathers errors and warnings, so that one run shows everything that needs mending.

use std::fmt::Display;

use anyhow::{Result, bail};

use crate::text::printable;

/// Enough for every circuit of the largest file to be wrong.
const MAX_ERRORS: usize = 1_000_000;
const MAX_WARNINGS: usize = 1000;
const MAX_QUOTED_CHARACTERS: usize = 80;

#[derive(Default)]
pub(super) struct Report {
    file: String,
    errors: String,
    error_count: usize,
    last_error_line: Option<u32>,
    warnings: Vec<String>,
    unlisted_warnings: usize,
}

impl Report {
    /// Names the file that the next messages are about.
    pub(super) fn enter(&mut self, file: &str) {
        self.file = printable(file).into_owned();
        self.last_error_line = None;
    }

    /// Causes given in turn for one line are listed together.
    pub(super) fn error(&mut self, line: u32, cause: impl Display) {
        if self.is_full() {
            return;
        }
        self.error_count += 1;
        self.errors += &if self.last_error_line.replace(line) == Some(line) {
            format!("; also {cause}")
        } else {
            format!("\n{}:{line}: {cause}", self.file)
        };
        if self.is_full() {
            self.errors += &format!("\n{}:{line}: stopped after {MAX_ERRORS} errors", self.file);
        }
    }

    /// The value, or `None` once its cause has been noted as an error.
    pub(super) fn check<T>(&mut self, line: u32, result: Result<T, String>) -> Option<T> {
        result.map_err(|cause| self.error(line, cause)).ok()
    }

    pub(super) fn warn(&mut self, line: u32, cause: impl Display) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(format!("{}:{line}: {cause}", self.file));
        } else {
            self.unlisted_warnings += 1;
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.error_count >= MAX_ERRORS
    }

    /// The warnings, if there was no error.
    pub(super) fn finish(mut self) -> Result<Vec<String>> {
        if !self.errors.is_empty() {
            // Every error starts a new line, which the first need not.
            self.errors.remove(0);
            bail!(self.errors);
        }
        if self.unlisted_warnings > 0 {
            self.warnings.push(format!("{}: {} more warnings", self.file, self.unlisted_warnings));
        }
        Ok(self.warnings)
    }
}

/// A user's words inside a message: quoted, short and on one line.
pub(super) fn quoted(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED_CHARACTERS) {
        Some((end, _)) => format!("\"{}...\"", printable(&text[..end])),
        None => format!("\"{}\"", printable(text)),
    }
}
