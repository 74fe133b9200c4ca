//! A timing wheel: holds items until their time, in constant time for each.
//!
//! A slot is a chain of small arrays, so whoever empties it sees many items at once and can
//! prefetch them. An item is ready less than one slot after its time. One that is due beyond the
//! wheel's horizon comes out early, and its owner must put it in again.
//!
//! Source: Varghese and Lauck, "Hashed and Hierarchical Timing Wheels".

use super::NIL;
use crate::{base::prefetch::prefetch, units::Nanos};

/// A slot is 65.5 µs, and the horizon is 268 ms.
const SLOT_SHIFT: u32 = 16;
const SLOTS: usize = 4096;
pub(crate) const SLOT: Nanos = Nanos(1 << SLOT_SHIFT);

/// Later than any slot.
const NONE: u64 = u64::MAX >> SLOT_SHIFT;

/// With its count and its link, a chunk is one cache line.
pub(crate) const CHUNK: usize = 14;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Chunk {
    items: [u32; CHUNK],
    len: u32,
    next: u32,
}

pub(crate) struct TimingWheel {
    /// Each slot's first and last chunk.
    slots: Vec<(u32, u32)>,
    /// A bit for each slot that has items.
    occupied: Vec<u64>,
    chunks: Vec<Chunk>,
    free: Vec<u32>,
    /// The first slot that has items, or [`NONE`].
    first: u64,
    /// All items are within one revolution from this slot.
    position: u64,
}

impl Default for TimingWheel {
    fn default() -> Self {
        let (slots, occupied, chunks, free) = Default::default();
        Self { slots, occupied, chunks, free, first: NONE, position: 0 }
    }
}

impl TimingWheel {
    /// Makes room for so many items in all.
    pub(crate) fn reserve(&mut self, items: usize) {
        self.slots.resize(SLOTS, (NIL, NIL));
        self.occupied.resize(SLOTS / 64, 0);
        let (had, wanted) = (self.chunks.len(), items / CHUNK + SLOTS.min(items) + 1);
        self.chunks.resize(wanted.max(had), Chunk::default());
        self.free.reserve_exact(self.chunks.len() - self.free.len());
        self.free.extend((had as u32..wanted as u32).rev());
    }

    /// When [`Self::pop`] will next give an item.
    #[inline]
    pub(crate) fn due(&self) -> Nanos {
        if self.first == NONE { Nanos::NEVER } else { Nanos(self.first << SLOT_SHIFT) }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, item: u32, due: Nanos, now: Nanos) {
        let present = now.0 >> SLOT_SHIFT;
        self.position = self.position.max(present.min(self.first));
        let slot = if due <= now { present } else { ((due.0 - 1) >> SLOT_SHIFT) + 1 };
        let slot = slot.max(self.position).min(self.position + SLOTS as u64 - 1);
        let index = slot as usize % SLOTS;
        match self.chunks.get_mut(self.slots[index].1 as usize) {
            Some(chunk) if (chunk.len as usize) < CHUNK => {
                chunk.items[chunk.len as usize] = item;
                chunk.len += 1;
            }
            _ => self.add_chunk(slot, item),
        }
    }

    #[inline(never)]
    fn add_chunk(&mut self, slot: u64, item: u32) {
        let Some(new) = self.free.pop() else { unreachable!("room was reserved for every item") };
        self.chunks[new as usize] = Chunk { items: [item; CHUNK], len: 1, next: NIL };
        let index = slot as usize % SLOTS;
        let (head, tail) = &mut self.slots[index];
        match self.chunks.get_mut(*tail as usize) {
            Some(last) => last.next = new,
            None => *head = new,
        }
        *tail = new;
        self.occupied[index / 64] |= 1 << (index % 64);
        self.first = self.first.min(slot);
    }

    /// Up to [`CHUNK`] items that are due, oldest first.
    #[inline]
    pub(crate) fn pop(&mut self, now: Nanos) -> &[u32] {
        let slot = self.first;
        if slot > now.0 >> SLOT_SHIFT || slot == NONE {
            return &[];
        }
        let index = slot as usize % SLOTS;
        let head = self.slots[index].0;
        self.free.push(head);
        self.slots[index].0 = self.chunks[head as usize].next;
        if self.slots[index].0 == NIL {
            self.slots[index].1 = NIL;
            self.occupied[index / 64] &= !(1 << (index % 64));
            self.first = self.occupied_from(slot).unwrap_or(NONE);
        }
        self.chunks
            .get(self.slots[self.first as usize % SLOTS].0 as usize)
            .inspect(|&next| prefetch(next));
        let chunk = &self.chunks[head as usize];
        &chunk.items[..chunk.len as usize]
    }

    fn occupied_from(&self, from: u64) -> Option<u64> {
        let mut slot = from;
        while slot < from + SLOTS as u64 {
            match self.occupied[slot as usize % SLOTS / 64] >> (slot % 64) {
                0 => slot = (slot + 1).next_multiple_of(64),
                bits => return Some(slot + u64::from(bits.trailing_zeros())),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_comes_out_within_a_slot_of_its_time_however_far_off_that_is() {
        let (mut wheel, mut random) = (TimingWheel::default(), fastrand::Rng::with_seed(1));
        wheel.reserve(500);
        let (mut now, mut due, mut woken) = (Nanos::from_secs(7), [Nanos::ZERO; 500], 0);
        let mut waiting = Vec::from_iter(0..500);
        while woken < 100_000 {
            for item in waiting.drain(..) {
                if due[item as usize] <= now {
                    due[item as usize] = now + Nanos(random.u64(1..1 << 30) >> random.u32(..16));
                    woken += 1;
                }
                wheel.push(item, due[item as usize], now);
            }
            now = now.max(wheel.due());
            waiting.extend(wheel.pop(now));
            assert!(!waiting.is_empty());
            for late in waiting.iter().map(|&item| now - due[item as usize]) {
                assert!(late < Nanos(1 << SLOT_SHIFT), "{late}");
            }
        }
    }
}
