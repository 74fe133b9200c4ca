//! Sends an arriving packet straight on, queues it, or drops it.
//!
//! A packet goes straight on if its flow has nothing queued and it would be the next to go anyway:
//! its subscriber has no queue and has credit, or its flow is a thin one in a busy home. At a
//! congested site it must also be within its subscriber's share.

use super::{
    Tree,
    account::ShareAccount,
    admission::BRIEF_BACKLOG,
    buffer,
    record::{buffer_bytes, idle_credit, lag},
    requests::{Charge, Request},
};
use crate::{
    aqm::Aqm,
    base::prefetch::prefetch,
    counters::{DropReason, Lane},
    packet::{Burst, Packet, Selection},
    port::TxBuffer,
    scheduler::Context,
    subscriber::{
        home::{Flow, descriptors::Descriptor, key::HomeKey},
        plans::{LINK, UNKNOWN_ADDRESS, built_in::PASSED},
    },
    table::NIL,
    units::{Nanos, Ticks},
};

/// However fast the link, no more packets wait in the priority queue for a port that is slow to
/// take them.
const MAX_PRIORITY_PACKETS: u32 = 256;

/// What the packets of one burst have in common.
struct Arrivals<'a> {
    arrived: Ticks,
    /// The TX buffer, if the link has time for the whole burst. Otherwise they wait for it in
    /// order.
    tx_buffer: Option<&'a mut TxBuffer>,
    /// They were queued before a reload, so they are not judged a second time.
    were_queued: bool,
}

impl Tree {
    /// Takes in the chosen packets. Without an `tx_buffer`, none is sent at once. Returns what the
    /// link was charged for those that were.
    pub(crate) fn accept(
        &mut self,
        (burst, chosen): (&Burst, Selection),
        tx_buffer: Option<&mut TxBuffer>,
        cx: &mut Context,
    ) -> u32 {
        let (idle, busy) = self.load_subscribers(burst, chosen);
        self.catch_up(cx.now);
        let link = &self.sites[LINK].clock;
        let has_time =
            link.ready + link.byte_time.span(self.settings.wire.cost_of_burst(burst)) <= cx.now;
        let tx_buffer = tx_buffer
            .filter(|tx_buffer| has_time && tx_buffer.is_empty() && self.priority.is_empty());
        let arrived = Ticks::at(burst.arrived.min(cx.now));
        let mut arrivals = Arrivals { arrived, tx_buffer, were_queued: false };
        let mut rest = chosen;
        if let Some(tx_buffer) = &mut arrivals.tx_buffer {
            rest = rest.without(self.pass_clear(burst, idle, tx_buffer, cx));
        }
        if !busy.is_empty() {
            let (queued, refused) = self.queue_known(burst, busy, arrived);
            refused
                .into_iter()
                .for_each(|index| self.count_losses(burst.packets[index].slot, 1, 0));
            cx.tail_drop(burst, refused);
            rest = rest.without(queued).without(refused);
        }
        for index in rest.within(idle) {
            prefetch(&self.cold[burst.packets[index].slot]);
        }
        for index in rest {
            self.take_in(&burst.packets[index], &mut arrivals, cx);
        }

        let Some(tx_buffer) = arrivals.tx_buffer else { return 0 };
        cx.accounting.counters.delays[Lane::Priority as usize]
            .record_none(tx_buffer.frames().len() as u64);
        let (link, sent) = (&mut self.sites[LINK], cx.priority_bytes as u32);
        link.clock.charge(sent);
        link.share_charge(sent, &self.links);
        sent
    }

    /// Takes in a packet that another scheduler had queued.
    pub(crate) fn requeue(&mut self, packet: &Packet, arrived: Nanos, cx: &mut Context) {
        self.catch_up(cx.now);
        let arrived = Ticks::at(arrived.min(cx.now));
        self.take_in(packet, &mut Arrivals { arrived, tx_buffer: None, were_queued: true }, cx);
    }

    /// Takes in a packet while [`Self::drain_one`] empties the tree. It starts no new queue, or the
    /// draining might never end.
    pub(crate) fn accept_while_draining(
        &mut self,
        packet: &Packet,
        arrived: Nanos,
        cx: &mut Context,
    ) {
        let slot = self.slot_of(packet, cx.now);
        if self.busy.get(self.records[slot].busy as usize).is_some_and(|busy| busy.home.packets > 0)
        {
            self.requeue(packet, arrived, cx);
        } else if self.backlog().packets < self.store.descriptors.capacity() {
            let descriptor = Descriptor::new(packet, Ticks::at(arrived.min(cx.now)));
            self.push_priority(descriptor);
        } else {
            self.tail_drop(packet, slot, cx);
        }
    }

    #[inline(always)]
    fn slot_of(&mut self, packet: &Packet, now: Nanos) -> u32 {
        if packet.slot < UNKNOWN_ADDRESS { packet.slot } else { self.lend_slot(packet.slot, now) }
    }

    /// The general rule, for one packet.
    #[inline(never)]
    fn take_in(&mut self, packet: &Packet, arrivals: &mut Arrivals, cx: &mut Context) {
        let slot = self.slot_of(packet, cx.now);
        let (cost, record) = (self.rules.wire.cost(packet.length), &self.records[slot]);
        if record.busy != NIL {
            return self.join_queue(packet, (slot, record.busy), cost, arrivals, cx);
        }
        let has_credit = record.plan.allows(cx.now)
            && (self.rules.burst.is_none() || self.cold[slot].peak.allows(cx.now));
        if has_credit && self.link_takes(arrivals) && self.sites_let_pass(slot, cost, cx.now) {
            self.pass(packet, slot, idle_credit(self.records[slot].plan.byte_time), arrivals, cx);
        } else {
            self.start_queue(packet, slot, arrivals, cx);
        }
    }

    /// The slot that stands for an unknown address.
    fn lend_slot(&mut self, address: u32, now: Nanos) -> u32 {
        self.unknown.slot(address, |slot| {
            let record = &self.records[slot];
            record.busy == NIL && record.plan.allows(now - idle_credit(record.plan.byte_time))
        })
    }

    /// Whether one more packet may bypass the requests that wait at the link.
    #[inline(always)]
    fn link_takes(&self, arrivals: &Arrivals) -> bool {
        arrivals.tx_buffer.is_some()
            || self.priority.bytes < self.priority_limit
                && self.priority.packets < MAX_PRIORITY_PACKETS
                && self.backlog().packets < self.settings.limit.packets
    }

    /// Whether the sites above let a packet of an idle subscriber by. If so, it counts against
    /// their share.
    #[inline(always)]
    fn sites_let_pass(&mut self, slot: u32, cost: u32, now: Nanos) -> bool {
        let mut above = self.records[slot].site;
        let mut is_clear = !self.sites[LINK].is_congested;
        while above != LINK {
            let site = &self.sites[above];
            (is_clear, above) = (is_clear & site.is_clear(now), site.parent);
        }
        is_clear || self.take_share(slot, cost, now)
    }

    #[inline(never)]
    fn take_share(&mut self, slot: u32, cost: u32, now: Nanos) -> bool {
        let (site, mut account) = (self.records[slot].site, self.cold[slot].account);
        let is_within = self.is_within_share(&account, site, cost, now);
        if is_within {
            self.charge_accounts(&mut account, site, Charge::Ahead(cost), now);
            self.cold[slot].account = account;
        }
        is_within
    }

    /// Whether every congested site from `above` up, and the link, would serve this account at
    /// once.
    fn is_within_share<'a>(
        &'a self,
        mut account: &'a ShareAccount,
        mut above: u32,
        cost: u32,
        now: Nanos,
    ) -> bool {
        loop {
            let site = &self.sites[above];
            let is_clear = if above == LINK {
                !site.is_congested
            } else {
                site.is_clear(now) && !site.is_group
            };
            let is_within = || match account.has_request {
                true => account.may_borrow(cost),
                false => account.owed(site.fair_rate.of(account), now) <= 0.0,
            };
            if !(is_clear || is_within() && (above == LINK || site.may_lend(now))) {
                return false;
            }
            if above == LINK {
                return true;
            }
            (account, above) = (if site.is_group { &site.account } else { account }, site.parent);
        }
    }

    /// Charges a packet that is not queued to its plan and its sites, and hands it to the link.
    /// The plan may have saved up so much `credit`.
    #[inline(always)]
    fn pass(
        &mut self,
        packet: &Packet,
        slot: u32,
        mut credit: Nanos,
        arrivals: &mut Arrivals,
        cx: &mut Context,
    ) {
        let (now, cost) = (cx.now, self.rules.wire.cost(packet.length));
        if let Some(allowance) = self.allowance(slot) {
            let peak = &mut self.cold[slot].peak;
            peak.catch_up(now, credit);
            peak.charge(cost);
            credit += allowance;
        }
        let record = &mut self.records[slot];
        record.plan.catch_up(now, credit);
        record.plan.charge(cost);
        record.sent.count(packet.length);
        let mut above = record.site;
        while above != LINK {
            let site = &mut self.sites[above];
            site.charge_packet(packet.length, cost, now);
            above = site.parent;
            if self.settings.shard.is_some() {
                site.share_charge(cost, &self.links);
            }
        }
        cx.priority_bytes += u64::from(self.settings.wire.cost(packet.length));
        match &mut arrivals.tx_buffer {
            Some(tx_buffer) => tx_buffer.push(packet),
            None => self.push_priority(Descriptor::new(packet, arrivals.arrived)),
        }
    }

    /// For the first packet of a subscriber that has to wait.
    #[inline(never)]
    fn start_queue(&mut self, packet: &Packet, slot: u32, arrivals: &Arrivals, cx: &mut Context) {
        let descriptor = Descriptor::new(packet, arrivals.arrived);
        let has_room = match arrivals.were_queued {
            true => self.backlog().packets < self.store.descriptors.capacity(),
            false => self.backlog().has_room(packet.length, self.settings.limit),
        };
        let Some(number) = self.free_numbers.pop_if(|_| has_room) else {
            return self.tail_drop(packet, slot, cx);
        };
        let allowance = self.allowance(slot).unwrap_or_default();
        let (record, cold) = (&mut self.records[slot], &mut self.cold[slot]);
        // Time that passed with nothing to send is not made up, beyond a short burst.
        let credit = idle_credit(record.plan.byte_time);
        record.plan.catch_up(cx.now, credit + allowance);
        cold.peak.catch_up(cx.now, credit);
        record.busy = number;

        let busy = &mut self.busy[number as usize];
        let cost = self.rules.wire.cost(packet.length);
        busy.request = Request::new(slot, cold.account, cost, cx.now + BRIEF_BACKLOG);
        let home = &mut busy.home;
        (home.managed, home.has_tins) = (cold.managed, cold.has_tins);
        home.limit = buffer_bytes(record.plan.byte_time, self.rules.buffer);
        home.forget_flows(&mut self.store);
        self.measurements[number as usize].gate = packet.slot;
        let key = HomeKey::new(packet.flow, home.has_tins);
        match home.add(key, &mut self.store) {
            Some(flow) => home.push(flow, key, descriptor, &mut self.store),
            None => {
                self.end_queue(number);
                return self.tail_drop(packet, slot, cx);
            }
        }
        let ready = self.plan_ready(slot);
        self.request_visit(number, ready, cx.now);
    }

    /// For a packet of a subscriber who already has a queue.
    #[inline(always)]
    fn join_queue(
        &mut self,
        packet: &Packet,
        (slot, number): (u32, u32),
        cost: u32,
        arrivals: &mut Arrivals,
        cx: &mut Context,
    ) {
        let held = self.backlog();
        let home = &mut self.busy[number as usize].home;
        let key = HomeKey::new(packet.flow, home.has_tins);
        let descriptor = Descriptor::new(packet, arrivals.arrived);
        let known = home.find(key, &self.store);
        let queue = known.map(|(_, queue)| queue).unwrap_or_default();
        let has_room = match arrivals.were_queued {
            true => held.packets < self.store.descriptors.capacity(),
            false => buffer::has_room(packet.length, &queue, home, held, self.settings.limit),
        };
        let flow = match known {
            Some((flow, _))
                if !queue.is_empty() || !home.has_priority(Some(flow), key, cost, &self.store) =>
            {
                Some(flow).filter(|_| has_room)
            }
            _ => match self.admit_thin_flow(packet, number, has_room, arrivals, cx) {
                Thin::Sent => return,
                Thin::Queued(flow) => flow,
            },
        };
        let Some(flow) = flow else { return self.tail_drop(packet, slot, cx) };
        let may_lose_packets = self.rules.ack_filter || matches!(self.settings.aqm, Aqm::Wred(_));
        if may_lose_packets
            && !queue.is_empty()
            && !arrivals.were_queued
            && !self.survives(packet, number, flow, cx)
        {
            return;
        }
        self.busy[number as usize].home.push(flow, key, descriptor, &mut self.store);
    }

    /// For a packet of a flow that is new to its home, or below its share there.
    #[inline(never)]
    fn admit_thin_flow(
        &mut self,
        packet: &Packet,
        number: u32,
        has_room: bool,
        arrivals: &mut Arrivals,
        cx: &mut Context,
    ) -> Thin {
        let (busy, cost) = (&self.busy[number as usize], self.rules.wire.cost(packet.length));
        let (key, mut account) =
            (HomeKey::new(packet.flow, busy.home.has_tins), busy.request.account);
        let (slot, known) =
            (busy.request.slot, busy.home.find(key, &self.store).map(|(flow, _)| flow));
        let (site, plan) = (self.records[slot].site, self.records[slot].plan);
        let has_priority = busy.home.has_priority(known, key, cost, &self.store);
        let passes = has_priority
            && account.may_borrow(cost)
            && self.link_takes(arrivals)
            && self.is_within_share(&account, site, cost, cx.now);

        let home = &mut self.busy[number as usize].home;
        home.count_priority(if has_priority { cost } else { 0 });
        let flow = (passes || has_room)
            .then(|| known.or_else(|| home.add(key, &mut self.store)))
            .flatten();
        let Some(flow) = flow.filter(|_| passes) else { return Thin::Queued(flow) };
        home.charge(flow, key, cost, &mut self.store);
        self.charge_accounts(&mut account, site, Charge::Ahead(cost), cx.now);
        self.busy[number as usize].request.account = account;
        self.pass(packet, slot, lag(plan.byte_time), arrivals, cx);
        Thin::Sent
    }

    /// Applies WRED and the ACK filter to an arrival whose flow has a queue.
    #[inline(never)]
    fn survives(&mut self, packet: &Packet, number: u32, flow: Flow, cx: &mut Context) -> bool {
        let (slot, losses) = (self.busy[number as usize].request.slot, (cx.drops, cx.marks));
        let (service, home) =
            (self.service(&self.records[slot].plan), &mut self.busy[number as usize].home);
        let survives = match &self.settings.aqm {
            Aqm::Wred(wred) if home.managed => {
                home.survives_wred((flow, packet), (wred, service), &mut self.store, cx)
            }
            _ => true,
        };
        if survives && self.rules.ack_filter && slot != PASSED {
            home.filter_acks(
                (flow, HomeKey::new(packet.flow, home.has_tins)),
                packet,
                &mut self.store,
                cx,
            );
        }
        self.count_losses(slot, cx.drops - losses.0, cx.marks - losses.1);
        survives
    }

    #[inline(always)]
    fn tail_drop(&mut self, packet: &Packet, slot: u32, cx: &mut Context) {
        self.count_losses(slot, 1, 0);
        cx.drop(packet, DropReason::QueueFull);
    }
}

/// What became of the packet in [`Tree::admit_thin_flow`].
enum Thin {
    Sent,
    /// In this flow's queue, if there is room.
    Queued(Option<Flow>),
}
