//! Rates: as users write them, and as the time that a byte takes.

use std::{fmt, str::FromStr};

use super::{Bytes, Nanos, text};

/// One byte a nanosecond, in bits a second.
const BYTE_PER_NANO: u128 = 8_000_000_000;

/// The slowest rate that can be shaped to.
pub(crate) const MIN_RATE: Rate = Rate(1000);

/// Bits a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    const MAX: Self = Self(10_000_000_000_000);

    /// The rate that carries `bytes` in `span`.
    pub fn of(bytes: u64, span: Nanos) -> Self {
        Self(saturate(u128::from(bytes) * BYTE_PER_NANO / u128::from(span.0.max(1))))
    }

    pub fn bytes_in(self, span: Nanos) -> Bytes {
        Bytes(saturate(u128::from(self.0) * u128::from(span.0) / BYTE_PER_NANO))
    }

    pub fn time_for(self, bytes: u64) -> Nanos {
        Nanos(saturate(u128::from(bytes) * BYTE_PER_NANO / u128::from(self.0.max(1))))
    }
}

fn saturate(value: u128) -> u64 {
    u64::try_from(value).unwrap_or(u64::MAX)
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        const EXAMPLE: &str = r#""500kbit", "9.5gbit" or "100 Mbps""#;
        if ["Bps", "B/s"].iter().any(|bytes| input.trim_end().ends_with(bytes)) {
            return Err(format!("{input:?} may mean bytes or bits; write bits, like {EXAMPLE}"));
        }
        let rate = text::quantity(input, EXAMPLE, |unit| {
            ["bit", "bits", "bit/s", "bits/s", "b/s", "bps"]
                .iter()
                .find_map(|end| text::prefix(unit.strip_suffix(end)?))
        })?;
        if Self(rate) > Self::MAX {
            return Err(format!("{input:?} is more than {}, the limit", Self::MAX));
        }
        Ok(Self(rate))
    }
}

text::deserialize_from_text!(Rate);

impl fmt::Display for Rate {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        text::show(self.0, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"], out)
    }
}

/// A rate as the time that one byte takes, so that the packet path never divides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ByteTime(u64);

impl ByteTime {
    /// Rounding stays under 0.003% at 400 Gbit/s.
    pub(crate) const FRACTION_BITS: u32 = 20;

    pub(crate) const ZERO: Self = Self(0);

    /// `None` is no limit: bytes take no time.
    pub(crate) fn at(rate: Option<Rate>) -> Self {
        Self(rate.map_or(0, |rate| {
            let rate = rate.0.max(1);
            (((BYTE_PER_NANO as u64) << Self::FRACTION_BITS) + rate / 2) / rate
        }))
    }

    /// One of `parts` equal shares of this rate.
    #[inline]
    pub(crate) fn shared_by(self, parts: u32) -> Self {
        Self(self.0.saturating_mul(parts.into()))
    }

    /// It divides, so it is not for every packet.
    #[inline]
    pub(crate) fn bytes_in(self, span: Nanos) -> u64 {
        span.0.saturating_mul(1 << Self::FRACTION_BITS).checked_div(self.0).unwrap_or(u64::MAX)
    }

    /// In nanoseconds, shifted left by [`Self::FRACTION_BITS`].
    #[inline]
    pub(crate) fn times(self, bytes: u32) -> u128 {
        u128::from(self.0) * u128::from(bytes)
    }

    /// As [`Self::times`], in half the instructions, for a span of under four hours.
    #[inline(always)]
    pub(crate) fn fixed_span(self, bytes: u32) -> u64 {
        self.0.wrapping_mul(bytes.into())
    }

    /// As [`Self::span`], for under four hours.
    #[inline(always)]
    pub(crate) fn short_span(self, bytes: u32) -> Nanos {
        Nanos(self.fixed_span(bytes) >> Self::FRACTION_BITS)
    }

    #[inline]
    pub(crate) fn span(self, bytes: u32) -> Nanos {
        Nanos((self.times(bytes) >> Self::FRACTION_BITS) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_means_bits() {
        for text in ["100mbit", "100 Mbps", "100mbps", "0.1 Gbit/s", "100 Mb/s", "100000KBIT"] {
            assert_eq!(text.parse(), Ok(Rate(100_000_000)), "{text}");
        }
        assert_eq!("1000bit".parse(), Ok(Rate(1000)));
        assert_eq!("1kibit".parse(), Ok(Rate(1024)));
    }

    #[test]
    fn doubtful_rates_name_their_cause() {
        for (text, cause) in [
            ("100", "no unit"),
            ("100M", "unknown unit"),
            ("9,5gbit", "comma"),
            ("10 MB/s", "bytes or bits"),
            ("99999999999999999999gbit", "too large"),
        ] {
            assert!(text.parse::<Rate>().unwrap_err().contains(cause), "{text}");
        }
    }
}
