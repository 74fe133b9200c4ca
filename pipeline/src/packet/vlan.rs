//! The outer VLAN tag (IEEE 802.1Q).

use std::str::FromStr;

use super::{Frames, Packet, u16_at, u32_at};
use crate::units::deserialize_from_text;

pub(super) const ID_BITS: u16 = 0x0fff;

/// 802.1Q, 802.1ad, and the three that vendors used for QinQ before it.
#[inline]
pub(crate) fn is_tag(ether_type: u16) -> bool {
    matches!(ether_type, 0x8100 | 0x88a8 | 0x9100 | 0x9200 | 0x9300)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VlanId(pub(crate) u16);

impl VlanId {
    /// The id in a frame's outer tag.
    #[inline]
    pub fn of(frame: &[u8]) -> Option<Self> {
        is_tag(u16_at(frame, 12)?).then_some(Self(u16_at(frame, 14)? & ID_BITS))
    }

    /// Puts this id in the outer tag and keeps its priority; an untagged frame gets a tag.
    /// False if there is no room for one.
    #[inline]
    pub(crate) fn apply(self, packet: &mut Packet, frames: &mut impl Frames) -> bool {
        let frame = frames.head(packet.handle);
        let tag = Self::of(frame).and(u32_at(frame, 12));
        if tag.is_none() && !packet.insert(12, 4, frames) {
            return false;
        }
        let tag = tag.unwrap_or(0x8100 << 16) & !u32::from(ID_BITS) | u32::from(self.0);
        frames.head_mut(packet.handle)[12..16].copy_from_slice(&tag.to_be_bytes());
        true
    }
}

impl FromStr for VlanId {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        match input.trim().parse() {
            Ok(id @ 1..=4094) => Ok(Self(id)),
            _ => Err(format!("{input:?} is not a VLAN id from 1 to 4094")),
        }
    }
}

deserialize_from_text!(VlanId);
