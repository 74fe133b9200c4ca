//! The retransmission time-out of RFC 6298, with its floor put on the margin above the round
//! trip, as in Linux.

use weir_pipeline::Nanos;

const INITIAL: Nanos = Nanos::from_secs(1);

const LONGEST: Nanos = Nanos::from_secs(120);

pub(super) struct Timeout {
    /// The smoothed round trip and its mean deviation, in nanoseconds.
    estimate: Option<(u64, u64)>,
    backoffs: u32,
    least_margin: Nanos,
}

impl Timeout {
    pub(super) fn new(least_margin: Nanos) -> Self {
        Self { estimate: None, backoffs: 0, least_margin }
    }

    pub(super) fn measure(&mut self, Nanos(sample): Nanos) {
        self.estimate = Some(self.estimate.map_or((sample, sample / 2), |(mean, deviation)| {
            ((7 * mean + sample) / 8, (3 * deviation + mean.abs_diff(sample)) / 4)
        }));
    }

    pub(super) fn round_trip(&self) -> Nanos {
        self.estimate.map_or(INITIAL, |(mean, _)| Nanos(mean))
    }

    pub(super) fn back_off(&mut self) {
        self.backoffs = (self.backoffs + 1).min(10);
    }

    pub(super) fn end_backoff(&mut self) {
        self.backoffs = 0;
    }

    pub(super) fn span(&self) -> Nanos {
        let estimate =
            self.estimate.map(|(mean, deviation)| mean + self.least_margin.0.max(4 * deviation));
        Nanos(estimate.unwrap_or(INITIAL.0) << self.backoffs).min(LONGEST)
    }
}
