//! Moves a busy subscriber's request from their plan, up through their sites, to the link.
//!
//! Each site that a request passes is charged in advance for a visit like its last one. Otherwise a
//! site would let all its requests go while the first still waited for the link.

use super::{Busy, Tree, VISIT, account::ShareAccount, fair_rate::Demand, site::Site};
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
    pub(super) account: ShareAccount,
    pub(super) slot: u32,
    /// What each site that it passes is charged.
    pub(super) advance: u32,
    /// The bytes after which its visit must end.
    pub(super) budget: u32,
    /// The highest group that it has passed, whose account it now uses; or [`NIL`].
    pub(super) group: u32,
    /// What it adds to the demand at the site where it waits.
    pub(super) demand: Demand,
    /// When admission next looks at the subscriber.
    pub(super) next_look: Ticks,
    /// Admission has read the counters that its next sample starts from.
    pub(super) has_start: bool,
    /// Admission has given the subscriber's gate a sample.
    pub(super) is_measured: bool,
}

const _: () = assert!(size_of::<Request>() == 64);

impl Request {
    #[inline(always)]
    pub(super) fn new(
        slot: u32,
        mut account: ShareAccount,
        advance: u32,
        next_look: Nanos,
    ) -> Self {
        (account.has_request, account.last_tags) = (true, 0);
        Self {
            account,
            slot,
            advance,
            group: NIL,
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
        if self.rules.burst.is_some() { ready.max(self.cold[slot].peak.ready) } else { ready }
    }

    /// Starts a request on its way, or has it wait for its plan until `wake`.
    #[inline(always)]
    pub(super) fn request_visit(&mut self, number: u32, wake: Nanos, now: Nanos) {
        if wake > now {
            self.busy[number as usize].request.account.has_waited_for_plan = true;
            self.wheel.push(number, wake, now);
        } else if !self.link_is_full
            && self.clear_budget(self.busy[number as usize].request.slot, now).is_some()
        {
            self.wheel.push(number, now, now);
        } else if self.leave_plan(number, now) {
            self.park(number, LINK, now);
        }
    }

    /// The most that a visit may send, if it can start at once: every site above is clear, and none
    /// is a group.
    #[inline(always)]
    pub(super) fn clear_budget(&self, slot: u32, now: Nanos) -> Option<u32> {
        let (mut above, mut budget) = (self.records[slot].site, u32::MAX);
        while above != LINK {
            let site = &self.sites[above];
            if !site.is_clear(now) | site.is_group {
                return None;
            }
            (above, budget) = (site.parent, budget.min(site.visit_bytes));
        }
        Some(budget.min(self.sites[LINK].visit_bytes))
    }

    /// Starts a request up the tree, once its plan has credit. True if it gets as far as the link.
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
            let site = &self.sites[above];
            if !site.is_clear(now) {
                self.park(number, above, now);
                return false;
            }
            if site.is_group {
                // Pass through the group's queue even so, which tells it whose request is on the
                // way up.
                self.join_site(number, above, now);
                self.take_first(above, now);
            }
            above = self.leave_site(number, above, now);
        }
        true
    }

    /// Charges a site in advance for a request that passes it. Returns the site's parent.
    #[inline(always)]
    pub(super) fn leave_site(&mut self, number: u32, slot: u32, now: Nanos) -> u32 {
        let (request, site) = (&mut self.busy[number as usize].request, &mut self.sites[slot]);
        request.budget = request.budget.min(site.visit_bytes);
        let charged = site.charge_request(request.advance, now);
        if site.is_group {
            site.group.below = std::mem::replace(&mut request.group, slot);
            (site.account.has_request, site.is_congested) = (true, true);
        }
        if self.settings.shard.is_some() {
            site.share_charge(charged, &self.links);
        }
        site.parent
    }

    #[inline]
    fn join_site(&mut self, number: u32, slot: u32, now: Nanos) {
        let Busy { request, home } = &mut self.busy[number as usize];
        let (demand, rate) = if request.group == NIL {
            let (last_tag, is_known) =
                self.last_tags[number as usize].at(slot, &mut request.account.last_tags);
            let history = (&mut request.account, last_tag, is_known, home.sent_cost);
            self.sites[slot].park(number, history, &mut self.links, now)
        } else {
            let Site { mut account, mut last_tags, sent_cost, .. } = self.sites[request.group];
            let (last_tag, is_known) = last_tags.at(slot, &mut account.last_tags);
            let history = (&mut account, last_tag, is_known, sent_cost);
            let parked = self.sites[slot].park(number, history, &mut self.links, now);
            let group = &mut self.sites[request.group];
            (group.account, group.last_tags) = (account, last_tags);
            parked
        };
        request.demand = demand;
        request.budget = request.budget.min((rate * VISIT.0 as f32) as u32);
    }

    /// Queues a request at a site or at the link, and sees that it will be served.
    #[inline]
    pub(super) fn park(&mut self, number: u32, slot: u32, now: Nanos) {
        self.join_site(number, slot, now);
        if slot == LINK {
            self.is_idle = false;
        } else if !self.sites[slot].is_scheduled {
            self.schedule_site(slot, now);
        }
    }

    /// Has the wheel wake a site when its first request may go.
    #[inline]
    pub(super) fn schedule_site(&mut self, slot: u32, now: Nanos) {
        let site = &mut self.sites[slot];
        site.publish(&self.links);
        // A group with a request on the way up is woken by `reopen_groups` instead.
        let due = site.due(&self.links).filter(|_| !site.account.has_request);
        site.is_scheduled = due.is_some();
        if let Some(due) = due {
            self.wheel.push(SITE | slot, due, now);
        }
    }

    /// The first request at a site, if it may go now.
    #[inline(always)]
    pub(super) fn release(&mut self, slot: u32, now: Nanos) -> Option<u32> {
        let site = &self.sites[slot];
        if site.account.has_request || site.due(&self.links)? > now {
            return None;
        }
        self.take_first(slot, now)
    }

    #[inline(always)]
    fn take_first(&mut self, slot: u32, now: Nanos) -> Option<u32> {
        let demand_of = |number: u32| self.busy[number as usize].request.demand;
        let (number, early) = self.sites[slot].release(demand_of, &mut self.links, now)?;
        let request = &mut self.busy[number as usize].request;
        // Shards keep to the order of tags only roughly, so the next debt corrects for the error.
        if self.settings.shard.is_some() && request.group == NIL && !self.sites[slot].is_group {
            request.account.correct(early, request.demand.rate());
        }
        Some(number)
    }

    /// After a visit: each group from `top` down may send up its next request.
    #[inline(never)]
    pub(super) fn reopen_groups(&mut self, top: u32, now: Nanos) {
        let below = self.sites[top].group.below;
        // The lowest goes first, so that its request competes with those above it.
        if below != NIL {
            self.reopen_groups(below, now);
        }
        let site = &mut self.sites[top];
        site.account.has_request = false;
        let demand = std::mem::take(&mut site.group.demand);
        site.end_wait(demand, now);
        site.update_congestion();
        if site.is_scheduled {
            return;
        }
        if self.settings.shard.is_some() {
            site.exchange(&self.links);
        }
        if let Some(number) = self.release(top, now) {
            let parent = self.leave_site(number, top, now);
            if self.climb(number, parent, now) {
                self.park(number, LINK, now);
            }
        }
        self.schedule_site(top, now);
    }

    /// Charges bytes to a subscriber's account, and to those of the groups from `above` up.
    #[inline]
    pub(super) fn charge_accounts(
        &mut self,
        own: &mut ShareAccount,
        mut above: u32,
        sent: Charge,
        now: Nanos,
    ) {
        let (mut holder, mut account) = (NIL, *own);
        loop {
            let site = &mut self.sites[above];
            if let (Charge::Ahead(cost), true) =
                (sent, (site.is_congested || site.is_group) && !account.has_request)
            {
                site.note_within_share(&account, cost, now);
            }
            let (next, parent) = (site.is_group.then_some(above), site.parent);
            if above == LINK || site.is_group {
                match sent {
                    Charge::Ahead(cost) if account.has_request => account.borrow(cost),
                    Charge::Ahead(cost) | Charge::Visit(cost) => {
                        if above != LINK {
                            site.note_child(&mut account, cost, now);
                        }
                        account.charge(cost, now);
                    }
                }
                *if holder == NIL { &mut *own } else { &mut self.sites[holder].account } = account;
                let Some(next) = next.filter(|&next| next != LINK) else { return };
                let (Charge::Ahead(cost) | Charge::Visit(cost)) = sent;
                let group = &mut self.sites[next];
                group.sent_cost = group.sent_cost.wrapping_add(cost);
                (holder, account) = (next, group.account);
            }
            above = parent;
        }
    }
}

/// Bytes to charge, by how they were sent.
#[derive(Clone, Copy)]
pub(super) enum Charge {
    /// Without waiting for a visit.
    Ahead(u32),
    Visit(u32),
}
