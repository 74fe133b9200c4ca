//! Recognises control traffic, such as ARP, routing and DNS, which admission does not refuse. The
//! `unknown` policy of subscribers goes by the same list.
//!
//! Source: IANA's registries of protocol numbers, ports and ICMPv6 types.

use crate::{
    packet::{Family, Headers, protocol},
    units::Rate,
};

/// A control flow below this rate is *thin*. BFD at its fastest, every 3.3 ms, still is.
pub(super) const THIN_RATE: Rate = Rate(256_000);

const UNSHAPED_ALLOWANCE: Rate = Rate(50_000_000);

/// Each kind has its own allowance, so that a flood of DNS does not cost BGP its exemption.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Control {
    /// ARP, PPPoE discovery, LCP, and whatever else is not IP.
    LinkLayer,
    /// Neighbour discovery, MLD and DHCP.
    Neighbours,
    Routing,
    Icmp,
    Dns,
    /// RADIUS, Diameter and TACACS+.
    Aaa,
    /// NTP and PTP.
    Time,
    /// L2TP's control messages, GTP-C and IKE.
    Tunnels,
    /// SNMP and syslog.
    Monitoring,
    /// Whatever else is sent to a link-local group, such as mDNS.
    LinkLocal,
    /// A fragment whose flow is not known, and may be an admitted one.
    OrphanFragment,
}

impl Control {
    pub(crate) const KINDS: usize = Self::OrphanFragment as usize + 1;

    /// The default rate at which each kind is exempt: a twentieth of the link.
    pub(crate) fn allowance(link: Option<Rate>) -> Rate {
        link.map_or(UNSHAPED_ALLOWANCE, |rate| Rate(rate.0 / 20).max(THIN_RATE))
    }

    pub(crate) fn of(headers: &Headers) -> Option<Self> {
        let key = &headers.key;
        Some(match key.protocol {
            _ if key.family == Family::NotIp => Self::LinkLayer,
            // IGMP, IGRP, RSVP, NHRP, EIGRP, OSPF, PIM, VRRP or CARP, IS-IS and MANET.
            2 | 9 | 46 | 54 | 88 | 89 | 103 | 112 | 124 | 138 => Self::Routing,
            // OSPFv3 under ESP, to a neighbour in fe80::/10 (RFC 4552).
            50 if key.destination >> 118 == 0x3fa => Self::Routing,
            _ if headers.orphan => Self::OrphanFragment,
            protocol::ICMPV6 => match headers.first_byte {
                // MLD and neighbour discovery, with its inverse, secure and multicast router forms.
                Some(130..=137 | 141..=143 | 148 | 149 | 151..=153) => Self::Neighbours,
                _ => Self::Icmp,
            },
            protocol::ICMP => Self::Icmp,
            _ => {
                let by_port = key.ports().and_then(|(from, to)| {
                    Self::of_port(to, headers).or_else(|| Self::of_port(from, headers))
                });
                let is_local = || Self::is_link_local_group(key.family, key.destination);
                return by_port.or_else(|| is_local().then_some(Self::LinkLocal));
            }
        })
    }

    /// 224.0.0.0/24, the limited broadcast, and IPv6's groups up to the link's scope. No router
    /// forwards to them.
    #[inline]
    pub(crate) fn is_link_local_group(family: Family, address: u128) -> bool {
        match family {
            Family::Ipv4 => address >> 8 == 0xe0_0000 || address == 0xffff_ffff,
            _ => address >> 120 == 0xff && address >> 112 & 0xf <= 2,
        }
    }

    #[inline]
    fn of_port(port: u16, headers: &Headers) -> Option<Self> {
        use protocol::{TCP, UDP};
        Some(match (port, headers.key.protocol) {
            // BGP, RPKI to routers, MSDP, LDP, PCEP and PIM.
            (179 | 323 | 639 | 646 | 4189 | 8471, TCP) => Self::Routing,
            // MANET, Auto-RP, RIP, LDP, OLSR, RSVP, LSP ping and Babel.
            (269 | 496 | 520 | 521 | 646 | 698 | 1698 | 1699 | 3503 | 6696, UDP) => Self::Routing,
            // HSRP and GLBP, then the forms of BFD.
            (1985 | 2029 | 3222 | 3784 | 3785 | 4784 | 6784 | 7784, UDP) => Self::Routing,
            // DHCP, and its servers' failover.
            (67 | 68 | 546 | 547, UDP) | (647, TCP) => Self::Neighbours,
            (53, TCP | UDP) => Self::Dns,
            (1645 | 1646 | 1812 | 1813 | 3799, UDP) | (49 | 2083, TCP) | (3868, _) => Self::Aaa,
            (123 | 319 | 320, UDP) => Self::Time,
            (500 | 2123, UDP) => Self::Tunnels,
            // Subscribers' data shares L2TP's port, without this bit (RFC 2661, section 3.1).
            (1701, UDP) if headers.first_byte >= Some(0x80) => Self::Tunnels,
            (161 | 162 | 514, UDP) => Self::Monitoring,
            _ => return None,
        })
    }

    /// What the network cannot do without, even from an address that is no subscriber's.
    pub(crate) fn is_infrastructure(self) -> bool {
        matches!(self, Self::Neighbours | Self::Routing | Self::Aaa | Self::Time)
    }
}
