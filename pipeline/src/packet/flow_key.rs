//! What makes packets one flow, and the keyed hash that stands for it in every table.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{Headers, Path};
use crate::base::random::{GOLDEN_RATIO, Random, fold};

pub(crate) mod protocol {
    pub(crate) const ICMP: u8 = 1;
    pub(crate) const IPV4: u8 = 4;
    pub(crate) const TCP: u8 = 6;
    pub(crate) const UDP: u8 = 17;
    pub(crate) const IPV6: u8 = 41;
    pub(crate) const RSVP: u8 = 46;
    pub(crate) const GRE: u8 = 47;
    pub(crate) const ICMPV6: u8 = 58;
    pub(crate) const L2TP: u8 = 115;

    /// TCP, UDP, DCCP, SCTP and UDP-Lite all open with two ports.
    pub(crate) fn has_ports(protocol: u8) -> bool {
        matches!(protocol, TCP | UDP | 33 | 132 | 136)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Family {
    #[default]
    NotIp,
    Ipv4,
    Ipv6,
}

/// A five-tuple. Frames without IP are one flow for each pair of MAC addresses, EtherType and
/// top label.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowKey {
    pub(crate) source: u128,
    pub(crate) destination: u128,
    /// The source port above the destination port. Without ports, a hash of the flow inside a
    /// tunnel, or else IPv6's flow label.
    pub(crate) ports: u32,
    pub(crate) protocol: u8,
    pub(crate) family: Family,
}

impl FlowKey {
    /// The flow of a frame. A later fragment shows no ports.
    pub fn of(frame: &[u8]) -> Self {
        Headers::read(frame, frame.len() as u32, &()).key
    }

    /// Source and destination.
    pub fn addresses(&self) -> Option<(IpAddr, IpAddr)> {
        Some((self.family.address(self.source)?, self.family.address(self.destination)?))
    }

    pub fn protocol(&self) -> u8 {
        self.protocol
    }

    /// Source and destination.
    pub fn ports(&self) -> Option<(u16, u16)> {
        protocol::has_ports(self.protocol).then_some(((self.ports >> 16) as u16, self.ports as u16))
    }

    pub(crate) fn to_words(self) -> [u64; 5] {
        let rest = rest(self.ports, self.protocol) | (self.family as u64) << 40;
        let (source, destination) = (halves(self.source), halves(self.destination));
        [source.0, source.1, destination.0, destination.1, rest]
    }

    pub(crate) fn from_words(words: [u64; 5]) -> Self {
        let join = |high: u64, low: u64| u128::from(high) << 64 | u128::from(low);
        Self {
            source: join(words[0], words[1]),
            destination: join(words[2], words[3]),
            ports: (words[4] as u32).swap_bytes(),
            protocol: (words[4] >> 32) as u8,
            family: match words[4] >> 40 {
                1 => Family::Ipv4,
                2 => Family::Ipv6,
                _ => Family::NotIp,
            },
        }
    }
}

impl Family {
    pub(crate) fn address(self, bits: u128) -> Option<IpAddr> {
        match self {
            Self::NotIp => None,
            Self::Ipv4 => Some(Ipv4Addr::from_bits(bits as u32).into()),
            Self::Ipv6 => Some(Ipv6Addr::from_bits(bits).into()),
        }
    }

    pub(crate) fn of(address: IpAddr) -> (Self, u128) {
        match address {
            IpAddr::V4(address) => (Self::Ipv4, address.to_bits().into()),
            IpAddr::V6(address) => (Self::Ipv6, address.to_bits()),
        }
    }
}

#[inline]
fn halves(address: u128) -> (u64, u64) {
    ((address >> 64) as u64, address as u64)
}

/// Ports go back to wire order, which cancels the parser's swap on a little-endian machine.
#[inline]
fn rest(ports: u32, protocol: u8) -> u64 {
    u64::from(protocol) << 32 | u64::from(ports.swap_bytes())
}

/// A flow's hash. At 64 bits, tables take it for the flow itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FlowId(pub(crate) u64);

/// Folded multiplication under a secret, so that nobody outside can aim flows at one bucket.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowHasher([u64; 6]);

impl FlowHasher {
    pub(crate) fn new(random: &mut Random) -> Self {
        Self([(); 6].map(|()| random.next()))
    }

    #[inline]
    pub(crate) fn hash(&self, key: &FlowKey) -> FlowId {
        let addresses = if key.family == Family::Ipv4 {
            (key.source as u64) << 32 | key.destination as u64
        } else {
            let (source, destination) = (halves(key.source), halves(key.destination));
            fold(source.0 ^ self.0[2], source.1 ^ self.0[3])
                ^ fold(destination.0 ^ self.0[4], destination.1 ^ self.0[5])
        };
        self.finish(addresses, key.ports, key.protocol)
    }

    pub(crate) fn hash_path(&self, path: Path) -> FlowId {
        self.hash(&FlowKey { source: path.0.into(), ..FlowKey::default() })
    }

    /// `addresses` is, for IPv4, the source above the destination.
    #[inline]
    pub(crate) fn finish(&self, addresses: u64, ports: u32, protocol: u8) -> FlowId {
        let mixed = fold(addresses.swap_bytes() ^ self.0[0], rest(ports, protocol) ^ self.0[1]);
        FlowId(fold(mixed, GOLDEN_RATIO))
    }
}
