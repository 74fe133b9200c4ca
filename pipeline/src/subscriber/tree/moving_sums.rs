//! Exponential moving averages of several rates, which can be added up over a link's shards. The
//! caller adds to the sums, and they decay at the end of each interval.

use crate::{shard::Rates, units::Nanos};

/// An interval ends once it has this many samples and is this long, or else when it is much longer.
const SAMPLES: u32 = 16;
const SHORTEST_INTERVAL: Nanos = Nanos::from_millis(4);
const LONGEST_INTERVAL: Nanos = Nanos::from_millis(50);

/// The sums are multiplied by this at the end of each interval.
const KEPT: f64 = 0.75;

/// What was measured before a pause this long says nothing of the present.
const PAUSE: Nanos = Nanos::from_millis(500);

#[derive(Clone, Copy)]
pub(super) struct MovingSums<const N: usize> {
    pub(super) sums: [f64; N],
    nanos: f64,
    start: Nanos,
    samples: u32,
}

impl<const N: usize> Default for MovingSums<N> {
    fn default() -> Self {
        Self { sums: [0.0; N], nanos: 0.0, start: Nanos::ZERO, samples: 0 }
    }
}

/// Rates a nanosecond.
pub(super) struct Averages<const N: usize> {
    pub(super) own: [f64; N],
    pub(super) all_shards: [f64; N],
}

impl<const N: usize> MovingSums<N> {
    /// Call this before adding to the sums, if they may have been left alone since `last`.
    #[inline(always)]
    pub(super) fn resume(&mut self, last: Nanos, now: Nanos) {
        if now - last > PAUSE {
            *self = Self { start: now, ..Self::default() };
        }
    }

    /// Counts a sample. True if that ends the interval.
    #[inline(always)]
    pub(super) fn count(&mut self, now: Nanos) -> bool {
        self.samples += 1;
        now - self.start
            >= if self.samples >= SAMPLES { SHORTEST_INTERVAL } else { LONGEST_INTERVAL }
    }

    /// Ends the interval. `shared` is where the shards show each other these rates.
    pub(super) fn average(&mut self, shared: Option<(&Rates, usize)>, now: Nanos) -> Averages<N> {
        let interval = now - self.start;
        self.nanos += interval.0 as f64;
        let own = self.sums.map(|sum| sum / self.nanos.max(1.0));
        (self.sums, self.nanos) = (self.sums.map(|sum| KEPT * sum), KEPT * self.nanos);
        (self.start, self.samples) = (now, 0);
        // A shard that has fallen silent stops counting.
        let expiry = now + Nanos(2 * interval.0).clamp(LONGEST_INTERVAL, PAUSE) + LONGEST_INTERVAL;
        let all_shards =
            shared.map_or(own, |(rates, shard)| rates.exchange(shard, own, expiry, now));
        Averages { own, all_shards }
    }
}
