//! A FIFO of packets, dealt round robin to several linked lists. One list would miss the cache at
//! every step. Here each packet is prefetched `STRIPES` departures before its own.

use super::{PacketPool, Queued, packet_pool::PacketList};

/// `STRIPES` is a power of two, up to 256.
pub(super) struct StripedList<const STRIPES: usize> {
    stripes: [PacketList; STRIPES],
    head: u8,
    tail: u8,
}

impl<const STRIPES: usize> Default for StripedList<STRIPES> {
    fn default() -> Self {
        Self { stripes: [PacketList::default(); STRIPES], head: 0, tail: 0 }
    }
}

impl<const STRIPES: usize> StripedList<STRIPES> {
    /// The list that the next packet is taken from.
    #[inline]
    fn front(&self) -> PacketList {
        self.stripes[usize::from(self.head) % STRIPES]
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.front().is_empty()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, queued: Queued, pool: &mut PacketPool) {
        self.stripes[usize::from(self.tail) % STRIPES].push(queued, pool);
        self.tail = self.tail.wrapping_add(1);
    }

    #[inline]
    pub(super) fn pop(&mut self, pool: &mut PacketPool) -> Option<Queued> {
        let next = self.stripes[usize::from(self.head) % STRIPES].pop(pool)?;
        self.head = self.head.wrapping_add(1);
        Some(next)
    }
}
