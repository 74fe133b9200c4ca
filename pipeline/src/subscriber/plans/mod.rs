//! A link's sites, subscribers and addresses, as the packet cores read them.
//!
//! [`Plans`] is copy-on-write: a change makes a new one that shares every untouched page with the
//! old. So a change costs the same however many subscribers there are, one that fails spoils
//! nothing, and a packet core can find what changed without looking at the rest.

pub(crate) mod addresses;
pub(crate) mod built_in;
pub(crate) mod changes;
mod guarantees;
pub(crate) mod members;
pub(crate) mod owners;
pub(crate) mod ties;

use std::sync::{Arc, OnceLock};

use addresses::AddressTable;
use built_in::{BUILT_IN_SLOTS, INFRASTRUCTURE_SITE};
use members::MemberTable;
use ties::Ties;

use super::{
    model::Share,
    policy::{Rules, Scope},
};
use crate::{
    admission::{Bottleneck, DeferState, Gate},
    base::{
        random::GOLDEN_RATIO,
        sync::{AtomicU8, Relaxed},
    },
    packet::{FULL_FRAME, ip::End},
    shard::SharedShaper,
    table::cow_vec::CowVec,
    units::Rate,
};

/// The slots of the sites that every tree has.
pub(crate) const LINK: u32 = 0;
pub(crate) const UNKNOWN_SITE: u32 = 1;
const FIRST_SITE: u32 = INFRASTRUCTURE_SITE + 1;

/// The first subscribers' slots are [`built_in`]. Then come those that each shard lends to unknown
/// addresses.
pub(crate) const FIRST_UNKNOWN: u32 = BUILT_IN_SLOTS;
pub(crate) const UNKNOWN_SLOTS: u32 = 16_384;
pub(crate) const FIRST_SUBSCRIBER: u32 = FIRST_UNKNOWN + UNKNOWN_SLOTS;

/// Of sites, and of subscribers.
pub(crate) const MAX_SLOTS: usize = 1 << 23;

/// In place of a slot, a packet from an unknown address has this bit above a hash of the address.
pub(crate) const UNKNOWN_ADDRESS: u32 = 1 << 31;

/// However slow the plan, its buffer holds TCP's first window a few times over.
pub(crate) const MIN_BUFFER: u64 = 32 * FULL_FRAME as u64;

/// One core can be trusted to shape this much.
const ONE_CORE: Rate = Rate(10_000_000_000);

const SHARED_PAGE: usize = 4096;
const NO_OWNER: u8 = u8::MAX;

/// The state that cores share for a range of subscribers' slots. It outlasts every change.
struct SharedPage {
    gates: Box<[Gate]>,
    /// Only `defer` needs them.
    defer_states: OnceLock<Box<[DeferState]>>,
    /// The shard that queues each one's packets.
    owners: [AtomicU8; SHARED_PAGE],
}

#[derive(Clone)]
pub(crate) struct Plans {
    pub(crate) rules: Rules,
    pub(crate) end: End,
    pub(crate) drops_unknown: bool,
    pub(crate) sites: MemberTable,
    pub(crate) subscribers: MemberTable,
    /// Of the subscribers who are not tied to VLANs.
    pub(crate) addresses: AddressTable,
    /// Absent if nobody is tied, and if every frame carries subscribers.
    ties: Option<Arc<Ties>>,
    scope: Option<Arc<Scope>>,
    /// By the sites' slots. Empty on a link of one shard.
    pub(crate) shared_shapers: CowVec<Option<Arc<SharedShaper>>>,
    shared: Vec<Arc<SharedPage>>,
    shards: usize,
    /// Counts the changes, and those of them in which somebody may have lost an address.
    pub(crate) revision: u32,
    pub(crate) address_moves: u32,
    /// The slots of those who have lost an address since the revision before. It is `None` if that
    /// is not known, as after a reload.
    pub(crate) displaced: Option<Vec<u32>>,
}

impl Plans {
    pub(crate) fn has_ties(&self) -> bool {
        self.ties.is_some()
    }

    #[inline]
    fn shared(&self, slot: u32) -> (&SharedPage, usize) {
        let slot = if slot < UNKNOWN_ADDRESS { slot } else { FIRST_UNKNOWN + slot % UNKNOWN_SLOTS };
        (&self.shared[slot as usize / SHARED_PAGE], slot as usize % SHARED_PAGE)
    }

    #[inline]
    pub(crate) fn bottleneck(&self, slot: u32, defers: bool) -> Bottleneck<'_> {
        let (page, offset) = self.shared(slot);
        let defer_state =
            page.defer_states.get().filter(|_| defers).map(|defer_states| &defer_states[offset]);
        Bottleneck { gate: &page.gates[offset], defer_state }
    }

    /// Gives every subscriber the state that `defer` needs.
    pub(crate) fn add_defer_states(&self) {
        for page in &self.shared {
            page.defer_states
                .get_or_init(|| (0..SHARED_PAGE).map(|_| DeferState::default()).collect());
        }
    }

    /// The shard that queues a subscriber's packets. Their first packet chooses it for good: the
    /// shard where it `arrived`, if RSS is likely to send the others there too.
    #[inline]
    pub(crate) fn shard_of(&self, slot: u32, arrived: impl FnOnce() -> Option<usize>) -> usize {
        let (page, offset) = self.shared(slot);
        let owner = &page.owners[offset];
        match owner.load(Relaxed) {
            NO_OWNER => {
                let spread = (u64::from(slot).wrapping_mul(GOLDEN_RATIO) >> 32) as usize;
                let chosen = (self.shard_of_group(slot).or_else(arrived))
                    .unwrap_or((spread * self.shards) >> 32) as u8;
                owner.compare_exchange(NO_OWNER, chosen, Relaxed, Relaxed).err().unwrap_or(chosen)
            }
            shard => shard,
        }
        .into()
    }

    /// A site that competes as one gets its exact share only if one shard has all of it. So the
    /// subscribers of the highest such site that one core can carry all go to one shard.
    #[cold]
    fn shard_of_group(&self, slot: u32) -> Option<usize> {
        if built_in::is_infrastructure(slot) {
            return Some(INFRASTRUCTURE_SITE as usize % self.shards);
        }
        self.subscribers.index(slot)?;
        let (mut highest_group, mut whole) = (None, None);
        for above in self.path(self.subscribers.plans[slot as usize].parent).chain([LINK]) {
            let plan = &self.sites.plans[above as usize];
            if above != LINK && (self.rules.share == Share::Site || plan.guarantee.0 > 0) {
                highest_group = Some(above);
            }
            if plan.ceiling().is_some_and(|ceiling| ceiling <= ONE_CORE) {
                whole = highest_group;
            }
        }
        whole.map(|site| site as usize % self.shards)
    }

    /// Gives new slots their part of what the cores share.
    fn extend_shared(&mut self) {
        while self.shared.len() * SHARED_PAGE < self.subscribers.plans.len() {
            self.shared.push(Arc::new(SharedPage {
                gates: (0..SHARED_PAGE).map(|_| Gate::default()).collect(),
                defer_states: OnceLock::new(),
                owners: std::array::from_fn(|_| AtomicU8::new(NO_OWNER)),
            }));
        }
        while self.shards > 1 && self.shared_shapers.len() < self.sites.plans.len() {
            self.shared_shapers.push(Some(Arc::new(SharedShaper::new(self.shards))));
        }
    }

    /// A site's slot, and those of the sites above it, short of the link.
    pub(crate) fn path(&self, site: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(site), |&site| Some(self.sites.plans[site as usize].parent))
            .take_while(|&site| site != LINK)
    }
}
