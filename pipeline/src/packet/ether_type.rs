//! What an Ethernet frame says that it carries.

use super::{label, u16_at};

/// Smaller values are IEEE 802.3's length.
pub(super) const LEAST: u16 = 0x0600;
pub(crate) const IPV4: u16 = 0x0800;
pub(super) const ARP: u16 = 0x0806;
pub(crate) const IPV6: u16 = 0x86dd;
/// IEEE 802.3's MAC control: pause frames.
pub(crate) const MAC_CONTROL: u16 = 0x8808;
pub(crate) const MPLS: u16 = 0x8847;
pub(super) const MPLS_MULTICAST: u16 = 0x8848;
pub(super) const PPPOE_SESSION: u16 = 0x8864;
/// Provider backbone bridging: the I-TAG of IEEE 802.1ah.
pub(super) const PBB: u16 = 0x88e7;

/// The EtherType behind any VLAN tags and a core-stateless label, and where its payload starts.
#[inline]
pub(crate) fn after_tags(frame: &[u8]) -> Option<(u16, usize)> {
    let mut at = label::offset(frame);
    if u16_at(frame, at)? == label::ETHER_TYPE {
        at += usize::from(label::BYTES);
    }
    Some((u16_at(frame, at)?, at + 2))
}
