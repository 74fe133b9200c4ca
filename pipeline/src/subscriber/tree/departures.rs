//! Sends what is due: the packets that wait only for the link, and then one visit after another.

use super::{
    Busy, Tree, VISIT,
    admission::Sample,
    record::{MADE_UP, idle_credit, lag},
    requests::{SITE, Sent},
};
use crate::{
    counters::{Lane, Volume},
    outbox::Outbox,
    pacer::{Pacer, STALL_CREDIT},
    packet::FULL_FRAME,
    prefetch::prefetch,
    scheduler::Context,
    sharing::{SPARE, urgent_lead},
    subscriber::{home::flow_aqm::HomeAqm, plans::LINK},
    table::{NIL, timing_wheel::CHUNK},
    units::{Nanos, Rate, Ticks},
};

/// Bounds the work of one call, so that arrivals are not kept waiting.
const MOST_WAKINGS: usize = 256;

/// Plans whose visits are further apart than this could, all in step, hold the others up.
const LONG_PAUSE: Nanos = Nanos::from_millis(2);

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
    /// The link's own clock, brought up to date, for packets that do not go through the tree.
    pub(crate) fn link_clock(&mut self, now: Nanos) -> &mut Pacer {
        self.catch_up(now);
        self.is_idle = false;
        &mut self.sites[LINK].clock
    }

    /// The link does not make up for idle time, but does for a little that a busy core lost.
    #[inline(always)]
    pub(super) fn catch_up(&mut self, now: Nanos) {
        // A shard must be able to see that capacity has gone spare.
        let least = if self.settings.shard.is_some() { SPARE + SPARE } else { Nanos::ZERO };
        let credit = if self.is_idle { self.settings.poll_slack.max(least) } else { STALL_CREDIT };
        self.sites[LINK].clock.catch_up(now, credit);
    }

    /// Whether [`Self::dequeue`] may have work.
    #[inline(always)]
    pub(crate) fn is_due(&self, now: Nanos) -> bool {
        !self.is_idle || self.wheel.due() <= now
    }

    /// When [`Self::dequeue`] will next have work, if nothing arrives. `others_wait` is whether
    /// packets outside the tree are waiting for the link.
    pub(crate) fn next_departure(&mut self, others_wait: bool) -> Option<Nanos> {
        if self.backlog().is_empty() && !others_wait {
            return None;
        }
        let link = &mut self.sites[LINK];
        link.exchange(&self.links);
        let (ready, first_request) = (link.clock.ready, link.due(&self.links));
        let departure = match first_request {
            _ if !self.due_range.is_empty() => Nanos::ZERO,
            _ if !self.priority.is_empty() => ready - self.urgent_lead(),
            // It must find out that it is idle, or it would take the wait for lost time.
            None if others_wait || !self.is_idle => ready,
            Some(_) if others_wait => ready,
            due => due.unwrap_or(Nanos::NEVER),
        };
        Some(departure.min(self.wheel.due()))
    }

    fn urgent_lead(&self) -> Nanos {
        self.settings.shard.map_or(Nanos::ZERO, |_| urgent_lead(&self.sites[LINK].clock))
    }

    /// Fills the outbox while the link allows. Returns what the link was charged, and whether
    /// nothing more is due.
    pub(crate) fn dequeue(&mut self, outbox: &mut Outbox, cx: &mut Context) -> (u32, bool) {
        let (now, link) = (cx.now, &mut self.sites[LINK]);
        let is_contended =
            self.settings.shard.is_some() && (link.is_congested || !link.clock.allows(now));
        if is_contended {
            link.exchange(&self.links);
        }
        self.catch_up(now);
        let mut charged = self.send_priority_packets(outbox, cx);
        let mut wakings = 0;
        while outbox.has_room() {
            let may_send = self.sites[LINK].clock.allows(now) && self.priority.is_empty();
            // Whatever has woken joins the link's queue first, since it may be ahead there.
            if wakings < MOST_WAKINGS
                && let Some(item) = self.next_due(now)
            {
                wakings += 1;
                self.link_is_full |= !may_send;
                charged += match item & SITE {
                    0 => self.wake_subscriber(item, outbox, cx),
                    _ => self.wake_site(item & !SITE, outbox, cx),
                };
            } else if may_send && let Some(number) = self.release(LINK, now) {
                self.prefetch_link_queue();
                charged += self.visit(number, outbox, cx);
            } else {
                break;
            }
        }
        let is_served = self.priority.is_empty() && self.sites[LINK].waiting.is_empty();
        self.is_idle = is_served && self.due_range.is_empty() && self.wheel.due() > now;
        self.link_is_full &= !self.is_idle;
        if self.settings.shard.is_some() {
            let link = &mut self.sites[LINK];
            link.share_charge(charged, &self.links);
            if is_contended || link.is_congested {
                link.exchange(&self.links);
            }
        }
        (charged, self.is_idle)
    }

    #[inline(always)]
    fn send_priority_packets(&mut self, outbox: &mut Outbox, cx: &mut Context) -> u32 {
        let (mut charged, horizon) = (0, cx.now + self.urgent_lead());
        let link = &mut self.sites[LINK].clock;
        while link.allows(horizon)
            && outbox.has_room()
            && let Some(next) = self.priority.pop(&mut self.store.descriptors)
        {
            let cost = self.settings.wire.cost(next.length());
            link.charge(cost);
            charged += cost;
            cx.ledger.counters.delays[Lane::Priority as usize].record(next.arrived.age(cx.now));
            outbox.push(&next.packet());
        }
        charged
    }

    #[inline(always)]
    fn next_due(&mut self, now: Nanos) -> Option<u32> {
        if self.due_range.is_empty() && self.wheel.due() <= now {
            self.load_due(now);
        }
        self.due_range.next().map(|place| self.due[place])
    }

    /// Takes a batch out of the wheel, and loads it in stages so that the waits for memory overlap.
    #[inline(never)]
    fn load_due(&mut self, now: Nanos) {
        let mut count = 0;
        while count + CHUNK <= self.due.len()
            && let items @ [_, ..] = self.wheel.pop(now)
        {
            self.due[count..][..items.len()].copy_from_slice(items);
            count += items.len();
        }
        self.due_range = 0..count;
        let requests = self.due[..count].iter().filter_map(|&item| self.busy.get(item as usize));
        requests.clone().for_each(Busy::prefetch);
        requests.for_each(|busy| self.prefetch_visit(busy));
    }

    #[inline(always)]
    fn prefetch_visit(&self, busy: &Busy) {
        prefetch(&self.records[busy.request.slot]);
        busy.home.prefetch_packets(&self.store);
    }

    /// Loads the requests that the link is likely to serve next, each a stage further than the last.
    #[inline(always)]
    fn prefetch_link_queue(&self) {
        let [first, _, third] = self.sites[LINK].waiting.upcoming(&self.links);
        self.busy.get(first as usize).inspect(|busy| self.prefetch_visit(busy));
        self.busy.get(third as usize).inspect(|&busy| busy.prefetch());
    }

    /// Returns what the link was charged, as do the next three.
    #[inline(always)]
    fn wake_subscriber(&mut self, number: u32, outbox: &mut Outbox, cx: &mut Context) -> u32 {
        let ready = self.plan_ready(self.busy[number as usize].request.slot);
        if ready > cx.now {
            self.wheel.push(number, ready, cx.now);
            return 0;
        }
        if self.leave_plan(number, cx.now) { self.reach_link(number, outbox, cx) } else { 0 }
    }

    #[inline(never)]
    fn wake_site(&mut self, slot: u32, outbox: &mut Outbox, cx: &mut Context) -> u32 {
        let (now, mut charged) = (cx.now, 0);
        if self.settings.shard.is_some() {
            self.sites[slot].exchange(&self.links);
        }
        while outbox.has_room()
            && let Some(number) = self.release(slot, now)
        {
            self.link_is_full |= !self.sites[LINK].clock.allows(now);
            let parent = self.leave_site(number, slot, now);
            if self.climb(number, parent, now) {
                charged += self.reach_link(number, outbox, cx);
            }
        }
        // A site that cannot spend its credit is being held up by the port, or by the core.
        let site = &self.sites[slot];
        self.link_is_full |=
            !outbox.has_room() && !site.is_bundle && site.clock.allows(now - MADE_UP);
        self.schedule_site(slot, now);
        charged
    }

    #[inline(always)]
    fn reach_link(&mut self, number: u32, outbox: &mut Outbox, cx: &mut Context) -> u32 {
        if self.link_is_full || self.sites[LINK].is_congested {
            self.park(number, LINK, cx.now);
            return 0;
        }
        self.visit(number, outbox, cx)
    }

    /// Sends a subscriber's packets, charges them, and starts the subscriber's next request.
    #[inline(never)]
    fn visit(&mut self, number: u32, outbox: &mut Outbox, cx: &mut Context) -> u32 {
        let (now, losses) = (cx.now, (cx.drops, cx.marks));
        let visit = self.send_packets(number, outbox, cx);
        let request = &mut self.busy[number as usize].request;
        let (slot, advance) = (request.slot, std::mem::replace(&mut request.advance, visit.cost));
        let bundle = std::mem::replace(&mut request.bundle, NIL);
        let site = self.records[slot].site;
        if bundle == NIL {
            request.claim.charge(visit.cost, now);
        } else {
            self.charge_bundles(number, site, visit.cost, now);
        }
        self.charge_sites(site, &visit, advance, now);
        if (cx.drops, cx.marks) != losses {
            self.count_losses(slot, cx.drops - losses.0, cx.marks - losses.1);
        }

        let busy = &self.busy[number as usize];
        if busy.home.packets == 0 {
            self.end_queue(number);
        } else {
            if busy.request.next_look.has_come(now) {
                self.ration_flows(number, now);
            }
            let wake = self.next_visit(number, now);
            self.request_visit(number, wake, now);
        }
        if bundle != NIL {
            self.reopen_bundles(bundle, now);
        }
        visit.link_cost
    }

    #[inline(always)]
    fn send_packets(&mut self, number: u32, outbox: &mut Outbox, cx: &mut Context) -> Visit {
        let (now, slot) = (cx.now, self.busy[number as usize].request.slot);
        let (mut plan, mut link) = (self.records[slot].plan, self.sites[LINK].clock);
        let allowance = self.allowance(slot);
        let Busy { request, home } = &mut self.busy[number as usize];
        let (mut budget, mut credit) = (request.budget, lag(plan.byte_time));
        if let Some(allowance) = allowance {
            let peak = &mut self.terms[slot].peak;
            peak.catch_up(now, credit);
            budget = peak.byte_time.bytes_in(now - peak.ready).min(budget.into()) as u32;
            credit += allowance;
        }
        plan.catch_up(now, credit);

        let share = Rate(u64::from(request.budget.max(1)) * (8_000_000_000 / VISIT.0));
        let aqm = HomeAqm::new(&self.settings.aqm, home.managed, plan.byte_time, share);
        let (wire, link_wire, mut visit) =
            (self.plans.rules.wire, self.settings.wire, Visit::default());
        while let Some((next, lane)) =
            home.pop((&aqm, |length| wire.cost(length)), &mut self.store, cx)
        {
            let (cost, link_cost) = (wire.cost(next.length()), link_wire.cost(next.length()));
            let delay = next.arrived.age(now);
            plan.charge(cost);
            link.charge(link_cost);
            visit.sent.count(next.length());
            (visit.cost, visit.link_cost) = (visit.cost + cost, visit.link_cost + link_cost);
            visit.delay.0 += delay.0;
            cx.ledger.counters.delays[lane as usize].record(delay);
            outbox.push(&next.packet());
            if !(plan.allows(now) & link.allows(now) & (visit.cost < budget) & outbox.has_room()) {
                break;
            }
        }

        let record = &mut self.records[slot];
        (record.plan, self.sites[LINK].clock) = (plan, link);
        record.sent.add(visit.sent);
        record.total_delay += visit.delay;
        if allowance.is_some() {
            self.terms[slot].peak.charge(visit.cost);
        }
        visit
    }

    /// Counts a visit at the sites from `above` up, and corrects what they were charged in `advance`.
    #[inline(always)]
    fn charge_sites(&mut self, mut above: u32, visit: &Visit, advance: u32, now: Nanos) {
        let (more, less) = (visit.cost.saturating_sub(advance), advance.saturating_sub(visit.cost));
        while above != LINK {
            let site = &mut self.sites[above];
            site.sent.add(visit.sent);
            site.total_delay += visit.delay;
            above = site.parent;
            if visit.cost != advance {
                site.refund(less);
                let charged = site.charge_request(more, now);
                if self.settings.shard.is_some() {
                    site.share_charge(charged, &self.links);
                }
            }
        }
    }

    #[inline(never)]
    fn charge_bundles(&mut self, number: u32, site: u32, cost: u32, now: Nanos) {
        let mut own = self.busy[number as usize].request.claim;
        self.charge_claims(&mut own, site, Sent::Visit(cost), now);
        self.busy[number as usize].request.claim = own;
    }

    /// When a subscriber's plan should have its next visit.
    #[inline(always)]
    fn next_visit(&self, number: u32, now: Nanos) -> Nanos {
        let Busy { request, home } = &self.busy[number as usize];
        let (ready, rate) =
            (self.plan_ready(request.slot), self.records[request.slot].plan.byte_time);
        if ready <= now {
            return now;
        }
        // It saves up for a whole visit, unless less will clear half its queue.
        let saved = ready + rate.span(if home.packets > 1 { home.bytes / 2 } else { 0 });
        let wake = saved.min(now + idle_credit(rate)).max(ready);
        let pause = rate.span(request.advance.min(FULL_FRAME));
        if pause < LONG_PAUSE || self.plans.rules.burst.is_some() {
            return wake;
        }
        // Each slow plan drifts to being late by its own part of a pause, so that they fall out of
        // step. That costs it no rate. Multiples of the golden ratio spread evenly.
        let own = (pause.0 >> 8) * u64::from(request.slot.wrapping_mul(0x9e37_79b9) >> 24);
        wake.max(ready + Nanos((3 * ((now + pause) - ready).0 + own) / 4))
    }

    #[inline(never)]
    fn ration_flows(&mut self, number: u32, now: Nanos) {
        let Busy { request, home } = &mut self.busy[number as usize];
        let wait = self.settings.min_fair_rate.map_or(Nanos::from_secs(1), |least| {
            let (sent, admission) =
                (self.records[request.slot].sent, &mut self.admissions[number as usize]);
            let sample = Sample {
                sent_bytes: self.plans.rules.wire.rough_cost(sent),
                flows: home.flows(),
                has_waited_for_plan: std::mem::take(&mut request.claim.has_waited_for_plan),
            };
            admission.rationing.look(&sample, least, self.plans.gate(admission.gate), now)
        });
        request.next_look = Ticks::at(now + wait);
    }

    /// For a subscriber whose queue has run empty.
    #[inline]
    pub(super) fn end_queue(&mut self, number: u32) {
        let Busy { request, home } = &mut self.busy[number as usize];
        home.forget_flows(&mut self.store);
        (request.claim.has_request, request.claim.has_waited_for_plan) = (false, false);
        (self.records[request.slot].busy, self.terms[request.slot].claim) = (NIL, request.claim);
        let admission = &mut self.admissions[number as usize];
        admission.rationing.end(self.plans.gate(admission.gate));
        self.free_numbers.push(number);
    }
}
