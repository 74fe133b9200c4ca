//! Headers as the RFCs lay them out, with their checksums, built without any of weir's code.

use std::net::IpAddr;

pub(super) type Bytes = Vec<u8>;

pub(super) const MACS: [u8; 12] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];

pub(super) fn be16(number: usize) -> [u8; 2] {
    (number as u16).to_be_bytes()
}

/// RFC 1071, with all ones for zero as UDP has it.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| usize::from(pair[0]) << 8 | usize::from(*pair.get(1).unwrap_or(&0));
    be16(0xffff - bytes.chunks(2).map(word).sum::<usize>() % 0xffff)
}

/// The source and destination of an IP packet, and its traffic class.
#[derive(Clone, Copy)]
pub(super) struct Ip(pub(super) &'static str, pub(super) &'static str, pub(super) u8);

impl Ip {
    pub(super) fn marked(self, traffic_class: u8) -> Self {
        Self(self.0, self.1, traffic_class)
    }

    fn addresses(self) -> Bytes {
        let octets = |text: &str| match text.parse().unwrap() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        [octets(self.0), octets(self.1)].concat()
    }

    pub(super) fn packet(self, protocol: u8, payload: &[u8]) -> Bytes {
        self.with_fragment_field(protocol, [0; 4], payload)
    }

    fn with_fragment_field(self, protocol: u8, field: [u8; 4], payload: &[u8]) -> Bytes {
        let addresses = self.addresses();
        if addresses.len() == 32 {
            let first = [0x60 | self.2 >> 4, self.2 << 4, 0, 0];
            return [&first[..], &be16(payload.len()), &[protocol, 64], &addresses, payload]
                .concat();
        }
        let length = be16(20 + payload.len());
        let mut header =
            [&[0x45, self.2][..], &length, &field, &[64, protocol, 0, 0], &addresses].concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(if sum == [0xff; 2] { &[0; 2] } else { &sum });
        [&header, payload].concat()
    }

    /// The same packet in two fragments, cut after `at` bytes of its payload.
    pub(super) fn fragments(self, packet: &[u8], id: usize, at: usize) -> Vec<Bytes> {
        let is_ipv6 = packet[0] >> 4 == 6;
        let (protocol, payload) =
            if is_ipv6 { (packet[6], &packet[40..]) } else { (packet[9], &packet[20..]) };
        if payload.len() <= at {
            return vec![packet.to_vec()];
        }
        let fragment = |(offset, more, part): (usize, usize, &[u8])| {
            if is_ipv6 {
                let header = [[protocol, 0], be16(offset | more), [0, 0], be16(id)].concat();
                return self.packet(44, &[&header, part].concat());
            }
            let field = [be16(id), be16((more << 13) | (offset / 8))].concat();
            self.with_fragment_field(protocol, field.try_into().unwrap(), part)
        };
        [(0, 1, &payload[..at]), (at, 0, &payload[at..])].map(fragment).into()
    }

    pub(super) fn udp(self, from: usize, to: usize, payload: &[u8]) -> Bytes {
        let length = be16(8 + payload.len());
        let mut datagram = [&be16(from)[..], &be16(to), &length, &[0, 0], payload].concat();
        let sum = checksum(&[&self.addresses()[..], &[0, 17], &length, &datagram].concat());
        datagram[6..8].copy_from_slice(&sum);
        self.packet(17, &datagram)
    }

    /// A packet of the nth flow, with this much UDP payload.
    pub(super) fn flow(self, nth: usize, bytes: usize) -> Bytes {
        self.udp(20_000 + nth, 40_000, &vec![0x5a; bytes])
    }
}

/// An IP packet behind its EtherType.
pub(super) fn typed(packet: &[u8]) -> Bytes {
    [&be16(if packet[0] >> 4 == 4 { 0x0800 } else { 0x86dd }), packet].concat()
}

pub(super) fn ethernet(packet: &[u8]) -> Bytes {
    [&MACS[..], &typed(packet)].concat()
}

pub(super) fn arp() -> Bytes {
    [&MACS[..], &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &[0; 38]].concat()
}

pub(super) fn tagged(ether_type: usize, frame: &[u8]) -> Bytes {
    [&frame[..12], &be16(ether_type), &be16(100), &frame[12..]].concat()
}

/// A B-TAG and an I-TAG (IEEE 802.1ah).
pub(super) fn pbb(frame: &[u8]) -> Bytes {
    tagged(0x88a8, &[&MACS[..], &[0x88, 0xe7, 0, 0, 0x13, 0x88], frame].concat())
}

pub(super) fn mpls(labels: &[u32], payload: &[u8]) -> Bytes {
    let entry = |(depth, label): (usize, &u32)| {
        (label << 12 | u32::from(depth + 1 == labels.len()) << 8 | 64).to_be_bytes()
    };
    let stack = Vec::from_iter(labels.iter().enumerate().flat_map(entry));
    [&MACS[..], &[0x88, 0x47], &stack, payload].concat()
}

/// A payload in pieces of at most `size`, each with whether it is the first and the last.
pub(super) fn cut(payload: &[u8], size: usize) -> impl Iterator<Item = (bool, bool, &[u8])> {
    let last = (payload.len() - 1) / size;
    payload.chunks(size).enumerate().map(move |(nth, piece)| (nth == 0, nth == last, piece))
}

/// The B and E bits of RFC 4623, which are those of RFC 1990 inverted.
pub(super) fn fragment_bits(is_first: bool, is_last: bool) -> u8 {
    u8::from(!is_first) << 1 | u8::from(!is_last)
}

/// An IP packet behind its PPP protocol.
pub(super) fn ppp(packet: &[u8]) -> Bytes {
    [&[0, if packet[0] >> 4 == 4 { 0x21 } else { 0x57 }], packet].concat()
}

pub(super) fn pppoe(session: usize, ppp: &[u8]) -> Bytes {
    [&MACS[..], &[0x88, 0x64, 0x11, 0], &be16(session), &be16(ppp.len()), ppp].concat()
}

/// RFC 1990, figures 2 and 3.
pub(super) fn multilink(is_long: bool, number: usize, piece: (bool, bool, &[u8])) -> Bytes {
    let flags = u8::from(piece.0) << 7 | u8::from(piece.1) << 6;
    let [high, low] = be16(number);
    let header = if is_long { vec![flags, 0, high, low] } else { vec![flags | high & 15, low] };
    [&[0, 0x3d], &header[..], piece.2].concat()
}

/// RFC 2890, with a checksum and a key. `typed` begins with the protocol type.
pub(super) fn gre(number: Option<usize>, typed: &[u8]) -> Bytes {
    let flags = if number.is_some() { 0xb0 } else { 0xa0 };
    let number = Vec::from_iter(number.into_iter().flat_map(|it| (it as u32).to_be_bytes()));
    let mut packet =
        [&[flags, 0], &typed[..2], &[0; 4], &[0, 0, 0, 9], &number, &typed[2..]].concat();
    let sum = checksum(&packet);
    packet[4..6].copy_from_slice(&sum);
    packet
}

pub(super) fn ip_in_ip(outer: Ip, packet: &[u8]) -> Bytes {
    outer.packet(if packet[0] >> 4 == 4 { 4 } else { 41 }, packet)
}

pub(super) fn vxlan(outer: Ip, frame: &[u8]) -> Bytes {
    outer.udp(50_000, 4789, &[&[8, 0, 0, 0, 0, 0, 7, 0], frame].concat())
}

/// Puts an IP packet in a tunnel.
pub(super) type Tunnel = fn(Ip, &[u8]) -> Bytes;

pub(super) const TUNNELS: [(&str, Tunnel); 13] = [
    ("IP in IP", ip_in_ip),
    ("bare GRE", |outer, packet| outer.packet(47, &[&[0, 0], &typed(packet)[..]].concat())),
    ("GRE", |outer, packet| outer.packet(47, &gre(None, &typed(packet)))),
    ("Ethernet in GRE", |outer, packet| {
        outer.packet(47, &gre(None, &[&[0x65, 0x58], &ethernet(packet)[..]].concat()))
    }),
    ("L2TPv3 over IP", |outer, packet| {
        outer.packet(115, &[&[0, 0, 0, 5], &ethernet(packet)[..]].concat())
    }),
    ("L2TPv3 with a cookie and a sublayer", |outer, packet| {
        let frame = tagged(0x8100, &ethernet(packet));
        outer.udp(
            1701,
            1701,
            &[&[0, 3, 0, 0, 0, 0, 0, 5], &[0xc7; 8][..], &[0; 4], &frame].concat(),
        )
    }),
    ("L2TPv2", |outer, packet| {
        outer.udp(1701, 1701, &[&[0, 2, 0, 1, 0, 5, 0xff, 3], &ppp(packet)[..]].concat())
    }),
    ("L2TPv2 with a length and an offset", |outer, packet| {
        let rest = [&[0, 1, 0, 5, 0, 2, 0, 0], &ppp(packet)[..]].concat();
        outer.udp(1701, 33_000, &[&[0x42, 2], &be16(4 + rest.len())[..], &rest].concat())
    }),
    ("L2TPv2 with the protocol compressed", |outer, packet| {
        outer.udp(1701, 1701, &[&[0, 2, 0, 1, 0, 5], &ppp(packet)[1..]].concat())
    }),
    ("VXLAN", |outer, packet| vxlan(outer, &ethernet(packet))),
    ("GTP-U", gtp_u),
    ("GTP-U with a PDU session container", |outer, packet| {
        let rest = [0, 0, 0, 5, 0, 0, 0, 0x85, 1, 0, 9, 0];
        outer.udp(2152, 2152, &[&[0x34, 255], &be16(8 + packet.len())[..], &rest, packet].concat())
    }),
    ("GTP-U in VXLAN", |outer, packet| vxlan(outer, &ethernet(&gtp_u(outer, packet)))),
];

fn gtp_u(outer: Ip, packet: &[u8]) -> Bytes {
    outer.udp(2152, 2152, &[&[0x30, 255], &be16(packet.len())[..], &[0, 0, 0, 5], packet].concat())
}
