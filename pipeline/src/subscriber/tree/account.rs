//! The account by which a subscriber, or a group, shares a bottleneck: a weight, a guarantee and a
//! debt.
//!
//! Service is paid for afterwards. The bytes of the last visit are the debt, and it shrinks with
//! time at the fair rate of whichever site is asking. An account that owes nothing is below its
//! share there, and goes first. Time spent waiting at one site counts at the next, so the tightest
//! site sets the rate.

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
pub(super) struct ShareAccount {
    pub(super) weight: f32,
    /// In bytes a nanosecond.
    pub(super) guarantee: f32,
    /// The bytes of its last visit, and when that was.
    pub(super) debt: u32,
    since: Ticks,
    /// Bytes that it has sent since without waiting for a visit. They are added to its next debt.
    borrowed: i32,
    /// The bytes of its guarantee that it has left unused. Only a [`super::group`] needs them.
    pub(super) unused_guarantee: f32,
    /// It is waiting for a visit.
    pub(super) has_request: bool,
    /// It was still in debt when it reached the group above it, so it wants more than its share.
    pub(super) is_greedy: bool,
    /// How many of its [`super::last_tags::LastTags`] are in use.
    pub(super) last_tags: u8,
    /// Its own plan has held it back since admission last looked.
    pub(super) has_waited_for_plan: bool,
}

impl ShareAccount {
    #[inline(always)]
    pub(super) fn elapsed(&self, now: Nanos) -> f32 {
        self.since.age(now).0 as i64 as f32
    }

    /// What is left of its debt, at a fair `rate`.
    #[inline(always)]
    pub(super) fn owed(&self, rate: f32, now: Nanos) -> f32 {
        self.debt as f32 - rate * self.elapsed(now)
    }

    /// Whether a thin flow may send while the request waits. Up to a visit's worth may be borrowed.
    #[inline(always)]
    pub(super) fn may_borrow(&self, cost: u32) -> bool {
        self.borrowed + cost as i32 <= self.debt.max(2 * FULL_FRAME) as i32
    }

    #[inline(always)]
    pub(super) fn borrow(&mut self, cost: u32) {
        self.borrowed += cost as i32;
    }

    /// Adjusts the next debt, because a site served it `early` nanoseconds before its tag, or after
    /// it if negative. The debt is all that is remembered of an account whose queue runs empty.
    #[inline(always)]
    pub(super) fn correct(&mut self, early: i64, rate: f32) {
        let most = (self.debt / 2) as i32;
        self.borrowed +=
            ((early as f32 * rate) as i32).clamp(-most, most.max(2 * FULL_FRAME as i32));
    }

    /// These bytes, and those that it has borrowed.
    #[inline(always)]
    pub(super) fn with_borrowed(&self, cost: u32) -> u32 {
        cost.saturating_add_signed(self.borrowed)
    }

    /// Starts a new debt: this `cost`, and what it has borrowed.
    #[inline(always)]
    pub(super) fn charge(&mut self, cost: u32, now: Nanos) {
        (self.debt, self.since, self.borrowed) = (self.with_borrowed(cost), Ticks::at(now), 0);
    }
}
