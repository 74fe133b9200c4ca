//! Sends what is due: the packets that wait only for the link, and then one visit after another.

use super::{Busy, Tree, requests::SITE, sender::Output};
use crate::{
    base::prefetch::prefetch,
    counters::Lane,
    port::{Pacer, STALL_CREDIT, TxBuffer},
    scheduler::Context,
    shard::{SPARE, priority_lead},
    subscriber::plans::LINK,
    table::timing_wheel::{CHUNK, SLOT},
    units::Nanos,
};

/// A link with this much unused time is not the bottleneck.
const ROOM: Nanos = Nanos(STALL_CREDIT.0 / 2);

/// A subscriber's state is fetched so many visits before theirs.
const LOOKAHEAD: usize = 8;
pub(super) const DUE: usize = (LOOKAHEAD + CHUNK).next_power_of_two();

/// The most items that one call takes from the wheel, so that arrivals are not kept waiting.
const MAX_WAKINGS: usize = 256;

impl Tree {
    /// The link's own clock, brought up to date, for packets that do not go through the tree.
    pub(crate) fn link_clock(&mut self, now: Nanos) -> &mut Pacer {
        self.catch_up(now);
        self.is_idle = false;
        &mut self.sites[LINK].clock
    }

    /// Limits the link's credit. It does not make up idle time, but does make up a little that a
    /// stalled core lost.
    #[inline(always)]
    pub(super) fn catch_up(&mut self, now: Nanos) {
        // A shard must be able to see that capacity has gone spare.
        let least = if self.settings.shard.is_some() { SPARE + SPARE } else { Nanos::ZERO };
        // The wheel wakes a slot's requests late and all at once, so allow for one slot.
        let slack =
            self.settings.poll_slack + if self.backlog().is_empty() { Nanos::ZERO } else { SLOT };
        let credit = if self.is_idle { slack.max(least) } else { STALL_CREDIT };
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
            _ if !self.priority.is_empty() => ready - self.priority_lead(),
            // It must run then and see that it is idle. Otherwise it would take the wait for a
            // stall, and make up the time.
            None if others_wait || !self.is_idle => ready,
            Some(_) if others_wait => ready,
            due => due.unwrap_or(Nanos::NEVER),
        };
        Some(departure.min(self.wheel.due()))
    }

    fn priority_lead(&self) -> Nanos {
        self.settings.shard.map_or(Nanos::ZERO, |_| priority_lead(&self.sites[LINK].clock))
    }

    /// Fills the TX buffer while the link allows. Returns what the link was charged, and whether
    /// nothing more is due.
    pub(crate) fn dequeue(&mut self, out: &mut Output, cx: &mut Context) -> (u32, bool) {
        let (now, link) = (cx.now, &mut self.sites[LINK]);
        let is_contended =
            self.settings.shard.is_some() && (link.is_congested || !link.clock.allows(now));
        if is_contended {
            link.exchange(&self.links);
        }
        self.catch_up(now);
        let link = &self.sites[LINK];
        let has_room = link.clock.allows(now - ROOM);
        self.link_is_full = out.tx_buffer.take_port_was_full()
            || !has_room && (self.link_is_full || link.waits_on_other_shards());
        let mut charged = self.send_priority_packets(out.tx_buffer, cx);
        let first_visited = out.tx_buffer.frames().len();
        let mut wakings = 0;
        while out.tx_buffer.has_room() {
            let link = &self.sites[LINK];
            let may_send = link.clock.allows(now) & self.priority.is_empty();
            // On a full link, whatever has woken joins the queue first, since it may be ahead
            // there.
            let may_wake = wakings < MAX_WAKINGS
                && (self.link_is_full || link.waiting.is_empty() || !may_send);
            if may_wake && let Some(item) = self.next_due(now) {
                wakings += 1;
                self.link_is_full |= !may_send;
                charged += match item & SITE {
                    0 => self.wake_subscriber(item, out, cx),
                    _ => self.wake_site(item & !SITE, out, cx),
                };
            } else if may_send && let Some(sent) = self.serve_link_queue(out, cx) {
                charged += sent;
            } else {
                // Nothing may be sent now, perhaps because this shard is ahead of another. Requests
                // that wake must then queue at the link.
                self.link_is_full = true;
                break;
            }
        }
        let visited = first_visited..out.tx_buffer.frames().len();
        out.tx_buffer.sojourn_times.record(visited, &mut cx.accounting.counters.delays);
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
    fn send_priority_packets(&mut self, tx_buffer: &mut TxBuffer, cx: &mut Context) -> u32 {
        let (mut charged, horizon) = (0, cx.now + self.priority_lead());
        while self.sites[LINK].clock.allows(horizon)
            && tx_buffer.has_room()
            && let Some(next) = self.pop_priority()
        {
            let cost = self.settings.wire.cost(next.length());
            self.sites[LINK].clock.charge(cost);
            charged += cost;
            cx.accounting.counters.delays[Lane::Priority as usize].record(next.arrived.age(cx.now));
            tx_buffer.push(&next.packet());
        }
        charged
    }

    /// The next request or site that the timing wheel has woken.
    #[inline(always)]
    fn next_due(&mut self, now: Nanos) -> Option<u32> {
        if self.due_range.len() <= LOOKAHEAD && self.wheel.due() <= now {
            self.take_due(now);
        }
        // Those that follow are loaded in two stages, while this one is served.
        let position = self.due_range.next()?;
        self.due_request(position + LOOKAHEAD).inspect(|busy| busy.prefetch());
        self.due_request(position + LOOKAHEAD / 2).inspect(|busy| self.prefetch_visit(busy));
        Some(self.due[position % DUE])
    }

    #[inline(always)]
    fn due_request(&self, position: usize) -> Option<&Busy> {
        self.busy.get(self.due[position % DUE] as usize).filter(|_| position < self.due_range.end)
    }

    #[inline(never)]
    fn take_due(&mut self, now: Nanos) {
        let (had, start) = (self.due_range.end, self.due_range.start);
        for &item in self.wheel.pop(now) {
            self.due[self.due_range.end % DUE] = item;
            self.due_range.end += 1;
        }
        // Those that land near the front have missed the prefetches in `next_due`.
        let requests = |end| (had..end).filter_map(|position| self.due_request(position));
        requests(start + LOOKAHEAD).for_each(Busy::prefetch);
        requests(start + LOOKAHEAD / 2).for_each(|busy| self.prefetch_visit(busy));
    }

    #[inline(always)]
    fn prefetch_visit(&self, busy: &Busy) {
        prefetch(&self.records[busy.request.slot]);
        busy.home.prefetch_packets(&self.store);
    }

    /// Returns what the link was charged, as do the next four.
    #[inline(never)]
    fn serve_link_queue(&mut self, out: &mut Output, cx: &mut Context) -> Option<u32> {
        let number = self.release(LINK, cx.now)?;
        // Prefetch the likely successors: the packets of the next, and the state of the third.
        let [first, _, third] = self.sites[LINK].waiting.upcoming(&self.links);
        self.busy.get(first as usize).inspect(|busy| self.prefetch_visit(busy));
        self.busy.get(third as usize).inspect(|busy| busy.prefetch());
        Some(self.visit(number, out, cx))
    }

    #[inline(always)]
    fn wake_subscriber(&mut self, number: u32, out: &mut Output, cx: &mut Context) -> u32 {
        let slot = self.busy[number as usize].request.slot;
        let ready = self.plan_ready(slot);
        if ready > cx.now {
            self.wheel.push(number, ready, cx.now);
            return 0;
        }
        if !self.link_is_full
            && let Some(budget) = self.clear_budget(slot, cx.now)
        {
            let request = &mut self.busy[number as usize].request;
            (request.budget, request.advance) = (budget, 0);
            return self.visit(number, out, cx);
        }
        self.compete_for_link(number, out, cx)
    }

    #[inline(never)]
    fn compete_for_link(&mut self, number: u32, out: &mut Output, cx: &mut Context) -> u32 {
        if self.leave_plan(number, cx.now) { self.reach_link(number, out, cx) } else { 0 }
    }

    #[inline(never)]
    fn wake_site(&mut self, slot: u32, out: &mut Output, cx: &mut Context) -> u32 {
        let (now, mut charged) = (cx.now, 0);
        if self.settings.shard.is_some() {
            self.sites[slot].exchange(&self.links);
        }
        while out.tx_buffer.has_room()
            && let Some(number) = self.release(slot, now)
        {
            self.link_is_full |= !self.sites[LINK].clock.allows(now);
            let parent = self.leave_site(number, slot, now);
            if self.climb(number, parent, now) {
                charged += self.reach_link(number, out, cx);
            }
        }
        self.schedule_site(slot, now);
        charged
    }

    #[inline(always)]
    fn reach_link(&mut self, number: u32, out: &mut Output, cx: &mut Context) -> u32 {
        if self.link_is_full {
            self.park(number, LINK, cx.now);
            return 0;
        }
        self.visit(number, out, cx)
    }
}
