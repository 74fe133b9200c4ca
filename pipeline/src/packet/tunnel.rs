//! Opens one tunnel over IP: reads its header, and walks down to the IP header inside.
//!
//! Sources: RFC 2003, 2473 and 4213 for IP in IP; RFC 2784, 2890 and 2637 for GRE; RFC 2661, 3931
//! and 4623 for L2TP; RFC 7348 for VXLAN; 3GPP TS 29.281, section 5, for GTP-U.

use super::{
    FlowKey, Headers, Sequence, bytes_at,
    ether_type::{IPV4, IPV6, LEAST},
    protocol,
    pseudowire::Part,
    u16_at, u32_at,
    walk::{Found, Layer, Trail, Walk},
};
use crate::counters::Obstacle;

const UDP_HEADER: usize = 8;
const MAX_GTP_EXTENSIONS: usize = 8;

/// The bits of a GRE header's first two bytes.
mod gre {
    pub(super) const CHECKSUM: u16 = 0x8000;
    pub(super) const ROUTING: u16 = 0x4000;
    pub(super) const KEY: u16 = 0x2000;
    pub(super) const SEQUENCE: u16 = 0x1000;
    pub(super) const ACKNOWLEDGMENT: u16 = 0x0080;
    pub(super) const VERSION: u16 = 0x0007;
}

/// Those of L2TP's.
mod l2tp {
    pub(super) const CONTROL: u16 = 0x8000;
    pub(super) const LENGTH: u16 = 0x4000;
    pub(super) const SEQUENCE: u16 = 0x0800;
    pub(super) const OFFSET: u16 = 0x0200;
    pub(super) const VERSION: u16 = 0x000f;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    IpInIp,
    Gre,
    L2tpOverIp,
    L2tpOverUdp,
    Vxlan,
    GtpU,
}

impl Kind {
    #[inline]
    pub(super) fn of(key: &FlowKey) -> Option<Self> {
        Some(match (key.protocol, (key.ports >> 16) as u16, key.ports as u16) {
            (protocol::IPV4 | protocol::IPV6, ..) => Self::IpInIp,
            (protocol::GRE, ..) => Self::Gre,
            (protocol::L2TP, ..) => Self::L2tpOverIp,
            // Linux has kept the port from before the RFC as its default.
            (protocol::UDP, _, 4789 | 8472) => Self::Vxlan,
            (protocol::UDP, _, 2152) => Self::GtpU,
            (protocol::UDP, 1701, _) | (protocol::UDP, _, 1701) => Self::L2tpOverUdp,
            _ => return None,
        })
    }
}

pub(super) struct Tunnel {
    pub(super) inside: Found,
    pub(super) trail: Trail,
    /// Where the outer packet ends.
    pub(super) end: usize,
    /// The offset of a checksum that covers all that is inside.
    pub(super) checksum: Option<usize>,
}

impl Tunnel {
    /// `None` if `outer` is no tunnel, or its header is not in this frame.
    pub(super) fn open(outer: &Headers, frame: &[u8]) -> Option<Self> {
        let (kind, at) = (Kind::of(&outer.key)?, usize::from(outer.payload_offset?.get()));
        let end = usize::from(outer.ip_offset) + usize::from(outer.ip_length);
        let frame = frame.get(..end).unwrap_or(frame);
        // Not the ports or the flow label, which may differ from flow to flow.
        let path = outer.ends().and(outer.key.protocol);
        let mut walk = Walk::new(frame, end, path, outer.is_partial || outer.fragment.is_some());
        let inside = match kind {
            Kind::IpInIp if outer.key.protocol == protocol::IPV4 => {
                walk.descend(Layer::Typed(IPV4), at)
            }
            Kind::IpInIp => walk.descend(Layer::Typed(IPV6), at),
            Kind::Gre => walk.gre(at)?,
            Kind::L2tpOverIp => walk.l2tp_v3(at)?,
            Kind::L2tpOverUdp => walk.l2tp(at + UDP_HEADER)?,
            Kind::Vxlan => walk.vxlan(at + UDP_HEADER)?,
            Kind::GtpU => walk.gtp_u(at + UDP_HEADER)?,
        };
        let checksum = match outer.key.protocol {
            protocol::GRE if u16_at(frame, at)? & gre::CHECKSUM != 0 => Some(at + 4),
            protocol::UDP if u16_at(frame, at + 6)? != 0 => Some(at + 6),
            _ => None,
        };
        Some(Self { inside, trail: walk.trail, end, checksum })
    }
}

impl Walk<'_> {
    fn gre(&mut self, at: usize) -> Option<Found> {
        let (flags, payload) = (u16_at(self.frame, at)?, u16_at(self.frame, at + 2)?);
        let size_of = |field| if flags & field == 0 { 0 } else { 4 };
        let is_pptp = flags & gre::VERSION == 1;
        if flags & gre::VERSION > 1 || flags & gre::ROUTING != 0 {
            return None;
        }
        let mut at = at + 4 + size_of(gre::CHECKSUM);
        if flags & gre::KEY != 0 {
            // PPTP has the payload's length in the upper half.
            self.pass(u32_at(self.frame, at)? & if is_pptp { 0xffff } else { u32::MAX });
        }
        at += size_of(gre::KEY) + size_of(gre::SEQUENCE);
        if is_pptp {
            at += size_of(gre::ACKNOWLEDGMENT);
            self.keep_order(Sequence::of_session);
        } else if flags & gre::SEQUENCE != 0 {
            self.keep_order(Sequence::of_wire);
        }
        let layer = match payload {
            0x6558 => Layer::Ethernet,
            0x880b => Layer::Ppp,
            ..LEAST => return Some(Err(Obstacle::Gre(Some(payload)))),
            other => Layer::Typed(other),
        };
        Some(self.descend(layer, at).map_err(|obstacle| match obstacle {
            Obstacle::EtherType(number) if number == Some(payload) => Obstacle::Gre(number),
            other => other,
        }))
    }

    fn l2tp(&mut self, at: usize) -> Option<Found> {
        let flags = u16_at(self.frame, at)?;
        match flags & l2tp::VERSION {
            2 | 3 if flags & l2tp::CONTROL != 0 => Some(Err(Obstacle::TunnelControl)),
            2 => self.l2tp_v2(flags, at + 2),
            3 => self.l2tp_v3(at + 4),
            _ => None,
        }
    }

    fn l2tp_v2(&mut self, flags: u16, mut at: usize) -> Option<Found> {
        at += if flags & l2tp::LENGTH == 0 { 0 } else { 2 };
        // The tunnel's number and the session's.
        self.pass(u32_at(self.frame, at)?);
        at += 4;
        if flags & l2tp::SEQUENCE != 0 {
            self.keep_order(Sequence::of_session);
            at += 4;
            match Part::of(u32::from(flags) >> 6) {
                Part::Later => return Some(Err(Obstacle::Fragment)),
                part => self.trail.is_partial |= part == Part::First,
            }
        }
        if flags & l2tp::OFFSET != 0 {
            at += 2 + usize::from(u16_at(self.frame, at)?);
        }
        Some(self.descend(Layer::Ppp, at))
    }

    /// After the session's number come a cookie of up to two words and perhaps the sublayer, of one.
    /// Only the control connection has said which, and what the payload is.
    fn l2tp_v3(&mut self, at: usize) -> Option<Found> {
        let session = u32_at(self.frame, at)?;
        if session == 0 {
            return Some(Err(Obstacle::TunnelControl));
        }
        self.pass(session);
        let (before, frame) = (self.trail, self.frame);
        // The default sublayer with its S bit. A cookie that looks so only costs fairness.
        let sublayer = |words: usize| {
            let first =
                frame.get(at + 4 * words).filter(|&first| words > 0 && first & 0xcf == 0x40);
            first.map(|first| Part::of((first >> 4).into()))
        };
        for layer in [Layer::Ethernet, Layer::Ppp] {
            for words in 0..=3 {
                if let Some(part) = sublayer(words) {
                    self.keep_order(Sequence::of_wire);
                    self.trail.is_partial |= part == Part::First;
                }
                if let Some(found) = self.guess(layer, at + 4 + 4 * words) {
                    return Some(found);
                }
                self.trail = before;
            }
        }
        // It may be a later fragment, or ARP between numbered packets.
        self.keep_order(Sequence::of_wire);
        let is_later = (1..=3).find_map(sublayer) == Some(Part::Later);
        Some(Err(if is_later { Obstacle::Fragment } else { Obstacle::L2tpPayload }))
    }

    fn vxlan(&mut self, at: usize) -> Option<Found> {
        let [flags, .., high, middle, low, _] = bytes_at::<8>(self.frame, at)?;
        self.pass(u32::from_be_bytes([0, high, middle, low]));
        (flags & 0x08 != 0).then(|| self.descend(Layer::Ethernet, at + 8))
    }

    fn gtp_u(&mut self, mut at: usize) -> Option<Found> {
        const G_PDU: u8 = 255;
        let [flags, message] = bytes_at(self.frame, at)?;
        // Version 1, and not GTP'.
        if flags >> 4 != 0b0011 {
            return None;
        }
        if message != G_PDU {
            return Some(Err(Obstacle::TunnelControl));
        }
        self.pass(u32_at(self.frame, at + 4)?);
        let (has_extensions, has_sequence) = (flags & 0b100 != 0, flags & 0b010 != 0);
        if has_sequence {
            self.keep_order(Sequence::of_session);
        }
        // Any of E, S and PN brings the fields of all three.
        at += if flags & 0b111 == 0 { 8 } else { 12 };
        for _ in 0..=MAX_GTP_EXTENSIONS {
            // Each header ends in the type of the next, which begins with its length in words.
            if !has_extensions || *self.frame.get(at - 1)? == 0 {
                return Some(self.descend(Layer::Ip, at));
            }
            at += 4 * usize::from(*self.frame.get(at).filter(|&&words| words > 0)?);
        }
        Some(Err(Obstacle::TooDeep))
    }
}
