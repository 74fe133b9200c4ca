//! Walks down the headers that lie ahead of an IP header: Ethernet, VLAN tags, PBB and PPPoE here,
//! and PPP and MPLS in their own files.
//!
//! Some headers do not say what follows them. The walk then *guesses*, and takes a guess back
//! unless it leads to a header whose checksum or length adds up. Marking what only looks like IP
//! would corrupt it.
//!
//! Sources: IEEE 802.1Q, clause 9, for the tags; RFC 1042 for SNAP; RFC 2516 for PPPoE.

use super::{
    Family, Path, Sequence, bytes_at,
    ether_type::{IPV4, IPV6, LEAST, MPLS, MPLS_MULTICAST, PBB, PPPOE_SESSION},
    ip, label, u16_at, u32_at, vlan,
};
use crate::counters::Obstacle;

/// The most headers between one IP header, or the frame's start, and the next.
const MAX_LAYERS: u8 = 24;
/// The most that are read on the way, wrong guesses included.
const MAX_STEPS: u8 = 96;
/// No IP header is looked for further into a frame.
const MAX_IP_OFFSET: usize = 400;

/// Ethernet's padding, or a checksum that a pseudowire has kept.
const MAX_TRAILER: usize = 8;
const SHORTEST_PAYLOAD: usize = 46;

const SNAP: [u8; 6] = [0xaa, 0xaa, 0x03, 0, 0, 0];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layer {
    Ethernet,
    /// What this EtherType announces.
    Typed(u16),
    Ppp,
    /// Of either version.
    Ip,
}

/// The IP header's family and offset, or what stood in the way.
pub(super) type Found = Result<(Family, usize), Obstacle>;

pub(super) enum Step {
    Next(Layer, usize),
    End(Found),
}

/// What the walk has seen. A wrong guess leaves no trace in it.
#[derive(Clone, Copy, Default)]
pub(super) struct Trail {
    pub(super) path: Path,
    pub(super) pppoe_session: u16,
    /// The last one.
    pub(super) ether_type: u16,
    /// The top entry of the first label stack.
    pub(super) mpls: Option<u32>,
    /// The outermost.
    pub(super) sequence: Option<Sequence>,
    /// The frame holds only the first fragment of what follows.
    pub(super) is_partial: bool,
    layers: u8,
    is_guess: bool,
    is_confirmed: bool,
}

pub(super) struct Walk<'a> {
    /// It may be only the start of the frame.
    pub(super) frame: &'a [u8],
    /// Where the frame, or the packet that carries these headers, ends.
    end: usize,
    steps: u8,
    pub(super) trail: Trail,
}

impl<'a> Walk<'a> {
    pub(super) fn new(frame: &'a [u8], end: usize, path: Path, is_partial: bool) -> Self {
        Self { frame, end, steps: 0, trail: Trail { path, is_partial, ..Trail::default() } }
    }

    pub(super) fn descend(&mut self, mut layer: Layer, mut at: usize) -> Found {
        while self.trail.layers <= MAX_LAYERS && self.steps < MAX_STEPS && at <= MAX_IP_OFFSET {
            self.trail.layers += 1;
            self.steps += 1;
            match self.step(layer, at).ok_or(Obstacle::Malformed)? {
                Step::Next(next, offset) => (layer, at) = (next, offset),
                Step::End(found) => return found,
            }
        }
        Err(Obstacle::TooDeep)
    }

    /// `None` if nothing bears out that `layer` starts at `at`.
    pub(super) fn guess(&mut self, layer: Layer, at: usize) -> Option<Found> {
        let before = self.trail;
        (self.trail.is_guess, self.trail.is_confirmed) = (true, false);
        let found = self.descend(layer, at);
        if matches!(found, Ok(_) | Err(Obstacle::TooDeep)) || self.trail.is_confirmed {
            return Some(found);
        }
        self.trail = before;
        None
    }

    pub(super) fn pass(&mut self, field: impl Into<u64>) {
        self.trail.path = self.trail.path.and(field);
    }

    pub(super) fn keep_order(&mut self, sequence: fn(Path) -> Sequence) {
        self.trail.sequence.get_or_insert(sequence(self.trail.path));
    }

    /// `None` if the header is cut short or is not what it was said to be.
    fn step(&mut self, layer: Layer, at: usize) -> Option<Step> {
        let frame = self.frame;
        let typed = |at| Some(Step::Next(Layer::Typed(u16_at(frame, at)?), at + 2));
        let ether_type = match layer {
            Layer::Ethernet => {
                self.pass(u64::from_be_bytes(bytes_at(frame, at)?));
                self.pass(u32_at(frame, at + 8)?);
                return typed(at + 12);
            }
            Layer::Ppp => return self.ppp(at),
            Layer::Ip if frame.get(at)? >> 4 == 4 => IPV4,
            Layer::Ip => IPV6,
            Layer::Typed(ether_type) => ether_type,
        };
        self.trail.ether_type = ether_type;
        match ether_type {
            IPV4 => self.is_ipv4(at).then_some(Step::End(Ok((Family::Ipv4, at)))),
            IPV6 => self.is_ipv6(at).then_some(Step::End(Ok((Family::Ipv6, at)))),
            tag if vlan::is_tag(tag) => {
                self.pass(u16_at(frame, at)? & vlan::ID_BITS);
                typed(at + 2)
            }
            label::ETHER_TYPE => typed(at + 2),
            // The I-TAG ends in the service's number, and the customer's frame follows.
            PBB => {
                self.pass(u32_at(frame, at)? & 0xff_ffff);
                Some(Step::Next(Layer::Ethernet, at + 4))
            }
            PPPOE_SESSION => {
                self.trail.pppoe_session = u16_at(frame, at + 2)?;
                self.trail.is_confirmed |= u16_at(frame, at)? == 0x1100
                    && self.fills(at + 6, u16_at(frame, at + 4)?.into());
                Some(Step::Next(Layer::Ppp, at + 6))
            }
            MPLS | MPLS_MULTICAST => self.label(at),
            ..LEAST if bytes_at(frame, at) == Some(SNAP) => typed(at + SNAP.len()),
            ..LEAST => Some(Step::End(Err(Obstacle::Llc))),
            other => Some(Step::End(Err(Obstacle::EtherType(Some(other))))),
        }
    }

    fn is_ipv4(&self, at: usize) -> bool {
        ip::ipv4_header(self.frame, at)
            .is_some_and(|header| !self.trail.is_guess || ip::checksum(header) == 0)
    }

    fn is_ipv6(&self, at: usize) -> bool {
        bytes_at::<40>(self.frame, at).is_some_and(|header| {
            let payload = usize::from(u16::from_be_bytes([header[4], header[5]]));
            header[0] >> 4 == 6 && (!self.trail.is_guess || self.fills(at, 40 + payload))
        })
    }

    /// Whether a packet at `at` that claims this length accounts for the rest of the frame.
    pub(super) fn fills(&self, at: usize, claimed: usize) -> bool {
        let rest = self.end.saturating_sub(at);
        match rest.checked_sub(claimed) {
            Some(trailer) => trailer <= MAX_TRAILER || rest <= SHORTEST_PAYLOAD,
            None => self.trail.is_partial,
        }
    }
}
