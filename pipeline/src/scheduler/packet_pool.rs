//! The fixed store of queued packets, and first-in first-out lists threaded through it.

use super::Queued;
use crate::{
    base::prefetch::prefetch,
    packet::{Packet, Wire},
    table::NIL,
    units::{Backlog, Nanos},
};

#[repr(align(64))]
struct Slot(Queued);

/// Marks a slot that holds no packet.
const FREE: u32 = u32::MAX - 1;

pub(crate) struct PacketPool {
    slots: Box<[Slot]>,
    /// Apart from the slots, so that adding to a list writes to no cold cache line.
    next: Box<[u32]>,
    /// A stack, so that the slot reused first is the one most likely in cache.
    free: Vec<u32>,
    bytes: u64,
}

impl PacketPool {
    pub(crate) fn new(packets: u32) -> Self {
        let queued = Queued::new(Packet::NONE, Nanos::ZERO, Wire::ETHERNET);
        Self {
            slots: (0..packets).map(|_| Slot(queued)).collect(),
            next: vec![FREE; packets as usize].into(),
            free: (0..packets).rev().collect(),
            bytes: 0,
        }
    }

    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        !self.free.is_empty()
    }

    /// Everything that is queued, in whichever list.
    #[inline]
    pub(crate) fn backlog(&self) -> Backlog {
        Backlog { packets: (self.slots.len() - self.free.len()) as u32, bytes: self.bytes }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// The packets in some of the slots, for looking through the queues a part at a time.
    pub(crate) fn packets(&self, from: usize, slots: usize) -> impl Iterator<Item = &Queued> {
        let part = self.slots.iter().zip(&self.next).skip(from).take(slots);
        part.filter(|(_, next)| **next != FREE).map(|(slot, _)| &slot.0)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct PacketList {
    head: u32,
    tail: u32,
}

impl Default for PacketList {
    fn default() -> Self {
        Self { head: NIL, tail: NIL }
    }
}

impl PacketList {
    #[inline]
    pub(super) fn is_empty(self) -> bool {
        self.head == NIL
    }

    #[inline]
    pub(super) fn first(self, pool: &PacketPool) -> Option<&Queued> {
        pool.slots.get(self.head as usize).map(|slot| &slot.0)
    }

    /// The caller has seen, by [`super::Context::fits`], that the pool has room.
    #[inline(always)]
    pub(super) fn push(&mut self, queued: Queued, pool: &mut PacketPool) {
        let Some(slot) = pool.free.pop() else { unreachable!("room is checked before a push") };
        (pool.slots[slot as usize], pool.next[slot as usize]) = (Slot(queued), NIL);
        pool.bytes += u64::from(queued.cost);
        if self.is_empty() {
            self.head = slot;
        } else {
            pool.next[self.tail as usize] = slot;
        }
        self.tail = slot;
    }

    #[inline]
    pub(super) fn pop(&mut self, pool: &mut PacketPool) -> Option<Queued> {
        let queued = pool.slots.get(self.head as usize)?.0;
        pool.free.push(self.head);
        self.head = std::mem::replace(&mut pool.next[self.head as usize], FREE);
        pool.bytes -= u64::from(queued.cost);
        self.prefetch(pool);
        Some(queued)
    }

    /// A word of the first packet's slot and of its link, for [`crate::base::prefetch::warm`].
    #[inline]
    pub(super) fn touch_first(self, pool: &PacketPool) -> u32 {
        self.first(pool).map_or(0, |first| first.cost ^ pool.next[self.head as usize])
    }

    /// A word of the second packet's slot, or else of any.
    #[inline]
    pub(super) fn touch_second(self, pool: &PacketPool) -> u32 {
        let second = pool.next.get(self.head as usize).map_or(0, |&next| next as usize);
        pool.slots[second.min(pool.slots.len() - 1)].0.cost
    }

    #[inline]
    pub(super) fn prefetch(self, pool: &PacketPool) {
        pool.slots.get(self.head as usize).inspect(|slot| prefetch(*slot));
    }
}
