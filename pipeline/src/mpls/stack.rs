//! Changes a frame's label stack: RFC 3032, with the TTL models of RFC 3443 and the traffic
//! class of RFC 3270.

use super::settings::{MplsSettings, TtlModel};
use crate::{
    counters::DropReason,
    packet::{Dscp, Frames, Packet, ether_type, ip, u32_at},
};

/// Stands for no label at all, and is never sent.
pub(super) const IMPLICIT_NULL: u32 = 3;

const ENTRY_BYTES: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) label: u32,
    tc: u8,
    is_bottom: bool,
    ttl: u8,
}

impl Entry {
    #[inline]
    pub(super) fn read(frame: &[u8], at: usize) -> Option<Self> {
        let bits = u32_at(frame, at)?;
        let (tc, is_bottom) = ((bits >> 9 & 7) as u8, bits & 0x100 != 0);
        Some(Self { label: bits >> 12, tc, is_bottom, ttl: bits as u8 })
    }

    #[inline]
    fn write(self, frame: &mut [u8], at: usize) {
        let flags = u32::from(self.tc) << 9 | u32::from(self.is_bottom) << 8;
        put(frame, at, (self.label << 12 | flags | u32::from(self.ttl)).to_be_bytes());
    }
}

#[inline]
fn put<const N: usize>(frame: &mut [u8], at: usize, bytes: [u8; N]) {
    if let Some(out) = frame.get_mut(at..).and_then(<[u8]>::first_chunk_mut) {
        *out = bytes;
    }
}

/// What becomes of the top label, and the labels that then go on top, outermost first.
pub(super) struct Operation {
    pub(super) top: Top,
    pub(super) push: Box<[u32]>,
    pub(super) tc: Option<u8>,
}

#[derive(Clone, Copy)]
pub(super) enum Top {
    Keep,
    Swap(u32),
    Pop,
}

/// How the TTL and the traffic class pass between a label and what it carries. In each method, `at`
/// is the offset just after the frame's EtherType.
pub(super) struct Tunnel {
    ttl: TtlModel,
    tc_of_dscp: [u8; 64],
    dscp_of_tc: [Option<Dscp>; 8],
}

impl Tunnel {
    pub(super) fn new(settings: &MplsSettings) -> Self {
        let mut tunnel = Self {
            ttl: settings.ttl,
            tc_of_dscp: std::array::from_fn(|dscp| dscp as u8 >> 3),
            dscp_of_tc: [None; 8],
        };
        for (dscp, tc) in &settings.tc_of_dscp {
            tunnel.tc_of_dscp[usize::from(dscp.0)] = tc.0;
        }
        for (tc, &dscp) in &settings.dscp_of_tc {
            tunnel.dscp_of_tc[usize::from(tc.0)] = Some(dscp);
        }
        tunnel
    }

    /// Labels an IP packet. weir does not route it, so its own TTL stays.
    #[inline]
    pub(super) fn enter(
        &self,
        (labels, tc): (&[u32], Option<u8>),
        at: usize,
        packet: &mut Packet,
        frames: &mut impl Frames,
    ) -> Result<(), DropReason> {
        let frame = frames.head(packet.handle);
        let dscp = ip::dscp(frame, packet.ip_offset).map_or(0, |dscp| dscp.0);
        let tc = tc.unwrap_or(self.tc_of_dscp[usize::from(dscp)]);
        let ttl = ip::ttl(frame, packet.ip_offset).unwrap_or(0);
        self.push(labels, Entry { label: 0, tc, is_bottom: true, ttl }, at, packet, frames)
    }

    /// Takes a labelled frame one hop on.
    #[inline]
    pub(super) fn switch(
        &self,
        (operation, top): (&Operation, Entry),
        at: usize,
        packet: &mut Packet,
        frames: &mut impl Frames,
    ) -> Result<(), DropReason> {
        let ttl = top.ttl.checked_sub(1).filter(|&ttl| ttl > 0).ok_or(DropReason::MplsTtl)?;
        let top = Entry { ttl, tc: operation.tc.unwrap_or(top.tc), ..top };
        let label = match operation.top {
            Top::Keep => top.label,
            Top::Swap(label) => label,
            Top::Pop => return self.pop(top, at, packet, frames),
        };
        Entry { label, ..top }.write(frames.head_mut(packet.handle), at);
        self.push(&operation.push, Entry { is_bottom: false, ..top }, at, packet, frames)
    }

    /// `innermost` gives the new entries their traffic class, TTL and bottom-of-stack bit.
    #[inline]
    fn push(
        &self,
        labels: &[u32],
        innermost: Entry,
        at: usize,
        packet: &mut Packet,
        frames: &mut impl Frames,
    ) -> Result<(), DropReason> {
        if labels.is_empty() {
            return Ok(());
        }
        if !packet.insert(at, (labels.len() * ENTRY_BYTES) as u16, frames) {
            return Err(DropReason::PortFrameSize);
        }
        let frame = frames.head_mut(packet.handle);
        put(frame, at - 2, ether_type::MPLS.to_be_bytes());
        let ttl = if self.ttl == TtlModel::Pipe { u8::MAX } else { innermost.ttl };
        for (depth, &label) in labels.iter().enumerate() {
            let is_bottom = innermost.is_bottom && depth + 1 == labels.len();
            Entry { label, is_bottom, ttl, ..innermost }.write(frame, at + depth * ENTRY_BYTES);
        }
        Ok(())
    }

    #[inline]
    fn pop(
        &self,
        top: Entry,
        at: usize,
        packet: &mut Packet,
        frames: &mut impl Frames,
    ) -> Result<(), DropReason> {
        let below = Entry::read(frames.head(packet.handle), at + ENTRY_BYTES);
        let is_known = !top.is_bottom || usize::from(packet.ip_offset) == at + ENTRY_BYTES;
        let below = below.filter(|_| is_known).ok_or(DropReason::MplsPayload)?;
        if !packet.remove(at, ENTRY_BYTES as u16, frames) {
            return Err(DropReason::MplsPayload);
        }
        let frame = frames.head_mut(packet.handle);
        let ttl = (self.ttl == TtlModel::Uniform).then_some(top.ttl);
        let dscp = self.dscp_of_tc[usize::from(top.tc)];
        if top.is_bottom {
            let kind = if frame[at] >> 4 == 4 { ether_type::IPV4 } else { ether_type::IPV6 };
            put(frame, at - 2, kind.to_be_bytes());
            ttl.and_then(|ttl| ip::set_ttl(frame, packet.ip_offset, ttl));
            dscp.map(|dscp| ip::set_dscp(frame, packet.ip_offset, dscp));
        } else {
            // A traffic class that is to reach the DSCP must get past the inner labels.
            let tc = if dscp.is_some() { top.tc } else { below.tc };
            Entry { tc, ttl: ttl.unwrap_or(below.ttl), ..below }.write(frame, at);
        }
        Ok(())
    }
}
