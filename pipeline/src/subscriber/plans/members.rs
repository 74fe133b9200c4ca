//! The table of a link's sites, or of its subscribers. Each member has an *index*, its position in
//! the driver's list, and a *slot*, by which the packet cores know it. It keeps its slot for life,
//! however the list changes.

use crate::{
    base::random::GOLDEN_RATIO,
    table::{NIL, cow_vec::CowVec, hash_index::HashIndex},
    units::Rate,
};

/// What a packet core needs to know of a site or a subscriber.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Plan {
    /// A slot whose identity changes has a new owner, and starts afresh.
    pub(crate) identity: u64,
    pub(crate) guarantee: Rate,
    /// Zero for no limit.
    pub(super) ceiling: Rate,
    /// The slot of the site above.
    pub(crate) parent: u32,
    pub(crate) managed: bool,
    pub(crate) has_tins: bool,
}

impl Plan {
    pub(crate) fn ceiling(&self) -> Option<Rate> {
        (self.ceiling.0 > 0).then_some(self.ceiling)
    }
}

#[derive(Clone)]
pub(crate) struct MemberTable {
    /// By slot. One that is removed stays here until its slot is reused, so that the packets which
    /// it has queued can leave.
    pub(crate) plans: CowVec<Plan>,
    /// By slot: the index, or [`NIL`].
    indexes: CowVec<u32>,
    /// By slot: how many members or prefixes are under it.
    pub(super) dependants: CowVec<u32>,
    /// By index.
    slots: CowVec<u32>,
    by_identity: HashIndex,
    free: CowVec<u32>,
}

/// Identities may be small numbers, which a [`HashIndex`] would put in one bucket.
fn key(identity: u64) -> u64 {
    identity.wrapping_mul(GOLDEN_RATIO)
}

impl MemberTable {
    /// The first `built_in` slots are weir's own, and have no index.
    pub(super) fn new(built_in: u32) -> Self {
        let (plans, indexes, dependants, slots, free) = Default::default();
        let by_identity = HashIndex::with_capacity(0);
        let mut table = Self { plans, indexes, dependants, slots, by_identity, free };
        for _ in 0..built_in {
            table.new_slot();
        }
        table
    }

    fn new_slot(&mut self) -> u32 {
        self.plans.resize(self.plans.len() + 1);
        self.dependants.resize(self.plans.len());
        self.indexes.push(NIL);
        self.plans.len() as u32 - 1
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn slot(&self, index: u32) -> Option<u32> {
        self.slots.get(index as usize).copied()
    }

    pub(crate) fn index(&self, slot: u32) -> Option<u32> {
        self.indexes.get(slot as usize).copied().filter(|&index| index != NIL)
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = u32> {
        self.slots.iter().copied()
    }

    pub(super) fn find(&self, identity: u64) -> Option<u32> {
        self.by_identity.get(key(identity))
    }

    /// Gives a newcomer a slot, but no index yet.
    fn allocate_slot(&mut self, identity: u64) -> u32 {
        let slot = self.free.pop().unwrap_or_else(|| self.new_slot());
        self.by_identity.insert(key(identity), slot);
        self.plans.get_mut(slot as usize).identity = identity;
        slot
    }

    fn release(&mut self, slot: u32) {
        self.by_identity.remove(key(self.plans[slot as usize].identity));
        self.indexes.set(slot as usize, NIL);
        self.free.push(slot);
    }

    fn set_index(&mut self, slot: u32, index: usize) {
        self.slots.set(index, slot);
        self.indexes.set(slot as usize, index as u32);
    }

    /// Sets the plan at an index that [`Self::replace_all`] has made.
    pub(super) fn store(&mut self, index: u32, plan: Plan) {
        let slot = self.slots[index as usize] as usize;
        self.plans.set(slot, Plan { identity: self.plans[slot].identity, ..plan });
    }

    /// Replaces the plan of the same identity and returns its parent, or else adds it at the end.
    pub(super) fn set(&mut self, plan: Plan) -> Option<u32> {
        let known = self.find(plan.identity);
        let parent = known.map(|slot| self.plans[slot as usize].parent);
        let slot = known.unwrap_or_else(|| {
            let slot = self.allocate_slot(plan.identity);
            self.slots.resize(self.len() + 1);
            self.set_index(slot, self.len() - 1);
            slot
        });
        self.plans.set(slot as usize, plan);
        parent
    }

    /// Removes a member, and returns its parent's slot. The last member takes its index.
    pub(super) fn remove(&mut self, index: u32) -> Result<u32, &'static str> {
        let slot = self.slot(index).ok_or("there is no such site or subscriber")?;
        if self.dependants[slot as usize] > 0 {
            return Err("it still has sites, subscribers or prefixes; remove those first");
        }
        if let Some(last) = self.slots.pop().filter(|&last| last != slot) {
            self.set_index(last, index as usize);
        }
        self.release(slot);
        Ok(self.plans[slot as usize].parent)
    }

    pub(super) fn move_dependant(&mut self, from: Option<u32>, to: Option<u32>) {
        if from != to {
            from.into_iter().for_each(|slot| *self.dependants.get_mut(slot as usize) -= 1);
            to.into_iter().for_each(|slot| *self.dependants.get_mut(slot as usize) += 1);
        }
    }

    /// Replaces the whole list. Members that stay keep their slots, and freed slots are not reused
    /// until a later change.
    pub(super) fn replace_all(&mut self, identities: impl ExactSizeIterator<Item = u64>) {
        let (before, mut is_kept) = (self.slots.clone(), vec![false; self.plans.len()]);
        let mut repeats = 0;
        self.slots.resize(identities.len());
        self.by_identity.make_room_for(identities.len());
        for (index, mut identity) in identities.enumerate() {
            let is_taken = |slot: u32| is_kept.get(slot as usize).is_none_or(|&kept| kept);
            // A repeated identity is changed, so that each member gets a slot of its own.
            while self.find(identity).is_some_and(is_taken) {
                repeats += 1;
                identity ^= key(repeats);
            }
            let slot = self.find(identity).unwrap_or_else(|| self.allocate_slot(identity));
            is_kept.get_mut(slot as usize).into_iter().for_each(|kept| *kept = true);
            self.set_index(slot, index);
        }
        before.iter().filter(|&&slot| !is_kept[slot as usize]).for_each(|&slot| self.release(slot));
    }
}
