//! The five-tuples (*names*) of the listed flows, for `weir flows`. Admission never depends on
//! them.
//!
//! Room for an IPv6 name in every slot would be five times the list itself. So the slots of one
//! window share a few cells of 16 bytes: an IPv4 name takes one cell, and any other three. A cell
//! is free once its flow has left the list. A flow that finds too few stays without a name.

use crate::{
    base::sync::{AtomicU64, Relaxed},
    packet::{Family, FlowKey},
};

/// For a window of 32 slots, which has 16 flows on average at the list's stated capacity.
const CELLS: usize = 24;
const PARTS: usize = 3;

/// A cell's first word has its owner in the top 16 bits, and part of a name below.
const OWNER_SHIFT: u32 = 48;
const EMPTY: u64 = 0;

/// Says which listed flow a cell belongs to: a bit that is always set, ten bits of the flow's tag,
/// and its slot within the window.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Owner(u16);

impl Owner {
    pub(super) const SLOTS: usize = 32;

    pub(super) fn new(slot: usize, tag: u16) -> Self {
        Self(1 << 15 | tag << 5 | (slot % Self::SLOTS) as u16)
    }

    fn of(first_word: u64) -> Self {
        Self((first_word >> OWNER_SHIFT) as u16)
    }

    pub(super) fn slot(self) -> usize {
        usize::from(self.0) % Self::SLOTS
    }
}

/// The cells of one window.
#[repr(align(64))]
pub(super) struct FlowNames([[AtomicU64; 2]; CELLS]);

impl FlowNames {
    pub(super) fn new() -> Self {
        Self([(); _].map(|()| [(); _].map(|()| AtomicU64::new(EMPTY))))
    }

    /// Every cell, from a start that differs by slot, so that the first is usually free.
    fn cells(&self, owner: Owner) -> impl Iterator<Item = &[AtomicU64; 2]> {
        let (before, after) = self.0.split_at(owner.slot() * CELLS / Owner::SLOTS);
        after.iter().chain(before)
    }

    /// Names a flow that has just taken its slot. The parts go into the first free cells, so they
    /// come before any that an earlier flow left with the same owner.
    pub(super) fn write(&self, owner: Owner, name: FlowKey, is_listed: impl Fn(Owner) -> bool) {
        let is_free = |word| {
            word == EMPTY || Owner::of(word).slot() == owner.slot() || !is_listed(Owner::of(word))
        };
        let count = if name.family == Family::Ipv4 { 1 } else { PARTS };
        let mut cells = self.cells(owner);
        for [first, second] in split(name).into_iter().take(count) {
            let take = |old| is_free(old).then_some(u64::from(owner.0) << OWNER_SHIFT | first);
            match cells.find(|cell| cell[0].fetch_update(Relaxed, Relaxed, take).is_ok()) {
                Some(cell) => cell[1].store(second, Relaxed),
                None => break,
            }
        }
    }

    /// The result is wrong if the name is being written or found no room, so the caller must check
    /// its hash.
    pub(super) fn read(&self, owner: Owner) -> Option<FlowKey> {
        let cells = self.cells(owner).map(|cell| cell.each_ref().map(|word| word.load(Relaxed)));
        let mut parts = cells
            .filter(|&[first, _]| Owner::of(first) == owner)
            .map(|[first, second]| [first % (1 << OWNER_SHIFT), second]);
        let first = parts.next()?;
        match join([first, [0; 2], [0; 2]]) {
            short if short.family == Family::Ipv4 => Some(short),
            _ => Some(join([first, parts.next()?, parts.next()?])),
        }
    }
}

/// The first part has the ports, protocol and family, and the low 32 bits of both addresses. Each
/// of the others has the rest of one address.
fn split(name: FlowKey) -> [[u64; 2]; PARTS] {
    let [source_high, source, destination_high, destination, rest] = name.to_words();
    [
        [rest, source << 32 | u64::from(destination as u32)],
        [source >> 32, source_high],
        [destination >> 32, destination_high],
    ]
}

fn join([[rest, low], source, destination]: [[u64; 2]; PARTS]) -> FlowKey {
    let source_low = source[0] << 32 | low >> 32;
    let destination_low = destination[0] << 32 | u64::from(low as u32);
    FlowKey::from_words([source[1], source_low, destination[1], destination_low, rest])
}
