//! The common home: up to four unmarked flows, held in the home itself.
//!
//! It is deficit round robin without the list. Among four, taking the flow with the largest deficit
//! needs no branch. A flow that has used less than its share keeps a positive deficit, and so goes
//! first. A packet costs its flow as many times its size as its host has busy flows, so that hosts
//! share first, as in CAKE's `dual-dsthost` and `dual-srchost`.

use super::{descriptors::PacketQueue, flow_aqm::FlowAqm, key::HomeKey};

pub(super) const WAYS: usize = 4;

/// The fields that every packet needs come first.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct FewFlows {
    /// Zero for a way that has had no flow.
    pub(super) flows: [u32; WAYS],
    pub(super) deficits: [i32; WAYS],
    /// For each way, a bit for every way of the same host.
    same_host: [u8; WAYS],
    /// A bit for each way that has packets.
    pub(super) busy: u8,
    /// A bit for each way whose `aqm` is not at rest.
    pub(super) watched: u8,
    /// Fills the home's first cache line, so that the queues are its second.
    _padding: [u32; 1],
    pub(super) queues: [PacketQueue; WAYS],
    pub(super) hosts: [u32; WAYS],
    pub(super) aqm: [FlowAqm; WAYS],
}

/// The bits that are set among the lowest four.
#[inline(always)]
pub(super) fn count(ways: u8) -> u32 {
    (0x4332_3221_3221_2110_u64 >> (4 * (ways % 16)) & 7) as u32
}

impl FewFlows {
    /// For a home that has just become busy. Its queues are empty.
    #[inline(always)]
    pub(super) fn forget_flows(&mut self, head_start: i32) {
        (self.flows, self.deficits) = ([0; WAYS], [head_start; WAYS]);
    }

    #[inline(always)]
    pub(super) fn find(&self, key: HomeKey) -> Option<usize> {
        let matches =
            (0..WAYS).fold(0, |bits, way| bits | u32::from(self.flows[way] == key.flow) << way);
        (matches != 0).then(|| matches.trailing_zeros() as usize % WAYS)
    }

    /// Of these ways, the one with the largest deficit, and that deficit.
    #[inline(always)]
    fn richest(&self, ways: u8) -> (usize, i32) {
        let rank = |way: usize| {
            if ways >> way & 1 == 1 { self.deficits[way] << 2 | way as i32 } else { i32::MIN }
        };
        let best = rank(0).max(rank(1)).max(rank(2).max(rank(3)));
        (best as usize % WAYS, best >> 2)
    }

    /// Takes over the way of a flow that has no packets and owes nothing, if there is one.
    #[inline]
    pub(super) fn add(&mut self, key: HomeKey, head_start: i32) -> Option<usize> {
        let (way, 0..) = self.richest(!self.busy) else { return None };
        (self.flows[way], self.deficits[way], self.hosts[way]) = (key.flow, head_start, key.host);
        self.aqm[way] = FlowAqm::default();
        self.watched &= !(1 << way);
        let hosts = self.hosts;
        self.same_host = hosts
            .map(|host| (0..WAYS).fold(0, |bits, way| bits | u8::from(hosts[way] == host) << way));
        Some(way)
    }

    /// The flows that have packets, or have had their share.
    pub(super) fn competing(&self) -> u32 {
        (0..WAYS).filter(|&way| self.busy >> way & 1 == 1 || self.deficits[way] <= 0).count() as u32
    }

    /// The way that will be served next, if any has packets.
    #[inline(always)]
    pub(super) fn peek(&self) -> usize {
        self.richest(self.busy).0
    }

    /// The way to serve, and whether it is ahead of the line. Some way must have packets.
    #[inline(always)]
    pub(super) fn next(&mut self, head_start: i32) -> (usize, bool) {
        let (way, deficit) = self.richest(self.busy);
        // As many rounds pass as it takes for a flow to have its turn.
        let quanta = (-deficit).max(0);
        self.deficits = self.deficits.map(|deficit| (deficit + quanta).min(head_start));
        (way, deficit > 0)
    }

    #[inline(always)]
    pub(super) fn charge(&mut self, way: usize, cost: u32) {
        let flows_of_host = count(self.same_host[way] & self.busy | 1 << way);
        self.deficits[way] -= (cost * flows_of_host) as i32;
    }
}
