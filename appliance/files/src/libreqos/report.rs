//! Gathers what is wrong with the files, so that one run shows everything that needs mending, and
//! decides whether they are refused.

use std::fmt::Display;

use anyhow::{Result, bail};

use super::{MIN_TO_REFUSE, Tolerance};
use crate::text::printable;

/// Enough for every circuit of the largest file to be wrong.
const MAX_FAULTS: usize = 1_000_000;
const MAX_WARNINGS: usize = 1000;
const MAX_QUOTED_CHARACTERS: usize = 80;

pub(super) const SKIPPED: &str = "the row is skipped";

struct Fault {
    line: u32,
    cause: Box<str>,
    /// What was done about it. `None` if nothing can be, so that the file is refused.
    remedy: Option<&'static str>,
}

#[derive(Default)]
struct File {
    name: String,
    /// Or nodes.
    rows: usize,
    faults: Vec<Fault>,
}

#[derive(Default)]
pub(super) struct Report {
    done: Vec<File>,
    file: File,
    fault_count: usize,
    warnings: Vec<String>,
    unlisted_warnings: usize,
}

impl Report {
    /// Names the file that the next messages are about.
    pub(super) fn enter(&mut self, name: &str) {
        let next = File { name: printable(name).into_owned(), ..File::default() };
        self.done.push(std::mem::replace(&mut self.file, next));
    }

    pub(super) fn count_row(&mut self) {
        self.file.rows += 1;
    }

    /// A fault of the whole file.
    pub(super) fn refuse(&mut self, line: u32, cause: impl Display) {
        self.add(line, cause, None);
    }

    /// A fault of one row, and what was done about it.
    pub(super) fn fault(&mut self, line: u32, cause: impl Display, remedy: &'static str) {
        self.add(line, cause, Some(remedy));
    }

    /// The value, or `None` once its cause has been noted as a fault.
    pub(super) fn check<T>(
        &mut self,
        line: u32,
        result: Result<T, String>,
        remedy: &'static str,
    ) -> Option<T> {
        result.map_err(|cause| self.fault(line, cause, remedy)).ok()
    }

    fn add(&mut self, line: u32, cause: impl Display, remedy: Option<&'static str>) {
        if self.is_full() {
            return;
        }
        self.fault_count += 1;
        self.file.faults.push(Fault { line, cause: cause.to_string().into(), remedy });
        if self.is_full() {
            let cause = format!("stopped after {MAX_FAULTS} faults").into();
            self.file.faults.push(Fault { line, cause, remedy: None });
        }
    }

    /// Something that loads as it is written, but may not be what was meant.
    pub(super) fn warn(&mut self, line: u32, cause: impl Display) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(format!("{}:{line}: {cause}", self.file.name));
        } else {
            self.unlisted_warnings += 1;
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.fault_count >= MAX_FAULTS
    }

    /// How many rows are bad, and a message for each of them followed by the warnings.
    pub(super) fn finish(mut self, tolerance: Tolerance) -> Result<(usize, Vec<String>)> {
        if self.unlisted_warnings > 0 {
            self.warnings
                .push(format!("{}: {} more warnings", self.file.name, self.unlisted_warnings));
        }
        let mut files = self.done;
        files.push(self.file);
        files.iter_mut().for_each(|file| file.faults.sort_by_key(|fault| fault.line));
        let is_fatal = |fault: &Fault| fault.remedy.is_none() || tolerance == Tolerance::Strict;
        let is_refused = files.iter().flat_map(|file| &file.faults).any(is_fatal);
        if is_refused {
            // The rest would hide the cause.
            files.iter_mut().for_each(|file| file.faults.retain(is_fatal));
        }
        let messages =
            |with_remedies| files.iter().flat_map(move |file| file.messages(with_remedies));
        if is_refused {
            bail!(Vec::from_iter(messages(false)).join("\n"));
        }
        if tolerance == Tolerance::Usual
            && let Some(excess) = files.iter().find_map(File::excess)
        {
            bail!(Vec::from_iter([excess].into_iter().chain(messages(false))).join("\n"));
        }
        let bad_rows = files.iter().map(|file| file.bad_rows().count()).sum();
        Ok((bad_rows, messages(true).chain(self.warnings).collect()))
    }
}

impl File {
    /// The faults of each bad row.
    fn bad_rows(&self) -> impl Iterator<Item = &[Fault]> {
        self.faults.chunk_by(|one, next| one.line == next.line)
    }

    /// So many bad rows are a fault of whatever wrote the file.
    fn excess(&self) -> Option<String> {
        let (Self { name, rows, .. }, bad) = (self, self.bad_rows().count());
        (bad >= MIN_TO_REFUSE && 10 * bad > *rows).then(|| {
            format!(
                "{name}: {bad} of its {rows} rows are bad, which is more than a tenth, so the file \
                 is refused: mend it, or take what is sound with `weir reload --force`"
            )
        })
    }

    fn messages(&self, with_remedies: bool) -> impl Iterator<Item = String> {
        self.bad_rows().map(move |faults| {
            // What would have been done for the rest of a skipped row is beside the point.
            let is_skipped = faults.iter().any(|fault| fault.remedy == Some(SKIPPED));
            let causes = faults.iter().map(|Fault { cause, remedy, .. }| match remedy {
                Some(remedy) if with_remedies && !is_skipped => format!("{cause}; {remedy}"),
                _ => cause.to_string(),
            });
            let message = format!(
                "{}:{}: {}",
                self.name,
                faults[0].line,
                Vec::from_iter(causes).join("; also ")
            );
            if with_remedies && is_skipped { format!("{message}; {SKIPPED}") } else { message }
        })
    }
}

/// A user's words inside a message: quoted, short and on one line.
pub(super) fn quoted(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED_CHARACTERS) {
        Some((end, _)) => format!("\"{}...\"", printable(&text[..end])),
        None => format!("\"{}\"", printable(text)),
    }
}
