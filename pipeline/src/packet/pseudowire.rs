//! An MPLS label stack, and what lies under it: IP, or an Ethernet pseudowire with or without a
//! control word. MPLS does not say which. The first four bits are only a hint, since a MAC address
//! can begin as IP or a control word does.
//!
//! Sources: RFC 3032; RFC 4448; RFC 4928; RFC 4385, section 3; RFC 4623, section 4.1.

use super::{
    Sequence, bytes_at,
    ether_type::{ARP, MPLS},
    u16_at, u32_at,
    walk::{Found, Layer, Step, Walk},
};
use crate::counters::Obstacle;

const BOTTOM_OF_STACK: u32 = 0x100;
/// The label after it differs from flow to flow (RFC 6790).
const ENTROPY_LABEL_INDICATOR: u32 = 7;

const CONTROL_WORD: usize = 4;

/// The two bits by which a pseudowire says what part of a frame it carries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    Whole,
    First,
    Later,
}

impl Part {
    pub(super) fn of(bits: u32) -> Self {
        match bits & 0b11 {
            0b00 => Self::Whole,
            0b01 => Self::First,
            _ => Self::Later,
        }
    }
}

impl Walk<'_> {
    pub(super) fn label(&mut self, mut at: usize) -> Option<Step> {
        let mut entry = u32_at(self.frame, at)?;
        self.trail.mpls.get_or_insert(entry);
        if entry >> 12 == ENTROPY_LABEL_INDICATOR && entry & BOTTOM_OF_STACK == 0 {
            at += 4;
            entry = u32_at(self.frame, at)?;
        } else {
            self.pass(entry >> 12);
        }
        at += 4;
        if entry & BOTTOM_OF_STACK == 0 {
            return Some(Step::Next(Layer::Typed(MPLS), at));
        }
        let found = match self.frame.get(at)? >> 4 {
            4 | 6 if self.is_surely_ip(at) => {
                self.guess(Layer::Ip, at).or_else(|| self.guess(Layer::Ethernet, at))
            }
            4 | 6 => self.guess(Layer::Ethernet, at).or_else(|| self.guess(Layer::Ip, at)),
            // A tagged frame also reads as an untagged one behind a control word, so this is first.
            0 => self.guess(Layer::Ethernet, at).or_else(|| self.behind_control_word(at)),
            _ => self.guess(Layer::Ethernet, at),
        };
        Some(Step::End(found.unwrap_or_else(|| Err(self.unknown_payload(at)))))
    }

    /// Decides for IP where both readings add up. Otherwise whoever chooses their IP addresses
    /// could pass for Ethernet, and for a packet to someone else.
    fn is_surely_ip(&self, at: usize) -> bool {
        let Some(header) = bytes_at::<26>(self.frame, at) else { return true };
        let is_global = |first: u8| first >> 5 == 1;
        match header[0] >> 4 {
            4 => self.fills(at, u16::from_be_bytes([header[2], header[3]]).into()),
            _ => is_global(header[8]) && is_global(header[24]),
        }
    }

    fn behind_control_word(&mut self, at: usize) -> Option<Found> {
        let word = u32_at(self.frame, at)?;
        let (part, number) = (Part::of(word >> 22), word as u16);
        if number != 0 || part != Part::Whole {
            self.keep_order(Sequence::of_wire);
        }
        self.trail.is_partial |= part == Part::First;
        let found = match part {
            Part::Later => Some(Err(Obstacle::Fragment)),
            _ => self.guess(Layer::Ethernet, at + CONTROL_WORD),
        };
        if found.is_none() {
            // TDM counts through zero (RFC 4553), and there are no flows in it to tell apart.
            self.keep_order(Sequence::of_wire);
        }
        found
    }

    /// ARP is named, so that a healthy pseudowire does not look like one that cannot be read.
    fn unknown_payload(&self, at: usize) -> Obstacle {
        let is_arp = |at| u16_at(self.frame, at + 12) == Some(ARP);
        if is_arp(at) || is_arp(at + CONTROL_WORD) {
            Obstacle::EtherType(Some(ARP))
        } else {
            Obstacle::MplsPayload
        }
    }
}
