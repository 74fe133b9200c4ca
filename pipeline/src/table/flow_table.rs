//! A chained hash table of fixed size for the flows that a scheduler is tracking. A flow keeps its
//! slot number while it is listed, so other structures can refer to it.
//!
//! Chains come into use one at a time as the table fills (Litwin's linear hashing), so that a few
//! thousand flows need little of the cache, and growing never holds a packet up.

use std::hint::select_unpredictable;
use std::ops::{Index, IndexMut};

use super::NIL;
use crate::{base::prefetch::warm, packet::FlowId};

const CHAINS_PER_FLOW: usize = 4;

/// The `next_in_chain` of a free entry.
const UNLISTED: u32 = NIL - 1;

#[repr(align(64))]
struct Entry<T> {
    id: FlowId,
    next_in_chain: u32,
    state: T,
}

pub(crate) struct FlowTable<T> {
    chains: Box<[u32]>,
    chains_in_use: usize,
    /// Covers the chains in use.
    mask: usize,
    entries: Box<[Entry<T>]>,
    free: Vec<u32>,
}

impl<T: Default> FlowTable<T> {
    pub(crate) fn new(flows: u32) -> Self {
        let entry = |_| Entry { id: FlowId(0), next_in_chain: UNLISTED, state: T::default() };
        Self {
            chains: vec![NIL; (2 * flows as usize).next_power_of_two()].into(),
            chains_in_use: 1,
            mask: 0,
            entries: (0..flows).map(entry).collect(),
            free: (0..flows).rev().collect(),
        }
    }

    pub(crate) fn len(&self) -> u32 {
        (self.entries.len() - self.free.len()) as u32
    }

    /// How many more flows it can take.
    #[inline]
    pub(crate) fn room(&self) -> u32 {
        self.free.len() as u32
    }

    #[inline]
    fn chain(&self, id: FlowId) -> usize {
        let chain = id.0 as usize & self.mask;
        let unsplit = chain & self.mask >> 1;
        select_unpredictable(chain < self.chains_in_use, chain, unsplit) & (self.chains.len() - 1)
    }

    /// Brings in the chains for one more flow. Each takes over a part of an older one.
    #[cold]
    fn add_chains(&mut self) {
        for new in self.chains_in_use..(self.chains_in_use + CHAINS_PER_FLOW).min(self.chains.len())
        {
            (self.chains_in_use, self.mask) = (new + 1, (new + 1).next_power_of_two() - 1);
            let mut slot = std::mem::replace(&mut self.chains[new & self.mask >> 1], NIL);
            while let Some(&Entry { id, next_in_chain, .. }) = self.entries.get(slot as usize) {
                let chain = self.chain(id);
                self.entries[slot as usize].next_in_chain =
                    std::mem::replace(&mut self.chains[chain], slot);
                slot = next_in_chain;
            }
        }
    }

    /// Guesses the slots of several flows at once, without a branch, so that their cache misses
    /// overlap. The guess is right if the flow is among its chain's first two, and [`Self::get`]
    /// checks it.
    #[inline(always)]
    pub(crate) fn locate(&self, ids: impl Iterator<Item = FlowId> + Clone, slots: &mut [u32]) {
        // Knowing this, the compiler checks no bounds in the loops.
        assert!(!self.chains.is_empty() && !self.entries.is_empty());
        for (slot, id) in slots.iter_mut().zip(ids.clone()) {
            *slot = self.chains[self.chain(id)];
        }
        for (slot, id) in slots.iter_mut().zip(ids) {
            let entry = self.any_entry(*slot);
            *slot = select_unpredictable(entry.id == id, *slot, entry.next_in_chain);
        }
        warm(slots.iter().map(|&slot| self.any_entry(slot).next_in_chain));
    }

    /// The flow's state, if it is in this slot.
    #[inline(always)]
    pub(crate) fn get(&self, slot: u32, id: FlowId) -> Option<&T> {
        let entry = self.entries.get(slot as usize)?;
        (entry.id == id && entry.next_in_chain != UNLISTED).then_some(&entry.state)
    }

    /// The entry in `slot`, or any entry for [`NIL`], which spares a branch.
    #[inline]
    fn any_entry(&self, slot: u32) -> &Entry<T> {
        &self.entries[(slot as usize).min(self.entries.len() - 1)]
    }

    /// The state in `slot`, for prefetching. [`NIL`] gives an arbitrary flow's.
    #[inline]
    pub(crate) fn peek(&self, slot: u32) -> &T {
        &self.any_entry(slot).state
    }

    /// The word that [`Self::remove`] starts from, for [`warm`].
    #[inline]
    pub(crate) fn touch_chain(&self, slot: u32) -> u32 {
        self.chains[self.chain(self.any_entry(slot).id)]
    }

    #[inline]
    pub(crate) fn find(&self, id: FlowId) -> Option<u32> {
        let mut slot = self.chains[self.chain(id)];
        loop {
            let entry = self.entries.get(slot as usize)?;
            if entry.id == id {
                return Some(slot);
            }
            slot = entry.next_in_chain;
        }
    }

    /// Adds a flow that is not listed. `None` if the table is full.
    #[inline]
    pub(crate) fn insert(&mut self, id: FlowId, state: T) -> Option<u32> {
        if self.chains_in_use < (CHAINS_PER_FLOW * self.len() as usize).min(self.chains.len()) {
            self.add_chains();
        }
        let (slot, chain) = (self.free.pop()?, self.chain(id));
        let next_in_chain = std::mem::replace(&mut self.chains[chain], slot);
        self.entries[slot as usize] = Entry { id, next_in_chain, state };
        Some(slot)
    }

    #[inline]
    pub(crate) fn remove(&mut self, slot: u32) {
        let Entry { id, next_in_chain, .. } = self.entries[slot as usize];
        let mut link = &mut self.chains[self.chain(id)];
        while *link != slot {
            let next = *link as usize;
            link = &mut self.entries[next].next_in_chain;
        }
        *link = next_in_chain;
        self.entries[slot as usize].next_in_chain = UNLISTED;
        self.free.push(slot);
    }
}

impl<T> Index<u32> for FlowTable<T> {
    type Output = T;

    #[inline]
    fn index(&self, slot: u32) -> &T {
        &self.entries[slot as usize].state
    }
}

impl<T> IndexMut<u32> for FlowTable<T> {
    #[inline]
    fn index_mut(&mut self, slot: u32) -> &mut T {
        &mut self.entries[slot as usize].state
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_hash_map_while_it_grows_and_when_it_is_full() {
        let (mut table, mut model) = (FlowTable::<()>::new(1000), HashMap::new());
        let mut random = fastrand::Rng::with_seed(1);
        let ids = Vec::from_iter((0..2500).map(|_| random.u64(..)));
        for _ in 0..50_000 {
            let id = ids[random.usize(..ids.len())];
            assert_eq!(table.find(FlowId(id)), model.get(&id).copied());
            match model.remove(&id) {
                Some(slot) => {
                    assert!(table.get(slot, FlowId(id)).is_some());
                    table.remove(slot);
                    assert!(table.get(slot, FlowId(id)).is_none());
                }
                None => match table.insert(FlowId(id), ()) {
                    Some(slot) => drop(model.insert(id, slot)),
                    None => assert_eq!(model.len(), 1000),
                },
            }
        }
    }
}
