//! The kinds of frame that are tried, and what a switch may rightly do to each.

use weir_pipeline::Encapsulation::{self, Mpls, Pppoe, ServiceVlan, Vlan};

/// The one VLAN that a switch must carry for the test, and another inside it.
pub(super) const VLAN: u16 = 100;
const INNER_VLAN: u16 = 200;
/// Priority 5, and drop eligible.
const PRIORITY_BITS: u16 = 0xb000;
/// For local experiments (IEEE 802), so that no neighbour takes a frame for a real message.
const EXPERIMENTAL: u16 = 0x88b5;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Destination {
    OtherPort,
    /// A switch has learnt that this is where the frame came from, and so does not pass it on.
    Sender,
    Group([u8; 6]),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Content {
    Ipv4(&'static [Encapsulation]),
    Ipv6,
    EtherType(u16),
    /// IEEE 802.3, with a length in place of a type, as IS-IS has.
    Llc,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum AtSwitch {
    Passes,
    /// Every bridge keeps these addresses to one link (IEEE 802.1Q, 8.6.3).
    AlwaysKept,
    /// For this reason.
    MayBeKept(&'static str),
    /// A switch may drop or rewrite the tag.
    MayBeRetagged,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Kind {
    pub(super) name: &'static str,
    pub(super) destination: Destination,
    pub(super) content: Content,
    pub(super) at_switch: AtSwitch,
}

const fn unicast(name: &'static str, content: Content, at_switch: AtSwitch) -> Kind {
    Kind { name, destination: Destination::OtherPort, content, at_switch }
}

const fn wrapped(name: &'static str, layers: &'static [Encapsulation]) -> Kind {
    unicast(name, Content::Ipv4(layers), AtSwitch::Passes)
}

const fn group(name: &'static str, address: u64, ether_type: u16, at_switch: AtSwitch) -> Kind {
    let [_, _, address @ ..] = address.to_be_bytes();
    let (destination, content) = (Destination::Group(address), Content::EtherType(ether_type));
    Kind { name, destination, content, at_switch }
}

pub(super) const PLAIN: Kind = wrapped("IPv4", &[]);
pub(super) const TO_SENDER: Kind = Kind { destination: Destination::Sender, ..PLAIN };

const LINK_LOCAL: AtSwitch = AtSwitch::MayBeKept("it is link-local");
const SNOOPED: AtSwitch = AtSwitch::MayBeKept("nobody has joined the group");

/// A NIC's firmware knows LLDP and its like by their own types, so those are used. Their payload
/// begins with zeros, which makes it void to a neighbour.
pub(super) const KINDS: &[Kind] = &[
    unicast("IPv6", Content::Ipv6, AtSwitch::Passes),
    unicast("other EtherType", Content::EtherType(EXPERIMENTAL), AtSwitch::Passes),
    unicast("802.3 LLC", Content::Llc, AtSwitch::Passes),
    wrapped("802.1Q", &[Vlan(VLAN)]),
    unicast(
        "802.1Q priority",
        Content::Ipv4(&[Vlan(PRIORITY_BITS | VLAN)]),
        AtSwitch::MayBeRetagged,
    ),
    unicast("802.1Q VLAN 0", Content::Ipv4(&[Vlan(PRIORITY_BITS)]), AtSwitch::MayBeRetagged),
    wrapped("QinQ", &[Vlan(VLAN), Vlan(INNER_VLAN)]),
    wrapped("802.1ad", &[ServiceVlan(VLAN), Vlan(INNER_VLAN)]),
    wrapped("MPLS", &[Mpls(1000), Mpls(2000)]),
    wrapped("PPPoE", &[Pppoe(1)]),
    group("broadcast", 0xffff_ffff_ffff, EXPERIMENTAL, AtSwitch::Passes),
    // A snooping switch must pass 224.0.0.0/24 and ff02::1 (RFC 4541, 2.1.2 and 3).
    group("OSPF multicast", 0x0100_5e00_0005, EXPERIMENTAL, AtSwitch::Passes),
    group("IPv6 all nodes", 0x3333_0000_0001, EXPERIMENTAL, AtSwitch::Passes),
    group("IS-IS multicast", 0x0180_c200_0015, EXPERIMENTAL, AtSwitch::Passes),
    // 233.252.0.1, which is for tests (RFC 5771).
    group("IPv4 group", 0x0100_5e7c_0001, EXPERIMENTAL, SNOOPED),
    group("IPv6 solicited node", 0x3333_ff00_0001, EXPERIMENTAL, SNOOPED),
    group("spanning tree", 0x0180_c200_0000, EXPERIMENTAL, LINK_LOCAL),
    group("CDP", 0x0100_0ccc_cccc, EXPERIMENTAL, LINK_LOCAL),
    group("LACP", 0x0180_c200_0002, 0x8809, AtSwitch::AlwaysKept),
    group("802.1X", 0x0180_c200_0003, 0x888e, AtSwitch::AlwaysKept),
    group("LLDP", 0x0180_c200_000e, 0x88cc, AtSwitch::AlwaysKept),
];

impl Kind {
    pub(super) fn layers(&self) -> &'static [Encapsulation] {
        if let Content::Ipv4(layers) = self.content { layers } else { &[] }
    }

    pub(super) fn is_tagged(&self) -> bool {
        matches!(self.layers(), [Vlan(_) | ServiceVlan(_), ..])
    }

    /// What its tags and labels add to a packet.
    pub(super) fn wrapping_bytes(&self) -> usize {
        self.layers().iter().map(|layer| if let Pppoe(_) = layer { 8 } else { 4 }).sum()
    }
}
