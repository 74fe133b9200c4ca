//! The fixed store of subscribers' queued packets, and first-in first-out queues threaded through
//! it. A descriptor is a quarter of a cache line, and holds all that sending its packet needs.

use crate::{
    frames::Handle,
    packet::Packet,
    prefetch::prefetch,
    table::NIL,
    units::{Backlog, Nanos, Ticks},
};

const LENGTH_BITS: u32 = 22;
pub(crate) const MAX_LENGTH: u32 = (1 << LENGTH_BITS) - 1;

/// In `next`, marks a place that holds no packet. Below it is the next such place.
const FREE: u32 = 1 << 31;

#[derive(Clone, Copy, Default)]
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

    /// As much of the packet as is still known.
    #[inline(always)]
    pub(crate) fn packet(&self) -> Packet {
        let ip_offset = (self.sizes >> LENGTH_BITS) as u16;
        Packet { handle: self.handle, length: self.length(), ip_offset, ..Packet::NONE }
    }
}

#[derive(Default)]
pub(crate) struct Descriptors {
    places: Vec<Descriptor>,
    /// Apart from the descriptors, so that following a queue or adding to it needs little cache.
    next: Vec<u32>,
    /// The top of a stack, so that the place that is used next is the likeliest to be in the cache.
    free: u32,
    /// In frames' own bytes, which no reload changes. Whoever adds or takes packets keeps it, and
    /// may do so for several at once.
    pub(crate) backlog: Backlog,
    /// The queues that have packets.
    pub(crate) busy_queues: u32,
}

impl Descriptors {
    /// Makes room for so many packets in all.
    pub(crate) fn reserve(&mut self, packets: u32) {
        // The stack has always ended with the first place beyond the last.
        let had = self.places.len() as u32;
        self.places.resize(packets.max(had) as usize, Descriptor::default());
        self.next.extend((had..packets).map(|place| FREE | (place + 1)));
    }

    #[inline(always)]
    pub(crate) fn capacity(&self) -> u32 {
        self.places.len() as u32
    }

    /// The packets in some of the places, with how long each has waited.
    pub(crate) fn packets(
        &self,
        (first, places): (usize, usize),
        now: Nanos,
    ) -> impl Iterator<Item = (Packet, Nanos)> {
        let part = self.places.iter().zip(&self.next).skip(first).take(places);
        let held = part.filter(|&(_, &next)| next == NIL || next & FREE == 0);
        held.map(move |(held, _)| (held.packet(), held.arrived.age(now)))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct PacketQueue {
    head: u32,
    tail: u32,
    pub(crate) packets: u32,
    pub(crate) bytes: u32,
}

impl Default for PacketQueue {
    #[inline(always)]
    fn default() -> Self {
        Self { head: NIL, tail: NIL, packets: 0, bytes: 0 }
    }
}

impl PacketQueue {
    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.packets == 0
    }

    /// The caller has seen that the store has room.
    #[inline(always)]
    pub(crate) fn push(&mut self, descriptor: Descriptor, store: &mut Descriptors) {
        let place = store.free;
        store.places[place as usize] = descriptor;
        store.free = std::mem::replace(&mut store.next[place as usize], NIL) & !FREE;
        if self.is_empty() {
            self.head = place;
            store.busy_queues += 1;
        } else {
            store.next[self.tail as usize] = place;
        }
        self.tail = place;
        self.packets += 1;
        self.bytes += descriptor.length();
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self, store: &mut Descriptors) -> Option<Descriptor> {
        let descriptor = *store.places.get(self.head as usize)?;
        self.head = self.release(self.head, descriptor, store);
        Some(descriptor)
    }

    /// Returns the place that came after it.
    #[inline(always)]
    fn release(&mut self, place: u32, descriptor: Descriptor, store: &mut Descriptors) -> u32 {
        let next = std::mem::replace(&mut store.next[place as usize], FREE | store.free);
        store.free = place;
        self.bytes -= descriptor.length();
        self.packets -= 1;
        if self.is_empty() {
            store.busy_queues -= 1;
        }
        next
    }

    fn places(&self, store: &Descriptors) -> impl Iterator<Item = u32> {
        let next = |&place: &u32| store.next.get(place as usize).copied();
        std::iter::successors(Some(self.head), next).take(self.packets as usize)
    }

    pub(crate) fn iter<'a>(&self, store: &'a Descriptors) -> impl Iterator<Item = &'a Descriptor> {
        self.places(store).map(|place| &store.places[place as usize])
    }

    /// Takes out the packet that has so many before it.
    pub(crate) fn remove(&mut self, nth: usize, store: &mut Descriptors) -> Option<Descriptor> {
        let Some(before) = nth.checked_sub(1) else { return self.pop(store) };
        let before = self.places(store).nth(before)?;
        let place = store.next[before as usize];
        let descriptor = *store.places.get(place as usize)?;
        store.next[before as usize] = self.release(place, descriptor, store);
        if self.tail == place {
            self.tail = before;
        }
        Some(descriptor)
    }

    /// Starts loading the first packet's descriptor.
    #[inline(always)]
    pub(crate) fn prefetch(&self, store: &Descriptors) {
        if let Some(last) = store.places.len().checked_sub(1) {
            prefetch(&store.places[(self.head as usize).min(last)]);
        }
    }
}
