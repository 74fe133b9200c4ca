//! Times and spans, in integer nanoseconds.

use std::{
    fmt,
    ops::{Add, AddAssign, Sub},
    str::FromStr,
};

use super::text;

/// A moment on the driver's clock, or a span. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nanos(pub u64);

impl Nanos {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    pub const fn from_micros(micros: u64) -> Self {
        Self(micros * 1_000)
    }

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis * 1_000_000)
    }

    pub const fn from_secs(secs: u64) -> Self {
        Self(secs * 1_000_000_000)
    }

    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }
}

/// A moment in half the space: in steps of 1,024 ns, which wrap after 73 minutes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ticks(u32);

impl Ticks {
    pub(crate) const SHIFT: u32 = 10;

    #[inline(always)]
    pub(crate) fn at(time: Nanos) -> Self {
        Self((time.0 >> Self::SHIFT) as u32)
    }

    /// It must be within half the wrap of `now`.
    #[inline(always)]
    pub(crate) fn has_come(self, now: Nanos) -> bool {
        Self::at(now).0.wrapping_sub(self.0) as i32 >= 0
    }

    /// How long ago it was. It must not be after `now`.
    #[inline(always)]
    pub(crate) fn age(self, now: Nanos) -> Nanos {
        Nanos(u64::from(self.ticks_old(now)) << Self::SHIFT)
    }

    #[inline(always)]
    pub(crate) fn ticks_old(self, now: Nanos) -> u32 {
        Self::at(now).0.wrapping_sub(self.0)
    }
}

impl Add for Nanos {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Nanos {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Nanos {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl FromStr for Nanos {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        let span = text::quantity(input, r#""50ms" or "20s""#, |unit| match unit {
            "ns" => Some(1),
            "us" | "µs" | "μs" | "usec" => Some(1_000),
            "ms" | "msec" => Some(1_000_000),
            "s" | "sec" => Some(1_000_000_000),
            "min" => Some(60_000_000_000),
            "h" => Some(3_600_000_000_000),
            _ => None,
        })?;
        if Self(span) > Self::from_secs(7 * 24 * 3600) {
            return Err(format!("{input:?} is longer than a week, the limit"));
        }
        Ok(Self(span))
    }
}

text::deserialize_from_text!(Nanos);

impl fmt::Display for Nanos {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        text::show(self.0, &["ns", "µs", "ms", "s"], out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_spans() {
        assert_eq!("50ms".parse(), Ok(Nanos(50_000_000)));
        assert_eq!(" 0.5 S".parse(), Ok(Nanos(500_000_000)));
        assert_eq!("2min".parse(), Ok(Nanos(120_000_000_000)));
        for wrong in ["20", "5m", "-1s", "1.2.3s", "200h", ""] {
            assert!(wrong.parse::<Nanos>().is_err(), "{wrong}");
        }
    }
}
