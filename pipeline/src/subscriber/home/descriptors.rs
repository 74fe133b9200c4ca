//! The fixed store of subscribers' queued packets, and first-in first-out queues threaded through
//! it. A descriptor holds all that sending its packet needs.
//!
//! Entries are allocated in order of address, wrapping round (next fit). So packets that arrive
//! together, as TCP's do, share cache lines, and are fetched together when they leave.

use std::hint::select_unpredictable;

use crate::{
    base::prefetch::prefetch,
    packet::{Handle, Packet},
    units::{Backlog, Nanos, Ticks},
};

const LENGTH_BITS: u32 = 22;
pub(crate) const MAX_LENGTH: u32 = (1 << LENGTH_BITS) - 1;

/// There is one spare entry for so many packets, so that the search for a free one is short.
const PACKETS_PER_SPARE: u32 = 8;
const MIN_WORDS: usize = 8;

#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub(crate) struct Descriptor {
    pub(crate) handle: Handle,
    pub(crate) arrived: Ticks,
    /// The IP header's offset, above the frame's length.
    sizes: u32,
}

impl Descriptor {
    #[inline(always)]
    pub(crate) fn new(packet: &Packet, arrived: Ticks) -> Self {
        // The parser gives up long before an offset of 1,024.
        let sizes = u32::from(packet.ip_offset) << LENGTH_BITS | packet.length;
        Self { handle: packet.handle, arrived, sizes }
    }

    #[inline(always)]
    pub(crate) fn length(&self) -> u32 {
        self.sizes & MAX_LENGTH
    }

    /// The packet, with only the fields that a descriptor keeps.
    #[inline(always)]
    pub(crate) fn packet(&self) -> Packet {
        let ip_offset = (self.sizes >> LENGTH_BITS) as u16;
        Packet { handle: self.handle, length: self.length(), ip_offset, ..Packet::NONE }
    }
}

#[derive(Clone, Copy, Default)]
struct Entry {
    descriptor: Descriptor,
    /// Zero for the last of a queue, so that it can be prefetched without a branch.
    next: u32,
}

#[derive(Default)]
pub(crate) struct Descriptors {
    entries: Vec<Entry>,
    /// A bit for each free entry, except those in `current_free`.
    free: Vec<u64>,
    /// The word of `free` that is being allocated from, and the index of its first entry.
    current_free: u64,
    current_first: u32,
    capacity: u32,
    /// Counted in frame lengths, which no reload changes. The callers of `push` and `pop` keep it
    /// up to date, so that they can do so once for several packets.
    pub(crate) backlog: Backlog,
    /// The queues that have packets.
    pub(crate) busy_queues: u32,
}

impl Descriptors {
    /// Makes room for so many packets in all.
    pub(crate) fn reserve(&mut self, packets: u32) {
        self.capacity = self.capacity.max(packets);
        let words = (self.capacity + self.capacity / PACKETS_PER_SPARE).div_ceil(u64::BITS);
        self.free.resize(words as usize, u64::MAX);
        self.entries.resize((words * u64::BITS) as usize, Entry::default());
    }

    #[inline(always)]
    pub(crate) fn capacity(&self) -> u32 {
        self.capacity
    }

    pub(crate) fn entries(&self) -> usize {
        self.entries.len()
    }

    /// The packets in some of the entries, with how long each has waited.
    pub(crate) fn packets(
        &self,
        (first, entries): (usize, usize),
        now: Nanos,
    ) -> impl Iterator<Item = (Packet, Nanos)> {
        let part = self.entries.iter().enumerate().skip(first).take(entries);
        let held = part.filter(|&(index, _)| {
            let is_current = index / 64 == self.current_first as usize / 64;
            (self.free[index / 64] | (u64::from(is_current) * self.current_free)) >> (index % 64)
                & 1
                == 0
        });
        held.map(move |(_, held)| (held.descriptor.packet(), held.descriptor.arrived.age(now)))
    }

    #[inline(always)]
    fn allocate(&mut self) -> u32 {
        if self.current_free == 0 {
            self.take_next_word();
        }
        let index = self.current_first + self.current_free.trailing_zeros();
        self.current_free &= self.current_free - 1;
        index
    }

    #[cold]
    fn take_next_word(&mut self) {
        // Wrap round early while the backlog is small, so that the entries in use stay in the
        // cache.
        let needed = (2 * self.backlog.packets as usize / 64 + MIN_WORDS).min(self.free.len());
        let after = self.current_first as usize / 64 + 1;
        let Some(word) =
            (after..needed).chain(0..self.free.len()).find(|&word| self.free[word] != 0)
        else {
            unreachable!("the caller has seen that there is room")
        };
        (self.current_free, self.current_first) =
            (std::mem::take(&mut self.free[word]), word as u32 * 64);
    }

    /// Starts loading an entry, which may lie across two cache lines.
    #[inline(always)]
    fn prefetch(&self, index: u32) {
        if let Some(index) = self.entries.get(index as usize) {
            prefetch(index);
            prefetch(&index.next);
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct PacketQueue {
    head: u32,
    tail: u32,
    pub(crate) packets: u32,
    pub(crate) bytes: u32,
}

impl PacketQueue {
    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.packets == 0
    }

    /// The caller has seen that the store has room.
    #[inline(always)]
    pub(crate) fn push(&mut self, descriptor: Descriptor, store: &mut Descriptors) {
        // Whether the queue is empty is too hard to predict for a branch.
        let (index, is_first) = (store.allocate(), self.is_empty());
        store.entries[select_unpredictable(is_first, index, self.tail) as usize].next = index;
        store.entries[index as usize] = Entry { descriptor, next: 0 };
        self.head = select_unpredictable(is_first, index, self.head);
        store.busy_queues += u32::from(is_first);
        self.tail = index;
        self.packets += 1;
        self.bytes += descriptor.length();
    }

    /// It must not be empty.
    #[inline(always)]
    pub(crate) fn first(&self, store: &Descriptors) -> Descriptor {
        store.entries[self.head as usize].descriptor
    }

    /// It must not be empty.
    #[inline(always)]
    pub(crate) fn take_first(&mut self, store: &mut Descriptors) -> Descriptor {
        let Entry { descriptor, next } = store.entries[self.head as usize];
        store.prefetch(next);
        let index = std::mem::replace(&mut self.head, next);
        self.release(index, descriptor, store);
        descriptor
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self, store: &mut Descriptors) -> Option<Descriptor> {
        (!self.is_empty()).then(|| self.take_first(store))
    }

    #[inline(always)]
    fn release(&mut self, index: u32, descriptor: Descriptor, store: &mut Descriptors) {
        store.free[index as usize / 64] |= 1 << (index % 64);
        self.bytes -= descriptor.length();
        self.packets -= 1;
        store.busy_queues -= u32::from(self.is_empty());
    }

    fn entries(&self, store: &Descriptors) -> impl Iterator<Item = u32> {
        let next = |&index: &u32| store.entries.get(index as usize).map(|index| index.next);
        std::iter::successors(Some(self.head), next).take(self.packets as usize)
    }

    pub(crate) fn iter<'a>(&self, store: &'a Descriptors) -> impl Iterator<Item = &'a Descriptor> {
        self.entries(store).map(|index| &store.entries[index as usize].descriptor)
    }

    /// Takes out the packet that has so many before it.
    pub(crate) fn remove(&mut self, nth: usize, store: &mut Descriptors) -> Option<Descriptor> {
        let Some(before) = nth.checked_sub(1) else { return self.pop(store) };
        let (before, index) = (self.entries(store).nth(before)?, self.entries(store).nth(nth)?);
        let Entry { descriptor, next } = store.entries[index as usize];
        store.entries[before as usize].next = next;
        self.release(index, descriptor, store);
        if self.tail == index {
            self.tail = before;
        }
        Some(descriptor)
    }

    /// Starts loading the first packet's descriptor.
    #[inline(always)]
    pub(crate) fn prefetch(&self, store: &Descriptors) {
        store.prefetch(self.head);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn queues_agree_with_deques_while_the_store_fills_grows_and_empties() {
        let (mut store, mut random) = (Descriptors::default(), fastrand::Rng::with_seed(1));
        let mut queues = [(); 5].map(|()| (PacketQueue::default(), VecDeque::new()));
        for step in 0..60_000 {
            if step % 20_000 == 0 {
                store.reserve(1 + step as u32 / 20);
            }
            let (queue, model) = &mut queues[random.usize(..5)];
            let fills = random.u32(..10) < if step % 20_000 < 12_000 { 7 } else { 2 };
            if fills && store.backlog.packets < store.capacity() {
                queue.push(Descriptor { handle: Handle(step), ..Default::default() }, &mut store);
                model.push_back(step);
                store.backlog.packets += 1;
            } else {
                let nth = random.usize(..3) * random.usize(..2);
                let taken = queue.remove(nth, &mut store).map(|taken| ({ taken.handle }).0);
                assert_eq!(taken, model.remove(nth));
                store.backlog.packets -= u32::from(taken.is_some());
            }
            if step % 100 == 0 {
                let shown = store.packets((0, store.entries()), Nanos::ZERO);
                let mut shown = Vec::from_iter(shown.map(|(packet, _)| packet.handle.0));
                let mut held = Vec::from_iter(queues.iter().flat_map(|queue| &queue.1).copied());
                shown.sort();
                held.sort();
                assert_eq!(shown, held);
                let busy = queues.iter().filter(|queue| !queue.1.is_empty()).count();
                assert_eq!(store.busy_queues as usize, busy);
            }
        }
    }
}
