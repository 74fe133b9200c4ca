//! How long each frame in the TX buffer has waited. A whole TX buffer is counted into the
//! histograms at once, which takes a few vector instructions a frame.

use std::ops::Range;

use crate::{
    counters::{Delays, Lane},
    packet::BURST,
    units::{Nanos, Ticks},
};

pub(crate) struct SojournTimes {
    /// By position in the TX buffer. All bits are inverted for a frame that had priority.
    ticks: [i32; BURST],
    /// For each lane, the lowest bucket of the last count. The next is likely to start there too.
    lowest: [usize; Lane::ALL.len()],
}

impl Default for SojournTimes {
    fn default() -> Self {
        Self { ticks: [0; BURST], lowest: Default::default() }
    }
}

impl SojournTimes {
    #[inline(always)]
    pub(crate) fn set(&mut self, position: usize, ticks: u32, has_priority: bool) {
        self.ticks[position % BURST] = ticks as i32 ^ -i32::from(has_priority);
    }

    #[inline(never)]
    pub(crate) fn record(
        &mut self,
        positions: Range<usize>,
        delays: &mut [Delays; Lane::ALL.len()],
    ) {
        let sojourn_times = &self.ticks[positions];
        for (lane, inverted) in [(Lane::Backlogged as usize, 0), (Lane::Priority as usize, -1)] {
            let own = || sojourn_times.iter().map(|&wait| wait ^ inverted);
            let longer_than = |ticks: i32| own().map(|wait| u32::from(wait > ticks)).sum::<u32>();
            let packets = longer_than(-1);
            if packets > 0 {
                let total: u64 = own().map(|wait| u64::from((wait & !(wait >> 31)) as u32)).sum();
                self.lowest[lane] = delays[lane].record_many(
                    (packets, Nanos(total << Ticks::SHIFT)),
                    self.lowest[lane],
                    |bound| longer_than((bound.0 >> Ticks::SHIFT) as i32),
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_as_recording_one_at_a_time_does() {
        let (mut random, mut sojourn_times) =
            (fastrand::Rng::with_seed(1), SojournTimes::default());
        let (mut together, mut singly) = ([Delays::default(); 2], [Delays::default(); 2]);
        for _ in 0..2000 {
            let positions = random.usize(..BURST)..random.usize(BURST - 1..=BURST);
            for position in positions.clone() {
                let wait = Nanos(random.u64(..1 << 24) >> random.u32(..24) << Ticks::SHIFT);
                let lane = if random.bool() { Lane::Priority } else { Lane::Backlogged };
                sojourn_times.set(
                    position,
                    (wait.0 >> Ticks::SHIFT) as u32,
                    lane == Lane::Priority,
                );
                singly[lane as usize].record(wait);
            }
            sojourn_times.record(positions, &mut together);
            assert_eq!(together, singly);
        }
    }
}
