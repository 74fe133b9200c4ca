//! What a home needs to know of a packet. The ingress packs it into
//! [`crate::packet::Packet::flow`], so that the egress need not read the frame.

use super::tins::Tin;
use crate::{
    base::random::GOLDEN_RATIO,
    packet::{Dscp, FlowId},
};

/// A hash of the address on the subscriber's side, above the tin.
#[derive(Clone, Copy, Default)]
pub(crate) struct HostAndMark(u32);

const TIN: u32 = 0b11;

impl HostAndMark {
    #[inline(always)]
    pub(crate) fn new(address: u128, dscp: Dscp) -> Self {
        let folded = ((address >> 64) as u64).wrapping_mul(GOLDEN_RATIO) ^ address as u64;
        Self((folded.wrapping_mul(GOLDEN_RATIO) >> 32) as u32).remarked(dscp)
    }

    #[inline(always)]
    pub(crate) fn remarked(self, dscp: Dscp) -> Self {
        Self(self.0 & !TIN | Tin::of(dscp) as u32)
    }

    #[inline(always)]
    pub(crate) fn with_flow(self, flow: FlowId) -> FlowId {
        FlowId(flow.0 >> 32 << 32 | u64::from(self.0))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct HomeKey {
    /// Never zero. Within one home, 32 bits are taken for the flow itself.
    pub(super) flow: u32,
    /// The host's hash with the tin in its low bits, since a host counts separately in each tin.
    pub(super) host: u32,
}

impl HomeKey {
    /// From what [`HostAndMark::with_flow`] made.
    #[inline(always)]
    pub(crate) fn new(packed: FlowId, has_tins: bool) -> Self {
        let host = packed.0 as u32 & (!TIN | (u32::from(has_tins) * TIN));
        Self { flow: ((packed.0 >> 32) as u32 ^ host) | 1 << 31, host }
    }

    #[inline(always)]
    pub(super) fn tin(self) -> Tin {
        [Tin::BestEffort, Tin::Bulk, Tin::Video, Tin::Voice][(self.host & TIN) as usize]
    }
}
