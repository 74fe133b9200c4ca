//! The `aggregate` key, which makes the queues treat all packets with the same address, VLAN or
//! class as one flow.
//!
//! Andrikopoulos, Wood and Pavlou share a link among customers' networks in this way, and Pelsser
//! and De Cnodder among groups of connections.

use serde::Deserialize;

use crate::packet::{Family, FlowHasher, FlowId, FlowKey, Packet, ip, vlan::VlanId};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Aggregate {
    Src,
    Dst,
    SrcDst,
    Vlan,
    Class,
}

impl Aggregate {
    pub(crate) fn is_by_address(self) -> bool {
        matches!(self, Self::Src | Self::Dst | Self::SrcDst)
    }

    /// Frames that lack the field are one aggregate. A host picks many IPv6 addresses (RFC 8981),
    /// so only their first `ipv6_prefix` bits count, from 1 to 128.
    #[inline]
    pub(crate) fn of(
        self,
        packet: &Packet,
        frame: &[u8],
        ipv6_prefix: u8,
        hasher: &FlowHasher,
    ) -> FlowId {
        let address = |end| match ip::address(frame, packet.ip_offset, end) {
            Some((Family::Ipv6, bits)) => bits & u128::MAX << (128 - ipv6_prefix),
            other => other.map_or(0, |(_, bits)| bits),
        };
        let (source, destination) = match self {
            Self::Src => (address(ip::End::Source), 0),
            Self::Dst => (0, address(ip::End::Destination)),
            Self::SrcDst => (address(ip::End::Source), address(ip::End::Destination)),
            Self::Vlan => (VlanId::of(frame).map_or(0, |vlan| vlan.0.into()), 0),
            Self::Class => (packet.class.into(), 0),
        };
        hasher.hash(&FlowKey { source, destination, ..FlowKey::default() })
    }
}
