//! The exponential average of a rate that CSFQ and RFQ share: Pelsser and De Cnodder,
//! "Improvements to Core Stateless Fair Queueing", equation 1.

use crate::units::Nanos;

/// The constant K, as its inverse in seconds.
#[derive(Clone, Copy)]
pub(super) struct Averaging(f64);

impl Averaging {
    pub(super) fn over(span: Nanos) -> Self {
        Self(1.0 / span.as_secs_f64())
    }

    /// For a packet that comes `gap` after the last.
    #[inline]
    pub(super) fn after(self, gap: Nanos) -> Step {
        let x = gap.0 as f64 * 1e-9 * self.0;
        // (1 - e^-x) / x. On a busy link x is small, and the series needs no division.
        let spread = if x < 0.125 {
            1.0 - x * (1.0 / 2.0 - x * (1.0 / 6.0 - x * (1.0 / 24.0)))
        } else {
            -(-x).exp_m1() / x
        };
        Step { kept: (1.0 - x * spread).max(0.0), per_byte: spread * self.0 }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Step {
    kept: f64,
    per_byte: f64,
}

impl Step {
    /// Brings a rate in bytes a second up to date. With no bytes, it only decays.
    #[inline]
    pub(super) fn apply(self, rate: f64, bytes: u32) -> f64 {
        let rate = rate * self.kept + f64::from(bytes) * self.per_byte;
        // A rate left to decay would become a subnormal number, which is slow to multiply.
        if rate < 1e-9 { 0.0 } else { rate }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_flow_is_approached_exponentially_whatever_its_gap() {
        let averaging = Averaging::over(Nanos::from_millis(100));
        for gap in [1, 100, 10_000, 12_500, 50_000].map(Nanos::from_micros) {
            let packets = Nanos::from_millis(200).0 / gap.0;
            let rate = (0..packets).fold(0.0, |rate, _| averaging.after(gap).apply(rate, 1000));
            let expected = 1000.0 / gap.as_secs_f64() * (1.0 - (-2f64).exp());
            assert!((rate / expected - 1.0).abs() < 1e-5, "{gap}: {rate}");
        }
    }
}
