//! Keeps waiting flows in order without a list of them. Each holds a numbered ticket, and tickets are
//! called in order as places come free. Numbers wrap.

use crate::{
    admission::gate::Budget,
    base::sync::{AtomicF32, AtomicU32, Relaxed},
};

#[derive(Default)]
pub(super) struct Tickets {
    next: AtomicU32,
    first_uninvited: AtomicU32,
    /// The first of the uncalled that has sent a packet lately. If none has, a later one.
    first_present: AtomicU32,
    /// The places that are kept for flows which have been called and have not answered.
    invitations: AtomicF32,
    /// For those that answer, however late.
    budget: Budget,
}

/// How far ticket `later` is after `earlier`.
fn distance(earlier: u32, later: u32) -> i32 {
    later.wrapping_sub(earlier) as i32
}

impl Tickets {
    pub(super) fn take(&self) -> u32 {
        self.next.fetch_add(1, Relaxed)
    }

    /// Whether this ticket has been called, and there is a place. If so, it takes the place.
    pub(super) fn redeem(&self, ticket: u32) -> bool {
        let first = self.first_uninvited.load(Relaxed);
        // After a change of subscriber, a ticket from another line can be any number.
        if distance(first, ticket) < 0 || distance(ticket, self.next.load(Relaxed)) <= 0 {
            return self.budget.spend();
        }
        let is_earlier = |known| distance(ticket, known) > 0 || distance(first, known) < 0;
        let _ = self
            .first_present
            .fetch_update(Relaxed, Relaxed, |known| is_earlier(known).then_some(ticket));
        false
    }

    /// Calls a ticket for each of the `places`, and returns those that are left. Since the last time,
    /// so many calls were `redeemed`, and this part of the others has `lapsed`.
    pub(super) fn invite(&self, places: f32, redeemed: f32, lapsed: f32) -> f32 {
        self.budget.grant(places);
        let invitations = (self.invitations.load() * (1.0 - lapsed) - redeemed).max(0.0);
        let (free, first) =
            ((places - invitations).max(0.0) as u32, self.first_uninvited.load(Relaxed));
        let invited = free.min(distance(first, self.next.load(Relaxed)).max(0) as u32);
        self.first_uninvited.store(first.wrapping_add(invited), Relaxed);
        self.invitations.store(invitations + invited as f32);
        (free - invited) as f32
    }

    /// If there is room, passes over the first tickets that have sent nothing since the last time.
    /// Most have given up, and any that come back count as called.
    pub(super) fn skip_absent(&self, has_room: bool) {
        let present = self.first_present.swap(self.next.load(Relaxed), Relaxed);
        if has_room && distance(self.first_uninvited.load(Relaxed), present) > 0 {
            self.first_uninvited.store(present, Relaxed);
        }
    }
}
