//! Moves a busy subscriber's request from their plan, up through their sites, to the link.
//!
//! Each site that a request passes is charged in advance for a visit like its last one. Otherwise a
//! site would let all its requests go while the first still waited for the link.

use super::{Tree, VISIT, claim::Claim, fair_rate::Demand};
use crate::{
    subscriber::plans::LINK,
    table::NIL,
    units::{Nanos, Ticks},
};

/// In the timing wheel, a site's slot has this bit, and a request's number does not.
pub(super) const SITE: u32 = 1 << 31;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Request {
    pub(super) claim: Claim,
    pub(super) slot: u32,
    /// What each site that it passes is charged.
    pub(super) advance: u32,
    /// The bytes after which its visit must end.
    pub(super) budget: u32,
    /// The highest bundle that it has passed, whose claim it now goes by; or [`NIL`].
    pub(super) bundle: u32,
    /// At the site where it waits.
    pub(super) demand: Demand,
    /// When admission next looks at the subscriber.
    pub(super) next_look: Ticks,
}

const _: () = assert!(size_of::<Request>() == 64);

impl Request {
    #[inline(always)]
    pub(super) fn new(slot: u32, mut claim: Claim, advance: u32, next_look: Nanos) -> Self {
        claim.has_request = true;
        Self {
            claim,
            slot,
            advance,
            bundle: NIL,
            next_look: Ticks::at(next_look),
            ..Self::default()
        }
    }
}

impl Tree {
    /// When a subscriber's plan next has credit.
    #[inline(always)]
    pub(super) fn plan_ready(&self, slot: u32) -> Nanos {
        let ready = self.records[slot].plan.ready;
        if self.plans.rules.burst.is_some() {
            ready.max(self.terms[slot].peak.ready)
        } else {
            ready
        }
    }

    /// Starts a request on its way, or has it wait for its plan until `wake`.
    #[inline(always)]
    pub(super) fn request_visit(&mut self, number: u32, wake: Nanos, now: Nanos) {
        if wake > now {
            self.busy[number as usize].request.claim.has_waited_for_plan = true;
            self.wheel.push(number, wake, now);
        } else if self.leave_plan(number, now) {
            self.park(number, LINK, now);
        }
    }

    /// True if the request gets as far as the link.
    #[inline(always)]
    pub(super) fn leave_plan(&mut self, number: u32, now: Nanos) -> bool {
        let request = &mut self.busy[number as usize].request;
        request.budget = self.sites[LINK].visit_bytes;
        let site = self.records[request.slot].site;
        self.climb(number, site, now)
    }

    /// Takes a request from `above` to the first site that holds it up. True if there is none
    /// short of the link.
    #[inline(always)]
    pub(super) fn climb(&mut self, number: u32, mut above: u32, now: Nanos) -> bool {
        while above != LINK {
            if self.sites[above].is_bundle {
                self.note_greed(number, above, now);
            }
            if !self.sites[above].is_clear(now) {
                self.park(number, above, now);
                return false;
            }
            above = self.leave_site(number, above, now);
        }
        true
    }

    /// The claim that a request goes by.
    #[inline(always)]
    fn claim_of(&mut self, number: u32) -> &mut Claim {
        let request = &mut self.busy[number as usize].request;
        if request.bundle == NIL {
            &mut request.claim
        } else {
            &mut self.sites[request.bundle].claim
        }
    }

    #[inline(never)]
    fn note_greed(&mut self, number: u32, bundle: u32, now: Nanos) {
        let claim = *self.claim_of(number);
        self.claim_of(number).is_greedy =
            claim.owed(self.sites[bundle].fair_rate.of(&claim), now) > 0.0;
    }

    /// Returns the site's parent.
    #[inline(always)]
    pub(super) fn leave_site(&mut self, number: u32, slot: u32, now: Nanos) -> u32 {
        let (request, site) = (&mut self.busy[number as usize].request, &mut self.sites[slot]);
        request.budget = request.budget.min(site.visit_bytes);
        let charged = site.charge_request(request.advance, now);
        if site.is_bundle {
            site.bundle.below = std::mem::replace(&mut request.bundle, slot);
            (site.claim.has_request, site.is_congested) = (true, true);
        }
        if self.settings.shard.is_some() {
            site.share_charge(charged, &self.links, now);
        }
        site.parent
    }

    #[inline]
    pub(super) fn park(&mut self, number: u32, slot: u32, now: Nanos) {
        let (claim, site) = (*self.claim_of(number), &mut self.sites[slot]);
        let request = &mut self.busy[number as usize].request;
        let (demand, rate) = site.park(number, &claim, &mut self.links, now);
        request.demand = demand;
        request.budget = request.budget.min((rate * VISIT.0 as f32) as u32);
        if slot == LINK {
            self.is_idle = false;
        } else if !site.is_scheduled {
            self.schedule_site(slot, now);
        }
    }

    /// Has the wheel wake a site when its first request may go.
    #[inline]
    pub(super) fn schedule_site(&mut self, slot: u32, now: Nanos) {
        let site = &mut self.sites[slot];
        site.publish(&self.links);
        // A bundle that has a request on its way goes on when that has been served.
        let due = site.due(&self.links).filter(|_| !site.claim.has_request);
        site.is_scheduled = due.is_some();
        if let Some(due) = due {
            self.wheel.push(SITE | slot, due, now);
        }
    }

    /// The first request at a site, if it may go now.
    #[inline(always)]
    pub(super) fn release(&mut self, slot: u32, now: Nanos) -> Option<u32> {
        let site = &mut self.sites[slot];
        if site.claim.has_request || site.due(&self.links)? > now {
            return None;
        }
        site.release(|number| self.busy[number as usize].request.demand, &mut self.links, now)
    }

    /// After a visit: each bundle from `top` down may send up its next request.
    #[inline(never)]
    pub(super) fn reopen_bundles(&mut self, top: u32, now: Nanos) {
        let below = self.sites[top].bundle.below;
        // The lowest goes first, so that its request competes with those above it.
        if below != NIL {
            self.reopen_bundles(below, now);
        }
        let site = &mut self.sites[top];
        site.claim.has_request = false;
        site.update_congestion();
        if site.is_scheduled {
            return;
        }
        if self.settings.shard.is_some() {
            site.exchange(&self.links, now);
        }
        if let Some(number) = self.release(top, now) {
            let parent = self.leave_site(number, top, now);
            if self.climb(number, parent, now) {
                self.park(number, LINK, now);
            }
        }
        self.schedule_site(top, now);
    }

    /// Charges bytes that are sent ahead of any request to a subscriber's `claim`, and to the
    /// bundles from `above` up.
    pub(super) fn charge_claims(&mut self, claim: &mut Claim, above: u32, cost: u32, now: Nanos) {
        self.for_each_claim(claim, above, |claim, bundle| match claim.has_request {
            true => claim.borrow(cost),
            false => {
                bundle.into_iter().for_each(|bundle| bundle.note_child(claim, cost, now));
                claim.charge(cost, now);
            }
        });
    }

    /// Shows a subscriber's claim and those of the bundles from `above` up, each with the next bundle.
    #[inline(always)]
    pub(super) fn for_each_claim(
        &mut self,
        own: &mut Claim,
        mut above: u32,
        mut show: impl FnMut(&mut Claim, Option<&mut super::site::Site>),
    ) {
        let mut holder = NIL;
        loop {
            while above != LINK && !self.sites[above].is_bundle {
                above = self.sites[above].parent;
            }
            let mut claim = if holder == NIL { *own } else { self.sites[holder].claim };
            show(&mut claim, (above != LINK).then(|| &mut self.sites[above]));
            *if holder == NIL { &mut *own } else { &mut self.sites[holder].claim } = claim;
            if above == LINK {
                return;
            }
            (holder, above) = (above, self.sites[above].parent);
        }
    }
}
