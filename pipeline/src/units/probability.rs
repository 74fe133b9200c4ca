//! Chances and fractions.

use std::str::FromStr;

use super::text;

/// A chance or a fraction from 0 to 1, in fixed point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Probability(pub(crate) u64);

impl Probability {
    pub(crate) const ONE: Self = Self(1 << 32);

    pub(crate) const fn new(fraction: f64) -> Self {
        Self((fraction * Self::ONE.0 as f64) as u64)
    }

    /// This part of `whole`.
    #[inline]
    pub(crate) fn of(self, whole: u64) -> u64 {
        ((u128::from(whole) * u128::from(self.0)) >> 32) as u64
    }

    pub(crate) fn as_f64(self) -> f64 {
        self.0 as f64 / Self::ONE.0 as f64
    }
}

impl FromStr for Probability {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        match input.trim().parse() {
            Ok(fraction @ 0.0..=1.0) => Ok(Self::new(fraction)),
            _ => Err(format!("{input:?} is not a number from 0 to 1")),
        }
    }
}

text::deserialize_from_text!(Probability);
