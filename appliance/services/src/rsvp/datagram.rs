//! The Ethernet and IP wrapping of an RSVP message.

use std::net::IpAddr;

const RSVP: u8 = 46;
const IPV6_HEADER_BYTES: usize = 40;
/// Hop-by-hop options, which carry the router alert, and destination options.
const IPV6_OPTIONS: [u8; 2] = [0, 60];
/// The TTL of weir's own messages.
pub(super) const TTL: u8 = 255;

pub(super) struct Datagram<'a> {
    /// Ethernet addresses, tags and type.
    link_header: &'a [u8],
    /// With its options.
    ip_header: &'a [u8],
    dscp: u8,
    pub(super) destination: IpAddr,
    pub(super) payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// None unless it is RSVP, whole and unfragmented.
    pub(super) fn parse(frame: &'a [u8], ip_offset: usize) -> Option<Self> {
        let (link_header, packet) =
            frame.split_at_checked(ip_offset).filter(|_| ip_offset >= 14)?;
        let &[first, second, ..] = packet else { return None };
        let length_at = |at| Some(usize::from(u16::from_be_bytes(array(packet, at)?)));
        let (header_bytes, total_bytes, dscp, destination) = match first >> 4 {
            4 => {
                let header = packet.get(..usize::from(first & 15) * 4)?;
                let is_fragment = length_at(6)? & 0x3fff != 0;
                if is_fragment || *header.get(9)? != RSVP || checksum(header) != [0, 0] {
                    return None;
                }
                (header.len(), length_at(2)?, second >> 2, array::<4>(header, 16)?.into())
            }
            6 => {
                let (mut next, mut end) = (*packet.get(6)?, IPV6_HEADER_BYTES);
                while IPV6_OPTIONS.contains(&next) {
                    let [following, units] = array(packet, end)?;
                    (next, end) = (following, end + 8 + 8 * usize::from(units));
                }
                let total = IPV6_HEADER_BYTES + length_at(4).filter(|_| next == RSVP)?;
                (end, total, (first & 15) << 2 | second >> 6, array::<16>(packet, 24)?.into())
            }
            _ => return None,
        };
        let (ip_header, payload) = packet.get(..total_bytes)?.split_at_checked(header_bytes)?;
        Some(Self { link_header, ip_header, dscp, destination, payload })
    }

    /// A frame that goes back the way this one came, as from the node that this one was for.
    pub(super) fn reply(&self, to: IpAddr, payload: &[u8]) -> Option<Vec<u8>> {
        let header = match (self.destination, to) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let fixed = [0x45, self.dscp << 2, 0, 0, 0, 0, 0, 0, TTL, RSVP, 0, 0];
                [&fixed[..], &from.octets(), &to.octets()].concat()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let fixed = [0x60 | self.dscp >> 2, self.dscp << 6, 0, 0, 0, 0, RSVP, TTL];
                [&fixed[..], &from.octets(), &to.octets()].concat()
            }
            _ => return None,
        };
        let mut frame = self.assemble(header, payload)?;
        frame.get_mut(..12)?.rotate_left(6);
        // Nothing may be sent from a group address.
        (frame.get(6)? & 1 == 0 && !self.destination.is_multicast()).then_some(frame)
    }

    /// This frame with another message in it.
    pub(super) fn with_payload(&self, payload: &[u8]) -> Option<Vec<u8>> {
        self.assemble(self.ip_header.to_vec(), payload)
    }

    fn assemble(&self, mut header: Vec<u8>, payload: &[u8]) -> Option<Vec<u8>> {
        let total = header.len() + payload.len();
        if self.destination.is_ipv4() {
            put(&mut header, 2, u16::try_from(total).ok()?.to_be_bytes())?;
            put(&mut header, 10, [0, 0])?;
            let sum = checksum(&header);
            put(&mut header, 10, sum)?;
        } else {
            put(&mut header, 4, u16::try_from(total - IPV6_HEADER_BYTES).ok()?.to_be_bytes())?;
        }
        Some([self.link_header, &header, payload].concat())
    }
}

pub(super) fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub(super) fn put(bytes: &mut [u8], at: usize, field: [u8; 2]) -> Option<()> {
    *bytes.get_mut(at..)?.first_chunk_mut()? = field;
    Some(())
}

/// RFC 1071, over an even number of bytes. Zero if they hold their own correct checksum.
pub(super) fn checksum(bytes: &[u8]) -> [u8; 2] {
    let add = |sum: u16, word: &[u8; 2]| {
        let (sum, carry) = sum.overflowing_add(u16::from_be_bytes(*word));
        sum + u16::from(carry)
    };
    (!bytes.as_chunks().0.iter().fold(0, add)).to_be_bytes()
}
