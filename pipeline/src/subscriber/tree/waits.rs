//! How long each frame in the outbox has waited. A whole outbox is counted into the histograms at
//! once, which takes a few vector instructions a frame.

use std::ops::Range;

use crate::{
    counters::{Delays, Lane},
    frames::BURST,
    units::{Nanos, Ticks},
};

/// By place in the outbox, in ticks. All bits are inverted for a frame that went ahead of the line.
pub(super) struct Waits([i32; BURST]);

impl Default for Waits {
    fn default() -> Self {
        Self([0; BURST])
    }
}

impl Waits {
    #[inline(always)]
    pub(super) fn set(&mut self, place: usize, wait: Nanos, is_ahead: bool) {
        self.0[place % BURST] = (wait.0 >> Ticks::SHIFT) as i32 ^ -i32::from(is_ahead);
    }

    #[inline(never)]
    pub(super) fn record(&self, places: Range<usize>, delays: &mut [Delays; Lane::ALL.len()]) {
        let waits = &self.0[places];
        for (lane, inverted) in [(Lane::Backlogged, 0), (Lane::Priority, -1)] {
            let longer_than = |ticks: i32| -> u32 {
                waits.iter().map(|&wait| u32::from(wait ^ inverted > ticks)).sum()
            };
            let packets = longer_than(-1);
            if packets > 0 {
                let total: u64 =
                    waits.iter().map(|&wait| u64::from((wait ^ inverted).max(0) as u32)).sum();
                delays[lane as usize].record_many(packets, Nanos(total << Ticks::SHIFT), |bound| {
                    longer_than((bound.0 >> Ticks::SHIFT) as i32)
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_as_recording_one_at_a_time_does() {
        let (mut random, mut waits) = (fastrand::Rng::with_seed(1), Waits::default());
        let (mut together, mut singly) = ([Delays::default(); 2], [Delays::default(); 2]);
        for _ in 0..2000 {
            let places = random.usize(..BURST)..random.usize(BURST - 1..=BURST);
            for place in places.clone() {
                let wait = Nanos(random.u64(..1 << 24) >> random.u32(..24) << Ticks::SHIFT);
                let lane = if random.bool() { Lane::Priority } else { Lane::Backlogged };
                waits.set(place, wait, lane == Lane::Priority);
                singly[lane as usize].record(wait);
            }
            waits.record(places, &mut together);
            assert_eq!(together, singly);
        }
    }
}
