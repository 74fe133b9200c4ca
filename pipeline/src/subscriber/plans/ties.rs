//! Finds the subscribers who are tied to VLANs. Each VLAN, and each pair of QinQ (IEEE 802.1ad), is
//! a domain with addresses of its own. The most specific domain that has an answer gives it.

use std::collections::{HashMap, HashSet};

use ipnet::IpNet;

use super::{MAX_SLOTS, addresses::AddressTable, members::MemberTable};
use crate::{
    base::random::GOLDEN_RATIO,
    packet::{Family, vlan::VlanId},
    table::hash_index::HashIndex,
};

/// Each prefix takes an entry in each of its subscriber's VLANs, so a few rows could ask for more
/// memory than there is.
const MAX_ENTRIES: usize = 1 << 22;

/// In place of a slot, for a prefix that several subscribers have.
const SEVERAL: u32 = MAX_SLOTS as u32;

/// The outer VLAN id above the inner one, 12 bits each. Zero stands for no tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tags(pub(crate) u32);

impl Tags {
    pub(crate) const NONE: Self = Self(0);

    fn new(outer: VlanId, inner: Option<VlanId>) -> Self {
        Self(u32::from(outer.0) << 12 | inner.map_or(0, |inner| inner.0.into()))
    }

    /// A tag with the id 0 only carries a priority, and is no VLAN.
    #[inline]
    pub(crate) fn of(frame: &[u8]) -> Self {
        let outer = VlanId::of(frame).filter(|outer| outer.0 != 0);
        outer.map_or(Self::NONE, |outer| Self::new(outer, frame.get(4..).and_then(VlanId::of)))
    }

    fn outer(self) -> Self {
        Self(self.0 >> 12 << 12)
    }

    fn key(self) -> u64 {
        u64::from(self.0).wrapping_mul(GOLDEN_RATIO)
    }
}

pub(crate) struct Ties {
    /// By domain. For reports, the domain of [`Tags::NONE`] has every prefix once more.
    addresses: AddressTable,
    /// The slots of those whom the tags alone identify.
    whole_vlans: HashIndex,
    /// The domains that have prefixes, and the slots of all who are tied. Both are sorted.
    domains: Vec<Tags>,
    slots: Vec<u32>,
}

impl Ties {
    /// Subscribers are named by their indexes. Of two with the same claim, the later has it.
    pub(super) fn new(
        vlans: &[(u32, VlanId, Option<VlanId>)],
        prefixes: &[(IpNet, u32)],
        subscribers: &MemberTable,
        secret: [u64; 2],
    ) -> Result<Self, String> {
        let ties = vlans.iter().filter_map(|&(index, outer, inner)| {
            Some((subscribers.slot(index)?, Tags::new(outer, inner)))
        });
        let mut tags_of = HashMap::<u32, Vec<Tags>>::new();
        ties.clone().for_each(|(slot, tags)| tags_of.entry(slot).or_default().push(tags));
        let tied_prefixes = prefixes.iter().filter_map(|&(prefix, index)| {
            Some((prefix, tags_of.get_key_value(&subscribers.slot(index)?)?))
        });
        let entries: usize = tied_prefixes.clone().map(|(_, (_, tags))| tags.len() + 1).sum();
        if entries > MAX_ENTRIES {
            return Err(format!(
                "the prefixes, counted once for each of their VLANs and once more, are more than \
                 {MAX_ENTRIES}, the limit"
            ));
        }

        let mut addresses = AddressTable::new(entries, secret);
        let (mut domains, mut with_prefixes) = (Vec::new(), HashSet::new());
        for (prefix, (&slot, all_tags)) in tied_prefixes {
            for tags in all_tags {
                addresses.insert(prefix, tags.0, slot);
            }
            if addresses.insert(prefix, Tags::NONE.0, slot).is_some_and(|other| other != slot) {
                addresses.insert(prefix, Tags::NONE.0, SEVERAL);
            }
            if with_prefixes.insert(slot) {
                domains.extend(all_tags);
            }
        }
        let mut whole_vlans = HashIndex::with_capacity(0);
        for (slot, tags) in ties.filter(|(slot, _)| !with_prefixes.contains(slot)) {
            whole_vlans.insert(tags.key(), slot);
        }
        let mut slots = Vec::from_iter(tags_of.into_keys());
        slots.sort_unstable();
        domains.sort_unstable();
        domains.dedup();
        Ok(Self { addresses, whole_vlans, domains, slots })
    }

    pub(super) fn has(&self, slot: u32) -> bool {
        self.slots.binary_search(&slot).is_ok()
    }

    /// The slot of the subscriber who has a frame with these tags, and this address on their side.
    pub(super) fn get(&self, tags: Tags, address: Option<(Family, u128)>) -> Option<u32> {
        let within = |tags: Tags| {
            let by_prefix = address.and_then(|address| self.addresses.get(address, tags.0));
            by_prefix.or_else(|| self.whole_vlans.get(tags.key()))
        };
        match tags.outer() {
            Tags::NONE => None,
            outer if outer == tags => within(outer),
            outer => within(tags).or_else(|| within(outer)),
        }
    }

    /// Whoever has the longest prefix for the address in any VLAN, unless several have that prefix.
    pub(super) fn only_owner(&self, address: (Family, u128)) -> Option<u32> {
        self.addresses.get(address, Tags::NONE.0).filter(|&slot| slot != SEVERAL)
    }

    /// Whoever has the address in each VLAN. It looks in them all: not for a packet core.
    pub(super) fn owners(&self, address: (Family, u128)) -> impl Iterator<Item = u32> {
        self.domains.iter().filter_map(move |tags| self.addresses.get(address, tags.0))
    }
}
