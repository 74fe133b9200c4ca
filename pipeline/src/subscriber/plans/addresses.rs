//! Maps addresses to subscribers by longest-prefix match, in a table that can change a prefix at a
//! time. It makes one hash look-up for each prefix length in use, from the longest down.
//!
//! Each region of the address space records the lengths that it has had. An ISP hands out one size
//! from a pool, so the first look-up nearly always finds the subscriber.
//!
//! A prefix is in a *domain*, a number below 2^24, and matches only addresses of that domain.
//!
//! Source: Waldvogel and others, "Scalable High Speed IP Routing Lookups", section 3.1.

use std::sync::Arc;

use ipnet::IpNet;

use crate::{
    base::{
        prefetch::prefetch,
        random::{GOLDEN_RATIO, fold},
    },
    packet::Family,
    table::hash_index::{Bucket, HashIndex},
};

/// Regions are hashed onto this many records of lengths. Those that collide only cost further
/// look-ups.
const REGIONS: usize = 1024;
const IPV4_REGION_BITS: u8 = 20;
const IPV6_REGION_BITS: u8 = 44;

/// By length. A table is faster than shifting 128 bits.
static IPV6_MASKS: [u128; 256] = {
    let (mut masks, mut length) = ([0; 256], 1);
    while length <= 128 {
        masks[length] = u128::MAX << (128 - length);
        length += 1;
    }
    masks
};

/// The prefix lengths that each region has ever had.
#[derive(Clone)]
struct Lengths {
    longest: [u8; REGIONS],
    /// Bit n stands for the length n + 1. The length 0 is always tried.
    all: [u128; REGIONS],
}

#[derive(Clone)]
pub(crate) struct AddressTable {
    index: HashIndex,
    ipv4: Arc<Lengths>,
    ipv6: Arc<Lengths>,
    /// So that nobody can choose an IPv6 address whose key is another subscriber's.
    secret: [u64; 2],
}

/// A look-up whose cache line is on its way.
#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    bucket: &'a Bucket,
    key: u64,
}

impl Probe<'_> {
    /// The slot, or `NIL` if [`AddressTable::get`] has to look further.
    #[inline(always)]
    pub(crate) fn slot(self) -> u32 {
        self.bucket.value_of(self.key)
    }
}

/// No two IPv4 prefixes have one key, since multiplying by an odd number loses nothing.
#[inline(always)]
fn ipv4_key(address: u32, length: u8, domain: u32) -> u64 {
    (u64::from(address) >> (32 - length) | 1 << length | u64::from(domain) << 33)
        .wrapping_mul(GOLDEN_RATIO)
}

#[inline(always)]
fn ipv4_region(address: u32) -> usize {
    (address >> (32 - IPV4_REGION_BITS)) as usize % REGIONS
}

#[inline(always)]
fn ipv6_region(address: u128) -> usize {
    (((address >> (128 - IPV6_REGION_BITS)) as u64).wrapping_mul(GOLDEN_RATIO) >> 54) as usize
}

impl AddressTable {
    pub(super) fn new(prefixes: usize, secret: [u64; 2]) -> Self {
        let none = Arc::new(Lengths { longest: [0; REGIONS], all: [0; REGIONS] });
        let index = HashIndex::with_capacity(prefixes);
        Self { index, ipv4: Arc::clone(&none), ipv6: none, secret }
    }

    /// As with flows, 64 bits of hash are taken for the prefix itself.
    #[inline(always)]
    fn ipv6_key(&self, address: u128, length: u8, domain: u32) -> u64 {
        let bits = address & IPV6_MASKS[usize::from(length)];
        let mixed = fold((bits >> 64) as u64 ^ self.secret[0], bits as u64 ^ self.secret[1]);
        (mixed ^ u64::from(length) ^ u64::from(domain) << 8).wrapping_mul(GOLDEN_RATIO)
    }

    fn key(&self, (family, address): (Family, u128), length: u8, domain: u32) -> u64 {
        match family {
            Family::Ipv4 => ipv4_key(address as u32, length, domain),
            _ => self.ipv6_key(address, length, domain),
        }
    }

    #[inline(always)]
    fn probe(&self, key: u64) -> Probe<'_> {
        let bucket = self.index.first_bucket(key);
        prefetch(bucket);
        Probe { bucket, key }
    }

    /// Probes look in the domain 0.
    #[inline(always)]
    pub(crate) fn probe_ipv4(&self, address: u32) -> Probe<'_> {
        self.probe(ipv4_key(address, self.ipv4.longest[ipv4_region(address)], 0))
    }

    #[inline(always)]
    pub(crate) fn probe_ipv6(&self, address: u128) -> Probe<'_> {
        self.probe(self.ipv6_key(address, self.ipv6.longest[ipv6_region(address)], 0))
    }

    /// The slot of the subscriber who has the longest prefix that holds the address.
    pub(super) fn get(&self, address: (Family, u128), domain: u32) -> Option<u32> {
        self.longest_match(address, domain, u128::MAX)
    }

    /// The slot of the subscriber who has this prefix, or else the longest that holds it, in the
    /// domain 0.
    pub(super) fn covering(&self, prefix: IpNet) -> Option<u32> {
        let lengths = IPV6_MASKS[usize::from(prefix.prefix_len())].reverse_bits();
        self.longest_match(Family::of(prefix.addr()), 0, lengths)
    }

    /// `lengths` are those to try, as in [`Lengths::all`].
    #[inline(always)]
    fn longest_match(
        &self,
        (family, address): (Family, u128),
        domain: u32,
        mut lengths: u128,
    ) -> Option<u32> {
        lengths &= match family {
            Family::Ipv4 => self.ipv4.all[ipv4_region(address as u32)],
            _ => self.ipv6.all[ipv6_region(address)],
        };
        while let Some(bit) = lengths.checked_ilog2() {
            if let Some(slot) = self.index.get(self.key((family, address), bit as u8 + 1, domain)) {
                return Some(slot);
            }
            lengths ^= 1 << bit;
        }
        self.index.get(self.key((family, address), 0, domain))
    }

    pub(super) fn key_of(&self, prefix: IpNet, domain: u32) -> u64 {
        self.key(Family::of(prefix.addr()), prefix.prefix_len(), domain)
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = u64> {
        self.index.iter().map(|(key, _)| key)
    }

    pub(super) fn make_room_for(&mut self, prefixes: usize) {
        self.index.make_room_for(prefixes);
    }

    /// Returns the slot that had the prefix.
    pub(super) fn insert(&mut self, prefix: IpNet, domain: u32, slot: u32) -> Option<u32> {
        let ((family, address), length) = (Family::of(prefix.addr()), prefix.prefix_len());
        let (lengths, region, region_bits) = match family {
            Family::Ipv4 => (&mut self.ipv4, ipv4_region(address as u32), IPV4_REGION_BITS),
            _ => (&mut self.ipv6, ipv6_region(address), IPV6_REGION_BITS),
        };
        let bit = length.checked_sub(1).map_or(0, |bit| 1 << bit);
        if lengths.all[region] & bit != bit {
            let lengths = Arc::make_mut(lengths);
            for region in if length < region_bits { 0..REGIONS } else { region..region + 1 } {
                lengths.all[region] |= bit;
                lengths.longest[region] = lengths.longest[region].max(length);
            }
        }
        self.index.insert(self.key_of(prefix, domain), slot)
    }

    /// Returns the slot that had the prefix of this key.
    pub(super) fn remove(&mut self, key: u64) -> Option<u32> {
        self.index.remove(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::NIL;

    #[test]
    fn it_agrees_with_trying_every_prefix_while_they_come_and_go() {
        let mut random = fastrand::Rng::with_seed(1);
        for (family, width) in [(Family::Ipv4, 32), (Family::Ipv6, 128)] {
            let mut table = AddressTable::new(0, [random.u64(..), random.u64(..)]);
            let (mut prefixes, all) = (Vec::<(IpNet, u32)>::new(), u128::MAX >> (128 - width));
            // Addresses crowd round a few points, so that prefixes nest.
            let centres = [0, all, random.u128(..) & all];
            for slot in 0..5000 {
                let noise = random.u128(..) >> random.u32(128 - width..128);
                let bits = centres[slot as usize % 3] ^ noise;
                let address = family.address(bits).unwrap();
                let holding = prefixes.iter().filter(|(prefix, _)| prefix.contains(&address));
                let longest = holding.max_by_key(|held| held.0.prefix_len()).map(|held| held.1);
                assert_eq!(table.get((family, bits), 0), longest, "{address}");
                assert_eq!(table.get((family, bits), 1 << (slot % 24)), None, "{address}");
                let probe = match family {
                    Family::Ipv4 => table.probe_ipv4(bits as u32),
                    _ => table.probe_ipv6(bits),
                };
                assert!([Some(NIL), longest].contains(&Some(probe.slot())), "{address}");

                let prefix = IpNet::new(address, random.u8(..=width as u8)).unwrap().trunc();
                prefixes.retain(|held| held.0 != prefix);
                prefixes.push((prefix, slot));
                table.insert(prefix, 0, slot);
                if prefixes.len() > 100 {
                    let (gone, slot) = prefixes.swap_remove(random.usize(..100));
                    assert_eq!(table.remove(table.key_of(gone, 0)), Some(slot));
                }
            }
        }
    }
}
