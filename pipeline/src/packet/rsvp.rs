//! Picks out the RSVP messages that cross a link.

use super::{Headers, ether_type, plain::PlainIpv4, protocol};

/// Where the IP header stands, if the frame is RSVP under nothing but VLAN tags. What travels under
/// labels or PPPoE is another network's.
#[inline]
pub fn rsvp_ip_offset(frame: &[u8]) -> Option<usize> {
    let length = frame.len() as u32;
    if PlainIpv4::untagged(frame, length).is_some() {
        return None;
    }
    let (ether_type::IPV4 | ether_type::IPV6, at) = ether_type::after_tags(frame)? else {
        return None;
    };
    (Headers::parse(frame, length).key.protocol == protocol::RSVP).then_some(at)
}
