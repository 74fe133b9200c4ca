//! A visit: sends some of one subscriber's packets, charges them once to the plan, the sites and the
//! link, and starts the subscriber's next request.

use super::{
    Busy, Tree, VISIT,
    admission::{SELDOM, Sample},
    record::{idle_credit, lag},
    requests::Charge,
};
use crate::{
    counters::Volume,
    frames::BURST,
    outbox::Outbox,
    pacer::Pacer,
    packet::FULL_FRAME,
    scheduler::Context,
    subscriber::{
        home::{Departure, Sent, flow_aqm::HomeAqm},
        plans::LINK,
    },
    table::NIL,
    units::{Nanos, Ticks},
};

/// Plans whose visits are further apart than this could, all in step, hold the others up.
const LONG_PAUSE: Nanos = Nanos::from_millis(2);

/// A core that has left visits waiting for this long is behind with its work.
const LATE: Nanos = Nanos(VISIT.0 / 4);

/// What one visit sent.
#[derive(Default)]
struct Visit {
    sent: Volume,
    /// As plans and sites count it, and as the link does.
    cost: u32,
    link_cost: u32,
    delay: Nanos,
}

impl Tree {
    /// Returns what the link was charged.
    #[inline(never)]
    pub(super) fn visit(&mut self, number: u32, outbox: &mut Outbox, cx: &mut Context) -> u32 {
        let (now, losses) = (cx.now, (cx.drops, cx.marks));
        let slot = self.busy[number as usize].request.slot;
        let credit = match self.allowance(slot) {
            Some(allowance) => allowance + self.limit_to_peak(number, now),
            None => lag(self.records[slot].plan.byte_time),
        };
        let (Busy { request, home }, record) =
            (&mut self.busy[number as usize], &mut self.records[slot]);
        let link = &mut self.sites[LINK].clock;
        record.plan.catch_up(now, credit);

        let harmless_wait = if home.managed { self.harmless_wait } else { Nanos::NEVER };
        let (plan, share) = (record.plan.byte_time, request.budget);
        let aqm = HomeAqm { aqm: &self.settings.aqm, harmless_wait, plan, share };
        let (wire, link_wire, has_one_wire) =
            (&self.rules.wire, &self.settings.wire, self.has_one_wire);
        // Where the link counts other bytes than plans do, it may go a little into debt.
        let budget = link.allowed(now, record.plan.allowed(now, share));
        let (first, mut visit) = (outbox.frames().len(), Visit::default());
        home.drain(
            &aqm,
            &mut self.store,
            cx,
            #[inline(always)]
            |Departure { packet, is_ahead }| {
                let (length, delay) = (packet.length(), packet.arrived.age(now));
                let (cost, place) = (wire.cost(length), first + visit.sent.packets as usize);
                outbox.set(place, packet.handle);
                self.waits.set(place, delay, is_ahead);
                visit.sent.count(length);
                visit.cost += cost;
                if !has_one_wire {
                    visit.link_cost += link_wire.cost(length);
                }
                visit.delay.0 += delay.0;
                Sent { cost, wants_more: (visit.cost < budget) & (place + 1 < BURST) }
            },
        );
        outbox.extend(visit.sent);
        home.count_sent(visit.sent, &mut self.store);
        if has_one_wire {
            visit.link_cost = visit.cost;
        }
        link.charge(visit.link_cost);
        record.plan.charge(visit.cost);
        record.sent.add(visit.sent);
        record.total_delay.0 = record.total_delay.0.wrapping_add(visit.delay.0);

        let advance = std::mem::replace(&mut request.advance, visit.cost);
        let (site, plan) = (record.site, record.plan);
        let is_plain = (request.bundle == NIL) & !request.has_place;
        let is_common = is_plain
            & (home.packets > 0)
            & !plan.allows(now)
            & ((cx.drops, cx.marks) == losses)
            & self.rules.burst.is_none();
        if is_common && !request.next_look.has_come(now) {
            // It has spent its plan, and sleeps.
            request.claim.charge(visit.cost, now);
            request.claim.has_waited_for_plan = true;
            let wake = next_visit(&self.busy[number as usize], &plan, now);
            self.wheel.push(number, wake, now);
            self.charge_sites(site, &visit, advance, now);
        } else {
            self.charge_sites(site, &visit, advance, now);
            self.end_visit(number, visit.cost, (cx.drops - losses.0, cx.marks - losses.1), now);
        }
        visit.link_cost
    }

    /// For a subscriber with a burst allowance. Returns the credit that their plan has without it.
    #[inline(never)]
    fn limit_to_peak(&mut self, number: u32, now: Nanos) -> Nanos {
        let request = &mut self.busy[number as usize].request;
        let (peak, credit) =
            (&mut self.terms[request.slot].peak, lag(self.records[request.slot].plan.byte_time));
        peak.catch_up(now, credit);
        request.budget =
            peak.byte_time.bytes_in(now - peak.ready).min(request.budget.into()) as u32;
        credit
    }

    /// Counts a visit at the sites from `above` up, and corrects what they were charged in `advance`.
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

    #[inline(never)]
    fn end_visit(&mut self, number: u32, cost: u32, (drops, marks): (u64, u64), now: Nanos) {
        let request = &mut self.busy[number as usize].request;
        let (slot, bundle) = (request.slot, std::mem::replace(&mut request.bundle, NIL));
        let has_place = std::mem::take(&mut request.has_place);
        if bundle == NIL {
            let missed = if has_place { self.return_to_place(number, cost) } else { 0 };
            self.busy[number as usize].request.claim.charge(cost - missed, now);
        } else {
            self.charge_bundles(number, self.records[slot].site, cost, now);
        }
        if drops + marks > 0 {
            self.count_losses(slot, drops, marks);
        }
        let mut plan = self.records[slot].plan;
        if self.allowance(slot).is_some() {
            self.terms[slot].peak.charge(cost);
            plan.ready = self.plan_ready(slot);
        }
        let busy = &self.busy[number as usize];
        if busy.home.packets == 0 {
            // A core that is behind has more of their packets waiting in its port, and the time
            // until it reads them is not the subscriber's to lose.
            if cost > 0 && self.wheel.due() + LATE < now {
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
                self.ration_flows(number, now);
            }
            self.request_visit(number, wake, now);
        }
        if bundle != NIL {
            self.reopen_bundles(bundle, now);
        }
    }

    #[inline(never)]
    fn charge_bundles(&mut self, number: u32, site: u32, cost: u32, now: Nanos) {
        let mut own = self.busy[number as usize].request.claim;
        self.charge_claims(&mut own, site, Charge::Visit(cost), now);
        self.busy[number as usize].request.claim = own;
    }

    #[inline]
    fn ration_flows(&mut self, number: u32, now: Nanos) {
        let Busy { request, home } = &mut self.busy[number as usize];
        let has_waited_for_plan = std::mem::take(&mut request.claim.has_waited_for_plan);
        let mut wait = SELDOM;
        match self.settings.min_fair_rate {
            Some(least) if !has_waited_for_plan => {
                let sent_bytes = self.rules.wire.rough_cost(self.records[request.slot].sent);
                let admission = &mut self.admissions[number as usize];
                let (sample, gate) =
                    (Sample { sent_bytes, flows: home.flows() }, self.plans.gate(admission.gate));
                (wait, request.is_measured) =
                    (admission.rationing.look(&sample, least, gate, now), true);
            }
            _ => self.stop_rationing(number),
        }
        self.busy[number as usize].request.next_look = Ticks::at(now + wait);
    }

    #[inline(always)]
    fn stop_rationing(&mut self, number: u32) {
        if std::mem::take(&mut self.busy[number as usize].request.is_measured) {
            let admission = &mut self.admissions[number as usize];
            admission.rationing.end(self.plans.gate(admission.gate));
        }
    }

    /// For a subscriber whose queue has run empty.
    #[inline]
    pub(super) fn end_queue(&mut self, number: u32) {
        self.stop_rationing(number);
        let Busy { request, home } = &mut self.busy[number as usize];
        home.forget_flows(&mut self.store);
        (request.claim.has_request, request.claim.has_waited_for_plan) = (false, false);
        (self.records[request.slot].busy, self.terms[request.slot].claim) = (NIL, request.claim);
        self.free_numbers.push(number);
    }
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
    // Each slow plan drifts to being late by its own part of a pause, so that they fall out of
    // step. That costs it no rate. Multiples of the golden ratio spread evenly.
    let own = (pause.0 >> 8) * u64::from(request.slot.wrapping_mul(0x9e37_79b9) >> 24);
    Nanos(wake.max(ready + (3 * ((now + pause) - plan.ready).0 + own) / 4))
}
