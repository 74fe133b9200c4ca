//! The queue of the common home: up to four unmarked flows, each in a *way* of the home's own
//! arrays.
//!
//! It is deficit round robin without the list: the flow with the largest deficit sends, and among
//! four that takes no branch. A flow that has used less than its share keeps a positive deficit,
//! and so goes first. A packet costs its size times the number of its host's busy flows, so that
//! hosts share equally.
//!
//! Source of the last rule: `dual-dsthost` and `dual-srchost` in Høiland-Jørgensen, Täht and
//! Morton, "Piece of CAKE".

use super::{
    Departure, Sent,
    descriptors::{Descriptors, PacketQueue},
    flow_aqm::{FlowAqm, HomeAqm},
    key::HomeKey,
};
use crate::{
    aqm::cobalt::Counts,
    scheduler::Context,
    table::four_ways::{WAYS, matches},
};

/// Subtracted from the rank of an empty way, so that it loses to every busy one. The bits below
/// keep its deficit.
const EMPTY: i32 = 1 << 30;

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
    pub(super) aqm_active: u8,
    pub(super) queues: [PacketQueue; WAYS],
    pub(super) hosts: [u32; WAYS],
    pub(super) aqm: [FlowAqm; WAYS],
}

/// The bits that are set among the lowest four.
#[inline(always)]
fn count(ways: u8) -> u32 {
    const COUNTS: [u8; 16] = [0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4];
    COUNTS[usize::from(ways % 16)].into()
}

impl FewFlows {
    /// For a home that has just become busy. Its queues are empty.
    #[inline(always)]
    pub(super) fn forget_flows(&mut self, priority_quantum: i32) {
        (self.flows, self.deficits) = ([0; WAYS], [priority_quantum; WAYS]);
    }

    #[inline(always)]
    pub(super) fn find(&self, key: HomeKey) -> Option<usize> {
        let matches = matches(self.flows, key.flow);
        (matches != 0).then(|| matches.trailing_zeros() as usize % WAYS)
    }

    /// Of these ways, the one with the largest deficit, and that deficit.
    #[inline(always)]
    fn largest_deficit(&self, ways: u8) -> (usize, i32) {
        let best = highest(self.ranks(ways));
        (best as usize % WAYS, best >> 2)
    }

    /// Takes over the way of a flow that has no packets and owes nothing, if there is one.
    #[inline]
    pub(super) fn add(&mut self, key: HomeKey, priority_quantum: i32) -> Option<usize> {
        let (way, 0..) = self.largest_deficit(!self.busy) else { return None };
        (self.flows[way], self.deficits[way], self.hosts[way]) =
            (key.flow, priority_quantum, key.host);
        self.aqm[way] = FlowAqm::default();
        self.aqm_active &= !(1 << way);
        self.same_host = self.hosts.map(|host| matches(self.hosts, host) as u8);
        Some(way)
    }

    /// The flows that have packets, or have had their share.
    pub(super) fn competing(&self) -> u32 {
        (0..WAYS).filter(|&way| self.busy >> way & 1 == 1 || self.deficits[way] <= 0).count() as u32
    }

    /// Each way's rank: its deficit times four plus its number, so that the largest rank names its
    /// way. [`EMPTY`] is subtracted for those not in `ways`.
    #[inline(always)]
    fn ranks(&self, ways: u8) -> [i32; WAYS] {
        static OFFSETS: [[i32; WAYS]; 1 << WAYS] = {
            let (mut offsets, mut index) = ([[0; WAYS]; 1 << WAYS], 0);
            while index < WAYS << WAYS {
                let (ways, way) = (index / WAYS, index % WAYS);
                offsets[ways][way] = way as i32 - if ways >> way & 1 == 1 { 0 } else { EMPTY };
                index += 1;
            }
            offsets
        };
        let offsets = OFFSETS[usize::from(ways) % OFFSETS.len()];
        std::array::from_fn(|way| (self.deficits[way] << 2) + offsets[way])
    }

    /// What a packet takes from its flow's deficit.
    #[inline(always)]
    fn weigh(&self, way: usize, busy: u8, cost: u32) -> i32 {
        (cost * count(self.same_host[way] & busy)) as i32
    }

    #[inline(always)]
    pub(super) fn charge(&mut self, way: usize, cost: u32) {
        self.deficits[way] -= self.weigh(way, self.busy | 1 << way, cost);
    }

    /// See [`super::Home::drain`]. Some way must have packets.
    #[inline(always)]
    pub(super) fn drain(
        &mut self,
        (aqm, priority_quantum): (&HomeAqm, i32),
        (store, counts): (&mut Descriptors, &mut Counts),
        cx: &mut Context,
        mut send: impl FnMut(Departure) -> Sent,
    ) {
        let (mut ranks, mut busy, now) = (self.ranks(self.busy), self.busy, cx.now);
        let mut harmless_wait = if self.aqm_active == 0 { aqm.harmless_wait } else { 0 };
        let mut judged_from = harmless_wait;
        let last_rank = 'visit: loop {
            // This loop calls nothing, so that it can keep its state in registers.
            let way = loop {
                let rank = highest(ranks);
                let way = rank as usize % WAYS;
                if self.queues[way].first(store).arrived.ticks_old(now) >= judged_from {
                    break way;
                }
                let packet = self.queues[way].take_first(store);
                let is_empty = self.queues[way].is_empty();
                let Sent { cost, wants_more } =
                    send(Departure { packet, has_priority: rank >= 1 << 2 });
                ranks[way] =
                    rank - (self.weigh(way, busy, cost) << 2) - i32::from(is_empty) * EMPTY;
                busy ^= u8::from(is_empty) << way;
                if !wants_more | (busy == 0) {
                    break 'visit rank;
                }
                judged_from = harmless_wait;
            };
            self.judge(way, busy, aqm, (store, counts), cx);
            (harmless_wait, judged_from) = (0, HomeAqm::UNMANAGED);
        };
        // Give every way the bytes by which the last flow served was in debt. That stands for the
        // rounds that have passed.
        let quanta = (-(last_rank >> 2)).max(0);
        self.deficits = ranks.map(|rank| (deficit_in(rank) + quanta).min(priority_quantum));
        self.busy = busy;
    }

    #[cold]
    #[inline(never)]
    fn judge(
        &mut self,
        way: usize,
        busy: u8,
        aqm: &HomeAqm,
        stores: (&mut Descriptors, &mut Counts),
        cx: &mut Context,
    ) {
        let others =
            self.queues.iter().map(|queue| queue.packets).sum::<u32>() - self.queues[way].packets;
        let (queue, state) = (&mut self.queues[way], &mut self.aqm[way]);
        aqm.judge((self.flows[way], queue, state), (count(busy), others), stores, cx);
        self.aqm_active = self.aqm_active & !(1 << way) | u8::from(!state.is_at_rest()) << way;
    }
}

/// The inverse of [`FewFlows::ranks`]: the shifts drop [`EMPTY`] and the way's number.
#[inline(always)]
fn deficit_in(rank: i32) -> i32 {
    rank << 2 >> 4
}

#[inline(always)]
fn highest([a, b, c, d]: [i32; WAYS]) -> i32 {
    a.max(b).max(c.max(d))
}
