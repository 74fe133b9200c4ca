//! Gives places to waiting flows in order of arrival, without a list of them.
//!
//! As in a ticket lock, each waiting flow takes a number. The egress *invites* the next ticket for
//! each free place, and the flow *redeems* its ticket with its next packet. No more tickets are
//! redeemed than there are places. Numbers wrap.

use crate::{
    admission::gate::Budget,
    base::sync::{AtomicF32, AtomicU32, Relaxed},
};

#[derive(Default)]
pub(super) struct Tickets {
    next: AtomicU32,
    first_uninvited: AtomicU32,
    /// The lowest uninvited ticket whose flow has sent a packet lately, or a later number if none
    /// has.
    first_present: AtomicU32,
    /// The places held for tickets that are invited and not yet redeemed.
    invitations: AtomicF32,
    /// The places that invited tickets may take, however late they come.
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

    /// Takes a place if this ticket has been invited and there is one. Otherwise notes that its
    /// flow is still there.
    pub(super) fn redeem(&self, ticket: u32) -> bool {
        let first = self.first_uninvited.load(Relaxed);
        // If the flow's subscriber has changed, its ticket can be any number. It then counts as
        // invited.
        if distance(first, ticket) < 0 || distance(ticket, self.next.load(Relaxed)) <= 0 {
            return self.budget.spend();
        }
        let is_earlier = |known| distance(ticket, known) > 0 || distance(first, known) < 0;
        let _ = self
            .first_present
            .fetch_update(Relaxed, Relaxed, |known| is_earlier(known).then_some(ticket));
        false
    }

    /// Invites one ticket for each of the `places`, and returns the places that are left. Since the
    /// last call, `redeemed` invitations were taken up, and the part `lapsed` of the others has
    /// expired.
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

    /// If there is room, skips the leading tickets whose flows have been silent since the last
    /// call. Most have given up, and any that come back count as invited.
    pub(super) fn skip_absent(&self, has_room: bool) {
        let present = self.first_present.swap(self.next.load(Relaxed), Relaxed);
        if has_room && distance(self.first_uninvited.load(Relaxed), present) > 0 {
            self.first_uninvited.store(present, Relaxed);
        }
    }
}
