//! Gives every fragment of a datagram the same flow, so that they share a class, a queue and a
//! verdict. Only the first fragment has the ports, so they are remembered in a small table. If a
//! later fragment arrives before it, the whole datagram is an *orphan* and has none.

use super::{FlowHasher, FlowKey, Headers};
use crate::{
    base::sync::{AtomicU64, Relaxed},
    units::Nanos,
};

/// One word a datagram, overwritten by the next that hashes there. Fragments arrive close
/// together, so this serves hundreds of thousands of fragmented datagrams a second.
const SLOTS: usize = 1 << 16;

// A slot: tag (16 bits), second (6), sequenced (1), orphan (1), protocol (8), ports (32).
const TAG_SHIFT: u32 = 48;
const SECOND_SHIFT: u32 = 42;
const SECONDS: u64 = 0x3f;
const SEQUENCED: u64 = 1 << 41;
const ORPHAN: u64 = 1 << 40;

pub(crate) struct Fragments {
    slots: Box<[AtomicU64]>,
}

impl Default for Fragments {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect() }
    }
}

impl Fragments {
    /// Completes a fragment's key. Asking again about the same fragment gives the same answer.
    #[inline]
    pub(crate) fn resolve(&self, headers: &mut Headers, hasher: &FlowHasher, now: Nanos) {
        let Some(fragment) = headers.fragment else { return };
        let hash = hasher.hash(&FlowKey { ports: fragment.datagram, protocol: 0, ..headers.key }).0;
        let slot = &self.slots[hash as usize % SLOTS];
        let (tag, second) = (hash >> TAG_SHIFT | 1, now.0 >> 30 & SECONDS);

        let mut entry = slot.load(Relaxed);
        let age = second.wrapping_sub(entry >> SECOND_SHIFT) & SECONDS;
        let known = entry >> TAG_SHIFT == tag && age <= 1;
        // A first fragment starts a new datagram, unless its own tail got here before it.
        if !known || (fragment.first && entry & ORPHAN == 0) {
            entry = tag << TAG_SHIFT
                | second << SECOND_SHIFT
                | if headers.is_sequenced_tunnel { SEQUENCED } else { 0 }
                | if fragment.first { 0 } else { ORPHAN }
                | u64::from(headers.key.protocol) << 32
                | u64::from(headers.key.ports);
            slot.store(entry, Relaxed);
        }
        headers.key.ports = entry as u32;
        headers.key.protocol = (entry >> 32) as u8;
        headers.orphan = entry & ORPHAN != 0;
        headers.is_sequenced_tunnel = entry & SEQUENCED != 0;
    }
}
