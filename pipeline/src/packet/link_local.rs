//! Recognises the frames that belong to one wire, by which a bond's ends judge each member.
//!
//! Sources: IEEE 802.1Q, table 8-1, for the addresses; RFC 7130, section 2, for micro-BFD.

use super::{Headers, bytes_at, ip, plain, protocol, vlan};

const MICRO_BFD_PORT: u16 = 6784;
const MICRO_BFD: usize = 16;

/// One for each of the sixteen reserved addresses, and one for micro-BFD.
pub(crate) const KINDS: usize = MICRO_BFD + 1;

/// Which kind of link-local frame this is. One in a VLAN is a customer's, and is none.
#[inline]
pub(crate) fn kind(frame: &[u8], length: u32) -> Option<usize> {
    let kind = match bytes_at(frame, 0)? {
        [0x01, 0x80, 0xc2, 0, 0, last @ 0..16] => last.into(),
        _ if ip::ttl(frame, plain::locate_ip(frame).0) == Some(255) => {
            let key = Headers::parse(frame, length).key;
            (key.protocol == protocol::UDP && key.ports()?.1 == MICRO_BFD_PORT)
                .then_some(MICRO_BFD)?
        }
        _ => return None,
    };
    // VLAN 0 only carries a priority.
    vlan::VlanId::of(frame).is_none_or(|vlan| vlan.0 == 0).then_some(kind)
}
