//! What a subscriber, or a site that competes as one, is entitled to at a bottleneck.
//!
//! Service is paid for afterwards. The bytes of the last visit are a debt, which the fair rate of a
//! congested site pays off as time passes. Whoever owes nothing is below their share there, and goes
//! first. Time spent waiting at one site counts at the next, so the tightest site sets the rate.

use crate::{
    packet::FULL_FRAME,
    units::{Nanos, Rate, Ticks},
};

/// In bytes a nanosecond.
#[inline]
pub(super) fn bytes_per_nano(rate: Rate) -> f32 {
    rate.0 as f32 / 8e9
}

#[derive(Clone, Copy, Default)]
pub(super) struct Claim {
    pub(super) weight: f32,
    /// In bytes a nanosecond.
    pub(super) guarantee: f32,
    /// The bytes of its last visit, and when that was.
    debt: u32,
    since: Ticks,
    /// The bytes that have been sent ahead of its request.
    passed: u32,
    /// The bytes of its guarantee that it has left unused. Only a [`super::bundle`] needs them.
    pub(super) unused_guarantee: f32,
    /// It is waiting for a visit.
    pub(super) has_request: bool,
    /// It came to the last bundle above it while still in debt, so it wants more than its share.
    pub(super) is_greedy: bool,
    /// Its own plan has held it back since admission last looked.
    pub(super) has_waited_for_plan: bool,
}

impl Claim {
    #[inline(always)]
    pub(super) fn elapsed(&self, now: Nanos) -> f32 {
        self.since.age(now).0 as i64 as f32
    }

    /// What is left of its debt, at a fair `rate`.
    #[inline(always)]
    pub(super) fn owed(&self, rate: f32, now: Nanos) -> f32 {
        self.debt as f32 - rate * self.elapsed(now)
    }

    /// While it waits, a thin flow need not: it may borrow up to a visit's worth.
    #[inline(always)]
    pub(super) fn may_borrow(&self, cost: u32) -> bool {
        self.passed + cost <= self.debt.max(2 * FULL_FRAME)
    }

    #[inline(always)]
    pub(super) fn borrow(&mut self, cost: u32) {
        self.passed += cost;
    }

    /// These bytes, and those that it has borrowed.
    #[inline(always)]
    pub(super) fn with_borrowed(&self, cost: u32) -> u32 {
        cost + self.passed
    }

    #[inline(always)]
    pub(super) fn charge(&mut self, cost: u32, now: Nanos) {
        (self.debt, self.since, self.passed) = (self.with_borrowed(cost), Ticks::at(now), 0);
    }
}
