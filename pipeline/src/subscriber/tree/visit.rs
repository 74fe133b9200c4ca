//! A visit: sends some of one subscriber's packets, charges them once to the plan, the sites and
//! the link, and starts the subscriber's next request.

use super::{
    Busy, Tree, VISIT,
    record::{idle_credit, lag},
    requests::Charge,
    sender::{Output, Visit, VisitLimits},
};
use crate::{
    packet::FULL_FRAME,
    port::Pacer,
    scheduler::Context,
    subscriber::{home::flow_aqm::HomeAqm, plans::LINK},
    table::{NIL, timing_wheel::TimingWheel},
    units::{Nanos, Ticks},
};

/// Plans with visits further apart than this are spread out in time, since in step they would hold
/// the others up.
const LONG_PAUSE: Nanos = Nanos::from_millis(2);

/// A core that has left visits waiting for this long is behind with its work.
const LATE: Nanos = Nanos(VISIT.0 / 4);

impl Tree {
    /// Returns what the link was charged.
    #[inline(never)]
    pub(super) fn visit(&mut self, number: u32, out: &mut Output, cx: &mut Context) -> u32 {
        let (now, losses) = (cx.now, (cx.drops, cx.marks));
        let more_credit = self.rules.burst.map_or(Nanos::ZERO, |_| self.limit_to_peak(number, now));
        let Busy { request, home } = &mut self.busy[number as usize];
        let (record, link) = (&mut self.records[request.slot], &mut self.sites[LINK].clock);
        record.plan.catch_up(now, Nanos(lag(record.plan.byte_time).0 + more_credit.0));

        let (plan, share) = (record.plan.byte_time, request.budget);
        let harmless_wait = match &self.codel {
            Some(codel) if home.managed => (codel.harmless_wait(plan).0 >> Ticks::SHIFT) as u32,
            _ => HomeAqm::UNMANAGED,
        };
        let aqm = HomeAqm { aqm: &self.settings.aqm, harmless_wait, plan, share };
        // Where the link counts other bytes than plans do, it may go a little into debt.
        let budget = link.allowed(now, record.plan.allowed(now, share));
        let limits =
            VisitLimits { aqm, budget, wire: &self.rules.wire, link_wire: &self.settings.wire };
        let visit = (out.send)(home, &mut self.store, &limits, out.tx_buffer, cx);
        home.sent_cost = home.sent_cost.wrapping_add(visit.cost);
        link.charge(visit.link_cost);
        record.plan.charge(visit.cost);
        record.sent.add(visit.sent);
        record.total_delay.0 = record.total_delay.0.wrapping_add(visit.delay.0);

        let advance = std::mem::replace(&mut request.advance, visit.cost);
        let (site, plan) = (record.site, record.plan);
        let is_plain =
            (request.group == NIL) & ((cx.drops, cx.marks) == losses) & self.rules.burst.is_none();
        if is_plain && home.packets == 0 && is_behind(&self.wheel, visit.cost, now) {
            request.account.charge(visit.cost, now);
            self.wheel.push(number, now, now);
        } else if is_plain
            && home.packets > 0
            && !plan.allows(now)
            && !request.next_look.has_come(now)
        {
            // The common case: the plan is out of credit, so the request goes back into the wheel.
            request.account.charge(visit.cost, now);
            request.account.has_waited_for_plan = true;
            let wake = next_visit(&self.busy[number as usize], &plan, now);
            self.wheel.push(number, wake, now);
        } else {
            self.charge_sites(site, &visit, advance, now);
            self.end_visit(number, visit.cost, (cx.drops - losses.0, cx.marks - losses.1), now);
            return visit.link_cost;
        }
        self.charge_sites(site, &visit, advance, now);
        visit.link_cost
    }

    /// Limits the visit to what the peak rate allows. Returns the subscriber's burst allowance.
    #[inline(never)]
    fn limit_to_peak(&mut self, number: u32, now: Nanos) -> Nanos {
        let slot = self.busy[number as usize].request.slot;
        let Some(allowance) = self.allowance(slot) else { return Nanos::ZERO };
        let (request, peak) = (&mut self.busy[number as usize].request, &mut self.cold[slot].peak);
        peak.catch_up(now, lag(self.records[slot].plan.byte_time));
        request.budget =
            peak.byte_time.bytes_in(now - peak.ready).min(request.budget.into()) as u32;
        allowance
    }

    /// Counts a visit at the sites from `above` up, and corrects what they were charged in
    /// `advance`.
    #[inline(always)]
    fn charge_sites(&mut self, mut above: u32, visit: &Visit, advance: u32, now: Nanos) {
        while above != LINK {
            let site = &mut self.sites[above];
            site.sent.add(visit.sent);
            site.total_delay.0 = site.total_delay.0.wrapping_add(visit.delay.0);
            above = site.parent;
            if visit.cost <= advance {
                site.refund(advance - visit.cost);
                continue;
            }
            let charged = site.charge_request(visit.cost - advance, now);
            if self.settings.shard.is_some() {
                site.share_charge(charged, &self.links);
            }
        }
    }

    /// The general end of a visit: settles the accounts, and ends the queue or starts the next
    /// request.
    #[inline(never)]
    fn end_visit(&mut self, number: u32, cost: u32, (drops, marks): (u64, u64), now: Nanos) {
        let request = &mut self.busy[number as usize].request;
        let (slot, group) = (request.slot, std::mem::replace(&mut request.group, NIL));
        if group == NIL {
            request.account.charge(cost, now);
        } else {
            self.charge_groups(number, self.records[slot].site, cost, now);
        }
        if drops + marks > 0 {
            self.count_losses(slot, drops, marks);
        }
        let mut plan = self.records[slot].plan;
        if self.allowance(slot).is_some() {
            self.cold[slot].peak.charge(cost);
            plan.ready = self.plan_ready(slot);
        }
        let busy = &self.busy[number as usize];
        if busy.home.packets == 0 {
            if is_behind(&self.wheel, cost, now) {
                self.wheel.push(number, now, now);
            } else {
                self.end_queue(number);
            }
        } else {
            let wake = match plan.allows(now) {
                true => now,
                false if self.rules.burst.is_some() => plan.ready.max(now + VISIT),
                false => next_visit(busy, &plan, now),
            };
            if busy.request.next_look.has_come(now) {
                self.measure(number, now);
            }
            self.request_visit(number, wake, now);
        }
        if group != NIL {
            self.reopen_groups(group, now);
        }
    }

    #[inline(never)]
    fn charge_groups(&mut self, number: u32, site: u32, cost: u32, now: Nanos) {
        let mut own = self.busy[number as usize].request.account;
        self.charge_accounts(&mut own, site, Charge::Visit(cost), now);
        self.busy[number as usize].request.account = own;
    }

    /// For a subscriber whose queue has run empty.
    #[inline]
    pub(super) fn end_queue(&mut self, number: u32) {
        self.stop_measuring(number);
        let Busy { request, home } = &mut self.busy[number as usize];
        home.forget_flows(&mut self.store);
        (request.account.has_request, request.account.has_waited_for_plan) = (false, false);
        (self.records[request.slot].busy, self.cold[request.slot].account) = (NIL, request.account);
        self.free_numbers.push(number);
    }
}

/// Whether a subscriber whose queue has run empty, after a visit of this `cost`, should keep their
/// request. A core that is behind has more of their packets waiting in its port, and the time until
/// it reads them is not the subscriber's to lose.
#[inline(always)]
fn is_behind(wheel: &TimingWheel, cost: u32, now: Nanos) -> bool {
    cost > 0 && wheel.due() < now - LATE
}

/// When a subscriber who has spent their `plan` should have their next visit.
#[inline(always)]
fn next_visit(Busy { request, home }: &Busy, plan: &Pacer, now: Nanos) -> Nanos {
    let (ready, rate) = (plan.ready.0, plan.byte_time);
    // They save up for a whole visit, unless less will clear half their queue.
    let saved = ready + rate.short_span(if home.packets > 1 { home.bytes / 2 } else { 0 }).0;
    let wake = saved.min(now.0 + idle_credit(rate).0).max(ready);
    let pause = rate.short_span(request.advance.min(FULL_FRAME));
    if pause < LONG_PAUSE {
        return Nanos(wake);
    }
    // Each slow plan drifts to being late by its own fraction of a pause, so that they fall out of
    // step. That costs it no rate. The fractions are multiples of the golden ratio, which spread
    // evenly.
    let own = (pause.0 >> 8) * u64::from(request.slot.wrapping_mul(0x9e37_79b9) >> 24);
    Nanos(wake.max(ready + (3 * ((now + pause) - plan.ready).0 + own) / 4))
}
