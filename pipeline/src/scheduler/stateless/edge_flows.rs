//! An edge's rates of recent flows, in a table of fixed size. A new flow replaces the slowest of a
//! few, so a crowd of small flows cannot make the edge forget a fast one.

use super::rate_estimator::Averaging;
use crate::{base::prefetch::prefetch, packet::FlowId, units::Nanos};

const WAYS: usize = 4;

#[derive(Clone, Copy, Default)]
pub(in crate::scheduler) struct FlowRates {
    /// In bytes a second. What the parts are is up to the scheme.
    pub(super) parts: [f64; 3],
    pub(super) last_packet: Nanos,
    /// How far the flow's guarantee has been used, on a virtual clock.
    pub(super) guarantee_due: Nanos,
}

#[derive(Clone, Copy, Default)]
struct Set {
    ids: [FlowId; WAYS],
    rates: [FlowRates; WAYS],
}

pub(super) struct EdgeFlows(Box<[Set]>);

impl EdgeFlows {
    pub(super) fn new(flows: u32) -> Self {
        Self(vec![Set::default(); (flows as usize).div_ceil(WAYS).next_power_of_two()].into())
    }

    #[inline]
    fn set_of(&self, id: FlowId) -> usize {
        id.0 as usize & (self.0.len() - 1)
    }

    #[inline]
    pub(super) fn prefetch(&self, id: FlowId) {
        prefetch(&self.0[self.set_of(id)]);
    }

    #[inline]
    pub(super) fn get(&mut self, id: FlowId, averaging: Averaging, now: Nanos) -> &mut FlowRates {
        let set = &mut self.0[self.set_of(id)];
        let way = set.ids.iter().position(|&held| held == id).unwrap_or_else(|| {
            let present = set.rates.map(|flow| {
                averaging.after(now - flow.last_packet).apply(flow.parts.iter().sum(), 0)
            });
            let slowest = (0..WAYS).min_by(|&a, &b| present[a].total_cmp(&present[b])).unwrap_or(0);
            set.ids[slowest] = id;
            set.rates[slowest] = FlowRates { last_packet: now, ..FlowRates::default() };
            slowest
        });
        &mut set.rates[way]
    }
}
