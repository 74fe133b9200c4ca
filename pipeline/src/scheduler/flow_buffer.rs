//! The buffer that a fair scheduler's flows share, and the count of who holds what.

use super::{Context, PacketPool, Queued, drop_rule::Losses, packet_pool::PacketList};
use crate::{
    packet::FlowId,
    table::{flow_table::FlowTable, longest_backlog::LongestBacklog},
    units::Backlog,
};

/// With more flows than stay in the cache, this many are prefetched together before they are
/// served.
pub(super) const LOOK_AHEAD: usize = 32;

/// A discipline whose flows have their own queues in a [`FlowBuffer`], as [`super::drop_rule`] sees
/// it.
pub(super) trait FairScheduler {
    type Flow: Default + AsRef<FlowQueue>;

    /// False if flows below the fair rate go by a priority queue instead of their own.
    const QUEUES_THIN_FLOWS: bool;

    fn flows(&self) -> &FlowTable<Self::Flow>;

    fn buffer(&self) -> &FlowBuffer;

    fn losses(&mut self) -> &mut Losses;

    /// Queues an arrival that the threshold has accepted. `listed` is its flow's slot, if it has
    /// one. The scheduler applies any AQM, and then calls [`super::drop_rule::make_room`].
    fn offer(&mut self, listed: Option<u32>, arrival: Queued, cx: &mut Context);

    /// Takes a flow's first packet, at no cost to its service.
    fn push_out(&mut self, slot: u32, cx: &mut Context) -> Option<Queued>;

    /// A flow's slot, and what it has queued.
    #[inline(always)]
    fn find(&self, id: FlowId) -> (Option<u32>, Backlog) {
        let listed = self.flows().find(id);
        (listed, listed.map(|slot| self.flows()[slot].as_ref().backlog()).unwrap_or_default())
    }

    /// The same, for a flow that is likely to be in `slot`.
    #[inline(always)]
    fn find_from(&self, slot: u32, id: FlowId) -> (Option<u32>, Backlog) {
        match self.flows().get(slot, id) {
            Some(flow) => (Some(slot), flow.as_ref().backlog()),
            None => self.find(id),
        }
    }
}

/// One flow's packets. Its counts are short, so that a flow fits a cache line.
#[derive(Clone, Copy, Default)]
pub(super) struct FlowQueue {
    pub(super) list: PacketList,
    packets: u32,
    bytes: u32,
}

impl FlowQueue {
    #[inline]
    pub(super) fn backlog(&self) -> Backlog {
        Backlog { packets: self.packets, bytes: self.bytes.into() }
    }
}

pub(super) struct FlowBuffer {
    pub(super) limit: Backlog,
    /// In the flows' own queues.
    pub(super) backlogged: Backlog,
    /// In PFQ's priority queue.
    pub(super) priority: Backlog,
    pub(super) backlogged_flows: u32,
    pub(super) longest: LongestBacklog,
    pub(super) losses: Losses,
}

impl FlowBuffer {
    pub(super) fn new(limit: Backlog, flows: u32) -> Self {
        let (backlogged, priority, losses) = Default::default();
        let longest = LongestBacklog::new(flows);
        Self { limit, backlogged, priority, backlogged_flows: 0, longest, losses }
    }

    #[inline]
    pub(super) fn held(&self) -> Backlog {
        Backlog {
            packets: self.backlogged.packets + self.priority.packets,
            bytes: self.backlogged.bytes + self.priority.bytes,
        }
    }

    /// `queue` is that of the flow in `slot`.
    #[inline(always)]
    pub(super) fn push(
        &mut self,
        (slot, queue): (u32, &mut FlowQueue),
        arrival: Queued,
        pool: &mut PacketPool,
    ) {
        self.longest.update(slot, queue.bytes, queue.bytes + arrival.cost);
        self.backlogged_flows += u32::from(queue.packets == 0);
        self.backlogged.add(arrival.cost);
        (queue.packets, queue.bytes) = (queue.packets + 1, queue.bytes + arrival.cost);
        queue.list.push(arrival, pool);
    }

    #[inline(always)]
    pub(super) fn pop(
        &mut self,
        (slot, queue): (u32, &mut FlowQueue),
        pool: &mut PacketPool,
    ) -> Option<Queued> {
        let head = queue.list.pop(pool)?;
        self.longest.update(slot, queue.bytes, queue.bytes - head.cost);
        (queue.packets, queue.bytes) = (queue.packets - 1, queue.bytes - head.cost);
        self.backlogged_flows -= u32::from(queue.packets == 0);
        self.backlogged.remove(head.cost);
        Some(head)
    }
}
