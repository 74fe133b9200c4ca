//! A log-linear histogram of delays: percentiles within 1%, in at most 30 kB.

use weir_pipeline::Nanos;

/// Each power of two is cut into 2^6 buckets.
const PRECISION: u32 = 6;

#[derive(Default)]
pub(super) struct Histogram {
    counts: Vec<u64>,
    samples: u64,
    total: u128,
    max: Nanos,
}

impl Histogram {
    pub(super) fn record(&mut self, delay: Nanos) {
        let shift = (delay.0 | 1).ilog2().saturating_sub(PRECISION);
        let bucket = ((shift as usize) << PRECISION) + (delay.0 >> shift) as usize;
        if bucket >= self.counts.len() {
            self.counts.resize(bucket + 1, 0);
        }
        self.counts[bucket] += 1;
        self.samples += 1;
        self.total += u128::from(delay.0);
        self.max = self.max.max(delay);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.samples == 0
    }

    pub(super) fn mean(&self) -> Nanos {
        Nanos((self.total / u128::from(self.samples.max(1))) as u64)
    }

    pub(super) fn max(&self) -> Nanos {
        self.max
    }

    /// The delay that this `fraction` of the samples does not exceed.
    pub(super) fn quantile(&self, fraction: f64) -> Nanos {
        let rank = ((fraction * self.samples as f64).ceil() as u64).max(1);
        let mut seen = 0;
        let bucket = self.counts.iter().position(|count| {
            seen += count;
            seen >= rank
        });
        let bucket = bucket.unwrap_or(0) as u64;
        let shift = (bucket >> PRECISION).saturating_sub(1);
        let low = (bucket - (shift << PRECISION)) << shift;
        Nanos(low + (1 << shift) / 2).min(self.max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_of_a_uniform_spread_are_within_one_percent_at_every_scale() {
        for step in [1, 777, 1_000_000, 3_000_000_000] {
            let mut histogram = Histogram::default();
            (1..=1000).for_each(|count| histogram.record(Nanos(count * step)));
            for percent in 1..=100 {
                let (ours, exact) =
                    (histogram.quantile(percent as f64 / 100.0), percent * 10 * step);
                assert!(ours.0.abs_diff(exact) <= exact / 100 + step, "{percent}% of {step}");
            }
            assert_eq!(histogram.mean(), Nanos(1001 * step / 2));
            assert_eq!(histogram.max(), Nanos(1000 * step));
        }
    }
}
