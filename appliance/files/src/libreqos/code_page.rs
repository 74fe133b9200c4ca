//! Finds the legacy code page of a subscriber file that is not Unicode.
//!
//! A detector can only guess from a few names. But the two files name the same sites, so a code page
//! under which one file's names are the other's is certain, and overrules the guess.

use chardetng::EncodingDetector;
use encoding_rs::*;
use hashbrown::HashSet;

/// Sites' names come early and often, so the first of a large file's words are enough.
const MAX_WORDS: usize = 20_000;

/// Those that spreadsheets and billing systems write. Where several fit, the first is taken.
const CODE_PAGES: [&Encoding; 22] = [
    WINDOWS_1252,
    WINDOWS_1250,
    WINDOWS_1251,
    WINDOWS_1253,
    WINDOWS_1254,
    WINDOWS_1255,
    WINDOWS_1256,
    WINDOWS_1257,
    WINDOWS_1258,
    WINDOWS_874,
    ISO_8859_2,
    ISO_8859_5,
    ISO_8859_7,
    ISO_8859_15,
    KOI8_U,
    IBM866,
    MACINTOSH,
    GB18030,
    BIG5,
    SHIFT_JIS,
    EUC_JP,
    EUC_KR,
];

/// The distinct cells and strings that are not ASCII, in the order in which they come.
fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut seen = HashSet::new();
    let all = text.split(|byte| b",;\t|\"\r\n".contains(byte)).map(<[u8]>::trim_ascii);
    all.filter(move |word| !word.is_ascii() && seen.insert(*word))
}

/// A JSON file's strings, one a line. Most programs write their letters as escapes, like `\u0141`.
pub(super) fn json_strings(json: &str) -> String {
    let (mut strings, mut rest) = (String::new(), json);
    while let Some(start) = rest.find('"') {
        let mut values = serde_json::Deserializer::from_str(&rest[start..]).into_iter::<String>();
        let Some(Ok(string)) = values.next() else { break };
        strings.extend([&string, "\n"]);
        rest = &rest[start + values.byte_offset()..];
    }
    strings
}

/// `other` is the text of the other file, or empty if that is not Unicode either.
pub(super) fn detect(legacy: &[u8], other: &str) -> &'static Encoding {
    let sample = Vec::from_iter(words(legacy).take(MAX_WORDS));
    let mut detector = EncodingDetector::new();
    sample.iter().for_each(|word| _ = detector.feed(&[word, &b"\n"[..]].concat(), false));
    detector.feed(b"", true);

    let known: HashSet<_> = words(other.as_bytes()).collect();
    let shared_words = |encoding: &&'static Encoding| {
        let decoded = sample.iter().map(|word| encoding.decode_without_bom_handling(word).0);
        decoded.filter(|word| known.contains(word.as_bytes())).count()
    };
    // Of equals, the last is the greatest.
    let guess = detector.guess(None, false);
    CODE_PAGES.into_iter().rev().chain([guess]).max_by_key(shared_words).unwrap_or(guess)
}
