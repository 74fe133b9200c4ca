//! Longest-prefix match in a table that is built once. Prefixes are flattened into ranges of
//! addresses that do not overlap, and a radix tree indexes the ranges, with wider nodes where there
//! are more. Memory is linear in the prefixes, and a pool of neighbouring addresses takes one or
//! two steps.
//!
//! Sources: Zec, Rizzo and Mikuc, "DXR", for the ranges; Nilsson and Karlsson, "IP-Address Lookup
//! Using LC-Tries", for the tree.

use std::cmp::Reverse;

use ipnet::IpNet;

use crate::packet::Family;

/// A slot with this bit names a node; without it, a value.
const NODE: u32 = 1 << 31;
const NO_VALUE: u32 = NODE - 1;

/// The most slots that a node spends on each boundary in it.
const SLOTS_PER_BOUNDARY: u128 = 8;

/// Equal slots from `base` upward, with one slot before them and one after for what lies outside.
struct Node {
    base: u128,
    shift: u32,
    first_slot: u32,
    inner_slots: u32,
}

/// The first address of a range, and its value.
type Boundary = (u128, u32);

pub(crate) struct PrefixTable {
    ipv4: u32,
    ipv6: u32,
    nodes: Vec<Node>,
    slots: Vec<u32>,
}

impl PrefixTable {
    /// Values are below 2^31 - 1. Of equal prefixes, the last one counts.
    pub(crate) fn new(prefixes: impl IntoIterator<Item = (IpNet, u32)>) -> Self {
        let (mut ipv4, mut ipv6) = (Vec::new(), Vec::new());
        for (prefix, value) in prefixes {
            let ((family, low), (_, high)) =
                (Family::of(prefix.network()), Family::of(prefix.broadcast()));
            if family == Family::Ipv4 { &mut ipv4 } else { &mut ipv6 }.push((low, high, value));
        }
        let mut table = Self { ipv4: 0, ipv6: 0, nodes: Vec::new(), slots: Vec::new() };
        table.ipv4 = table.index(NO_VALUE, &flatten(ipv4));
        table.ipv6 = table.index(NO_VALUE, &flatten(ipv6));
        table
    }

    #[inline(always)]
    pub(crate) fn get(&self, family: Family, address: u128) -> Option<u32> {
        let mut slot = if family == Family::Ipv4 { self.ipv4 } else { self.ipv6 };
        while slot & NODE != 0 {
            let node = &self.nodes[(slot & !NODE) as usize];
            let step = address.checked_sub(node.base).map_or(0, |offset| {
                (offset >> node.shift).min(node.inner_slots.into()) as usize + 1
            });
            slot = self.slots[node.first_slot as usize + step];
        }
        (slot != NO_VALUE).then_some(slot)
    }

    /// The slot for a stretch of addresses that starts with `value` and changes at `boundaries`.
    fn index(&mut self, mut value: u32, boundaries: &[Boundary]) -> u32 {
        let (Some(&(base, _)), Some(&(last, last_value))) = (boundaries.first(), boundaries.last())
        else {
            return value;
        };
        let most = SLOTS_PER_BOUNDARY * boundaries.len() as u128;
        let shift = 128 - ((last - base) / most).leading_zeros();
        // Slots need be no finer than the boundaries' alignment.
        let alignment = boundaries.iter().fold(0, |bits, (start, _)| bits | (start - base));
        let shift = shift.max(alignment.trailing_zeros() % 128);
        let inner_slots = ((last - base) >> shift) as u32 + 1;

        let (node, first_slot) = (self.nodes.len() as u32, self.slots.len());
        self.nodes.push(Node { base, shift, first_slot: first_slot as u32, inner_slots });
        self.slots.resize(first_slot + inner_slots as usize + 2, last_value);
        self.slots[first_slot] = value;
        let mut rest = boundaries;
        for step in 0..inner_slots {
            let count = rest.iter().take_while(|(start, _)| (start - base) >> shift == step.into());
            let (mut inside, after) = rest.split_at(count.count());
            if let Some((&(start, opening), others)) = inside.split_first()
                && start == base + (u128::from(step) << shift)
            {
                (value, inside) = (opening, others);
            }
            self.slots[first_slot + 1 + step as usize] = self.index(value, inside);
            value = inside.last().map_or(value, |boundary| boundary.1);
            rest = after;
        }
        NODE | node
    }
}

/// Turns nested ranges into the addresses at which the innermost value changes.
fn flatten(mut ranges: Vec<(u128, u128, u32)>) -> Vec<Boundary> {
    fn change(boundaries: &mut Vec<Boundary>, at: u128, value: u32) {
        boundaries.pop_if(|last| last.0 == at);
        if boundaries.last().map_or(NO_VALUE, |last| last.1) != value {
            boundaries.push((at, value));
        }
    }
    fn close(open: &mut Vec<(u128, u32)>, before: u128, boundaries: &mut Vec<Boundary>) {
        while let Some((high, _)) = open.pop_if(|range| range.0 < before) {
            change(boundaries, high + 1, open.last().map_or(NO_VALUE, |range| range.1));
        }
    }

    ranges.sort_by_key(|&(low, high, _)| (low, Reverse(high)));
    let (mut boundaries, mut open) = (Vec::new(), Vec::new());
    for (low, high, value) in ranges {
        close(&mut open, low, &mut boundaries);
        open.push((high, value));
        change(&mut boundaries, low, value);
    }
    close(&mut open, u128::MAX, &mut boundaries);
    boundaries
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::random::Random;

    #[test]
    fn agrees_with_trying_every_prefix() {
        let mut random = Random::new(1);
        for round in 0..60 {
            let (family, width) = [(Family::Ipv4, 32), (Family::Ipv6, 128)][round % 2];
            let all = u128::MAX >> (128 - width);
            // Addresses crowd round both ends and one point between, so that prefixes nest.
            let centres = [0, all, u128::from(random.next()).pow(2) & all];
            let mut prefixes: Vec<(IpNet, u32)> = Vec::new();
            for value in 0..random.below(300) as u32 {
                let noise = u128::from(random.next() >> random.below(64)) << random.below(width);
                let address = family.address((centres[value as usize % 3] ^ noise) & all).unwrap();
                let length = width - (random.below(width + 1) >> random.below(4));
                prefixes.push((IpNet::new(address, length as u8).unwrap(), value));
            }
            let table = PrefixTable::new(prefixes.clone());
            let ends = prefixes.iter().flat_map(|(net, _)| [net.network(), net.broadcast()]);
            for end in ends.map(|end| Family::of(end).1).chain(centres) {
                for bits in [end.wrapping_sub(1) & all, end, end.wrapping_add(1) & all] {
                    let address = family.address(bits).unwrap();
                    let holding = prefixes.iter().filter(|(net, _)| net.contains(&address));
                    let longest = holding.max_by_key(|(net, _)| net.prefix_len());
                    assert_eq!(table.get(family, bits), longest.map(|entry| entry.1), "{address}");
                }
            }
        }
    }
}
