//! Counts the frames in which no IP packet was found, by the type at which parsing stopped. No
//! address ties them to a plan, so the operator must be able to see them.

use std::fmt;

use super::Volume;

/// Why parsing stopped. It prints as a label that is fit for a metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Unparsed(pub(crate) Obstacle);

impl Unparsed {
    /// The most that one ingress reports.
    pub const MAX_TYPES: usize = 64;
}

/// A number is `None` once the table has no room for more of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Obstacle {
    EtherType(Option<u16>),
    Ppp(Option<u16>),
    Gre(Option<u16>),
    /// IEEE 802.2, as spanning tree and IS-IS use.
    Llc,
    MplsPayload,
    L2tpPayload,
    MultilinkPayload,
    /// What the operator's tunnel endpoints say to each other.
    TunnelControl,
    /// A later fragment, which has no header of the packet that it is part of.
    Fragment,
    Malformed,
    TooDeep,
    /// A sequenced wire has one queue, so it cannot follow several subscribers' plans.
    SharedSequence,
}

/// The rest of the table is kept for the types without a number, so that those always fit.
const MAX_NUMBERED: usize = 48;

impl Obstacle {
    fn without_number(self) -> Self {
        match self {
            Self::EtherType(_) => Self::EtherType(None),
            Self::Ppp(_) => Self::Ppp(None),
            Self::Gre(_) => Self::Gre(None),
            other => other,
        }
    }
}

impl fmt::Display for Unparsed {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (name, number) = match self.0 {
            Obstacle::EtherType(number) => ("ethertype", number),
            Obstacle::Ppp(number) => ("ppp", number),
            Obstacle::Gre(number) => ("gre", number),
            Obstacle::Llc => return out.write_str("llc"),
            Obstacle::MplsPayload => return out.write_str("mpls_payload"),
            Obstacle::L2tpPayload => return out.write_str("l2tp_payload"),
            Obstacle::MultilinkPayload => return out.write_str("multilink_payload"),
            Obstacle::TunnelControl => return out.write_str("tunnel_control"),
            Obstacle::Fragment => return out.write_str("fragment"),
            Obstacle::Malformed => return out.write_str("malformed"),
            Obstacle::TooDeep => return out.write_str("too_deep"),
            Obstacle::SharedSequence => return out.write_str("shared_sequence"),
        };
        match number {
            Some(number) => write!(out, "{name}_{number:#06x}"),
            None => write!(out, "{name}_other"),
        }
    }
}

pub(crate) struct UnparsedVolumes {
    /// In the order in which the types were first seen.
    entries: [(Unparsed, Volume); Unparsed::MAX_TYPES],
    len: usize,
    numbered: usize,
}

impl Default for UnparsedVolumes {
    fn default() -> Self {
        let unused = (Unparsed(Obstacle::Malformed), Volume::default());
        Self { entries: [unused; _], len: 0, numbered: 0 }
    }
}

impl UnparsedVolumes {
    pub(crate) fn all(&self) -> &[(Unparsed, Volume)] {
        &self.entries[..self.len]
    }

    pub(crate) fn count(&mut self, obstacle: Obstacle, bytes: u32) {
        let has_number = obstacle != obstacle.without_number();
        match self.entries[..self.len].iter_mut().find(|entry| entry.0.0 == obstacle) {
            Some((_, volume)) => volume.count(bytes),
            None if has_number && self.numbered == MAX_NUMBERED => {
                self.count(obstacle.without_number(), bytes);
            }
            None => {
                let Some(entry) = self.entries.get_mut(self.len) else { return };
                *entry = (Unparsed(obstacle), Volume { packets: 1, bytes: bytes.into() });
                self.len += 1;
                self.numbered += usize::from(has_number);
            }
        }
    }
}
