//! What a flow or a class is entitled to, in the forms that the disciplines count with.

use crate::units::{ByteTime, Rate, Weight};

/// A queue's weight, guaranteed rate and urgency.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entitlement {
    pub(super) weight: u32,
    /// The inverse of the weight, with [`Self::STRIDE_BITS`] binary places.
    pub(super) stride: u32,
    /// Zero if there is none.
    pub(super) guarantee: Rate,
    pub(super) guaranteed_byte: ByteTime,
    pub(super) latency_critical: bool,
}

impl Entitlement {
    pub(super) const STRIDE_BITS: u32 = 20;

    pub(crate) fn new(weight: Option<Weight>, guarantee: Option<Rate>, critical: bool) -> Self {
        let Weight(weight) = weight.unwrap_or_default();
        Self {
            weight,
            stride: ((1 << Self::STRIDE_BITS) + weight / 2) / weight,
            guarantee: guarantee.unwrap_or_default(),
            guaranteed_byte: ByteTime::at(guarantee),
            latency_critical: critical,
        }
    }

    #[inline]
    pub(super) fn per_weight(&self, rate: f64) -> f64 {
        rate * f64::from(self.stride) * (1.0 / f64::from(1u32 << Self::STRIDE_BITS))
    }
}

impl Default for Entitlement {
    fn default() -> Self {
        Self::new(None, None, false)
    }
}
