//! Flow Random Early Drop: RED that also looks at what the arrival's own flow has queued. A flow
//! with few packets queued is spared random drops, and one that keeps overrunning its limit is held
//! to the average.
//!
//! Source: Lin and Morris, "Dynamics of Random Early Detection".

use super::{Curve, Signal};
use crate::{base::random::Random, units::Probability};

/// A flow may queue this many packets without random loss: the publication's minq.
const SAFE_PACKETS: u64 = 2;

/// What FRED sees at an arrival, in the measure of its curve.
pub(crate) struct Occupancy {
    pub(crate) average: u64,
    /// Flows that have packets queued.
    pub(crate) flows: u32,
    pub(crate) own: u64,
    pub(crate) one_packet: u64,
}

impl Occupancy {
    /// `strikes` counts the times that the flow has overrun its limit since it was last empty.
    #[inline]
    pub(crate) fn judge(
        &self,
        curve: &Curve,
        scale: Probability,
        (strikes, count): (&mut u8, &mut u16),
        random: &mut Random,
    ) -> Signal {
        let Self { average, flows, own, one_packet } = *self;
        let (min, max) = curve.thresholds();
        // Compares with the average for one flow, which is at least a packet, without dividing.
        let above_average = own >= one_packet && own.saturating_mul(flows.into()) >= average;
        let most = if average >= max { SAFE_PACKETS * one_packet } else { min };
        if own > 0 && (own >= most || (above_average && *strikes > 1)) {
            *strikes = strikes.saturating_add(1);
            return Signal::Drop;
        }
        let is_robust = above_average && own >= SAFE_PACKETS * one_packet;
        if (min..max).contains(&average) && !is_robust {
            *count = count.saturating_add(1);
            return Signal::None;
        }
        curve.judge(average, scale, count, random)
    }
}
