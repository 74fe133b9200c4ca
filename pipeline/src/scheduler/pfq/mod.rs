//! Priority Fair Queueing: Kortebi, Oueslati and Roberts, "Cross-protect", section III.
//!
//! It is start-time fair queueing in which a flow's packets go to the head of the line for as long
//! as the flow stays below the fair rate. The paper's one PIFO is kept as a FIFO of priority
//! packets, a FIFO for each flow, and a PIFO of the flows; the order of service is the same.
//!
//! It departs from the paper in two ways. A packet gets its tag when it becomes its flow's head,
//! not when it arrives, so a dropped packet costs its flow no service. The longest backlog is found
//! within a factor of two, and in a long queue it loses its arrival in place of its head.

mod link;
#[cfg(test)]
mod tests;

pub(super) use link::{LinkPfq, Settings};

use super::{
    Context, PacketPool, Pifo, Queued, Queueing,
    bucket_ring::BucketRing,
    flow_table::FlowTable,
    longest_backlog::{LongestBacklog, Neighbours},
    packet_pool::PacketList,
    striped_list::StripedList,
};
use crate::{
    DropReason, Lane,
    aqm::{Aqm, CodelState},
    packet::FlowId,
    prefetch::warm,
    units::{Backlog, ByteTime},
};

/// An active flow. It is always in the PIFO: with packets, at its head's start tag; without, at
/// its finish tag, where it is forgotten.
#[derive(Default)]
struct Flow {
    tag: u64,
    packets: PacketList,
    queued_packets: u32,
    queued_bytes: u32,
    /// The paper's `bytes`: what it has sent with priority since it became active.
    priority_bytes: u32,
    red_count: u16,
    codel: CodelState,
}

/// The active flow list, and what applies to each flow.
pub(super) struct Flows {
    table: FlowTable<Flow>,
    neighbours: Neighbours,
    mtu: u32,
    aqm: Aqm,
}

impl Flows {
    pub(super) fn new(settings: &Settings, queueing: &Queueing) -> Self {
        Self {
            table: FlowTable::new(queueing.flows()),
            neighbours: Neighbours::new(queueing.flows()),
            mtu: queueing.wire.cost(settings.mtu()),
            aqm: queueing.aqm.clone(),
        }
    }

    pub(super) fn active(&self) -> u32 {
        self.table.len()
    }

    /// As [`FlowTable::survey`]. `show` gets each flow's place, its backlog, and whether it has
    /// used up its priority for now.
    #[inline(always)]
    pub(super) fn survey(
        &self,
        ids: impl Iterator<Item = FlowId> + Clone,
        mut show: impl FnMut(usize, u32, bool),
    ) {
        self.table.survey(ids, |index, is_found, flow| {
            let is_spent = (flow.queued_bytes > 0) | (flow.priority_bytes >= self.mtu);
            show(index, flow.queued_bytes * u32::from(is_found), is_found & is_spent);
        });
    }

    /// Loads what it takes to send a packet of each flow, or to forget it.
    #[inline]
    pub(super) fn prefetch_service(&self, slots: &[u32], pool: &PacketPool) {
        warm(
            slots
                .iter()
                .map(|&slot| self.table.peek(slot).queued_bytes ^ self.neighbours.touch(slot)),
        );
        warm(slots.iter().map(|&slot| {
            let flow = self.table.peek(slot);
            let ending = if flow.queued_packets <= 1 { self.table.touch_chain(slot) } else { 0 };
            flow.packets.touch_first(pool) ^ ending
        }));
    }
}

/// The fields that every packet needs come first.
#[derive(Default)]
#[repr(C)]
pub(super) struct Pfq {
    pub(super) backlog: Backlog,
    priority: StripedList<16>,
    pub(super) backlogged_flows: u32,
    virtual_time: u64,
    /// The rate that the flows share, which the AQM needs.
    pub(super) service: ByteTime,
    /// How far virtual time has advanced in busy periods.
    pub(super) virtual_bytes: u64,
    /// As in the paper, an arrival is dropped only if there is nothing to push out.
    always_pushes_out: bool,
    longest: LongestBacklog,
}

impl Pfq {
    /// Whether an arrival would add to one of the longest backlogs, if its flow has `own_bytes`.
    #[inline(always)]
    pub(super) fn adds_to_longest(&self, own_bytes: u32, cost: u32) -> bool {
        (own_bytes > 0) & (u64::from(own_bytes) + u64::from(cost) >= self.longest.lead())
    }

    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        id: FlowId,
        mut arrival: Queued,
        limit: Backlog,
        flows: &mut Flows,
        pifo: &mut impl Pifo,
        cx: &mut Context,
    ) {
        let listed = flows.table.find(id);
        let (mut priority, mut own_bytes) = (!arrival.moved || arrival.lane == Lane::Priority, 0);
        if let Some(slot) = listed {
            let flow = &mut flows.table[slot];
            own_bytes = u64::from(flow.queued_bytes);
            if own_bytes == 0 && flow.tag <= self.virtual_time {
                // It has ended, though the PIFO has not come to it yet.
                flow.priority_bytes = 0;
            }
            priority &= own_bytes == 0 && flow.priority_bytes < flows.mtu;
            if let Aqm::Wred(wred) = &flows.aqm
                && own_bytes > 0
                && !arrival.moved
            {
                let backlog = Backlog { packets: flow.queued_packets, bytes: own_bytes };
                let (colour, share) =
                    (arrival.packet.colour, self.service.shared_by(self.backlogged_flows));
                let signal =
                    wred.judge_flow(colour, backlog, share, &mut flow.red_count, cx.random);
                if !cx.survives(signal, &arrival.packet, DropReason::QueueWred) {
                    return;
                }
            }
        }
        let grown = own_bytes + u64::from(arrival.cost);
        if priority && !arrival.moved {
            cx.priority_bytes += u64::from(arrival.cost);
        } else if own_bytes > 0
            && !(arrival.moved || self.always_pushes_out)
            && self.longest.must_yield(
                grown,
                arrival.cost,
                self.backlogged_flows,
                self.backlog,
                limit,
            )
        {
            return cx.drop(&arrival.packet, DropReason::QueueFull);
        }
        if !cx.fits(&arrival, self.backlog, limit) {
            // Dropping the arrival is cheaper than dropping a packet that has left the cache.
            let own_fault = !(priority || self.always_pushes_out) && self.longest.would_lead(grown);
            if own_fault
                || self.backlogged_flows == 0
                || !self.make_room(&arrival, limit, flows, cx)
            {
                return cx.drop(&arrival.packet, DropReason::QueueFull);
            }
        }

        self.backlog.add(arrival.cost);
        let cost = u64::from(arrival.cost);
        let slot = listed.or_else(|| {
            let tag = self.virtual_time + if priority { cost } else { 0 };
            let slot = flows.table.insert(id, Flow::default())?;
            pifo.push(slot, tag);
            Some(slot)
        });
        if let Some(slot) = slot {
            let flow = &mut flows.table[slot];
            flow.tag = flow.tag.max(self.virtual_time);
            if !priority {
                let old = u64::from(flow.queued_bytes);
                self.longest.update(slot, old, old + cost, &mut flows.neighbours);
                self.backlogged_flows += u32::from(old == 0);
                flow.queued_packets += 1;
                flow.queued_bytes += arrival.cost;
                arrival.lane = Lane::Backlogged;
                return flow.packets.push(arrival, cx.pool);
            }
            flow.tag += cost;
            flow.priority_bytes += arrival.cost;
        }
        // As in the paper, a flow that finds the list full has priority this once.
        arrival.lane = Lane::Priority;
        self.priority.push(arrival, cx.pool);
    }

    /// Drops from the heads of the longest backlogs. Above its limit, as it can be after a reload,
    /// the queue gives up no more than it takes in.
    fn make_room(
        &mut self,
        arrival: &Queued,
        limit: Backlog,
        flows: &mut Flows,
        cx: &mut Context,
    ) -> bool {
        let mut freed = 0;
        while freed < arrival.cost && !cx.fits(arrival, self.backlog, limit) {
            let Some(victim) = self.take_from_longest(flows, cx) else { return false };
            freed += victim.cost;
            cx.drop(&victim.packet, DropReason::QueueFull);
        }
        true
    }

    #[inline(always)]
    pub(super) fn dequeue(
        &mut self,
        flows: &mut Flows,
        pifo: &mut impl Pifo,
        cx: &mut Context,
    ) -> Option<Queued> {
        if self.backlogged_flows == 0 || !self.priority.is_empty() {
            return self.take_priority(cx);
        }
        let slot = loop {
            let (slot, rank) = pifo.pop()?;
            let flow = &flows.table[slot];
            if flow.tag > rank {
                pifo.push(slot, flow.tag);
            } else if flow.packets.is_empty() {
                flows.table.remove(slot);
            } else {
                self.virtual_bytes += rank - self.virtual_time;
                self.virtual_time = rank;
                break slot;
            }
        };
        let next = loop {
            // CoDel spares a flow's last packet, so there is always one.
            let next = self.take_head(slot, flows, cx)?;
            let Aqm::Codel(codel) = &flows.aqm else { break next };
            let flow = &mut flows.table[slot];
            let (sojourn, left) = (cx.now - next.arrived, flow.queued_bytes.into());
            let signal = codel.judge(&mut flow.codel, sojourn, left, self.service, cx.now);
            if cx.survives(signal, &next.packet, DropReason::QueueCodel) {
                break next;
            }
        };
        let flow = &mut flows.table[slot];
        flow.tag = self.virtual_time + u64::from(next.cost);
        flow.priority_bytes = flows.mtu;
        pifo.push(slot, flow.tag);
        Some(next)
    }

    /// Moves virtual time on by service that other shards gave, and forgets the flows that it
    /// passes. Nothing may be backlogged.
    fn advance(&mut self, bytes: u64, flows: &mut Flows, ring: &mut BucketRing) {
        self.virtual_time += bytes;
        while ring.first().is_some_and(|rank| rank <= self.virtual_time)
            && let Some((slot, _)) = ring.pop()
        {
            match flows.table[slot].tag {
                tag if tag > self.virtual_time => ring.push(slot, tag),
                _ => flows.table.remove(slot),
            }
        }
        ring.skip_to(self.virtual_time);
    }

    /// Empties the flow list at the end of a busy period. The queue must be empty.
    #[inline]
    pub(super) fn forget_flows(&mut self, flows: &mut Flows, pifo: &mut impl Pifo) {
        while let Some((slot, rank)) = pifo.pop() {
            flows.table.remove(slot);
            self.virtual_time = rank;
        }
    }

    #[inline]
    pub(super) fn take_priority(&mut self, cx: &mut Context) -> Option<Queued> {
        self.priority.pop(cx.pool).inspect(|next| self.backlog.remove(next.cost))
    }

    pub(super) fn take_from_longest(
        &mut self,
        flows: &mut Flows,
        cx: &mut Context,
    ) -> Option<Queued> {
        self.take_head(self.longest.longest()?, flows, cx)
    }

    /// Any packet that is first of its flow.
    pub(super) fn surrender(&mut self, flows: &mut Flows, cx: &mut Context) -> Option<Queued> {
        self.take_priority(cx).or_else(|| self.take_from_longest(flows, cx))
    }

    #[inline(always)]
    fn take_head(&mut self, slot: u32, flows: &mut Flows, cx: &mut Context) -> Option<Queued> {
        let flow = &mut flows.table[slot];
        let head = flow.packets.pop(cx.pool)?;
        let old = u64::from(flow.queued_bytes);
        flow.queued_packets -= 1;
        flow.queued_bytes -= head.cost;
        self.longest.update(slot, old, flow.queued_bytes.into(), &mut flows.neighbours);
        self.backlogged_flows -= u32::from(flow.queued_bytes == 0);
        self.backlog.remove(head.cost);
        Some(head)
    }
}
