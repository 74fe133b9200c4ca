//! Rates in Mbit/s, with the decimal and thousands marks that spreadsheets write.

use std::ops::RangeInclusive;

use super::report::quoted;

/// What a plan or a ceiling may be.
pub const RATES_BPS: RangeInclusive<u64> = 10_000..=10_000_000_000_000;
const MIN_MBPS: f64 = *RATES_BPS.start() as f64 / 1e6;
const MAX_MBPS: f64 = *RATES_BPS.end() as f64 / 1e6;

/// Which marks are known to be decimal ones, in a number such as `1,544` that could go either way.
#[derive(Clone, Copy, Default)]
pub(super) struct DecimalMarks {
    pub(super) point: bool,
    pub(super) comma: bool,
}

impl DecimalMarks {
    pub(super) const POINT: Self = Self { point: true, comma: false };

    /// Learns from a number that can be read in only one way.
    pub(super) fn observe(&mut self, text: &str) {
        if let Some((whole, mark, fraction)) = split_at_last_mark(text)
            && !(fraction.len() == 3 && whole.split(mark).next().is_some_and(is_leading_group))
        {
            self.point |= mark == '.';
            self.comma |= mark == ',';
        }
    }
}

/// A finite number, or what is wrong with it.
pub(super) fn number(text: &str, marks: DecimalMarks) -> Result<f64, String> {
    let value = match split_at_last_mark(text) {
        Some((whole, mark, fraction)) if is_leading_group(whole) && is_group(fraction) => {
            if !(if mark == '.' { marks.point } else { marks.comma }) {
                let decimal = match fraction.trim_end_matches('0') {
                    "" => whole.to_owned(),
                    digits if digits.len() < 3 => format!("{whole}.{digits}"),
                    digits => format!("{whole}.{digits}0"),
                };
                return Err(format!(
                    "{} is ambiguous: write {whole}{fraction} or {decimal}",
                    quoted(text)
                ));
            }
            format!("{whole}.{fraction}").parse().ok()
        }
        Some((whole, mark, _)) if whole.contains(mark) => ungrouped(text).parse().ok(),
        Some((whole, '.', _)) if is_digits(whole) => text.parse().ok(),
        Some((whole, _, fraction)) => format!("{}.{fraction}", ungrouped(whole)).parse().ok(),
        None => text.parse().or_else(|_| ungrouped(text).parse()).ok(),
    };
    value
        .filter(|value: &f64| value.is_finite())
        .ok_or_else(|| format!("{} is not a number: write Mbit/s, as in 25 or 2.5", quoted(text)))
}

pub(super) fn bits_per_second(mbps: f64) -> Result<u64, String> {
    if mbps < MIN_MBPS {
        Err(format!("is below the lowest rate, {MIN_MBPS} Mbit/s"))
    } else if mbps > MAX_MBPS {
        Err(format!("is above the highest rate, {MAX_MBPS} Mbit/s: the unit is Mbit/s"))
    } else {
        Ok((mbps * 1e6).round() as u64)
    }
}

fn split_at_last_mark(text: &str) -> Option<(&str, char, &str)> {
    let (whole, rest) = text.split_at(text.rfind(['.', ','])?);
    Some((whole, rest.chars().next()?, &rest[1..]))
}

/// Removes thousands marks that all stand in the right places. Any others stay, and fail to parse.
fn ungrouped(text: &str) -> String {
    let mut groups = text.split([',', '.', ' ', '\u{a0}', '\u{202f}', '\'', '’']);
    if groups.next().is_some_and(is_leading_group) && groups.all(is_group) {
        text.replace(|character: char| !character.is_ascii_digit(), "")
    } else {
        text.to_owned()
    }
}

fn is_leading_group(digits: &str) -> bool {
    (1..=3).contains(&digits.len()) && !digits.starts_with('0') && is_digits(digits)
}

fn is_group(digits: &str) -> bool {
    digits.len() == 3 && is_digits(digits)
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_with_one_reading_need_no_hint() {
        let read = |text| number(text, DecimalMarks::default());
        for text in ["1234.5", "1234,5", "1,234.5", "1.234,50", "1 234,500", "1'234.5", "1.2345e3"]
        {
            assert_eq!(read(text), Ok(1234.5), "{text}");
        }
        assert_eq!(read("0,512"), Ok(0.512));
        assert_eq!(read("1,000,000"), Ok(1e6));
        for text in ["", "NaN", "inf", "1e999", "1,2,3", "10.0.0.1", "1 2", "5 Mbps", "."] {
            assert!(read(text).unwrap_err().contains("not a number"), "{text}");
        }
        for text in ["1,000", "1.000", "999,999"] {
            assert!(read(text).unwrap_err().contains("ambiguous"), "{text}");
        }
    }

    #[test]
    fn the_range_includes_its_ends() {
        assert_eq!(bits_per_second(0.01), Ok(10_000));
        assert_eq!(bits_per_second(1e7), Ok(10_000_000_000_000));
        assert!(bits_per_second(0.009).is_err() && bits_per_second(1e7 + 1.0).is_err());
    }
}
