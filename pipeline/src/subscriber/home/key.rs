//! What a home needs to know of a packet. The ingress packs it into the place of the flow's hash,
//! so that the egress need not read the frame.

use super::tins::Tin;
use crate::{
    packet::{Dscp, FlowId},
    random::GOLDEN_RATIO,
};

/// A hash of the address on the subscriber's side, above the DSCP.
#[derive(Clone, Copy, Default)]
pub(crate) struct HostAndMark(u32);

impl HostAndMark {
    #[inline(always)]
    pub(crate) fn new(address: u128, dscp: Dscp) -> Self {
        let folded = ((address >> 64) as u64).wrapping_mul(GOLDEN_RATIO) ^ address as u64;
        let host = (folded ^ folded >> 32).wrapping_mul(GOLDEN_RATIO) >> 40;
        Self((host as u32) << 8 | u32::from(dscp.0))
    }

    #[inline(always)]
    pub(crate) fn remarked(self, dscp: Dscp) -> Self {
        Self(self.0 & !0xff | u32::from(dscp.0))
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
    pub(super) host: u32,
    pub(super) tin: Tin,
}

impl HomeKey {
    /// From what [`HostAndMark::with_flow`] made.
    #[inline(always)]
    pub(crate) fn new(packed: FlowId, has_tins: bool) -> Self {
        let tin = if has_tins { Tin::of(Dscp(packed.0 as u8)) } else { Tin::BestEffort };
        let host = packed.0 as u32 >> 8;
        Self { flow: ((packed.0 >> 32) as u32 ^ (host << 2 | tin as u32)) | 1 << 31, host, tin }
    }
}
