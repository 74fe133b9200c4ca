//! Single fields of an IP header whose offset is known. Offset zero means that there is none.

use super::{
    Dscp, Family, bytes_at,
    nesting::{Cover, cover_of},
    u16_at, u32_at,
};

const ECN: u8 = 0b11;
const ECT_1: u8 = 0b01;

/// Behind Ethernet, IPv4, and GRE with a checksum or UDP. No IP header before it is under one.
const FIRST_COVERED: u16 = 14 + 20 + 8;

/// The whole header at `at`, options included.
#[inline]
pub(crate) fn ipv4_header(frame: &[u8], at: usize) -> Option<&[u8]> {
    let first = frame.get(at).filter(|first| (0x45..=0x4f).contains(*first))?;
    frame.get(at..at + usize::from(first & 0xf) * 4)
}

/// The Internet checksum (RFC 1071). It is zero over a header that is intact.
pub(crate) fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    !carry(bytes.chunks(2).map(word).sum())
}

fn carry(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}

/// Which address of a packet to look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Source,
    Destination,
}

#[inline(always)]
pub(crate) fn address(frame: &[u8], ip_offset: u16, end: End) -> Option<(Family, u128)> {
    let (at, second) = (usize::from(ip_offset), usize::from(end == End::Destination));
    match frame.get(at).filter(|_| at > 0)? >> 4 {
        4 => Some((Family::Ipv4, u32_at(frame, at + 12 + 4 * second)?.into())),
        _ => Some((Family::Ipv6, u128::from_be_bytes(bytes_at(frame, at + 8 + 16 * second)?))),
    }
}

#[inline]
pub(crate) fn dscp(frame: &[u8], ip_offset: u16) -> Option<Dscp> {
    let first = u16_at(frame, ip_offset.into()).filter(|_| ip_offset > 0)?;
    Some(Dscp((if first >> 12 == 4 { first } else { first >> 4 }) as u8 >> 2))
}

/// Sets the DSCP and keeps the ECN bits. False if there is no IP header.
pub(crate) fn set_dscp(frame: &mut [u8], ip_offset: u16, dscp: Dscp) -> bool {
    change_traffic_class(frame, ip_offset, |old| Some(dscp.0 << 2 | old & ECN)).is_some()
}

/// IPv4's time to live, or IPv6's hop limit.
#[inline]
pub(crate) fn ttl(frame: &[u8], ip_offset: u16) -> Option<u8> {
    let header = frame.get(usize::from(ip_offset)..).filter(|_| ip_offset > 0)?;
    header.get(if header.first()? >> 4 == 4 { 8 } else { 7 }).copied()
}

pub(crate) fn set_ttl(frame: &mut [u8], ip_offset: u16, ttl: u8) -> Option<()> {
    let header = frame.get_mut(usize::from(ip_offset)..).filter(|_| ip_offset > 0)?;
    if header.first()? >> 4 == 4 {
        return set_ipv4_word(header, 8, u16::from_be_bytes([ttl, *header.get(9)?]));
    }
    *header.get_mut(7)? = ttl;
    Some(())
}

/// Sets Congestion Experienced (RFC 3168). False if the sender would not understand it.
pub(crate) fn mark_congestion(frame: &mut [u8], ip_offset: u16) -> bool {
    change_traffic_class(frame, ip_offset, |old| (old & ECN != 0).then_some(old | ECN)).is_some()
}

/// The same, but only for ECT(1), by which a sender asks for early marks (RFC 9331, section 4.1).
pub(crate) fn mark_scalable(frame: &mut [u8], ip_offset: u16) -> bool {
    change_traffic_class(frame, ip_offset, |old| (old & ECN == ECT_1).then_some(old | ECN))
        .is_some()
}

fn change_traffic_class(
    frame: &mut [u8],
    ip_offset: u16,
    change: impl FnOnce(u8) -> Option<u8>,
) -> Option<()> {
    let header = frame.get_mut(usize::from(ip_offset)..).filter(|_| ip_offset > 0)?;
    let old = u16_at(header, 0)?;
    if old >> 12 == 4 {
        return set_ipv4_word(header, 0, old & 0xff00 | u16::from(change(old as u8)?));
    }
    let new = old & 0xf00f | u16::from(change((old >> 4) as u8)?) << 4;
    // IPv4's own checksum makes up for a change, so a tunnel's sum over both stays. IPv6 has none.
    if ip_offset >= FIRST_COVERED
        && let Cover::At(at) = cover_of(frame, ip_offset)?
    {
        let is_aligned = usize::from(ip_offset).abs_diff(at).is_multiple_of(2);
        let [old, new] = [old, new].map(|word| if is_aligned { word } else { word.swap_bytes() });
        // To UDP, zero would mean that there is no checksum. All ones is the same number.
        let sum = Some(adjusted(u16_at(frame, at)?, old, new)).filter(|&sum| sum != 0);
        *frame.get_mut(at..)?.first_chunk_mut()? = sum.unwrap_or(u16::MAX).to_be_bytes();
    }
    *frame.get_mut(usize::from(ip_offset)..)?.first_chunk_mut()? = new.to_be_bytes();
    Some(())
}

/// A checksum after one word under it has changed (RFC 1624).
fn adjusted(sum: u16, old: u16, new: u16) -> u16 {
    !carry(u64::from(!sum) + u64::from(!old) + u64::from(new))
}

/// Changes the 16 bits at `at` and adjusts the checksum, so a wrong one stays wrong.
pub(crate) fn set_ipv4_word(header: &mut [u8], at: usize, new: u16) -> Option<()> {
    let (old, sum) = (u16_at(header, at)?, u16_at(header, 10)?);
    if new != old {
        let sum = adjusted(sum, old, new);
        header[at..at + 2].copy_from_slice(&new.to_be_bytes());
        header[10..12].copy_from_slice(&sum.to_be_bytes());
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::Datagram;

    #[test]
    fn the_checksum_is_rfc_1071s_example() {
        assert_eq!(checksum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), !0xddf2);
    }

    #[test]
    fn a_marked_frame_equals_one_that_was_sent_with_the_mark() {
        for (from, to) in [("192.0.2.1:1", "192.0.2.2:2"), ("[2001:db8::1]:1", "[2001:db8::2]:2")] {
            let datagram = Datagram::udp(from.parse().unwrap(), to.parse().unwrap());
            let sent_with = |class| datagram.clone().traffic_class(class).frame(90);
            for class in 0..=255 {
                let mut frame = sent_with(class);
                assert!(set_dscp(&mut frame, 14, Dscp(46)));
                assert_eq!(frame, sent_with(46 << 2 | class & 3));

                let mut frame = sent_with(class);
                assert_eq!(mark_congestion(&mut frame, 14), class & 3 != 0);
                assert_eq!(frame, sent_with(if class & 3 == 0 { class } else { class | 3 }));
            }
        }
    }
}
