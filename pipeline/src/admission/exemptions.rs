//! Decides which packets pass although their flow has no place: those that match `exempt`, and
//! control traffic up to an allowance for each kind.
//!
//! Anyone can choose a port, so an exemption alone protects no flow, and thin flows come first in
//! each allowance. The other flows are found by the multistage filter of Estan and Varghese, "New
//! Directions in Traffic Measurement and Accounting", with leaky buckets for counters.

use std::sync::Arc;

use super::{Control, Settings, control::THIN_RATE, policer::Policer};
use crate::{
    base::sync::{AtomicU64, Relaxed},
    classify::{DecisionTree, Fields},
    packet::{FlowId, Headers},
    units::{ByteTime, Nanos, Rate},
};

/// An allowance's burst size: this long at its rate, and at least so many bytes.
const BURST: Nanos = Nanos::from_millis(100);
const MIN_BURST_BYTES: u32 = 1 << 16;

/// A flow is thin until it is this far ahead of the thin rate.
const THIN_BURST: Nanos = Nanos::from_millis(500);

const BUCKETS: usize = 1024;

struct Allowance {
    policer: Policer,
    /// Leaky buckets that drain at the thin rate, each kept as the time at which it will be empty.
    /// A flow hashes to two, and goes by the emptier.
    buckets: [AtomicU64; BUCKETS],
}

impl Allowance {
    /// Dropped packets count too, so a flow that ignores its losses never becomes thin again.
    fn is_thin(&self, flow: FlowId, bytes: u32, now: Nanos) -> bool {
        let buckets = [flow.0, flow.0 >> 32].map(|hash| &self.buckets[hash as usize % BUCKETS]);
        let [one, other] = buckets.map(|bucket| bucket.load(Relaxed));
        let lead = Nanos(one.min(other)) - now;
        if lead < THIN_BURST + THIN_BURST {
            let until = now + lead + THIN_RATE.time_for(bytes.into());
            buckets.iter().for_each(|bucket| _ = bucket.fetch_max(until.0, Relaxed));
        }
        lead < THIN_BURST
    }
}

/// Why a packet is exempt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Exemption {
    Named,
    Control(Control),
}

pub(super) struct Exemptions {
    named: Option<(DecisionTree, usize)>,
    /// For each kind of control traffic. They outlast a reload.
    allowances: Arc<[Allowance]>,
    rate: ByteTime,
    burst: Nanos,
}

impl Exemptions {
    pub(super) fn new(settings: &Settings, link: Option<Rate>, previous: Option<&Self>) -> Self {
        let allowance = |_| Allowance {
            policer: Policer::default(),
            buckets: std::array::from_fn(|_| AtomicU64::new(0)),
        };
        let new_allowances = || (0..Control::KINDS).map(allowance).collect();
        let rate = settings.control_rate.unwrap_or(Control::allowance(link));
        let (rules, rate) = (&settings.exempt, ByteTime::at(Some(rate.max(Rate(1)))));
        Self {
            named: (!rules.is_empty()).then(|| (DecisionTree::new(rules.clone()), rules.len())),
            allowances: previous.map_or_else(new_allowances, |old| Arc::clone(&old.allowances)),
            rate,
            burst: BURST.max(rate.span(MIN_BURST_BYTES)),
        }
    }

    /// If a packet of this `length` is exempt, it is charged to its allowance.
    pub(super) fn charge(
        &self,
        headers: &Headers,
        (flow, length): (FlowId, u32),
        now: Nanos,
    ) -> Option<Exemption> {
        if let Some((rules, count)) = &self.named
            && usize::from(rules.first_match(&Fields::of(headers))) < *count
        {
            return Some(Exemption::Named);
        }
        let kind = Control::of(headers)?;
        let allowance = &self.allowances[kind as usize];
        let tolerance = match (allowance.is_thin(flow, length, now), kind) {
            (true, _) => self.burst,
            // A download must gain nothing by using BGP's port. Other kinds get half the burst,
            // since a resolver or a BNG can have one busy flow.
            (false, Control::Routing) => return None,
            (false, _) => Nanos(self.burst.0 / 2),
        };
        let passes = allowance.policer.pass(self.rate.span(length), tolerance, now);
        passes.then_some(Exemption::Control(kind))
    }
}
