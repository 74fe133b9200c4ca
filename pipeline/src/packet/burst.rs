//! Packet descriptors, and the burst in which they travel from ingress to egress.

use super::{BURST, FlowId, Frames, Handle};
use crate::{
    counters::Colour,
    units::{Backlog, Nanos},
};

/// All that the stages after parsing need to know of a frame, in half a cache line.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Packet {
    pub(crate) handle: Handle,
    pub(crate) flow: FlowId,
    pub(crate) length: u32,
    /// What meters count.
    pub(crate) ip_length: u16,
    /// Zero if the frame carries no IP.
    pub(crate) ip_offset: u16,
    /// Its subscriber's slot.
    pub(crate) slot: u32,
    pub(crate) class: u16,
    pub(crate) colour: Colour,
    /// Refused, and sent the other way instead of being dropped.
    pub(crate) diverted: bool,
}

const _: () = assert!(size_of::<Packet>() == 32);

impl Packet {
    pub(crate) const NONE: Self = Self {
        handle: Handle(0),
        flow: FlowId(0),
        length: 0,
        ip_length: 0,
        ip_offset: 0,
        slot: 0,
        class: 0,
        colour: Colour::Green,
        diverted: false,
    };

    /// Opens a gap in the frame ahead of its IP header. False if there is no room.
    pub(crate) fn insert(
        &mut self,
        at: usize,
        bytes: u16,
        frames: &mut (impl Frames + ?Sized),
    ) -> bool {
        let opened = frames.insert(self.handle, at, bytes.into());
        if opened {
            self.length += u32::from(bytes);
            self.ip_offset += if self.ip_offset == 0 { 0 } else { bytes };
        }
        opened
    }

    /// Cuts bytes out of the frame ahead of its IP header. False if it is too short.
    pub(crate) fn remove(
        &mut self,
        at: usize,
        bytes: u16,
        frames: &mut (impl Frames + ?Sized),
    ) -> bool {
        let cut = frames.remove(self.handle, at, bytes.into());
        if cut {
            self.length -= u32::from(bytes);
            self.ip_offset = self.ip_offset.saturating_sub(bytes);
        }
        cut
    }
}

/// Packets that arrived together and have been through ingress.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
pub struct Burst {
    pub(crate) packets: [Packet; BURST],
    pub(crate) len: usize,
    /// The sum of the lengths, and the same with short frames padded as on the wire.
    pub(crate) bytes: u64,
    pub(crate) padded_bytes: u64,
    pub(crate) arrived: Nanos,
    /// Which configuration gave the packets their classes and slots.
    pub(crate) generation: u32,
}

impl Default for Burst {
    fn default() -> Self {
        Self {
            packets: [Packet::NONE; BURST],
            len: 0,
            bytes: 0,
            padded_bytes: 0,
            arrived: Nanos::ZERO,
            generation: 0,
        }
    }
}

impl Burst {
    /// Ethernet pads a shorter frame to this.
    pub(crate) const MIN_FRAME: u32 = 60;

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Becomes a copy of `other`, touching only the descriptors in use.
    #[inline]
    pub fn copy_from(&mut self, other: &Self) {
        self.packets[..other.len].copy_from_slice(other.packets());
        (self.len, self.bytes, self.padded_bytes) = (other.len, other.bytes, other.padded_bytes);
        (self.arrived, self.generation) = (other.arrived, other.generation);
    }

    #[inline]
    pub(crate) fn packets(&self) -> &[Packet] {
        &self.packets[..self.len]
    }

    #[inline]
    pub(crate) fn push(&mut self, packet: Packet) {
        self.packets[self.len] = packet;
        self.len += 1;
        self.bytes += u64::from(packet.length);
        self.padded_bytes += u64::from(packet.length.max(Self::MIN_FRAME));
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        (self.len, self.bytes, self.padded_bytes) = (0, 0, 0);
    }

    #[inline]
    pub(crate) fn backlog_of(&self, chosen: Selection) -> Backlog {
        let bytes = |some: Selection| -> u64 {
            some.into_iter().map(|index| u64::from(self.packets[index].length)).sum()
        };
        let (packets, others) = (chosen.len(), Selection::first(self.len).without(chosen));
        let bytes = if 2 * packets > self.len { self.bytes - bytes(others) } else { bytes(chosen) };
        Backlog { packets: packets as u32, bytes }
    }

    /// Keeps only the chosen packets, in order, and recounts the bytes.
    pub(crate) fn retain(&mut self, chosen: Selection) {
        self.clear();
        for index in chosen {
            self.push(self.packets[index]);
        }
    }
}

/// Some of a burst's packets. It iterates over their indexes, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Selection(u64);

impl Selection {
    #[inline]
    pub(crate) fn of_bits(bits: u64) -> Self {
        Self(bits)
    }

    #[inline]
    pub(crate) fn first(count: usize) -> Self {
        Self(u64::MAX.checked_shr((BURST - count) as u32).unwrap_or(0))
    }

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    #[inline]
    pub(crate) fn insert(&mut self, index: usize) {
        self.0 |= 1 << (index % BURST);
    }

    /// Without a branch.
    #[inline]
    pub(crate) fn insert_if(&mut self, index: usize, chosen: bool) {
        self.0 |= u64::from(chosen) << (index % BURST);
    }

    #[inline]
    pub(crate) fn take_first(&mut self) -> Option<usize> {
        let index = std::num::NonZero::new(self.0)?.trailing_zeros() as usize;
        self.0 &= self.0 - 1;
        Some(index)
    }

    #[inline]
    pub(crate) fn remove(&mut self, index: usize) {
        self.0 &= !(1 << (index % BURST));
    }

    #[inline]
    pub(crate) fn contains(self, index: usize) -> bool {
        self.0 >> (index % BURST) & 1 == 1
    }

    #[inline]
    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub(crate) fn within(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    #[inline]
    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl IntoIterator for Selection {
    type Item = usize;
    type IntoIter = Indexes;

    #[inline]
    fn into_iter(self) -> Indexes {
        Indexes(self)
    }
}

pub(crate) struct Indexes(Selection);

impl Iterator for Indexes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.0.take_first()
    }
}
