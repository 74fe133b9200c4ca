//! A queue for each flow, served in the order that an [`Arbiter`] gives. This file has all that
//! such schedulers share: the flow table, the buffer and the AQM. The arbiter is told of every
//! change to the head of a queue.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", sections 3.3
//! and 3.4.

use std::sync::Arc;

use super::{
    Context, Discipline, Entitlement, PacketPool, Queued, Queueing,
    arbiter::{Arbiter, Forget, Head},
    drop_rule::{self, Losses},
    flow_buffer::{FairScheduler, FlowBuffer, FlowQueue, LOOK_AHEAD},
};
use crate::{
    admission::Progress,
    aqm::{Aqm, CodelState},
    base::prefetch::warm,
    counters::{DropReason, Lane},
    packet::{Burst, FlowId, Selection},
    table::flow_table::FlowTable,
    units::{ByteTime, Nanos},
};

/// More than one, so that ended flows go faster than new ones come.
const FORGOTTEN_PER_NEW_FLOW: usize = 2;

#[derive(Default)]
pub(super) struct Flow {
    queue: FlowQueue,
    red_count: u16,
    codel: CodelState,
}

impl AsRef<FlowQueue> for Flow {
    #[inline]
    fn as_ref(&self) -> &FlowQueue {
        &self.queue
    }
}

/// Adds up what one flow would have been sent had it always been backlogged.
#[derive(Default)]
struct FairShare {
    backlogged_flows: u32,
    /// With 16 binary places.
    counted: u128,
    /// Sent since the number of flows last changed.
    uncounted: u64,
}

impl FairShare {
    fn total(&self) -> u128 {
        let each = self.uncounted.saturating_mul(1 << 16).checked_div(self.backlogged_flows.into());
        self.counted + u128::from(each.unwrap_or(0))
    }

    #[inline]
    fn change_flows(&mut self, by: i32) {
        (self.counted, self.uncounted) = (self.total(), 0);
        self.backlogged_flows = self.backlogged_flows.wrapping_add_signed(by);
    }

    #[inline]
    fn count(&mut self, cost: u32) {
        self.uncounted += u64::from(cost);
        if self.uncounted >= 1 << 40 {
            self.change_flows(0);
        }
    }
}

pub(super) struct FlowQueues<T> {
    arbiter: T,
    flows: FlowTable<Flow>,
    entitlements: Arc<[Entitlement]>,
    buffer: FlowBuffer,
    service: ByteTime,
    aqm: Aqm,
    share: FairShare,
    /// How many more packets may leave before the next flows are loaded.
    loaded: usize,
}

impl<T: Arbiter> FlowQueues<T> {
    /// `arbiter` has room for `queueing.flows()` queues.
    pub(super) fn new(arbiter: T, queueing: &Queueing) -> Self {
        Self {
            arbiter,
            flows: FlowTable::new(queueing.flows()),
            entitlements: Arc::clone(&queueing.entitlements),
            buffer: FlowBuffer::new(queueing.limit, queueing.flows()),
            service: ByteTime::at(queueing.rate),
            aqm: queueing.aqm.clone(),
            share: FairShare::default(),
            loaded: 0,
        }
    }

    /// Adds a new flow to the table. If that is full, the arbiter forgets an empty flow to make
    /// room.
    #[inline]
    fn list(&mut self, id: FlowId, now: Nanos) -> Option<u32> {
        for _ in 0..FORGOTTEN_PER_NEW_FLOW {
            let Some(ended) = self.arbiter.forget(Forget::Ended(now)) else { break };
            self.flows.remove(ended);
        }
        self.flows.insert(id, Flow::default()).or_else(|| {
            self.flows.remove(self.arbiter.forget(Forget::Any)?);
            self.flows.insert(id, Flow::default())
        })
    }

    /// Loads what it takes to send a packet of each of the next flows, and to rank the one after.
    fn load_ahead(&mut self, pool: &PacketPool) {
        let (Self { flows, buffer, .. }, slots) = (&*self, &mut [0; LOOK_AHEAD]);
        let slots = self.arbiter.load_ahead(slots).iter().copied();
        let list = |slot| flows.peek(slot).queue.list;
        warm(
            slots.clone().map(|slot| u32::from(list(slot).is_empty()) ^ buffer.longest.touch(slot)),
        );
        warm(slots.clone().map(|slot| list(slot).touch_first(pool)));
        warm(slots.map(|slot| list(slot).touch_second(pool)));
        self.loaded = LOOK_AHEAD;
    }

    #[inline]
    fn take_head(&mut self, slot: u32, cx: &mut Context) -> Option<Queued> {
        self.buffer.pop((slot, &mut self.flows[slot].queue), cx.pool)
    }

    /// A flow's next packet, after one was taken. If there is none, the flow leaves the table,
    /// unless the arbiter remembers it.
    #[inline]
    fn head_left(&mut self, slot: u32, cx: &Context) -> Option<Head> {
        let head = self.flows[slot].queue.list.first(cx.pool).map(Head::of);
        if head.is_none() {
            self.share.change_flows(-1);
            if !self.arbiter.remembers() {
                self.flows.remove(slot);
            }
        }
        head
    }
}

impl<T: Arbiter> Discipline for FlowQueues<T> {
    fn enqueue(&mut self, arrival: Queued, cx: &mut Context) {
        drop_rule::enqueue(self, arrival, cx);
    }

    fn enqueue_burst(&mut self, burst: &Burst, chosen: Selection, cx: &mut Context) {
        drop_rule::enqueue_burst(self, burst, chosen, cx);
    }

    #[inline]
    fn dequeue(&mut self, cx: &mut Context) -> Option<Queued> {
        self.buffer.losses.count_departure();
        if self.loaded == 0 && self.buffer.backlogged_flows > LOOK_AHEAD as u32 {
            self.load_ahead(cx.pool);
        }
        self.loaded = self.loaded.saturating_sub(1);
        let slot = self.arbiter.next()?;
        let next = loop {
            // CoDel spares a flow's last packet, so there is always one.
            let next = self.take_head(slot, cx)?;
            let Aqm::Codel(codel) = &self.aqm else { break next };
            let (flow, sojourn) = (&mut self.flows[slot], cx.now - next.arrived);
            let left = flow.queue.backlog().bytes;
            let signal = codel.judge(&mut flow.codel, sojourn, left, self.service, cx.now);
            if cx.survives(signal, &next.packet, DropReason::QueueCodel) {
                break next;
            }
        };
        self.share.count(next.cost);
        let head = self.head_left(slot, cx);
        self.arbiter.served(slot, next.cost, head);
        Some(next)
    }

    fn drain_one(&mut self, cx: &mut Context) -> Option<Queued> {
        self.push_out(self.buffer.longest.longest()?, cx)
    }

    fn link_went_idle(&mut self, _: Nanos) {
        while let Some(slot) = self.arbiter.forget(Forget::Any) {
            self.flows.remove(slot);
        }
    }

    fn progress(&self) -> Progress {
        Progress {
            virtual_bytes: (self.share.total() >> 16) as u64,
            backlogged_flows: self.share.backlogged_flows,
            active_flows: self.flows.len(),
        }
    }

    fn bypass(&mut self, burst: &Burst, _: &mut Context) -> (Selection, Lane) {
        (Selection::first(burst.len), Lane::Backlogged)
    }
}

impl<T: Arbiter> FairScheduler for FlowQueues<T> {
    type Flow = Flow;

    const QUEUES_THIN_FLOWS: bool = true;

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
        let packet = &arrival.packet;
        let own = listed.map(|slot| self.flows[slot].queue.backlog()).unwrap_or_default();
        if let (Aqm::Wred(wred), Some(slot)) = (&self.aqm, listed)
            && !(own.is_empty() || arrival.moved)
        {
            let share = self.service.shared_by(self.share.backlogged_flows);
            let count = &mut self.flows[slot].red_count;
            let signal = wred.judge_flow(packet.colour, own, share, count, cx.random);
            if !cx.survives(signal, packet, DropReason::QueueWred) {
                return;
            }
        }
        if !cx.fits(&arrival, self.buffer.held(), self.buffer.limit) {
            if !drop_rule::make_room(self, &arrival, false, cx) {
                return cx.drop(packet, DropReason::QueueFull);
            }
            listed = self.flows.find(packet.flow);
        }
        let Some(slot) = listed.or_else(|| self.list(packet.flow, cx.now)) else {
            return cx.drop(packet, DropReason::QueueFull);
        };

        let entitlement = &self.entitlements[usize::from(packet.class)];
        arrival.lane = if entitlement.latency_critical { Lane::Priority } else { Lane::Backlogged };
        if entitlement.latency_critical && !arrival.moved {
            cx.priority_bytes += u64::from(arrival.cost);
        }
        let queue = &mut self.flows[slot].queue;
        if queue.list.is_empty() {
            self.share.change_flows(1);
            self.arbiter.join(slot, entitlement, Head::of(&arrival));
        }
        self.buffer.push((slot, queue), arrival, cx.pool);
    }

    fn push_out(&mut self, slot: u32, cx: &mut Context) -> Option<Queued> {
        let taken = self.take_head(slot, cx)?;
        let head = self.head_left(slot, cx);
        self.arbiter.head_dropped(slot, head);
        Some(taken)
    }
}
