//! The slots for traffic that is no subscriber's and yet no stranger's: multicast, the network's
//! own protocols, and the VLANs and labels that carry no subscribers.
//!
//! Anyone can send to a protocol's port. So the network's own traffic is a site with a ceiling, and
//! each kind is a subscriber in it. A flood then gets no more than that allowance, and leaves every
//! other kind its share.
//!
//! Sources: RFC 5771 and RFC 4291, section 2.7, for the groups; RFC 6192 for the separate limits.

use super::{FIRST_SUBSCRIBER, FIRST_UNKNOWN, LINK, Plans, UNKNOWN_SITE, members::Plan};
use crate::{
    admission::Control,
    packet::{
        Family, Headers, bytes_at,
        ip::{self, End},
        protocol,
    },
    subscriber::model::Unknown,
    units::{MIN_RATE, Rate},
};

/// The site of the network's own traffic.
pub(crate) const INFRASTRUCTURE_SITE: u32 = 2;

/// Outside the VLANs and labels that carry subscribers.
pub(crate) const PASSED: u32 = 0;
pub(crate) const MULTICAST: u32 = 1;
pub(crate) const NOT_IP: u32 = 2;

/// From here on, the slots are in [`INFRASTRUCTURE_SITE`].
const FIRST_KIND: u32 = 3;

/// Each kind of [`Control`] has a slot for TCP, for UDP and for the rest, and all three again for
/// what a neighbour sent.
const SLOTS_PER_KIND: u32 = 6;
pub(super) const BUILT_IN_SLOTS: u32 = FIRST_KIND + SLOTS_PER_KIND * Control::KINDS as u32;

impl Plans {
    pub(super) fn set_built_in(&mut self, unknown: Unknown, link_rate: Option<Rate>) {
        let plan = |parent, guarantee, ceiling: Option<Rate>| Plan {
            guarantee,
            ceiling: ceiling.map_or(Rate(0), |rate| rate.max(MIN_RATE)),
            parent,
            managed: true,
            has_tins: true,
            identity: 0,
        };
        let part = |divisor| Rate(link_rate.map_or(0, |rate| rate.0 / divisor));
        let allowance = (unknown != Unknown::Forward).then(|| Control::allowance(link_rate));
        let sites = &mut self.sites.plans;
        let ceiling = link_rate.unwrap_or_default();
        sites.set(LINK as usize, Plan { ceiling, ..plan(LINK, Rate(0), None) });
        sites.set(UNKNOWN_SITE as usize, plan(LINK, Rate(0), None));
        // However busy the subscribers are, ARP and routing must get through.
        sites.set(INFRASTRUCTURE_SITE as usize, plan(LINK, part(100), allowance));
        let mut set = |slot: u32, plan| self.subscribers.plans.set(slot as usize, plan);
        set(NOT_IP, plan(LINK, part(100), None));
        for slot in FIRST_KIND..BUILT_IN_SLOTS {
            set(slot, plan(INFRASTRUCTURE_SITE, Rate(0), allowance));
        }

        set(PASSED, Plan { managed: false, has_tins: false, ..plan(LINK, part(2), None) });
        // A channel cannot slow down, so it needs a guarantee. But any subscriber can send to a
        // group from a forged address, so uploads get one only within a ceiling.
        let ceiling = self.rules.multicast_rate;
        let guarantee = match (ceiling, self.end) {
            (Some(ceiling), _) => ceiling.min(part(2)),
            (None, End::Destination) => part(2),
            (None, End::Source) => Rate(0),
        };
        set(MULTICAST, plan(LINK, guarantee, ceiling));

        let default_plan = if let Unknown::Plan(rate) = unknown { Some(rate) } else { None };
        for slot in FIRST_UNKNOWN..FIRST_SUBSCRIBER {
            set(slot, plan(UNKNOWN_SITE, Rate(0), default_plan));
        }
    }
}

pub(super) fn is_infrastructure(slot: u32) -> bool {
    (FIRST_KIND..BUILT_IN_SLOTS).contains(&slot)
}

/// The slot for a frame without IP.
pub(super) fn slot_without_ip(frame: &[u8]) -> u32 {
    match bytes_at(frame, 0) {
        // IEEE 802.1's groups, for LACP, spanning tree, LLDP, CFM and IS-IS; then ISO 9542's, for
        // IS-IS between two routers. A storm of ARP must not hold these up.
        Some([0x01, 0x80, 0xc2, 0, 0] | [0x09, 0x00, 0x2b, 0, 0]) => {
            slot_of_kind(Control::LinkLayer, 0, true)
        }
        _ => NOT_IP,
    }
}

/// The slot for an IP packet of no subscriber, unless it is a stranger's. `end` is the subscribers'
/// side.
pub(super) fn slot_with_ip(frame: &[u8], headers: &Headers, end: End) -> Option<u32> {
    let (at, protocol) = (headers.ip_offset, headers.key.protocol);
    let (family, destination) = ip::address(frame, at, End::Destination)?;
    let is_group = match family {
        Family::Ipv4 => destination >> 28 == 0xe,
        _ => destination >> 120 == 0xff,
    };
    // Every subscriber has a link-local address, and it is in none of their prefixes.
    let is_local = Control::is_link_local_group(family, destination)
        || is_group
            && end == End::Source
            && ip::address(frame, at, end).is_some_and(is_link_local_host);
    let kind = match Control::of(headers) {
        // A channel may use any port.
        _ if is_group && !is_local && protocol == protocol::UDP => return Some(MULTICAST),
        Some(kind) if kind.is_infrastructure() => kind,
        Some(Control::Icmp) if is_too_big(frame, headers) => Control::Icmp,
        _ if is_local => Control::LinkLocal,
        _ => return is_group.then_some(MULTICAST),
    };
    // No router forwards to a local group, or leaves the TTL at 255 (RFC 5082). So a flood from
    // afar cannot get into a neighbour's slot.
    Some(slot_of_kind(kind, protocol, is_local || ip::ttl(frame, at) == Some(255)))
}

fn slot_of_kind(kind: Control, protocol: u8, is_from_neighbour: bool) -> u32 {
    let transport = u32::from(protocol == protocol::TCP) + 2 * u32::from(protocol == protocol::UDP);
    FIRST_KIND + SLOTS_PER_KIND * kind as u32 + 2 * transport + u32::from(is_from_neighbour)
}

/// 169.254.0.0/16 and fe80::/10, or no address yet.
fn is_link_local_host((family, address): (Family, u128)) -> bool {
    address == 0
        || if family == Family::Ipv4 { address >> 16 == 0xa9fe } else { address >> 118 == 0x3fa }
}

/// Whether an ICMP message is "fragmentation needed" (RFC 1191) or "packet too big" (RFC 8201).
fn is_too_big(frame: &[u8], headers: &Headers) -> bool {
    if headers.key.protocol == protocol::ICMPV6 {
        return headers.first_byte == Some(2);
    }
    let at = usize::from(headers.ip_offset);
    let start = ip::ipv4_header(frame, at).and_then(|header| bytes_at(frame, at + header.len()));
    start == Some([3, 4]) && headers.fragment.is_none()
}
