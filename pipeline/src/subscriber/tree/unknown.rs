//! Lends each unknown address a subscriber's slot, and so a default plan of its own.
//!
//! The table has a fixed size, in sets of one cache line. A slot is given to another address only
//! when it has nothing to remember: no queue, and all its credit. An address that finds its whole
//! set in use shares a slot.

use crate::subscriber::plans::{FIRST_UNKNOWN, UNKNOWN_SLOTS};

const WAYS: usize = 16;
const SETS: usize = UNKNOWN_SLOTS as usize / WAYS;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Set([u32; WAYS]);

#[derive(Default)]
pub(super) struct UnknownAddresses(Vec<Set>);

impl UnknownAddresses {
    pub(super) fn new() -> Self {
        Self(vec![Set::default(); SETS])
    }

    /// `address` is a hash, and not zero.
    #[inline(never)]
    pub(super) fn slot(&mut self, address: u32, is_at_rest: impl Fn(u32) -> bool) -> u32 {
        let (set, first) = (address as usize % SETS, address as usize / SETS % WAYS);
        let slot = |way: usize| FIRST_UNKNOWN + (set * WAYS + way) as u32;
        let holders = &mut self.0[set].0;
        let way = holders.iter().position(|&holder| holder == address).or_else(|| {
            let way = (0..WAYS).map(|step| first ^ step).find(|&way| is_at_rest(slot(way)))?;
            holders[way] = address;
            Some(way)
        });
        slot(way.unwrap_or(first))
    }
}
