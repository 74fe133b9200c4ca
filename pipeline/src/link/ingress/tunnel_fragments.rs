//! Remembers what the first fragment of a packet in one of the operator's tunnels showed, since the
//! later ones have nothing but the endpoints' addresses. A NIC hashes all of them by those, so they
//! reach one ingress.

use crate::{
    packet::{FlowId, Sequence},
    subscriber::home::key::HostAndMark,
    units::Nanos,
};

/// Each is overwritten by the next datagram that hashes there. Fragments arrive close together.
const ENTRIES: usize = 4096;

const LIFE: Nanos = Nanos::from_secs(1);

#[derive(Clone, Copy, Default)]
pub(super) struct FirstFragment {
    datagram: FlowId,
    expires: Nanos,
    pub(super) flow: FlowId,
    pub(super) sequence: Option<Sequence>,
    /// Its slot, its host and its flow within its VLAN, on a link with subscribers.
    pub(super) owner: Option<(u32, HostAndMark, FlowId)>,
}

pub(super) struct TunnelFragments(Box<[FirstFragment]>);

impl TunnelFragments {
    /// One that is not `wanted` has a single entry.
    pub(super) fn new(wanted: bool) -> Self {
        Self(vec![FirstFragment::default(); if wanted { ENTRIES } else { 1 }].into())
    }

    /// Takes `next`'s memory if that is larger.
    pub(super) fn reconfigure(&mut self, next: &mut Self) {
        if next.0.len() > self.0.len() {
            std::mem::swap(self, next);
        }
    }

    pub(super) fn insert(
        &mut self,
        datagram: FlowId,
        (flow, sequence): (FlowId, Option<Sequence>),
        now: Nanos,
    ) {
        self.0[datagram.0 as usize % self.0.len()] =
            FirstFragment { datagram, expires: now + LIFE, flow, sequence, owner: None };
    }

    pub(super) fn get(&mut self, datagram: FlowId, now: Nanos) -> Option<&mut FirstFragment> {
        let entry = &mut self.0[datagram.0 as usize % self.0.len()];
        (entry.datagram == datagram && now < entry.expires).then_some(entry)
    }
}
