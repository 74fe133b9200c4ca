//! Decides whether a TCP acknowledgement makes an earlier one needless. It does only if the sender
//! would learn nothing from the earlier one that the later does not tell.
//!
//! Source: the ACK filter of Høiland-Jørgensen, Täht and Morton, "Piece of CAKE", section III-D.

use super::{Family, FlowKey, bytes_at, ip::ipv4_header, protocol, u16_at, u32_at};

const IPV6_HEADER: usize = 40;
const TCP_HEADER: usize = 20;
/// IPv4's More Fragments flag and fragment offset.
const FRAGMENT: u16 = 0x3fff;

/// TCP's twelve control bits, the reserved ones included (RFC 9293, section 3.1).
const FLAGS: u16 = 0x0fff;
const SYN: u16 = 0x02;
const ACK: u16 = 0x10;
const ECE: u16 = 0x40;
const CWR: u16 = 0x80;

mod option {
    pub(super) const END: u8 = 0;
    pub(super) const NO_OPERATION: u8 = 1;
    pub(super) const SACK: u8 = 5;
    pub(super) const TIMESTAMPS: u8 = 8;
    pub(super) const MD5_SIGNATURE: u8 = 19;
}

/// No more fit in a TCP header (RFC 2018, section 3).
const MAX_SACK_BLOCKS: usize = 4;

/// Sequence numbers and timestamps wrap, so they compare by their distance (RFC 1982).
fn at_or_before(one: u32, other: u32) -> bool {
    other.wrapping_sub(one) as i32 >= 0
}

/// Bytes that arrived out of order: from `left` up to, and without, `right`.
#[derive(Clone, Copy, Debug, Default)]
struct SackBlock {
    left: u32,
    right: u32,
}

impl SackBlock {
    fn covers(self, other: Self) -> bool {
        at_or_before(self.left, other.left) && at_or_before(other.right, self.right)
    }
}

/// What one segment tells the sender of the data that it acknowledges.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TcpAck {
    connection: FlowKey,
    number: u32,
    ecn_flags: u16,
    /// It has no data, and no flag or option whose loss a later ACK could not make good.
    is_pure: bool,
    /// TSval and TSecr (RFC 7323).
    timestamps: Option<[u32; 2]>,
    sack_blocks: [SackBlock; MAX_SACK_BLOCKS],
    sack_count: u8,
}

impl TcpAck {
    /// `None` unless it is an unfragmented TCP segment with ACK and without SYN, whose header
    /// follows IP's directly. `frame` need not hold the data.
    pub(crate) fn parse(frame: &[u8], ip_offset: u16) -> Option<Self> {
        let packet = frame.get(usize::from(ip_offset)..).filter(|_| ip_offset > 0)?;
        let (addresses, segment, length) = tcp_segment(packet)?;
        let control = u16_at(segment, 12)?;
        let header_length = usize::from(control >> 12) * 4;
        let options = segment.get(TCP_HEADER..header_length)?;
        if control & (ACK | SYN) != ACK || length < header_length {
            return None;
        }
        let mut ack = Self {
            connection: FlowKey { ports: u32_at(segment, 0)?, ..addresses },
            number: u32_at(segment, 8)?,
            ecn_flags: control & (ECE | CWR),
            is_pure: length == header_length && control & FLAGS & !(ECE | CWR) == ACK,
            timestamps: None,
            sack_blocks: Default::default(),
            sack_count: 0,
        };
        if ack.read_options(options).is_none() || ack.reports_duplicate() {
            ack.is_pure = false;
        }
        Some(ack)
    }

    /// `None` if an option's length is impossible, which hides those after it.
    fn read_options(&mut self, mut options: &[u8]) -> Option<()> {
        loop {
            let (kind, length) = match *options {
                [] | [option::END, ..] => return Some(()),
                [option::NO_OPERATION, ..] => {
                    options = &options[1..];
                    continue;
                }
                [kind, length, ..] => (kind, usize::from(length)),
                [_] => return None,
            };
            let value = options.get(2..length)?;
            match (kind, value.len()) {
                (option::TIMESTAMPS, 8) if self.timestamps.is_none() => {
                    self.timestamps = Some([u32_at(value, 0)?, u32_at(value, 4)?]);
                }
                (option::SACK, 8 | 16 | 24 | 32) if self.sack_count == 0 => {
                    for (block, edges) in self.sack_blocks.iter_mut().zip(value.chunks(8)) {
                        *block = SackBlock { left: u32_at(edges, 0)?, right: u32_at(edges, 4)? };
                        self.sack_count += 1;
                    }
                }
                // A signature covers only its own segment, so losing it loses nothing.
                (option::MD5_SIGNATURE, 16) => {}
                _ => self.is_pure = false,
            }
            options = &options[length..];
        }
    }

    fn sacks(&self) -> &[SackBlock] {
        &self.sack_blocks[..self.sack_count.into()]
    }

    /// A D-SACK, which is sent only once: a block below the ACK number, or a first block within
    /// the second (RFC 2883, section 5).
    fn reports_duplicate(&self) -> bool {
        self.sacks().iter().any(|block| !at_or_before(self.number, block.left))
            || matches!(*self.sacks(), [first, second, ..] if second.covers(first))
    }

    /// Whether `self` has SACKed every byte that `other` has.
    fn sacks_all_of(&self, other: &Self) -> bool {
        other.sacks().iter().all(|&theirs| self.sacks().iter().any(|own| own.covers(theirs)))
    }

    /// Whether it SACKs a byte above the ACK number that `older` does not.
    fn sacks_more_than(&self, older: &Self) -> bool {
        let mut blocks = self.sacks().iter().filter(|own| at_or_before(self.number, own.left));
        blocks.any(|&own| !older.sacks().iter().any(|theirs| theirs.covers(own)))
    }

    /// Whether `older` is a pure ACK of the same connection that tells the sender nothing that
    /// `self` does not. ECE and CWR are left to [`Self::same_ecn_flags`].
    pub(crate) fn supersedes(&self, older: &Self) -> bool {
        let has_later_timestamps = match (older.timestamps, self.timestamps) {
            (None, _) => true,
            (Some(_), None) => false,
            (Some(old), Some(new)) => at_or_before(old[0], new[0]) && at_or_before(old[1], new[1]),
        };
        older.is_pure
            && self.connection == older.connection
            && at_or_before(older.number, self.number)
            && has_later_timestamps
            && self.sacks_all_of(older)
            // A sender counts plain duplicates to find a loss (RFC 5681, section 3.2).
            && (self.number != older.number || self.sacks_more_than(older))
    }

    /// Whether ECE and CWR agree. A change in them signals congestion (RFC 3168, section 6.1).
    pub(crate) fn same_ecn_flags(&self, other: &Self) -> bool {
        self.ecn_flags == other.ecn_flags
    }
}

/// An IP packet's addresses, the bytes after its header, and the length that it gives its TCP
/// segment. The frame's own length would count Ethernet's padding as data.
fn tcp_segment(packet: &[u8]) -> Option<(FlowKey, &[u8], usize)> {
    let (family, source, destination, header_length, length) = match packet.first()? >> 4 {
        4 if *packet.get(9)? == protocol::TCP && u16_at(packet, 6)? & FRAGMENT == 0 => {
            let header_length = ipv4_header(packet, 0)?.len();
            let length = usize::from(u16_at(packet, 2)?).checked_sub(header_length)?;
            let address = |at| u32_at(packet, at).map(u128::from);
            (Family::Ipv4, address(12)?, address(16)?, header_length, length)
        }
        6 if *packet.get(6)? == protocol::TCP => {
            let address = |at| bytes_at(packet, at).map(u128::from_be_bytes);
            (Family::Ipv6, address(8)?, address(24)?, IPV6_HEADER, u16_at(packet, 4)?.into())
        }
        _ => return None,
    };
    let addresses = FlowKey { source, destination, ports: 0, protocol: protocol::TCP, family };
    Some((addresses, packet.get(header_length..)?, length))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::random::Random;

    const IP: usize = 14;

    #[derive(Clone, Default)]
    struct Segment {
        ipv6: bool,
        number: u32,
        /// Those that differ from a plain ACK's.
        flags: u16,
        options: Vec<u8>,
        data: usize,
    }

    fn ack(number: u32) -> Segment {
        Segment { number, ..Segment::default() }
    }

    impl Segment {
        fn option(mut self, kind: u8, words: &[u32]) -> Self {
            self.options.extend([1, 1, kind, 2 + 4 * words.len() as u8]);
            self.options.extend(words.iter().flat_map(|word| word.to_be_bytes()));
            self
        }

        fn sack(self, edges: &[u32]) -> Self {
            self.option(5, edges)
        }

        fn frame(&self) -> Vec<u8> {
            let header = 20 + self.options.len();
            let mut frame = vec![0; IP];
            if self.ipv6 {
                let [high, low] = ((header + self.data) as u16).to_be_bytes();
                frame.extend([0x60, 0, 0, 0, high, low, 6, 64].into_iter().chain(1..=32));
            } else {
                let [high, low] = ((20 + header + self.data) as u16).to_be_bytes();
                frame.extend([0x45, 0, high, low, 0, 0, 0x40, 0, 64, 6, 0, 0]);
                frame.extend([192, 0, 2, 1, 192, 0, 2, 2]);
            }
            frame.extend([0xc0, 0, 0, 80, 0, 0, 0, 1]);
            frame.extend(self.number.to_be_bytes());
            frame.extend((((header as u16 / 4) << 12) | (0x10 ^ self.flags)).to_be_bytes());
            frame.extend([0xff, 0xff, 0, 0, 0, 0]);
            frame.extend(&self.options);
            frame.resize(frame.len() + self.data, 0);
            frame
        }

        fn parsed(&self) -> TcpAck {
            parse(&self.frame()).unwrap()
        }

        fn replaces(&self, older: &Self) -> bool {
            self.parsed().supersedes(&older.parsed())
        }
    }

    fn parse(frame: &[u8]) -> Option<TcpAck> {
        TcpAck::parse(frame, IP as u16)
    }

    #[test]
    fn only_a_later_ack_supersedes_even_across_the_wrap() {
        for ipv6 in [false, true] {
            for first in [0, 0x7fff_ff00, 0xffff_ff00_u32] {
                let [old, new] =
                    [first, first.wrapping_add(1460)].map(|number| Segment { ipv6, ..ack(number) });
                assert!(new.replaces(&old) && !old.replaces(&new));
                assert!(!old.replaces(&old), "a duplicate ACK is kept");
            }
        }
        assert!(!ack(1 << 31).replaces(&ack(0)) && !ack(0).replaces(&ack(1 << 31)));
    }

    #[test]
    fn every_byte_of_the_addresses_and_ports_tells_connections_apart() {
        for (ipv6, bytes) in [(false, 12..24), (true, 8..44)] {
            let old = Segment { ipv6, ..ack(1) }.parsed();
            for at in bytes {
                let mut frame = Segment { ipv6, ..ack(2) }.frame();
                frame[IP + at] ^= 1;
                assert!(!parse(&frame).unwrap().supersedes(&old), "{at}");
            }
        }
    }

    #[test]
    fn only_whole_tcp_segments_with_ack_and_without_syn_parse() {
        for flags in [0x02, 0x10] {
            assert!(parse(&Segment { flags, ..ack(1) }.frame()).is_none());
        }
        // UDP, a first and a later fragment, too short a total length and data offset, and IPv6's
        // fragment header.
        let v4 = [(9, 17), (6, 0x20), (7, 1), (3, 39), (32, 0x40)].map(|change| (false, change));
        for (ipv6, (at, byte)) in v4.into_iter().chain([(true, (6, 44))]) {
            let mut frame = Segment { ipv6, ..ack(1) }.frame();
            frame[IP + at] = byte;
            assert!(parse(&frame).is_none(), "{at}");
        }
        assert!(TcpAck::parse(&ack(1).frame()[IP..], 0).is_none());
    }

    #[test]
    fn padding_and_ip_options_are_not_data() {
        let mut frame = ack(1).frame();
        frame.splice(IP + 20..IP + 20, [1; 4]);
        (frame[IP], frame[IP + 3]) = (0x46, 44);
        frame.resize(60, 0xaa);
        assert!(ack(2).parsed().supersedes(&parse(&frame).unwrap()));
    }

    #[test]
    fn data_and_other_flags_keep_a_segment_that_may_still_supersede() {
        // FIN, RST, PSH, URG and the four reserved bits.
        let flagged = [0, 2, 3, 5, 8, 9, 10, 11].map(|bit| Segment { flags: 1 << bit, ..ack(2) });
        for segment in flagged.into_iter().chain([Segment { data: 1, ..ack(2) }]) {
            assert!(!ack(3).replaces(&segment) && segment.replaces(&ack(1)));
        }
    }

    #[test]
    fn ecn_flags_are_compared_apart() {
        let all = [0, 0x40, 0x80, 0xc0].map(|flags| Segment { flags, ..ack(1) });
        for one in &all {
            assert!(ack(2).replaces(one));
            for other in &all {
                assert_eq!(one.parsed().same_ecn_flags(&other.parsed()), one.flags == other.flags);
            }
        }
    }

    #[test]
    fn unknown_and_malformed_options_keep_a_segment() {
        let new = ack(2).option(8, &[9, 9]).sack(&[10, 20]);
        assert!(new.replaces(&ack(1).option(19, &[7; 4])));
        assert!(new.replaces(&Segment { options: vec![1, 0, 30, 9], ..ack(1) }));
        // Multipath TCP, TCP-AO, AccECN, and known options of the wrong length.
        for (kind, words) in [(30, 2), (29, 3), (172, 1), (8, 1), (5, 0), (5, 3), (19, 1)] {
            assert!(!new.replaces(&ack(1).option(kind, &vec![10; words])), "{kind}");
        }
        for options in [[8, 0, 0, 0], [8, 1, 0, 0], [8, 10, 0, 0], [1, 1, 1, 8]] {
            assert!(!new.replaces(&Segment { options: options.into(), ..ack(1) }));
        }
    }

    #[test]
    fn neither_timestamp_may_be_later_or_be_lost() {
        let old = ack(1).option(8, &[u32::MAX, 50]);
        for (new, goes) in [([u32::MAX, 50], true), ([3, 51], true), ([u32::MAX - 1, 50], false)] {
            assert_eq!(ack(2).option(8, &new).replaces(&old), goes);
        }
        assert!(!ack(2).option(8, &[3, 49]).replaces(&old) && !ack(2).replaces(&old));
    }

    #[test]
    fn every_sack_block_must_be_covered_and_a_duplicate_must_sack_more() {
        for base in [0, u32::MAX - 250] {
            let at = |number: u32, edges: &[u32]| {
                let edges = Vec::from_iter(edges.iter().map(|edge| edge.wrapping_add(base)));
                ack(number.wrapping_add(base)).sack(&edges)
            };
            let old = at(100, &[400, 500, 200, 300]);
            assert!(at(100, &[400, 600, 200, 300]).replaces(&old));
            assert!(at(100, &[200, 500]).replaces(&old));
            assert!(at(150, &[400, 500, 200, 300]).replaces(&old));
            assert!(!at(100, &[200, 300, 400, 500]).replaces(&old));
            assert!(!at(100, &[400, 900]).replaces(&old));
            assert!(!at(100, &[0, 50, 400, 500, 200, 300]).replaces(&old));
            assert!(!ack(base.wrapping_add(150)).replaces(&old));
            assert!(old.replaces(&ack(base.wrapping_add(100))));
        }
    }

    /// The receiver's ACKs in RFC 2883, sections 4.1.1 and 4.1.3.
    #[test]
    fn a_d_sack_is_kept() {
        assert!(!ack(4500).sack(&[3000, 3500]).replaces(&ack(4000).sack(&[3000, 3500])));
        let above = ack(4000).sack(&[5000, 5500, 4500, 5500]);
        assert!(!ack(4000).sack(&[4500, 6000]).replaces(&above));
    }

    #[test]
    fn damage_never_panics_or_lets_two_acks_supersede_each_other() {
        let mut random = Random::new(1);
        let mut below = |limit: usize| random.next() as usize % limit;
        for round in 0..200_000 {
            let segment = ack(100).option(8, &[5, 6]).sack(&[200, 300, 400, 500]);
            let segment = Segment { ipv6: round % 2 == 0, ..segment };
            let mut frame = segment.frame();
            for _ in 0..=below(3) {
                let at = below(frame.len());
                frame[at] = below(256) as u8;
            }
            if below(4) == 0 {
                frame.truncate(below(frame.len()));
            }
            TcpAck::parse(&frame, below(200) as u16);
            let (whole, Some(damaged)) = (segment.parsed(), parse(&frame)) else { continue };
            assert!(!(whole.supersedes(&damaged) && damaged.supersedes(&whole)), "{frame:?}");
        }
    }
}
