//! The label of core-stateless fair queueing as it travels between boxes: four bytes after the
//! MAC addresses and any VLAN tags. The format is in docs/toolbox.md.

use super::{Frames, Packet, u16_at, vlan};

/// IEEE 802's Local Experimental EtherType 1.
pub(crate) const ETHER_TYPE: u16 = 0x88b5;

pub(crate) const BYTES: u16 = 4;

const MAX_TAGS: usize = 8;

const IS_COLOUR: u16 = 1 << 15;

/// A rate has six bits of exponent and nine of fraction, so it is cut from an `f32`.
const DROPPED_BITS: u32 = 23 - 9;
const ONE: u32 = 1f32.to_bits() >> DROPPED_BITS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label(u16);

impl Label {
    /// A packet within its flow's guarantee.
    pub(crate) const GUARANTEED: Self = Self(0);

    #[inline]
    pub(crate) fn of_rate(bytes_a_second: f32) -> Self {
        let rounded =
            ((bytes_a_second * 8.0).to_bits() + (1 << (DROPPED_BITS - 1))) >> DROPPED_BITS;
        Self(rounded.saturating_sub(ONE).clamp(1, u32::from(IS_COLOUR - 1)) as u16)
    }

    #[inline]
    pub(crate) fn of_colour(colour: u8) -> Self {
        Self(IS_COLOUR | u16::from(colour))
    }

    /// In bytes a second, and zero for a guaranteed packet. `None` if it is a colour.
    #[inline]
    pub(crate) fn rate(self) -> Option<f32> {
        match self.0 {
            0 => Some(0.0),
            IS_COLOUR.. => None,
            bits => Some(f32::from_bits((u32::from(bits) + ONE) << DROPPED_BITS) / 8.0),
        }
    }

    #[inline]
    pub(crate) fn colour(self) -> Option<u8> {
        u8::try_from(self.0 ^ IS_COLOUR).ok()
    }

    #[inline]
    pub(crate) fn read(frame: &[u8]) -> Option<Self> {
        let at = offset(frame);
        // A label is always followed by the frame's own EtherType.
        (u16_at(frame, at)? == ETHER_TYPE && frame.len() >= at + 6)
            .then_some(Self(u16_at(frame, at + 2)?))
    }

    /// Replaces the label that [`Self::read`] found.
    #[inline]
    pub(crate) fn rewrite(self, frame: &mut [u8]) {
        let at = offset(frame) + 2;
        frame[at..at + 2].copy_from_slice(&self.0.to_be_bytes());
    }

    /// Adds a label, ahead of any that the frame has. False if there is no room.
    #[inline]
    pub(crate) fn push(self, packet: &mut Packet, frames: &mut dyn Frames) -> bool {
        let at = offset(frames.head(packet.handle));
        let opened = packet.insert(at, BYTES, frames);
        if opened {
            let shim = u32::from(ETHER_TYPE) << 16 | u32::from(self.0);
            frames.head_mut(packet.handle)[at..at + 4].copy_from_slice(&shim.to_be_bytes());
        }
        opened
    }

    /// Removes the label that [`Self::read`] found.
    #[inline]
    pub(crate) fn pop(packet: &mut Packet, frames: &mut dyn Frames) -> bool {
        packet.remove(offset(frames.head(packet.handle)), BYTES, frames)
    }
}

#[inline]
pub(super) fn offset(frame: &[u8]) -> usize {
    let is_tag = |tag: &usize| u16_at(frame, 12 + 4 * tag).is_some_and(vlan::is_tag);
    12 + 4 * (0..MAX_TAGS).take_while(is_tag).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_a_power_of_two_times_one_and_a_fraction() {
        // 1,000,000 bit/s is 2^19 times 1 + 464.56/512.
        assert_eq!(Label::of_rate(125_000.0), Label(19 << 9 | 465));
        assert_eq!(Label(19 << 9 | 256).rate(), Some(786_432.0 / 8.0));
        assert_eq!([0.0, f32::MAX].map(Label::of_rate), [Label(1), Label(0x7fff)]);
        assert_eq!((Label::of_colour(7).colour(), Label::of_colour(7).rate()), (Some(7), None));
        assert_eq!(Label(7).colour(), None);
    }
}
