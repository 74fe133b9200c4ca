//! Users' text: the one place that reads and decodes their files, and makes their words safe to show.

mod encoding;

use std::borrow::Cow;
use std::fs::{self, OpenOptions};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

pub use encoding::decode;
pub(crate) use encoding::decode_export;

/// Edit distance is quadratic, so longer words get no suggestion.
const LONGEST_SUGGESTION_BYTES: usize = 200;

/// Reads a regular file of at most `limit_bytes` and [`decode`]s it. Errors name the file.
pub fn read(path: &Path, limit_bytes: u64) -> Result<String> {
    read_bytes(path, limit_bytes).and_then(|bytes| decode(&bytes)).with_context(|| path_name(path))
}

pub(crate) fn read_bytes(path: &Path, limit_bytes: u64) -> Result<Vec<u8>> {
    let metadata = fs::metadata(path)?;
    ensure!(!metadata.is_dir(), "this is a directory; name a file");
    ensure!(metadata.is_file(), "this is a device, pipe or socket; name a regular file");
    let too_large = || format!("the file is larger than the limit of {}", size_name(limit_bytes));
    ensure!(metadata.len() <= limit_bytes, too_large());

    // The file may grow or be replaced after those checks, and those in /proc report no size.
    let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let mut bytes = Vec::with_capacity(usize::try_from(metadata.len())?);
    file.take(limit_bytes.saturating_add(1)).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= limit_bytes, too_large());
    Ok(bytes)
}

fn size_name(bytes: u64) -> String {
    const MIB: u64 = 1 << 20;
    if bytes.is_multiple_of(MIB) {
        format!("{} MiB", bytes / MIB)
    } else {
        format!("{bytes} bytes")
    }
}

/// Escapes the characters that could steer a terminal, reorder a line or hide in it.
pub fn printable(text: &str) -> Cow<'_, str> {
    fn needs_escape(character: char) -> bool {
        character.is_control()
            || matches!(character,
                '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
                | '\u{2066}'..='\u{2069}' | '\u{feff}')
    }
    if !text.contains(needs_escape) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if needs_escape(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    Cow::Owned(escaped)
}

/// Cuts a list of faults down to the first few.
pub fn first_faults(list: &str) -> String {
    const SHOWN: usize = 20;
    let shown = Vec::from_iter(list.lines().take(SHOWN)).join("\n");
    match list.lines().skip(SHOWN).count() {
        0 => shown,
        more => format!("{shown}\nand {more} more; `weir check` lists them all"),
    }
}

/// A path as messages show it.
pub fn path_name(path: &Path) -> String {
    printable(&path.to_string_lossy()).into_owned()
}

/// The candidate that `word` is most likely a slip for, if any is close. Letter case is ignored.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if word.len() > LONGEST_SUGGESTION_BYTES {
        return None;
    }
    let word = word.to_lowercase();
    let tolerance = (word.chars().count() / 3).max(1);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len() <= LONGEST_SUGGESTION_BYTES)
        .filter_map(|candidate| {
            let lower = candidate.to_lowercase();
            let edits = strsim::osa_distance(&word, &lower);
            // Jaro-Winkler also finds a word that was cut short or has a tail added.
            (edits <= tolerance || strsim::jaro_winkler(&word, &lower) >= 0.85)
                .then_some((edits, candidate))
        })
        .min_by_key(|&(edits, _)| edits)
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(result: Result<String>) -> String {
        format!("{:#}", result.unwrap_err())
    }

    #[test]
    fn only_regular_files_within_the_limit_are_read() {
        let directory = tempfile::tempdir().unwrap();
        let (file, fifo) = (directory.path().join("file"), directory.path().join("fifo"));
        assert!(refusal(read(&file, 5)).contains("file: No such file"));
        fs::write(&file, "12345").unwrap();
        assert_eq!(read(&file, 5).unwrap(), "12345");
        assert!(refusal(read(&file, 4)).contains("limit of 4 bytes"));
        assert!(refusal(read(directory.path(), 5)).contains("directory"));
        assert!(std::process::Command::new("mkfifo").arg(&fifo).status().unwrap().success());
        assert!(refusal(read(&fifo, 5)).contains("pipe"));
        assert!(refusal(read(Path::new("/dev/zero"), 5)).contains("device"));
    }

    #[test]
    fn control_and_bidi_characters_are_escaped() {
        assert_eq!(printable("Café \"東\""), "Café \"東\"");
        assert_eq!(printable("a\x1b[2J\n\u{9b}\u{202e}"), r"a\u{1b}[2J\n\u{9b}\u{202e}");
    }

    #[test]
    fn only_close_words_are_suggested() {
        let keys = ["rate", "buffer", "scheduler", "min_fair_rate"];
        assert_eq!(nearest("rtae", keys), Some("rate"));
        assert_eq!(nearest("BUFFER", keys), Some("buffer"));
        assert_eq!(nearest("sched", keys), Some("scheduler"));
        assert_eq!(nearest("colour", keys), None);
    }
}
