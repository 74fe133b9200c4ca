//! Frames: reading their headers, changing them when asked, and the descriptor that stands for
//! them in the queues.

mod burst;
mod datagram;
mod dscp;
pub(crate) mod ether_type;
mod flow_key;
mod fragments;
mod headers;
pub(crate) mod ip;
pub(crate) mod label;
mod rsvp;
#[allow(dead_code)]
pub(crate) mod tcp_ack;
pub(crate) mod vlan;

pub use burst::Burst;
pub(crate) use burst::{Packet, Selection};
pub use datagram::{Datagram, Encapsulation};
pub use dscp::Dscp;
pub use flow_key::FlowKey;
pub(crate) use flow_key::{Family, FlowHasher, FlowId, protocol};
pub(crate) use fragments::Fragments;
pub(crate) use headers::{Headers, PlainIpv4};
pub(crate) use label::Label;
pub use rsvp::rsvp_ip_offset;

/// The `N` bytes at `at`, if the frame has them.
#[inline]
pub(crate) fn bytes_at<const N: usize>(frame: &[u8], at: usize) -> Option<[u8; N]> {
    frame.get(at..)?.first_chunk().copied()
}

#[inline]
pub(crate) fn u16_at(frame: &[u8], at: usize) -> Option<u16> {
    bytes_at(frame, at).map(u16::from_be_bytes)
}

#[inline]
pub(crate) fn u32_at(frame: &[u8], at: usize) -> Option<u32> {
    bytes_at(frame, at).map(u32::from_be_bytes)
}
