//! The buffer that a fair scheduler's flows share, and the count of who holds what.

use super::{PacketPool, Queued, longest_backlog::LongestBacklog, packet_pool::PacketList};
use crate::units::Backlog;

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
}

impl FlowBuffer {
    pub(super) fn new(limit: Backlog, flows: u32) -> Self {
        let (backlogged, priority) = Default::default();
        let longest = LongestBacklog::new(flows);
        Self { limit, backlogged, priority, backlogged_flows: 0, longest }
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
