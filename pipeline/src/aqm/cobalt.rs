//! The CoDel half of COBALT, for the flows of one subscriber. While a flow's packets are late, it
//! signals every interval / √count and counts up, as CoDel does. While they are not, the count
//! falls on the same schedule.
//!
//! RFC 8289 starts again after one prompt packet. Flows that share a slow plan have such packets
//! all the time, so under it each would keep several queued.
//!
//! Source: Palmei and others, "Design and Evaluation of COBALT Queue Discipline".

use crate::units::{Nanos, Ticks};

/// A flow's count outlasts its queue, in a table of this many. A collision only loses a count.
const REMEMBERED: usize = 1 << 14;

/// A flow that is late again within so many rounds was only between two TCP windows, and keeps its
/// count.
const GRACE_ROUNDS: u64 = 8;

/// Each flow's hash, and its state at its last signal. A shard has one such table.
pub(crate) struct Counts(Box<[(u32, Cobalt)]>);

impl Counts {
    pub(crate) fn new(wanted: bool) -> Self {
        Self(vec![Default::default(); if wanted { REMEMBERED } else { 0 }].into())
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
pub(crate) struct Cobalt {
    next_signal: Ticks,
    /// Zero while its packets are prompt.
    count: u16,
}

impl Cobalt {
    #[inline(always)]
    pub(crate) fn is_at_rest(&self) -> bool {
        self.count == 0
    }

    /// Whether a departing packet is to be marked or dropped. `round` is the time between two of
    /// the flow's packets.
    #[inline]
    pub(crate) fn signals(
        &mut self,
        is_late: bool,
        (interval, round): (Nanos, Nanos),
        (counts, flow): (&mut Counts, u32),
        now: Nanos,
    ) -> bool {
        if !is_late {
            self.count = 0;
            return false;
        }
        let (owner, remembered) = &mut counts.0[flow as usize % REMEMBERED];
        let gap = |count: u16| Nanos((interval.0 as f32 / f32::from(count).sqrt()) as u64);
        if self.count == 0 {
            let count = if *owner == flow { remembered.count } else { 0 };
            // `next_signal` may be up to an interval in the future, and `age` needs a time after
            // it.
            let prompt_for = remembered.next_signal.age(now + interval) - interval;
            let prompt_for = prompt_for - Nanos(GRACE_ROUNDS * round.0);
            if count > 0 && prompt_for == Nanos::ZERO {
                *self = *remembered;
            } else {
                // Falling from m to n takes the sum of interval / √count, or 2 interval (√m − √n).
                let fall = prompt_for.0 as f32 / (2 * interval.0) as f32;
                self.count = ((f32::from(count).sqrt() - fall).max(1.0).powi(2) + 0.5) as u16;
                self.next_signal = Ticks::at(now + gap(self.count));
            }
        }
        let is_due = self.next_signal.has_come(now);
        if is_due {
            self.count = self.count.saturating_add(1);
            // Marks do not shorten the queue, so the schedule could fall behind without bound.
            let due = now - self.next_signal.age(now).min(interval);
            self.next_signal = Ticks::at(due + gap(self.count));
            (*owner, *remembered) = (flow, *self);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds after `start` at which a new queue of this flow, always late, signals.
    fn signals(flow: u32, counts: &mut Counts, start: Nanos, millis: u64) -> Vec<u64> {
        let (mut state, interval) = (Cobalt::default(), Nanos::from_millis(100));
        let signalled = |step: &u64| {
            state.signals(
                true,
                (interval, Nanos::ZERO),
                (counts, flow),
                start + Nanos::from_micros(step * 10),
            )
        };
        (0..millis * 100).filter(signalled).map(|step| (step + 50) / 100).collect()
    }

    #[test]
    fn it_follows_the_control_law_even_across_the_clock_wrap() {
        // After 100/√1, 100/√2, 100/√3 and 100/√4 ms.
        for start in [Nanos::ZERO, Nanos(1 << 42) - Nanos::from_millis(150)] {
            assert_eq!(signals(7, &mut Counts::new(true), start, 300), [100, 171, 228, 278]);
        }
    }

    #[test]
    fn a_flows_count_outlasts_its_queue_and_falls_as_fast_as_it_rose() {
        for (flow, pause, first) in
            [(7, 0, 19), (7, 620, 50), (7, 1000, 100), (7 + (1 << 14), 0, 100)]
        {
            let mut counts = Counts::new(true);
            // The 24th signal leaves a count of 25, whose root falls by 1 in each 200 ms
            // once the next is due, 20 ms later.
            let last = signals(7, &mut counts, Nanos::ZERO, 850);
            assert_eq!(last.len(), 24);
            let start = Nanos::from_millis(last[23] + 1 + pause);
            assert_eq!(signals(flow, &mut counts, start, 101)[0], first, "after {pause} ms");
        }
    }
}
