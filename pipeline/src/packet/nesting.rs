//! Decides which of a frame's IP headers counts, where tunnels give it several.
//!
//! A tunnel between two of the operator's endpoints is looked through, and the packet inside takes
//! its place. Any other is a stranger's, who could write any address inside. It keeps its outer
//! header, and what is inside only tells its flows apart.

use super::{
    Family, FlowKey, Headers, Path, protocol,
    tunnel::{Kind, Tunnel},
};
use crate::counters::Obstacle;

/// One within another, the operator's and strangers' together.
const MAX_TUNNELS: usize = 3;

/// What a link knows beyond the frame.
pub(crate) trait Surroundings {
    /// Whether both addresses are the operator's tunnel endpoints.
    fn is_between_endpoints(&self, key: &FlowKey) -> bool;

    /// As [`super::Fragments::resolve`].
    fn resolve_fragment(&self, headers: &mut Headers);
}

/// For a frame by itself.
impl Surroundings for () {
    fn is_between_endpoints(&self, _: &FlowKey) -> bool {
        false
    }

    fn resolve_fragment(&self, _: &mut Headers) {}
}

impl Headers {
    /// [`Self::parse`], through any tunnels, and with a fragment's ports filled in.
    #[inline]
    pub(crate) fn read(frame: &[u8], length: u32, link: &impl Surroundings) -> Self {
        let mut headers = Self::parse(frame, length);
        if headers.fragment.is_some() || Kind::of(&headers.key).is_some() {
            headers.look_inside(frame, link);
        }
        headers
    }

    #[inline(never)]
    fn look_inside(&mut self, frame: &[u8], link: &impl Surroundings) {
        let mut tunnels_left = MAX_TUNNELS;
        while self.key.family != Family::NotIp && link.is_between_endpoints(&self.key) {
            let mut whole = *self;
            link.resolve_fragment(&mut whole);
            if self.is_later_fragment() {
                let may_be_tunnel = whole.orphan && whole.key.protocol == protocol::UDP;
                if may_be_tunnel || Kind::of(&whole.key).is_some() {
                    self.continues = self.datagram();
                    self.lose_ip(Obstacle::Fragment);
                }
                break;
            }
            let Some(tunnel) = Tunnel::open(self, frame) else { break };
            if tunnels_left == 0 {
                self.obstacle = Some(Obstacle::TooDeep);
                break;
            }
            tunnels_left -= 1;
            self.enter(&tunnel, frame);
        }
        self.tell_flows_apart(frame, tunnels_left, link);
        link.resolve_fragment(self);
    }

    /// Names the datagram that this is a fragment of.
    fn datagram(&self) -> Option<Path> {
        Some(self.ends().and(self.fragment?.datagram))
    }

    fn enter(&mut self, tunnel: &Tunnel, frame: &[u8]) {
        self.begins = self.begins.or(self.datagram());
        self.sequence = self.sequence.or(tunnel.trail.sequence);
        self.is_partial = tunnel.trail.is_partial;
        if let Err(obstacle) = self.take_ip(tunnel.inside, frame, tunnel.end as u32) {
            self.lose_ip(obstacle);
        }
    }

    /// The outer addresses are nobody's plan, and must not be dropped as unknown.
    fn lose_ip(&mut self, obstacle: Obstacle) {
        self.key = FlowKey { ports: 0, protocol: 0, family: Family::NotIp, ..self.key };
        (self.ip_offset, self.payload_offset, self.fragment) = (0, None, None);
        self.obstacle = Some(obstacle);
    }

    /// Puts a hash of the flow inside a stranger's tunnel where other protocols have their ports.
    fn tell_flows_apart(&mut self, frame: &[u8], tunnels_left: usize, link: &impl Surroundings) {
        if tunnels_left == 0 || self.key.protocol == protocol::UDP {
            return;
        }
        let Some(tunnel) = Tunnel::open(self, frame) else { return };
        let mut flow = tunnel.trail.path;
        let mut inner = Self { is_partial: tunnel.trail.is_partial, ..Self::default() };
        if let Some(sequence) = tunnel.trail.sequence {
            (flow, self.is_sequenced_tunnel) = (sequence.bundle, true);
        } else if inner.take_ip(tunnel.inside, frame, tunnel.end as u32).is_ok() {
            inner.tell_flows_apart(frame, tunnels_left - 1, link);
            // Private addresses repeat from one tunnel to the next.
            inner.fragment.iter_mut().for_each(|fragment| fragment.datagram ^= flow.0 as u32);
            link.resolve_fragment(&mut inner);
            (flow, self.is_sequenced_tunnel) = (flow.and_key(inner.key), inner.is_sequenced_tunnel);
        }
        self.key.ports = flow.0 as u32;
    }
}

/// Where a checksum of UDP or GRE is that covers the packet inside the tunnel.
#[derive(Clone, Copy)]
pub(super) enum Cover {
    None,
    At(usize),
}

/// The innermost checksum that covers the IP header at `ip_offset`. Adjusting that one keeps the
/// sums of those around it. `None` if the way to that header cannot be found again.
#[cold]
pub(super) fn cover_of(frame: &[u8], ip_offset: u16) -> Option<Cover> {
    // The frame's length is not known here, and `frame` may be only its start.
    [false, true].into_iter().find_map(|is_partial| {
        let mut headers = Headers::walk(frame, frame.len() as u32, is_partial);
        let mut cover = Cover::None;
        while headers.ip_offset < ip_offset {
            let tunnel = Tunnel::open(&headers, frame)?;
            cover = tunnel.checksum.map_or(cover, Cover::At);
            headers.enter(&tunnel, frame);
        }
        (headers.ip_offset == ip_offset).then_some(cover)
    })
}
