//! A small seeded generator for per-packet chances: Wang Yi's wyrand.

use crate::units::Probability;

/// 2^64 over the golden ratio. Its multiples spread neighbouring numbers as evenly as can be.
pub(crate) const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// Multiplies to 128 bits and folds the halves together.
#[inline]
pub(crate) fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

#[derive(Clone, Debug)]
pub(crate) struct Random(u64);

impl Random {
    pub(crate) fn new(seed: u64) -> Self {
        Self(seed)
    }

    #[inline]
    pub(crate) fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x2d35_8dcc_aa6c_78a5);
        fold(self.0, self.0 ^ 0x8bb8_4b93_962e_acc9)
    }

    /// Uniform in `0..bound`.
    #[inline]
    pub(crate) fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.next()) * u128::from(bound)) >> 64) as u64
    }

    /// Uniform from 0 to just under 1.
    #[inline]
    pub(crate) fn fraction(&mut self) -> f64 {
        f64::from(self.next() as u32) * (1.0 / Probability::ONE.0 as f64)
    }

    #[inline]
    pub(crate) fn chance(&mut self, probability: Probability) -> bool {
        self.next() >> 32 < probability.0
    }
}
