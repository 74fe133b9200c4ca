//! Decodes a text file in whatever encoding it was saved.

use std::borrow::Cow;

use anyhow::{Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// How files begin that people mistake for text.
const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "a spreadsheet workbook (xlsx, ods) or a zip archive"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook (xls) or another Office document"),
    (b"\x1f\x8b", "compressed with gzip"),
    (b"%PDF-", "a PDF document"),
    (b"{\\rtf", "a rich text (RTF) document"),
];

/// An export with NUL bytes on this many lines, or on most, is not text with a few damaged rows.
const BINARY_LINES: usize = 20;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and anything else as Windows-1252.
/// Every line of the result ends in LF alone.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let text = match unicode_encoding(bytes)? {
        Some(encoding) => decode_strictly(encoding, bytes)?,
        None => decode_mixed(bytes, |_| WINDOWS_1252),
    };
    let text = plain_lines(&text);
    refuse_binary(&text).map(|()| text)
}

/// As [`decode`], for a file of many rows, of which a damaged one must not cost the others. What
/// cannot be decoded becomes U+FFFD. `code_page` is asked about any text that is not Unicode.
pub(crate) fn decode_export(
    bytes: &[u8],
    code_page: impl FnOnce(&[u8]) -> &'static Encoding,
) -> Result<String> {
    let text = plain_lines(&match unicode_encoding(bytes)?.filter(|&encoding| encoding != UTF_8) {
        Some(encoding) => encoding.decode_without_bom_handling(bytes).0,
        None => decode_mixed(bytes, code_page),
    });
    if !text.contains('\0') {
        return Ok(text);
    }
    let damaged = text.lines().filter(|line| line.contains('\0')).count();
    if damaged >= BINARY_LINES || 2 * damaged > text.lines().count() {
        refuse_binary(&text)?;
    }
    Ok(text.replace('\0', "\u{fffd}"))
}

/// What a byte-order mark, or the zeros of UTF-16, show. An error if it is no text that weir reads.
fn unicode_encoding(bytes: &[u8]) -> Result<Option<&'static Encoding>> {
    if let Some((_, kind)) = NOT_TEXT.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        bail!("this is not plain text: it is {kind}; save it as UTF-8 text");
    }
    ensure!(!is_utf32(bytes), "the text is encoded as UTF-32; save it as UTF-8");
    Ok(Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or_else(|| unmarked_utf16(bytes)))
}

fn refuse_binary(text: &str) -> Result<()> {
    let Some((before, _)) = text.split_once('\0') else { return Ok(()) };
    let line = before.split('\n').count();
    bail!("this is binary data, not text (a NUL byte on line {line}); save it as UTF-8 text")
}

fn decode_strictly<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Result<Cow<'a, str>> {
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| {
        anyhow!(
            "the file begins as {} but is cut off or mixes encodings; save it again as UTF-8",
            encoding.name()
        )
    })
}

/// UTF-8, a legacy code page, or mostly UTF-8 that some of the latter was pasted into.
fn decode_mixed(bytes: &[u8], code_page: impl FnOnce(&[u8]) -> &'static Encoding) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let (mut utf8_characters, mut stray_bytes) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        utf8_characters += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        stray_bytes += chunk.invalid().len();
    }
    if utf8_characters < stray_bytes {
        return code_page(bytes).decode_without_bom_handling(bytes).0;
    }
    let lines = || bytes.split_inclusive(|&byte| byte == b'\n');
    let encoding = code_page(&Vec::from_iter(
        lines().filter(|it| str::from_utf8(it).is_err()).flatten().copied(),
    ));
    let legacy = |bytes| encoding.decode_without_bom_handling(bytes).0;
    let chunks =
        bytes.utf8_chunks().flat_map(|chunk| [chunk.valid().into(), legacy(chunk.invalid())]);
    chunks.collect::<String>().into()
}

fn plain_lines(text: &str) -> String {
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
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
    fn damaged_text_is_refused_or_has_plain_lines() {
        for sample in [TEXT.into(), utf16("\u{feff}a\r\n😀\r\n", u16::to_le_bytes)] {
            for text in mutants(&sample, 5000).filter_map(|bytes| decode(&bytes).ok()) {
                assert!(!text.contains(['\r', '\0']));
            }
        }
    }
}
