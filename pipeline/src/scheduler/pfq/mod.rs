//! Priority Fair Queueing: start-time fair queueing in which a flow's packets have priority for as
//! long as the flow stays below the fair rate. Backlogged flows share the rest equally.
//!
//! The paper's one push-in first-out queue (PIFO) is kept as a FIFO of priority packets, a FIFO for
//! each flow, and a PIFO of the flows. The order of service is the same.
//!
//! It departs from the paper in two ways. A packet gets its tag when it becomes its flow's head,
//! not when it arrives, so a dropped packet costs its flow no service. And [`drop_rule`] says which
//! packet is dropped.
//!
//! Source: Kortebi, Oueslati and Roberts, "Cross-protect", section III.

mod settings;
mod shard;
#[cfg(test)]
mod tests;

pub(super) use settings::Settings;

use super::{
    Context, Discipline, PacketPool, Queued, Queueing, Shard,
    drop_rule::{self, Losses},
    flow_buffer::{FairScheduler, FlowBuffer, FlowQueue, LOOK_AHEAD},
    striped_list::StripedList,
};
use crate::{
    admission::Progress,
    aqm::{Aqm, CodelState},
    base::prefetch::warm,
    counters::{DropReason, Lane},
    packet::{Burst, Selection},
    table::{bucket_ring::BucketRing, flow_table::FlowTable},
    units::{ByteTime, Nanos},
};

/// An active flow. It is always in the PIFO: with packets, at its head's start tag; without, at
/// its finish tag, where it is forgotten.
#[derive(Default)]
pub(super) struct Flow {
    tag: u64,
    queue: FlowQueue,
    /// The paper's `bytes`: what it has sent with priority since it became active.
    priority_bytes: u32,
    red_count: u16,
    codel: CodelState,
}

impl AsRef<FlowQueue> for Flow {
    #[inline]
    fn as_ref(&self) -> &FlowQueue {
        &self.queue
    }
}

pub(super) struct Pfq {
    /// The active flow list.
    flows: FlowTable<Flow>,
    buffer: FlowBuffer,
    priority: StripedList<16>,
    ring: BucketRing,
    /// How many more flows may leave the ring before the next are loaded.
    loaded: usize,
    virtual_time: u64,
    /// How far virtual time has advanced in busy periods.
    virtual_bytes: u64,
    mtu: u32,
    aqm: Aqm,
    /// The rate that the flows share, which the AQM needs.
    service: ByteTime,
}

impl Pfq {
    pub(super) fn new(settings: &Settings, queueing: &Queueing) -> Self {
        Self {
            flows: FlowTable::new(queueing.flows()),
            buffer: FlowBuffer::new(queueing.limit, queueing.flows()),
            priority: StripedList::default(),
            ring: BucketRing::new(queueing.flows()),
            loaded: 0,
            virtual_time: 0,
            virtual_bytes: 0,
            mtu: queueing.wire.cost(settings.mtu()),
            aqm: queueing.aqm.clone(),
            service: ByteTime::at(queueing.rate),
        }
    }

    /// Loads what it takes to send a packet of each of the next flows, or to forget it.
    #[inline]
    fn load_ahead(&mut self, pool: &PacketPool) {
        let (Self { flows, buffer, .. }, slots) = (&*self, &mut [0; LOOK_AHEAD]);
        let slots = self.ring.upcoming(slots).iter().copied();
        warm(
            slots.clone().map(|slot| flows.peek(slot).priority_bytes ^ buffer.longest.touch(slot)),
        );
        warm(slots.map(|slot| {
            let queue = &flows.peek(slot).queue;
            let ending = if queue.backlog().packets <= 1 { flows.touch_chain(slot) } else { 0 };
            queue.list.touch_first(pool) ^ ending
        }));
        self.loaded = LOOK_AHEAD;
    }

    #[inline]
    fn take_priority(&mut self, cx: &mut Context) -> Option<Queued> {
        self.priority.pop(cx.pool).inspect(|next| self.buffer.priority.remove(next.cost))
    }

    #[inline(always)]
    fn take_head(&mut self, slot: u32, cx: &mut Context) -> Option<Queued> {
        self.buffer.pop((slot, &mut self.flows[slot].queue), cx.pool)
    }
}

impl Discipline for Pfq {
    fn enqueue(&mut self, arrival: Queued, cx: &mut Context) {
        drop_rule::enqueue(self, arrival, cx);
    }

    fn enqueue_burst(&mut self, burst: &Burst, chosen: Selection, cx: &mut Context) {
        drop_rule::enqueue_burst(self, burst, chosen, cx);
    }

    #[inline(always)]
    fn dequeue(&mut self, cx: &mut Context) -> Option<Queued> {
        self.buffer.losses.count_departure();
        if self.buffer.backlogged_flows == 0 || !self.priority.is_empty() {
            return self.take_priority(cx);
        }
        if self.loaded == 0 && self.buffer.backlogged_flows > LOOK_AHEAD as u32 {
            self.load_ahead(cx.pool);
        }
        let slot = loop {
            self.loaded = self.loaded.saturating_sub(1);
            let (slot, rank) = self.ring.pop()?;
            let flow = &self.flows[slot];
            if flow.tag > rank {
                self.ring.push(slot, flow.tag);
            } else if flow.queue.list.is_empty() {
                self.flows.remove(slot);
            } else {
                self.virtual_bytes += rank - self.virtual_time;
                self.virtual_time = rank;
                break slot;
            }
        };
        let next = loop {
            // CoDel spares a flow's last packet, so there is always one.
            let next = self.take_head(slot, cx)?;
            let Aqm::Codel(codel) = &self.aqm else { break next };
            let flow = &mut self.flows[slot];
            let (sojourn, left) = (cx.now - next.arrived, flow.queue.backlog().bytes);
            let signal = codel.judge(&mut flow.codel, sojourn, left, self.service, cx.now);
            if cx.survives(signal, &next.packet, DropReason::QueueCodel) {
                break next;
            }
        };
        let flow = &mut self.flows[slot];
        flow.tag = self.virtual_time + u64::from(next.cost);
        flow.priority_bytes = self.mtu;
        self.ring.push(slot, flow.tag);
        Some(next)
    }

    fn drain_one(&mut self, cx: &mut Context) -> Option<Queued> {
        self.take_priority(cx).or_else(|| self.push_out(self.buffer.longest.longest()?, cx))
    }

    /// The end of a busy period empties the flow list.
    fn link_went_idle(&mut self, _: Nanos) {
        while self.buffer.held().is_empty()
            && let Some((slot, rank)) = self.ring.pop()
        {
            self.flows.remove(slot);
            self.virtual_time = rank;
        }
    }

    fn progress(&self) -> Progress {
        Progress {
            virtual_bytes: self.virtual_bytes,
            backlogged_flows: self.buffer.backlogged_flows,
            active_flows: self.flows.len(),
        }
    }

    /// Each packet would begin and end a busy period of its own, with priority.
    fn bypass(&mut self, burst: &Burst, _: &mut Context) -> (Selection, Lane) {
        (Selection::first(burst.len), Lane::Priority)
    }

    fn as_shard(&mut self) -> Option<&mut dyn Shard> {
        Some(self)
    }
}

impl FairScheduler for Pfq {
    type Flow = Flow;

    const QUEUES_THIN_FLOWS: bool = false;

    #[inline]
    fn flows(&self) -> &FlowTable<Flow> {
        &self.flows
    }

    #[inline]
    fn buffer(&self) -> &FlowBuffer {
        &self.buffer
    }

    #[inline]
    fn losses(&mut self) -> &mut Losses {
        &mut self.buffer.losses
    }

    #[inline(always)]
    fn offer(&mut self, mut listed: Option<u32>, mut arrival: Queued, cx: &mut Context) {
        let mut priority = !arrival.moved || arrival.lane == Lane::Priority;
        if let Some(slot) = listed {
            let flow = &mut self.flows[slot];
            let own = flow.queue.backlog();
            if own.is_empty() && flow.tag <= self.virtual_time {
                // It has ended, though the PIFO has not come to it yet.
                flow.priority_bytes = 0;
            }
            priority &= own.is_empty() && flow.priority_bytes < self.mtu;
            if let Aqm::Wred(wred) = &self.aqm
                && !(own.is_empty() || arrival.moved)
            {
                let share = self.service.shared_by(self.buffer.backlogged_flows);
                let (colour, count) = (arrival.packet.colour, &mut flow.red_count);
                let signal = wred.judge_flow(colour, own, share, count, cx.random);
                if !cx.survives(signal, &arrival.packet, DropReason::QueueWred) {
                    return;
                }
            }
        }
        let cost = u64::from(arrival.cost);
        if priority && !arrival.moved {
            cx.priority_bytes += cost;
        }
        if !drop_rule::make_room(self, &arrival, priority, cx) {
            return cx.drop(&arrival.packet, DropReason::QueueFull);
        }

        if listed.is_none() {
            listed = self.flows.insert(arrival.packet.flow, Flow::default());
            if let Some(slot) = listed {
                self.ring.push(slot, self.virtual_time + if priority { cost } else { 0 });
            }
        }
        if let Some(slot) = listed {
            let flow = &mut self.flows[slot];
            flow.tag = flow.tag.max(self.virtual_time);
            if !priority {
                arrival.lane = Lane::Backlogged;
                return self.buffer.push((slot, &mut flow.queue), arrival, cx.pool);
            }
            flow.tag += cost;
            flow.priority_bytes += arrival.cost;
        }
        // As in the paper, a flow that finds the list full has priority this once.
        arrival.lane = Lane::Priority;
        self.buffer.priority.add(arrival.cost);
        self.priority.push(arrival, cx.pool);
    }

    fn push_out(&mut self, slot: u32, cx: &mut Context) -> Option<Queued> {
        self.take_head(slot, cx)
    }
}
