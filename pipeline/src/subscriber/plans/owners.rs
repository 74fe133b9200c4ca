//! Says whose a frame is. In order: a subscriber's who is tied to its tags, an untied subscriber's,
//! the network's own, or an unknown address's.
//!
//! This is the whole rule. The ingress has faster ways for the common cases.

use super::{
    Plans, UNKNOWN_ADDRESS,
    built_in::{self, PASSED},
    ties::Tags,
};
use crate::{
    base::random::{GOLDEN_RATIO, fold},
    packet::{Dscp, Family, Headers, Packet, ip},
    subscriber::home::key::HostAndMark,
};

pub(crate) struct Owner {
    pub(crate) slot: u32,
    /// The tags within which its addresses are unique. An untied subscriber has none, so their
    /// flows stay the same when a reload ties somebody else.
    pub(crate) tags: Tags,
    /// The address on the subscribers' side, and what a home keeps of it.
    pub(crate) address: Option<(Family, u128)>,
    pub(crate) host: HostAndMark,
}

impl Plans {
    /// Whether a frame's tags or labels bear on whose it is.
    #[inline(always)]
    pub(crate) fn reads_tags(&self) -> bool {
        self.ties.is_some() || self.scope.is_some()
    }

    /// Whether the frame is in the VLANs and labels that carry subscribers.
    #[inline]
    pub(crate) fn covers(&self, frame: &[u8]) -> bool {
        self.scope.as_ref().is_none_or(|scope| scope.covers(frame))
    }

    /// A frame's tags, if any subscriber is tied.
    #[inline]
    pub(crate) fn tags_of(&self, frame: &[u8]) -> Tags {
        if self.ties.is_some() { Tags::of(frame) } else { Tags::NONE }
    }

    /// For a frame that [`Self::covers`].
    pub(crate) fn owner(
        &self,
        frame: &[u8],
        ip_offset: u16,
        headers: impl FnOnce() -> Headers,
    ) -> Owner {
        let (address, tags) = (ip::address(frame, ip_offset, self.end), self.tags_of(frame));
        let (slot, tags) = self.subscriber(tags, address).unwrap_or_else(|| {
            let slot = match address {
                Some(address) => built_in::slot_with_ip(frame, &headers(), self.end)
                    .unwrap_or_else(|| unknown(address, tags)),
                None => built_in::slot_without_ip(frame),
            };
            (slot, tags)
        });
        let dscp = ip::dscp(frame, ip_offset).unwrap_or(Dscp(0));
        let bits = address.map_or(0, |(_, bits)| bits);
        Owner { slot, tags, address, host: HostAndMark::new(bits ^ u128::from(tags.0) << 64, dscp) }
    }

    /// The slot of the subscriber who has this address under these tags, and the tags if they
    /// counted.
    pub(crate) fn subscriber(
        &self,
        tags: Tags,
        address: Option<(Family, u128)>,
    ) -> Option<(u32, Tags)> {
        match self.ties.as_ref().and_then(|ties| ties.get(tags, address)) {
            Some(slot) => Some((slot, tags)),
            None => Some((self.addresses.get(address?, Tags::NONE.0)?, Tags::NONE)),
        }
    }

    /// For a report that has an address but no tags: the untied subscriber who has it, or else the
    /// only tied one.
    pub(crate) fn likely_subscriber(&self, address: (Family, u128)) -> Option<u32> {
        let untied = self.addresses.get(address, Tags::NONE.0);
        untied.or_else(|| self.ties.as_ref()?.only_owner(address))
    }

    /// Everybody who has the address, under whatever tags. Some may come twice.
    pub(crate) fn all_subscribers(&self, address: (Family, u128)) -> impl Iterator<Item = u32> {
        let tied = self.ties.iter().flat_map(move |ties| ties.owners(address));
        self.addresses.get(address, Tags::NONE.0).into_iter().chain(tied)
    }

    /// Gives a packet that was queued before a reload the slot and the home key that an ingress
    /// would now. Its `flow` must be its five-tuple's, unless it `is_aggregate`.
    pub(crate) fn reassign(
        &self,
        packet: &mut Packet,
        frame: &[u8],
        is_aggregate: bool,
        headers: impl FnOnce() -> Headers,
    ) {
        if !self.covers(frame) {
            (packet.slot, packet.flow) = (PASSED, HostAndMark::default().with_flow(packet.flow));
            return;
        }
        let Owner { slot, tags, host, .. } = self.owner(frame, packet.ip_offset, headers);
        let flow = if is_aggregate { packet.flow } else { packet.flow.in_domain(tags.0) };
        (packet.slot, packet.flow) = (slot, host.with_flow(flow));
    }
}

fn unknown((family, address): (Family, u128), tags: Tags) -> u32 {
    // IPv6 goes by /64, the least that one household is given.
    let bits = if family == Family::Ipv4 { address as u64 } else { (address >> 64) as u64 };
    UNKNOWN_ADDRESS | fold(fold(bits, GOLDEN_RATIO) ^ u64::from(tags.0), GOLDEN_RATIO) as u32
}
