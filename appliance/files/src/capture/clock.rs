//! Turns a capture's time stamps into a clock that starts at zero and never goes back.

use weir_pipeline::Nanos;

/// A longer step back is a clock that was set, or two captures joined; a shorter one is jitter.
const CLOCK_STEP: Nanos = Nanos::from_secs(1);

#[derive(Default)]
pub struct CaptureClock {
    origin: Option<Nanos>,
    /// The stamp that `now` stands for.
    latest: Nanos,
    now: Nanos,
}

impl CaptureClock {
    pub fn read(&mut self, stamp: Nanos) -> Nanos {
        if self.origin.is_none() || self.latest - stamp > CLOCK_STEP {
            self.origin.get_or_insert(stamp);
            self.latest = stamp;
        }
        self.now += stamp - self.latest;
        self.latest = self.latest.max(stamp);
        self.now
    }

    /// The time stamp for a time on this clock.
    pub fn stamp(&self, time: Nanos) -> Nanos {
        self.origin.unwrap_or_default() + time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jitter_is_absorbed_and_a_clock_step_keeps_the_spacing() {
        let mut clock = CaptureClock::default();
        let times = [9000, 9010, 9005, 9020, 100, 130].map(|ms| clock.read(Nanos::from_millis(ms)));
        assert_eq!(times, [0, 10, 10, 20, 20, 50].map(Nanos::from_millis));
    }
}
