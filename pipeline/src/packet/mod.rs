//! Frames: reading their headers, changing them when asked, and the descriptor that stands for
//! them in the queues.

mod burst;
mod datagram;
mod dscp;
pub(crate) mod ether_type;
mod flow_key;
mod fragments;
mod frame_sizes;
mod frames;
mod headers;
pub(crate) mod ip;
pub(crate) mod label;
pub(crate) mod link_local;
mod nesting;
pub(crate) mod plain;
mod ppp;
mod pseudowire;
mod rsvp;
mod sequence;
pub(crate) mod tcp_ack;
mod tunnel;
pub(crate) mod vlan;
mod walk;
mod wire;

pub use burst::Burst;
pub(crate) use burst::{Packet, Selection};
pub use datagram::{Datagram, Encapsulation};
pub use dscp::Dscp;
pub use flow_key::FlowKey;
pub(crate) use flow_key::{Family, FlowHasher, FlowId, protocol};
pub(crate) use fragments::Fragments;
pub use frame_sizes::FrameSizes;
pub use frames::{BURST, Frames, Handle};
pub(crate) use headers::Headers;
pub(crate) use label::Label;
pub(crate) use nesting::Surroundings;
pub use rsvp::rsvp_ip_offset;
pub(crate) use sequence::{Path, Sequence};
pub(crate) use wire::FULL_FRAME;
pub use wire::Wire;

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
