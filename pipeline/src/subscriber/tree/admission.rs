//! Admits or refuses one subscriber's new flows.
//!
//! A subscriber who stays backlogged without ever waiting for their own plan is at their share of a
//! congested site or link. Only then are their new flows rationed, by the fair rate among their own.

use crate::{
    admission::{Gate, budget, fair_rate_is_due},
    packet::FULL_FRAME,
    units::{ByteTime, Nanos, Rate},
};

/// Most backlogs are gone sooner, and are not worth measuring.
pub(super) const BRIEF_BACKLOG: Nanos = Nanos::from_millis(1);

/// The first look at a new backlog comes early, so that a crowd meets a budget soon.
const FIRST_LOOK: Nanos = Nanos::from_millis(10);

/// A subscriber who fills their own plan is looked at this often.
pub(super) const SELDOM: Nanos = Nanos::from_millis(50);

/// So many new flows in a row, each ahead of the line, are a flood that starves the running ones.
const FLOOD_FLOWS: u32 = 4096;

/// During a flood, one flow is let in for each so many bytes of the plan.
const FLOOD_SPACING_BYTES: u32 = 8 * FULL_FRAME;

/// What a subscriber has done, as of now.
pub(super) struct Sample {
    pub(super) sent_bytes: u64,
    pub(super) flows: u32,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Rationing {
    /// The time and the bytes sent at the start of the measurement.
    start: Option<(Nanos, u64)>,
    is_rationed: bool,
}

impl Rationing {
    /// Returns how long to wait for the next look.
    #[cold]
    pub(super) fn look(&mut self, sample: &Sample, least: Rate, gate: &Gate, now: Nanos) -> Nanos {
        let (since, before) = *self.start.get_or_insert((now, sample.sent_bytes));
        let (elapsed, sent) = (now - since, sample.sent_bytes.wrapping_sub(before));
        let each = sent / u64::from(sample.flows.max(1));
        let is_due = fair_rate_is_due(elapsed, each, least);
        if elapsed < FIRST_LOOK || self.is_rationed && !is_due {
            return FIRST_LOOK;
        }
        let share = Rate::of(sent, elapsed);
        let fair_rate = if is_due { Rate::of(each, elapsed) } else { share };
        let budget = budget(share, fair_rate, sample.flows, least);
        // A young backlog may be a light user's burst, unless it has more flows than fit.
        self.is_rationed = is_due || budget == 0;
        gate.grant(budget);
        gate.set(false, self.is_rationed);
        if is_due {
            self.start = Some((now, sample.sent_bytes));
        }
        FIRST_LOOK
    }

    #[inline]
    pub(super) fn end(&mut self, gate: &Gate) {
        if std::mem::take(self).is_rationed {
            gate.set(false, false);
        }
    }
}

/// `newcomers` new flows have come in a row.
#[inline]
pub(super) fn watch_for_flood(newcomers: u32, plan: ByteTime, gate: &Gate, now: Nanos) {
    if newcomers % FLOOD_FLOWS == FLOOD_FLOWS - 1 {
        gate.throttle(plan.span(FLOOD_SPACING_BYTES), now);
    }
}
