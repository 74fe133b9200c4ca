//! Reads a frame's first IP header, and its transport header. It never fails: what it cannot read
//! is a frame without IP.
//!
//! Sources: RFC 791; RFC 8200, section 4.

use std::num::NonZero;

use super::{
    Family, FlowHasher, FlowId, FlowKey, Path, Sequence, bytes_at,
    ether_type::{LEAST, MPLS},
    ip, plain, protocol, u16_at, u32_at, vlan,
    walk::{Found, Layer, Walk},
};
use crate::counters::Obstacle;

/// Bounds the work that one frame can ask for.
const MAX_EXTENSION_HEADERS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fragment {
    pub(crate) datagram: u32,
    pub(crate) first: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Headers {
    pub(crate) key: FlowKey,
    /// Zero if there is no IP header.
    pub(crate) ip_offset: u16,
    /// The IP packet's length; without IP, the Ethernet payload's.
    pub(crate) ip_length: u16,
    /// DSCP and ECN.
    pub(crate) traffic_class: u8,
    /// Of an ICMPv6 message, which is its type, or of a UDP payload.
    pub(crate) first_byte: Option<u8>,
    /// The outer tag's priority and id.
    pub(crate) vlan: Option<u16>,
    /// The top entry of the label stack.
    pub(crate) mpls: Option<u32>,
    pub(crate) fragment: Option<Fragment>,
    /// Part of a datagram whose first fragment did not come first, so its flow is not known.
    pub(crate) orphan: bool,
    /// Why the subscriber's IP header was not reached.
    pub(crate) obstacle: Option<Obstacle>,
    /// The sequenced wire that the frame is on. `key` is then only what this one frame shows.
    pub(crate) sequence: Option<Sequence>,
    /// `key` is that of a stranger's tunnel, which numbers its packets.
    pub(crate) is_sequenced_tunnel: bool,
    /// In the operator's tunnels: the outer datagram of which this is the first fragment, and that
    /// of which it is a later one.
    pub(crate) begins: Option<Path>,
    pub(crate) continues: Option<Path>,
    /// Where the IP payload starts, unless it is missing from this fragment or is authenticated.
    pub(super) payload_offset: Option<NonZero<u16>>,
    /// A wire or a tunnel has cut the IP packet short.
    pub(super) is_partial: bool,
}

impl Headers {
    /// `length` is the whole frame's; `frame` may be only its start. It opens no tunnel.
    #[inline(always)]
    pub(crate) fn parse(frame: &[u8], length: u32) -> Self {
        let mut headers = Self { vlan: outer_tag(frame), ..Self::default() };
        let (at, is_ipv6) = plain::locate_ip(frame);
        let found = Ok((if is_ipv6 { Family::Ipv6 } else { Family::Ipv4 }, at.into()));
        if at > 0 && headers.take_ip(found, frame, length).is_ok() {
            return headers;
        }
        Self::walk(frame, length, false)
    }

    #[inline(never)]
    pub(super) fn walk(frame: &[u8], length: u32, is_partial: bool) -> Self {
        let mut walk = Walk::new(frame, length as usize, Path::default(), is_partial);
        let (found, trail) = (walk.descend(Layer::Ethernet, 0), walk.trail);
        let mut headers = Self {
            vlan: outer_tag(frame),
            mpls: trail.mpls,
            sequence: trail.sequence,
            is_partial: trail.is_partial,
            ..Self::default()
        };
        if let Err(obstacle) = headers.take_ip(found, frame, length) {
            let mac = |at| bytes_at::<6>(frame, at).unwrap_or_default();
            let widen = |mac: [u8; 6]| mac.iter().fold(0, |bits, &b| bits << 8 | u128::from(b));
            // What was read below a label may have been anybody's payload.
            let (label, ether_type) =
                trail.mpls.map_or((0, trail.ether_type), |entry| (entry >> 12, MPLS));
            headers.key = FlowKey {
                source: widen(mac(6)),
                destination: widen(mac(0)) | u128::from(label) << 64,
                // 802.3's length differs from frame to frame.
                ports: if ether_type >= LEAST { ether_type.into() } else { 0 },
                ..FlowKey::default()
            };
            (headers.ip_length, headers.obstacle) = (remaining(length, 14), Some(obstacle));
        }
        headers
    }

    /// Reads the IP header that was found, in place of any before it. Its packet ends by `end`.
    #[inline(always)]
    pub(super) fn take_ip(&mut self, found: Found, frame: &[u8], end: u32) -> Result<(), Obstacle> {
        let (family, at) = found?;
        self.fragment = None;
        let read = match family {
            Family::Ipv4 => self.ipv4(frame, end, at),
            _ => self.ipv6(frame, end, at),
        };
        read.ok_or(Obstacle::Malformed)
    }

    /// All that is on a sequenced wire is one flow.
    #[inline]
    pub(crate) fn flow(&self, hasher: &FlowHasher) -> FlowId {
        match self.sequence {
            Some(sequence) => hasher.hash_path(sequence.bundle),
            None => hasher.hash(&self.key),
        }
    }

    /// The two addresses, and the VLAN, since addresses repeat from one to the next.
    pub(super) fn ends(&self) -> Path {
        let vlan = self.vlan.map_or(0, |tag| tag & vlan::ID_BITS);
        Path::default().and_key(FlowKey { ports: 0, protocol: 0, ..self.key }).and(vlan)
    }

    #[inline]
    pub(crate) fn is_sequenced(&self) -> bool {
        self.sequence.is_some() || self.is_sequenced_tunnel
    }

    #[inline(always)]
    fn ipv4(&mut self, frame: &[u8], length: u32, at: usize) -> Option<()> {
        let header = ip::ipv4_header(frame, at)?;
        let (flags_and_offset, protocol) = (u16_at(header, 6)?, *header.get(9)?);
        if flags_and_offset & 0x3fff != 0 {
            let datagram = u32::from(protocol) << 16 | u32::from(u16_at(header, 4)?);
            self.fragment = Some(Fragment { datagram, first: flags_and_offset & 0x1fff == 0 });
        }
        self.key = FlowKey {
            source: u32_at(header, 12)?.into(),
            destination: u32_at(header, 16)?.into(),
            ports: self.ports(frame, protocol, at + header.len()).unwrap_or(0),
            protocol,
            family: Family::Ipv4,
        };
        self.start_payload(frame, protocol, at + header.len());
        self.traffic_class = *header.get(1)?;
        self.set_ip_extent(at, u16_at(header, 2).filter(|&claimed| claimed >= 20), length);
        Some(())
    }

    #[inline(always)]
    fn ipv6(&mut self, frame: &[u8], length: u32, at: usize) -> Option<()> {
        let header = frame.get(at..)?.first_chunk::<40>().filter(|header| header[0] >> 4 == 6)?;
        let first_word = u32_at(header, 0)?;
        let (mut protocol, mut next) = (header[6], at + 40);
        let mut is_authenticated = false;
        for _ in 0..MAX_EXTENSION_HEADERS {
            let Some([following, size, offset @ ..]) = bytes_at::<4>(frame, next) else { break };
            next += match protocol {
                // Hop-by-hop, routing, destination options; then authentication and fragment.
                0 | 43 | 60 => (usize::from(size) + 1) * 8,
                51 => (usize::from(size) + 2) * 4,
                44 => {
                    let offset = u16::from_be_bytes(offset);
                    let datagram = u32_at(frame, next + 4).unwrap_or(0);
                    self.fragment = (offset & 0xfff9 != 0)
                        .then_some(Fragment { datagram, first: offset & 0xfff8 == 0 });
                    8
                }
                _ => break,
            };
            is_authenticated |= protocol == 51;
            protocol = following;
            if self.is_later_fragment() {
                break;
            }
        }
        self.start_payload(frame, protocol, next);
        // A mark on a packet inside would break the signature.
        self.payload_offset = self.payload_offset.filter(|_| !is_authenticated);
        let label = if protocol::has_ports(protocol) { 0 } else { first_word & 0xf_ffff };
        self.key = FlowKey {
            source: u128::from_be_bytes(bytes_at(header, 8)?),
            destination: u128::from_be_bytes(bytes_at(header, 24)?),
            ports: self.ports(frame, protocol, next).unwrap_or(label),
            protocol,
            family: Family::Ipv6,
        };
        self.traffic_class = (first_word >> 20) as u8;
        let payload = u16_at(header, 4).filter(|&payload| payload > 0 || protocol == 59);
        self.set_ip_extent(at, payload.map(|payload| payload.saturating_add(40)), length);
        Some(())
    }

    /// Segmentation offload leaves the length field zero, and a forger may overstate it.
    #[inline]
    fn set_ip_extent(&mut self, at: usize, claimed: Option<u16>, length: u32) {
        self.ip_offset = at as u16;
        self.ip_length = claimed.unwrap_or(u16::MAX).min(remaining(length, at));
    }

    /// The transport header starts at the offset `at`.
    #[inline(always)]
    fn start_payload(&mut self, frame: &[u8], protocol: u8, at: usize) {
        self.payload_offset = NonZero::new(at as u16).filter(|_| !self.is_later_fragment());
        self.first_byte = match protocol {
            _ if self.is_later_fragment() => None,
            protocol::ICMPV6 => frame.get(at).copied(),
            protocol::UDP => frame.get(at + 8).copied(),
            _ => None,
        };
    }

    #[inline]
    pub(super) fn is_later_fragment(&self) -> bool {
        self.fragment.is_some_and(|fragment| !fragment.first)
    }

    #[inline]
    fn ports(&self, frame: &[u8], protocol: u8, at: usize) -> Option<u32> {
        u32_at(frame, at).filter(|_| protocol::has_ports(protocol) && !self.is_later_fragment())
    }
}

#[inline]
fn remaining(length: u32, at: usize) -> u16 {
    u16::try_from(length.saturating_sub(at as u32)).unwrap_or(u16::MAX)
}

#[inline]
fn outer_tag(frame: &[u8]) -> Option<u16> {
    u16_at(frame, 14).filter(|_| u16_at(frame, 12).is_some_and(vlan::is_tag))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        base::random::Random,
        packet::{Datagram, Encapsulation::*, plain::*},
    };

    fn parse(frame: &[u8]) -> Headers {
        Headers::parse(frame, frame.len() as u32)
    }

    fn datagrams() -> [Datagram; 2] {
        [("192.0.2.1:1000", "198.51.100.2:2000"), ("[2001:db8::1]:1000", "[2001:db8:1::2]:2000")]
            .map(|(from, to)| Datagram::udp(from.parse().unwrap(), to.parse().unwrap()))
    }

    #[test]
    fn a_flow_is_the_same_under_every_encapsulation() {
        for plain in datagrams() {
            for (layers, offset) in [
                (vec![], 14),
                (vec![Vlan(5)], 18),
                (vec![ServiceVlan(5), Vlan(6), Pppoe(1)], 30),
                (vec![Vlan(5), Mpls(100), Mpls(200)], 26),
                (vec![Pppoe(1), Mpls(100)], 26),
                (vec![Mpls(100), Pseudowire, Vlan(7), Pppoe(9)], 48),
            ] {
                let headers = parse(&plain.clone().under(&layers).frame(200));
                let addresses = (plain.source.ip(), plain.destination.ip());
                assert_eq!(headers.key.addresses(), Some(addresses), "{layers:?}");
                assert_eq!((headers.key.protocol, headers.key.ports()), (17, Some((1000, 2000))));
                assert_eq!((headers.ip_offset, headers.ip_length), (offset, 200 - offset));
            }
        }
    }

    #[test]
    fn ipv6_ports_lie_behind_the_extension_headers() {
        let mut frame = datagrams()[1].frame(100);
        frame[20] = 0;
        let hop_by_hop = [43, 0, 1, 4, 0, 0, 0, 0];
        let routing = [51, 1, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let authentication = [17, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        frame.splice(54..54, [&hop_by_hop[..], &routing, &authentication].concat());
        assert_eq!(parse(&frame).key, parse(&datagrams()[1].frame(100)).key);
    }

    #[test]
    fn the_flow_label_counts_only_without_ports() {
        let labelled = |protocol, label| {
            let mut frame = datagrams()[1].frame(100);
            (frame[17], frame[20]) = (label, protocol);
            parse(&frame).key
        };
        assert_ne!(labelled(50, 1), labelled(50, 2));
        assert_eq!(labelled(17, 1), labelled(17, 2));
    }

    #[test]
    fn a_pseudowire_without_a_control_word_is_read_whatever_its_mac_starts_like() {
        for (datagram, first) in datagrams().iter().flat_map(|it| (0..=255).map(move |b| (it, b))) {
            for (inner, offset) in [(&[][..], 32), (&[Vlan(7)], 36), (&[Vlan(7), Pppoe(1)], 44)] {
                let layers = [&[Mpls(100), Pseudowire], inner].concat();
                let mut frame = datagram.clone().under(&layers).frame(200);
                frame.drain(18..22);
                // The last two bytes are what IPv6's payload length would be.
                frame[18..24].copy_from_slice(&[first, 0x1b, 0x21, 0x3c, 0, 196 - 18 - 40]);
                let headers = parse(&frame);
                assert_eq!((headers.ip_offset, headers.sequence), (offset, None), "{first:#x}");
            }
        }
    }

    #[test]
    fn ipv6_under_labels_cannot_pass_for_a_pseudowire() {
        let mut frame = datagrams()[1].clone().under(&[Mpls(100)]).frame(200);
        // From its source address on, it reads as an EtherType and a sound IPv4 header.
        let mut forged = [0x45, 0, 0, 168, 0, 0, 0, 0, 64, 17, 0x20, 1, 0, 0, 0, 0, 10, 0, 0, 1];
        let checksum = ip::checksum(&forged);
        forged[4..6].copy_from_slice(&checksum.to_be_bytes());
        frame[30..52].copy_from_slice(&[&[8, 0], &forged[..]].concat());
        assert_eq!((parse(&frame).ip_offset, parse(&frame).key.family), (18, Family::Ipv6));
    }

    #[test]
    fn a_pseudowire_that_is_not_ethernet_is_one_flow_without_ip() {
        let (mut random, wire) =
            (Random::new(1), datagrams()[0].clone().under(&[Mpls(100), Pseudowire]));
        let mut keys = Vec::new();
        for start in [&[][..], &[0x08, 0x00, 0x45], &[0x86, 0xdd, 0x60], &[0x81, 0x00]].repeat(20) {
            let mut frame = wire.frame(200);
            frame[22..].fill_with(|| random.next() as u8);
            frame[34..][..start.len()].copy_from_slice(start);
            assert_eq!(parse(&frame).ip_offset, 0);
            keys.push(parse(&frame).key);
        }
        keys.dedup();
        assert_eq!(keys.len(), 1);
    }

    #[test]
    fn damaged_frames_never_panic_and_both_parsers_agree() {
        let mut random = Random::new(1);
        let stacks = [
            &[][..],
            &[Vlan(1), Pppoe(1)],
            &[Mpls(16), Pseudowire],
            &[Mpls(16)],
            &[ServiceVlan(1), Vlan(2)],
        ];
        for round in 0..200_000 {
            let mut frame = datagrams()[round % 2].clone().under(stacks[round / 2 % 5]).frame(120);
            for _ in 0..random.below(4) {
                frame[12 + random.below(70) as usize] = random.next() as u8 >> random.below(8);
            }
            let length = frame.len() as u32;
            frame.truncate(random.below(240) as usize);
            let headers = Headers::walk(&frame, length, false);
            assert_eq!(headers, Headers::parse(&frame, length));
            assert!(headers.ip_offset == 0 || usize::from(headers.ip_offset) + 20 <= frame.len());
            let (at, is_ipv6) = locate_ip(&frame);
            if let (true, Some(plain)) = (is_ipv6, PlainIpv6::at(&frame, at, length)) {
                assert_eq!((plain.key, plain.ip_length), (headers.key, headers.ip_length));
                assert_eq!((at, None), (headers.ip_offset, headers.fragment));
            }
            let located =
                PlainIpv4::at(&frame, at, length).filter(|_| !is_ipv6).map(|plain| (plain, at));
            for (plain, at) in
                located.into_iter().chain(PlainIpv4::untagged(&frame, length).zip(Some(14)))
            {
                let key = headers.key;
                assert_eq!(at, headers.ip_offset);
                assert_eq!(u128::from(plain.addresses), key.source << 32 | key.destination);
                assert_eq!((plain.ports, plain.protocol), (key.ports, key.protocol));
                assert_eq!((plain.ip_length, None), (headers.ip_length, headers.fragment));
            }
        }
    }
}
