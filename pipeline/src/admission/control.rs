//! Recognises control traffic, such as ARP, routing and DNS, which admission does not refuse.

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
    /// A fragment whose flow is not known, and may be an admitted one.
    OrphanFragment,
}

impl Control {
    pub(super) const KINDS: usize = 10;

    /// The default rate at which each kind is exempt: a twentieth of the link.
    pub(crate) fn allowance(link: Option<Rate>) -> Rate {
        link.map_or(UNSHAPED_ALLOWANCE, |rate| Rate(rate.0 / 20).max(THIN_RATE))
    }

    pub(crate) fn of(headers: &Headers) -> Option<Self> {
        let key = &headers.key;
        Some(match key.protocol {
            _ if key.family == Family::NotIp => Self::LinkLayer,
            _ if headers.orphan => Self::OrphanFragment,
            protocol::ICMPV6 if matches!(headers.first_byte, Some(130..=137 | 143)) => {
                Self::Neighbours
            }
            protocol::ICMP | protocol::ICMPV6 => Self::Icmp,
            // IGMP, RSVP, EIGRP, OSPF, PIM and VRRP.
            2 | 46 | 88 | 89 | 103 | 112 => Self::Routing,
            _ => {
                let (from, to) = key.ports()?;
                return Self::of_port(to, headers).or_else(|| Self::of_port(from, headers));
            }
        })
    }

    #[inline]
    fn of_port(port: u16, headers: &Headers) -> Option<Self> {
        use protocol::{TCP, UDP};
        Some(match (port, headers.key.protocol) {
            // BGP, MSDP and LDP; then RIP, LDP, HSRP, BFD and Babel.
            (179 | 639 | 646, TCP) => Self::Routing,
            (520 | 521 | 646 | 1985 | 2029 | 3784 | 3785 | 4784 | 6784 | 6696, UDP) => {
                Self::Routing
            }
            (67 | 68 | 546 | 547, UDP) => Self::Neighbours,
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

    /// Traffic of the network itself rather than of a subscriber.
    pub(crate) fn is_infrastructure(self) -> bool {
        matches!(self, Self::LinkLayer | Self::Neighbours | Self::Routing)
    }
}
