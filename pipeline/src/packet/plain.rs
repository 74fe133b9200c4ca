//! The fast path of parsing: unfragmented TCP or UDP, without IP options or extension headers,
//! under at most two VLAN tags and PPPoE. That is most traffic. For these frames it agrees with
//! [`super::Headers`], and it leaves all others to that.

use std::hint::select_unpredictable;

use super::{
    Dscp, Family, FlowKey, bytes_at,
    ether_type::{IPV4, IPV6, PPPOE_SESSION},
    protocol, u16_at, u32_at, vlan,
};

/// Where the IP header is in a frame without tags.
pub(crate) const UNTAGGED: u16 = 14;

const CUSTOMER_TAG: u16 = 0x8100;

/// PPP's numbers for IPv4 and IPv6.
const PPP: (u16, u16) = (0x0021, 0x0057);

/// Where the IP header is, or zero if that takes the whole parser; and whether it is IPv6's.
#[inline(always)]
pub(crate) fn locate_ip(frame: &[u8]) -> (u16, bool) {
    if let Some(frame) = frame.first_chunk::<38>() {
        let kind = |at| u16::from_ne_bytes(bytes_at(frame, at).unwrap_or_default());
        let is_ipv6 = kind(16) == IPV6.to_be();
        // The two families are told apart without a branch, since they come mixed.
        if (kind(12) == CUSTOMER_TAG.to_be())
            & (kind(16) == select_unpredictable(is_ipv6, IPV6, IPV4).to_be())
        {
            return (UNTAGGED + 4, is_ipv6);
        }
    }
    locate_ip_elsewhere(frame)
}

#[inline(never)]
fn locate_ip_elsewhere(frame: &[u8]) -> (u16, bool) {
    let Some(frame) = frame.first_chunk::<30>() else { return (0, false) };
    let kind_before = |at: u16| u16_at(frame, usize::from(at) - 2).unwrap_or(0);
    let (mut at, mut families) = (UNTAGGED, (IPV4, IPV6));
    if vlan::is_tag(kind_before(at)) {
        at += 4;
        at += if vlan::is_tag(kind_before(at)) { 4 } else { 0 };
    }
    if kind_before(at) == PPPOE_SESSION {
        (at, families) = (at + 8, PPP);
    }
    let (is_ipv4, is_ipv6) = (kind_before(at) == families.0, kind_before(at) == families.1);
    (at * u16::from(is_ipv4 | is_ipv6), is_ipv6)
}

#[inline(always)]
fn is_tcp_or_udp(number: u8) -> bool {
    (number == protocol::TCP) | (number == protocol::UDP)
}

pub(crate) struct PlainIpv4 {
    /// The source above the destination.
    pub(crate) addresses: u64,
    pub(crate) ports: u32,
    pub(crate) protocol: u8,
    pub(crate) dscp: Dscp,
    pub(crate) ip_length: u16,
}

impl PlainIpv4 {
    #[inline(always)]
    pub(crate) fn untagged(frame: &[u8], length: u32) -> Option<Self> {
        let frame: &[u8; 38] = frame.first_chunk()?;
        (u16_at(frame, 12)? == IPV4).then(|| Self::at(frame, UNTAGGED, length))?
    }

    /// `at` is from [`locate_ip`], and `length` is the whole frame's.
    #[inline(always)]
    pub(crate) fn at(frame: &[u8], at: u16, length: u32) -> Option<Self> {
        let header: &[u8; 24] = frame.get(at.into()..).filter(|_| at > 0)?.first_chunk()?;
        let (protocol, ip_length) = (header[9], u16_at(header, 2)?);
        let is_plain = header[0] == 0x45
            && u16::from_le_bytes(bytes_at(header, 6)?) & 0xff3f == 0
            && is_tcp_or_udp(protocol)
            && ip_length >= 20
            && u32::from(ip_length) + u32::from(at) <= length;
        let (addresses, ports) = (u64::from_be_bytes(bytes_at(header, 12)?), u32_at(header, 20)?);
        is_plain.then_some(Self {
            addresses,
            ports,
            protocol,
            dscp: Dscp(header[1] >> 2),
            ip_length,
        })
    }
}

pub(crate) struct PlainIpv6 {
    pub(crate) key: FlowKey,
    pub(crate) dscp: Dscp,
    pub(crate) ip_length: u16,
}

impl PlainIpv6 {
    /// As [`PlainIpv4::at`].
    #[inline(always)]
    pub(crate) fn at(frame: &[u8], at: u16, length: u32) -> Option<Self> {
        let header: &[u8; 44] = frame.get(at.into()..)?.first_chunk()?;
        let (protocol, ip_length) = (header[6], u16_at(header, 4)?.wrapping_add(40));
        let is_plain = header[0] >> 4 == 6
            && is_tcp_or_udp(protocol)
            && ip_length > 40
            && u32::from(ip_length) + u32::from(at) <= length;
        let key = FlowKey {
            source: u128::from_be_bytes(bytes_at(header, 8)?),
            destination: u128::from_be_bytes(bytes_at(header, 24)?),
            ports: u32_at(header, 40)?,
            protocol,
            family: Family::Ipv6,
        };
        let dscp = Dscp((u16_at(header, 0)? >> 6) as u8 % 64);
        is_plain.then_some(Self { key, dscp, ip_length })
    }
}
