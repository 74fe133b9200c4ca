//! Builds the test's frames, and knows them again however they come back.
//!
//! Each has its number at both ends of its payload, so one that is cut, shifted or damaged still
//! says which it was.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use weir_pipeline::Datagram;

use super::kinds::{Content, Destination, Kind};

/// Without the checksum, as are all lengths here.
pub(super) const SHORTEST: usize = 60;
pub(super) const ETHERNET_HEADER: usize = 14;
/// The run, a number of 24 bits, and a byte that checks the number.
const STAMP_BYTES: usize = 8;
/// A prime, so that successive frames' payloads differ everywhere.
const PATTERN_STEP: usize = 251;
const FLOWS: usize = 1024;

/// One of the two ports.
pub(super) type Side = usize;

#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub(super) kind: &'static Kind,
    pub(super) from: Side,
    /// It is made longer if its headers need that.
    pub(super) length: usize,
}

pub(super) struct Builder {
    /// Tells this run's frames from any others.
    run: [u8; 4],
    pattern: Vec<u8>,
}

fn check_byte([a, b, c]: [u8; 3]) -> u8 {
    !(a ^ b.rotate_left(3) ^ c.rotate_left(6))
}

impl Builder {
    pub(super) fn new(seed: u64) -> Self {
        let (mut random, mut pattern) =
            (fastrand::Rng::with_seed(seed), vec![0; (1 << 16) + PATTERN_STEP]);
        random.fill(&mut pattern);
        // No byte is zero, as much of a header is.
        Self { run: [(); 4].map(|()| random.u8(1..)), pattern }
    }

    /// A locally administered one.
    pub(super) fn address(&self, side: Side) -> [u8; 6] {
        let [a, b, c, d] = self.run;
        [2, a, b, c, d, side as u8]
    }

    pub(super) fn build(&self, number: usize, Frame { kind, from, length }: Frame) -> Vec<u8> {
        // The addresses are those for benchmarks (RFC 2544, RFC 5180), and the port is discard.
        let port = 49_152 + (number / 2 % FLOWS) as u16;
        let datagram = |address: &dyn Fn(u8) -> SocketAddr| {
            let (mut source, destination) = (address(from as u8), address(1 - from as u8));
            source.set_port(port);
            Datagram::udp(source, destination).under(kind.layers())
        };
        let with_headers = |length: usize| match kind.content {
            Content::Ipv4(_) => {
                datagram(&|side| (Ipv4Addr::new(198, 18 + side, 0, 1), 9).into()).frame(length)
            }
            Content::Ipv6 => {
                datagram(&|side| (Ipv6Addr::new(0x2001, 2, 0, side.into(), 0, 0, 0, 1), 9).into())
                    .frame(length)
            }
            Content::EtherType(ether_type) => raw(ether_type, [0; 4], length),
            // SNAP, whose further header the payload stands in for.
            Content::Llc => {
                raw(length.saturating_sub(ETHERNET_HEADER) as u16, [0xaa, 0xaa, 3, 2], length)
            }
        };
        let headers = with_headers(0).len();
        let mut bytes = with_headers(length.max(headers + 2 * STAMP_BYTES));
        bytes[..6].copy_from_slice(&match kind.destination {
            Destination::OtherPort => self.address(1 - from),
            Destination::Sender => self.address(from),
            Destination::Group(address) => address,
        });
        bytes[6..12].copy_from_slice(&self.address(from));

        let payload = &mut bytes[headers..];
        payload.copy_from_slice(&self.pattern[number % PATTERN_STEP..][..payload.len()]);
        let [_, number @ ..] = (number as u32).to_be_bytes();
        let stamp = [&self.run[..], &number, &[check_byte(number)]].concat();
        for at in [0, payload.len() - STAMP_BYTES] {
            payload[at..][..STAMP_BYTES].copy_from_slice(&stamp);
        }
        bytes
    }

    /// `None` for a frame of somebody else's.
    pub(super) fn number_of(&self, bytes: &[u8]) -> Option<usize> {
        // The addresses have the run in them too.
        bytes.get(ETHERNET_HEADER..)?.windows(STAMP_BYTES).find_map(|stamp| match *stamp {
            [ref run @ .., a, b, c, check]
                if *run == self.run && check == check_byte([a, b, c]) =>
            {
                Some(u32::from_be_bytes([0, a, b, c]) as usize)
            }
            _ => None,
        })
    }
}

fn raw(type_or_length: u16, start: [u8; 4], length: usize) -> Vec<u8> {
    let mut bytes = [&[0; 12][..], &type_or_length.to_be_bytes(), &start].concat();
    bytes.resize(length.max(bytes.len()), 0);
    bytes
}

/// What was done to a frame, in words that follow "came back".
pub(super) fn alteration(sent: &[u8], received: &[u8]) -> String {
    const TAG_TYPES: [[u8; 2]; 3] = [[0x81, 0], [0x88, 0xa8], [0x91, 0]];
    let has_tag = |frame: &[u8]| TAG_TYPES.iter().any(|tag| frame.get(12..14) == Some(tag));
    // A frame that has lost its tag may have been padded.
    let is_untagged = |short: &[u8], long: &[u8], tags: usize| {
        let rest = long.get(12 + 4 * tags..).unwrap_or_default();
        has_tag(long) && short.get(12..).is_some_and(|own| own.starts_with(rest))
    };
    let at = sent.iter().zip(received).position(|(one, other)| one != other);
    match at {
        None if received.len() < sent.len() => format!("cut to {} bytes", received.len()),
        None => format!("with {} bytes added at the end", received.len() - sent.len()),
        Some(..12) => "with an Ethernet address changed".into(),
        _ if (1..=2).any(|tags| is_untagged(received, sent, tags)) => {
            "with a VLAN tag stripped".into()
        }
        _ if is_untagged(sent, received, 1) => "with a VLAN tag added".into(),
        Some(12..14) if has_tag(sent) && has_tag(received) => {
            "with the VLAN tag's type changed".into()
        }
        Some(14..16) if has_tag(sent) => "with the VLAN tag's id or priority changed".into(),
        Some(at) => {
            format!("with byte {at} changed from {:#04x} to {:#04x}", sent[at], received[at])
        }
    }
}
