//! The keys `only_vlans` and `only_labels`, which say where on the wire the subscribers are.
//!
//! Sources: IEEE 802.1Q for tags, RFC 3032 for the label stack, RFC 6790 for entropy labels.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer};

use crate::packet::{ether_type, u32_at, vlan::VlanId};

/// Bounds the work that one frame can ask for.
const MAX_LABELS: usize = 24;

const BOTTOM_OF_STACK: u32 = 1 << 8;

/// The label after this one is a hash of the flow.
const ENTROPY_INDICATOR: u32 = 7;

/// A frame carries subscribers if it passes each list that is given.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Scope {
    pub(super) vlans: Option<Ranges<1, 4094>>,
    pub(super) labels: Option<Ranges<0, 0xf_ffff>>,
}

impl Scope {
    #[inline]
    pub(crate) fn covers(&self, frame: &[u8]) -> bool {
        // A tag with the id 0 only carries a priority.
        self.covers_vlan(VlanId::of(frame).filter(|vlan| vlan.0 != 0)) && self.covers_labels(frame)
    }

    #[inline]
    pub(super) fn covers_vlan(&self, vlan: Option<VlanId>) -> bool {
        let Some(list) = &self.vlans else { return true };
        vlan.map_or(list.has_none, |vlan| list.contains(vlan.0.into()))
    }

    /// Any label of the stack will do, since the one that names a VPN may be at any depth.
    fn covers_labels(&self, frame: &[u8]) -> bool {
        let Some(list) = &self.labels else { return true };
        // The second EtherType is for multicast.
        let Some((ether_type::MPLS | 0x8848, at)) = ether_type::after_tags(frame) else {
            return list.has_none;
        };
        let mut is_entropy = false;
        for entry in (0..MAX_LABELS).map_while(|depth| u32_at(frame, at + 4 * depth)) {
            if !is_entropy && list.contains(entry >> 12) {
                return true;
            }
            if entry & BOTTOM_OF_STACK != 0 {
                break;
            }
            is_entropy = !is_entropy && entry >> 12 == ENTROPY_INDICATOR;
        }
        false
    }
}

/// Written as a class's `match` has them: a number, a range, a string with commas, or a list.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Ranges<const MIN: u32, const MAX: u32> {
    /// The first and last of each, sorted and apart.
    ranges: Vec<(u32, u32)>,
    /// The word "none" stands for frames without a tag, or without a label.
    has_none: bool,
}

impl<const MIN: u32, const MAX: u32> Ranges<MIN, MAX> {
    #[inline]
    fn contains(&self, number: u32) -> bool {
        let candidate = self.ranges.get(self.ranges.partition_point(|range| range.1 < number));
        candidate.is_some_and(|range| range.0 <= number)
    }

    fn add(&mut self, text: &str) -> Result<(), String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if MIN <= first && first <= last && last <= MAX => {
                self.ranges.push((first, last));
            }
            _ if text.eq_ignore_ascii_case("none") => self.has_none = true,
            _ => {
                return Err(format!(
                    "{text:?} is not a number or a rising range from {MIN} to {MAX}, or \"none\""
                ));
            }
        }
        Ok(())
    }
}

impl<'de, const MIN: u32, const MAX: u32> Deserialize<'de> for Ranges<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let mut list = input.deserialize_any(Self::default())?;
        list.ranges.sort_unstable();
        list.ranges.dedup_by(|next, kept| {
            let overlaps = next.0 <= kept.1;
            if overlaps {
                kept.1 = kept.1.max(next.1);
            }
            overlaps
        });
        Ok(list)
    }
}

impl<'de, const MIN: u32, const MAX: u32> de::Visitor<'de> for Ranges<MIN, MAX> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a number, a range such as \"100-199\", or a list of them")
    }

    fn visit_str<E: de::Error>(mut self, text: &str) -> Result<Self, E> {
        text.split(',').try_for_each(|part| self.add(part.trim())).map_err(E::custom)?;
        Ok(self)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Self, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_seq<A: de::SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(Self { ranges, has_none }) = list.next_element()? {
            self.ranges.extend(ranges);
            self.has_none |= has_none;
        }
        if self == Self::default() {
            return Err(de::Error::custom("an empty list would shape nobody; leave the key out"));
        }
        Ok(self)
    }
}
