//! Users' text: the one place that reads and decodes their files, and makes their words safe to show.

use std::borrow::Cow;
use std::fs::{self, OpenOptions};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// How files begin that people mistake for text.
const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "a spreadsheet workbook (xlsx, ods) or a zip archive"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook (xls) or another Office document"),
    (b"\x1f\x8b", "compressed with gzip"),
    (b"%PDF-", "a PDF document"),
    (b"{\\rtf", "a rich text (RTF) document"),
];

/// Edit distance is quadratic, so longer words get no suggestion.
const LONGEST_SUGGESTION_BYTES: usize = 200;

/// Reads a regular file of at most `limit_bytes` and [`decode`]s it. Errors name the file.
pub fn read(path: &Path, limit_bytes: u64) -> Result<String> {
    read_bytes(path, limit_bytes).and_then(|bytes| decode(&bytes)).with_context(|| path_name(path))
}

fn read_bytes(path: &Path, limit_bytes: u64) -> Result<Vec<u8>> {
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

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and anything else as Windows-1252.
/// Every line of the result ends in LF alone.
pub fn decode(bytes: &[u8]) -> Result<String> {
    if let Some((_, kind)) = NOT_TEXT.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        bail!("this is not plain text: it is {kind}; save it as UTF-8 text");
    }
    ensure!(!is_utf32(bytes), "the text is encoded as UTF-32; save it as UTF-8");

    let declared = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let text = match declared.or_else(|| unmarked_utf16(bytes)) {
        Some(encoding) => decode_strictly(encoding, bytes)?,
        None => decode_strictly(UTF_8, bytes).unwrap_or_else(|_| decode_legacy(bytes)),
    };
    // DOS tools end a file with Ctrl-Z.
    let text = unix_lines(text.trim_start_matches('\u{feff}').trim_end_matches('\x1a'));
    if let Some((before, _)) = text.split_once('\0') {
        bail!(
            "this is binary data, not text (a NUL byte on line {}); save it as UTF-8 text",
            before.split('\n').count()
        );
    }
    Ok(text)
}

fn decode_strictly<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Result<Cow<'a, str>> {
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| {
        anyhow!(
            "the file begins as {} but is cut off or mixes encodings; save it again as UTF-8",
            encoding.name()
        )
    })
}

/// Windows-1252, unless the text is mostly UTF-8 that some Windows-1252 was pasted into.
fn decode_legacy(bytes: &[u8]) -> Cow<'_, str> {
    let legacy = |bytes| WINDOWS_1252.decode_without_bom_handling(bytes).0;
    let (mut utf8_characters, mut stray_bytes) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        utf8_characters += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        stray_bytes += chunk.invalid().len();
    }
    if utf8_characters < stray_bytes {
        return legacy(bytes);
    }
    bytes
        .utf8_chunks()
        .flat_map(|chunk| [chunk.valid().into(), legacy(chunk.invalid())])
        .collect::<String>()
        .into()
}

fn unix_lines(text: &str) -> String {
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() }
}

fn is_utf32(bytes: &[u8]) -> bool {
    let (units, _) = bytes.as_chunks::<4>();
    let all_characters = |value: fn([u8; 4]) -> u32| {
        units.iter().take(64).all(|&unit| (1..=u32::from(char::MAX)).contains(&value(unit)))
    };
    !units.is_empty() && (all_characters(u32::from_le_bytes) || all_characters(u32::from_be_bytes))
}

/// Digits and punctuation have a zero high byte in UTF-16, whatever the language around them.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let units = || bytes.as_chunks::<2>().0.iter().take(4096);
    let little = units().filter(|unit| matches!(unit, [1..=255, 0])).count();
    let big = units().filter(|unit| matches!(unit, [0, 1..=255])).count();
    (little.max(big) * 4 > units().count()).then_some(if little > big {
        UTF_16LE
    } else {
        UTF_16BE
    })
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
    use crate::mutation::mutants;

    const TEXT: &str = "name = \"Café €\"\nrate = 5\n";

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    fn refusal(result: Result<String>) -> String {
        format!("{:#}", result.unwrap_err())
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        for line_end in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{feff}"] {
                let text = format!("{mark}{}", TEXT.replace('\n', line_end));
                assert_eq!(decode(text.as_bytes()).unwrap(), TEXT);
                assert_eq!(decode(&utf16(&text, u16::to_le_bytes)).unwrap(), TEXT);
                assert_eq!(decode(&utf16(&text, u16::to_be_bytes)).unwrap(), TEXT);
            }
        }
        assert_eq!(decode(b"name = \"Caf\xe9 \x80\"\r\nrate = 5\r\n\x1a").unwrap(), TEXT);
        assert_eq!(decode(b"name = \"Caf\xc3\xa9 \x80\"\nrate = 5\n").unwrap(), TEXT);
        assert_eq!(decode(b"").unwrap(), "");
    }

    #[test]
    fn what_is_not_text_is_named() {
        for order in [u32::to_le_bytes, u32::to_be_bytes] {
            for text in [TEXT.to_owned(), format!("\u{feff}{TEXT}")] {
                let bytes: Vec<u8> = text.chars().map(u32::from).flat_map(order).collect();
                assert!(refusal(decode(&bytes)).contains("UTF-32"));
            }
        }
        assert!(refusal(decode(b"PK\x03\x04\x14\0")).contains("xlsx"));
        assert!(refusal(decode(b"one line\nand two\0\0\0\0")).contains("NUL byte on line 2"));
        assert!(refusal(decode(b"\xff\xfea\0b")).contains("UTF-16LE but is cut off"));
        assert!(refusal(decode(b"\xef\xbb\xbfCaf\xe9!")).contains("mixes encodings"));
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

    #[test]
    fn damaged_text_is_refused_or_has_plain_lines() {
        for sample in [TEXT.into(), utf16("\u{feff}a\r\n😀\r\n", u16::to_le_bytes)] {
            for text in mutants(&sample, 5000).filter_map(|bytes| decode(&bytes).ok()) {
                assert!(!text.contains(['\r', '\0']));
            }
        }
    }
}
