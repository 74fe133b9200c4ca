//! PPP, and its multilink header.
//!
//! Sources: RFC 1661, sections 2, 6.5 and 6.6; RFC 1990, section 3.

use super::{
    Sequence, bytes_at,
    ether_type::{IPV4, IPV6, MPLS},
    u16_at,
    walk::{Found, Layer, Step, Walk},
};
use crate::counters::Obstacle;

/// L2TP may keep these two fields of HDLC's framing.
const ADDRESS_AND_CONTROL: [u8; 2] = [0xff, 0x03];

const MULTILINK: u16 = 0x003d;
const BEGINNING: u8 = 0x80;
const ENDING: u8 = 0x40;
/// With a long sequence number, and with a short one. Only LCP has said which it is.
const MULTILINK_HEADERS: [usize; 2] = [4, 2];

impl Walk<'_> {
    pub(super) fn ppp(&mut self, mut at: usize) -> Option<Step> {
        if bytes_at(self.frame, at) == Some(ADDRESS_AND_CONTROL) {
            at += 2;
        }
        // A protocol's last byte is odd and its first even, so a first byte of zero may be left out.
        let (protocol, at) = match *self.frame.get(at)? {
            odd if odd & 1 == 1 => (odd.into(), at + 1),
            _ => (u16_at(self.frame, at)?, at + 2),
        };
        Some(match protocol {
            0x0021 => Step::Next(Layer::Typed(IPV4), at),
            0x0057 => Step::Next(Layer::Typed(IPV6), at),
            0x0281 | 0x0283 => Step::Next(Layer::Typed(MPLS), at),
            MULTILINK => Step::End(self.multilink(at, *self.frame.get(at)?)),
            other => Step::End(Err(Obstacle::Ppp(Some(other)))),
        })
    }

    fn multilink(&mut self, at: usize, flags: u8) -> Found {
        // Nothing on the wire names the bundle. Its links have at best their path in common.
        let bundle = self.trail.path;
        let wire = bundle.and(self.trail.pppoe_session);
        self.trail.sequence.get_or_insert(Sequence { wire, bundle, is_session: true });
        if flags & BEGINNING == 0 {
            return Err(Obstacle::Fragment);
        }
        self.trail.is_partial |= flags & ENDING == 0;
        let found = MULTILINK_HEADERS.iter().find_map(|size| self.guess(Layer::Ppp, at + size));
        found.unwrap_or(Err(Obstacle::MultilinkPayload))
    }
}
