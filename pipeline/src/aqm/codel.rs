//! CoDel. Once packets have waited longer than a target for a whole interval, it drops or marks
//! them, at gaps of interval / √count, until the wait is below the target again. It never drops a
//! queue's last packet.
//!
//! Source: Nichols, Jacobson, McGregor and Iyengar, "Controlled Delay Active Queue Management",
//! RFC 8289.

use serde::Deserialize;

use super::Signal;
use crate::{
    packet::FULL_FRAME,
    units::{ByteTime, Nanos},
};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Codel {
    target: Nanos,
    pub(crate) interval: Nanos,
    ecn: bool,
    /// ECT(1) packets that wait longer are marked: `ce_threshold` in RFC 8290, section 5.2.7.
    l4s_threshold: Option<Nanos>,
}

impl Default for Codel {
    fn default() -> Self {
        Self {
            target: Nanos::from_millis(5),
            interval: Nanos::from_millis(100),
            ecn: true,
            l4s_threshold: None,
        }
    }
}

/// One queue's state. Times are in ticks of 1,024 ns, which wrap after 73 minutes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CodelState {
    first_above: u32,
    drop_next: u32,
    count: u16,
    last_count: u16,
    above: bool,
    dropping: bool,
}

fn ticks(time: Nanos) -> u32 {
    (time.0 >> 10) as u32
}

fn reached(now: u32, deadline: u32) -> bool {
    now.wrapping_sub(deadline) as i32 >= 0
}

impl Codel {
    pub(crate) fn check(&self) -> Result<(), String> {
        let sound = Nanos::from_micros(100) <= self.target
            && self.target <= self.interval
            && self.interval <= Nanos::from_secs(10);
        let cause = "CoDel needs 100 µs <= `target` <= `interval` <= 10 s";
        if sound { Ok(()) } else { Err(cause.into()) }
    }

    /// Judges a departing packet that waited `sojourn` and leaves `bytes_left` behind it. After a
    /// drop, ask again about the next packet.
    #[inline]
    pub(crate) fn judge(
        &self,
        state: &mut CodelState,
        sojourn: Nanos,
        bytes_left: u64,
        service: ByteTime,
        now: Nanos,
    ) -> Signal {
        let target = self.target(service);
        if sojourn < target || bytes_left <= FULL_FRAME.into() {
            (state.above, state.dropping) = (false, false);
            return self.signal(false, sojourn);
        }
        self.signal(state.signals(ticks(now), ticks(self.interval_at(target))), sojourn)
    }

    /// On a slow plan one frame outlasts the target, which must then grow, and the interval with it
    /// (RFC 8290, section 5.2.2).
    #[inline]
    pub(crate) fn target(&self, service: ByteTime) -> Nanos {
        self.target.max(service.span(FULL_FRAME * 3 / 2))
    }

    /// A packet that has waited less is neither marked nor dropped.
    #[inline]
    pub(crate) fn harmless_wait(&self, service: ByteTime) -> Nanos {
        self.target(service).min(self.l4s_threshold.unwrap_or(Nanos::NEVER))
    }

    /// The interval that goes with what [`Self::target`] gave.
    #[inline]
    pub(crate) fn interval_at(&self, target: Nanos) -> Nanos {
        self.interval + (target - self.target)
    }

    /// For a packet that waited `sojourn`, when the control law says whether a signal `is_due`.
    #[inline]
    pub(crate) fn signal(&self, is_due: bool, sojourn: Nanos) -> Signal {
        if is_due {
            return if self.ecn { Signal::Congestion } else { Signal::Drop };
        }
        if self.l4s_threshold.is_some_and(|most| sojourn > most) {
            Signal::MarkScalable
        } else {
            Signal::None
        }
    }

    /// Weakens a signal so that it can only mark, never drop.
    #[inline]
    pub(crate) fn mark_only(signal: Signal) -> Signal {
        match signal {
            Signal::Congestion => Signal::Mark,
            Signal::Drop => Signal::None,
            other => other,
        }
    }
}

impl CodelState {
    /// The control law, for a packet that waited longer than the target. True if a signal is due.
    fn signals(&mut self, now: u32, interval: u32) -> bool {
        if !self.above {
            (self.above, self.first_above) = (true, now.wrapping_add(interval));
        }
        if self.dropping {
            if !reached(now, self.drop_next) {
                return false;
            }
            self.count = self.count.saturating_add(1);
            // Marks do not shorten the queue, so the schedule could fall behind without bound.
            if now.wrapping_sub(self.drop_next) > interval {
                self.drop_next = now.wrapping_sub(interval);
            }
        } else {
            if !reached(now, self.first_above) {
                return false;
            }
            let recent = now.wrapping_sub(self.drop_next) as i32 / 16 < interval as i32;
            self.count = if recent { (self.count - self.last_count).max(1) } else { 1 };
            (self.dropping, self.last_count, self.drop_next) = (true, self.count, now);
        }
        let gap = (u64::from(interval) << 16) / (u64::from(self.count) << 32).isqrt();
        self.drop_next = self.drop_next.wrapping_add(gap as u32);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Rate;

    /// The milliseconds at which a queue that always delays by `sojourn` signals.
    fn signals(start: Nanos, sojourn: Nanos, rate: u64) -> Vec<u64> {
        let (mut state, service) = (CodelState::default(), ByteTime::at(Some(Rate(rate))));
        let signalled = |step: &u64| {
            let now = start + Nanos::from_micros(step * 10);
            Codel::default().judge(&mut state, sojourn, 10_000, service, now) != Signal::None
        };
        (0..40_000).filter(signalled).map(|step| (step + 50) / 100).collect()
    }

    #[test]
    fn follows_the_control_law_even_across_the_clock_wrap() {
        // After one interval, then 100/sqrt(1), 100/sqrt(2), 100/sqrt(3) and 100/sqrt(4) ms.
        for start in [Nanos::ZERO, Nanos(1 << 42) - Nanos::from_millis(150)] {
            let times = signals(start, Nanos::from_millis(6), 100_000_000);
            assert_eq!(times, [100, 200, 271, 328, 378]);
        }
    }

    #[test]
    fn a_slow_plan_may_hold_a_frame_and_a_half() {
        // At 1 Mbit/s that is 18.5 ms, so the interval becomes 113.5 ms.
        assert_eq!(signals(Nanos::ZERO, Nanos::from_millis(18), 1_000_000), []);
        assert_eq!(signals(Nanos::ZERO, Nanos::from_millis(19), 1_000_000)[1], 227);
    }
}
