//! Core-Stateless Fair Queueing, and its modified form, with minimum guarantees. An edge labels
//! each packet with its flow's rate. Every box estimates a fair share, and drops with the
//! probability 1 − share / label, so that no flow keeps more than the share on average.
//!
//! Source: Pelsser and De Cnodder, "Improvements to Core Stateless Fair Queueing", figures 1, 2, 3
//! and 7. It departs from them as follows:
//!
//! - Nothing is dropped until the link is first congested.
//! - The packet that ends a quiet window counts in it, so the fair share is never zero.
//! - The share stays within the link's rate, and is scaled without the guaranteed traffic.
//! - Each overflow of the buffer lowers it a little, as in the original of Stoica, Shenker and
//!   Zhang.

use serde::Deserialize;

use super::{Averaging, Common, FlowRates, Role, Sample, Scheme, Threshold};
use crate::{
    base::random::Random,
    packet::Label,
    scheduler::{Context, Queueing},
    units::{Backlog, Bytes, Nanos, Probability, Rate},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    role: Option<Role>,
    /// The publication's K, for rates.
    averaging: Nanos,
    /// The publication's K_c, for the fair share.
    window: Nanos,
    /// An uncongested link stays so until its buffer is this full.
    threshold: Probability,
    initial_fair_rate: Option<Rate>,
    marking: Marking,
    guarantee_burst: Bytes,
    max_flows: u32,
}

/// How an edge tells the packets within a guarantee from the others.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Marking {
    Probabilistic,
    TokenBucket,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            role: None,
            averaging: Common::AVERAGING,
            window: Nanos::from_millis(100),
            threshold: Probability::new(0.5),
            initial_fair_rate: None,
            marking: Marking::Probabilistic,
            guarantee_burst: Bytes(16_000),
            max_flows: Common::MAX_FLOWS,
        }
    }
}

impl Settings {
    pub(in crate::scheduler) fn common(&self) -> Common {
        Common { role: self.role, averaging: self.averaging, max_flows: self.max_flows }
    }

    pub(in crate::scheduler) fn check(&self) -> Result<(), String> {
        if self.window < Nanos::from_millis(1) {
            return Err("`window` must be at least 1 ms".into());
        }
        if self.threshold == Probability::ONE {
            return Err("`threshold` must be below 1".into());
        }
        if !(1..=1_000_000_000).contains(&self.guarantee_burst.0) {
            return Err("`guarantee_burst` must be from 1 B to 1 GB".into());
        }
        self.common().check()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::scheduler) enum Variant {
    Original,
    /// The fair share never falls while the link is uncongested.
    Modified,
}

/// Overflows take a hundredth each from the fair share, and at most a quarter in one window.
const OVERFLOW_FACTOR: f64 = 0.99;
const OVERFLOWS_PER_WINDOW: u32 = 28;

/// Rates are in bytes a second.
pub(in crate::scheduler) struct Csfq {
    settings: Settings,
    variant: Variant,
    averaging: Averaging,
    threshold: Threshold,
    capacity: f64,
    byte_seconds: f64,
    last_packet: Nanos,
    arriving: f64,
    /// What is let in: within guarantees, and beyond them.
    guaranteed: f64,
    shared: f64,
    congested: bool,
    window_start: Nanos,
    overflows: u32,
    largest_label: f64,
    fair_share: f64,
}

fn bytes_a_second(rate: Rate) -> f64 {
    rate.0 as f64 / 8.0
}

impl Csfq {
    pub(in crate::scheduler) fn new(
        settings: &Settings,
        variant: Variant,
        queueing: &Queueing,
    ) -> Self {
        let capacity = queueing.rate.map_or(f64::MAX, bytes_a_second);
        Self {
            settings: settings.clone(),
            variant,
            averaging: Averaging::over(settings.averaging),
            threshold: Threshold::new(settings.threshold, queueing.limit),
            capacity,
            byte_seconds: 1.0 / capacity,
            last_packet: Nanos::ZERO,
            arriving: 0.0,
            guaranteed: 0.0,
            shared: 0.0,
            congested: false,
            window_start: Nanos::ZERO,
            overflows: 0,
            largest_label: 0.0,
            fair_share: settings.initial_fair_rate.map_or(f64::INFINITY, bytes_a_second),
        }
    }

    /// Figures 2 and 3.
    #[inline]
    fn estimate_fair_share(&mut self, label: f64, queue: Backlog, now: Nanos) {
        let congested =
            self.arriving >= self.capacity && (self.congested || self.threshold.is_passed(queue));
        if !self.congested {
            self.largest_label = self.largest_label.max(label);
        }
        let modified = self.variant == Variant::Modified;
        if congested != self.congested {
            self.congested = congested;
            if !congested {
                self.largest_label = if modified { self.fair_share } else { 0.0 };
            } else if self.fair_share.is_infinite() {
                self.fair_share = self.largest_label.clamp(1.0, self.capacity);
            }
        } else if now - self.window_start < self.settings.window {
            return;
        } else if congested {
            // Leaving the guarantees out makes it converge sooner, as section 4 suggests.
            let room = (self.capacity - self.guaranteed).max(self.capacity / 100.0);
            let scaled = self.fair_share.max(1.0) * room / self.shared.max(1.0);
            self.fair_share = scaled.clamp(1.0, self.capacity);
        } else {
            if self.fair_share.is_finite() && self.largest_label > 0.0 {
                self.fair_share = self.largest_label;
            }
            if !modified {
                self.largest_label = 0.0;
            }
        }
        (self.window_start, self.overflows) = (now, 0);
    }
}

impl Scheme for Csfq {
    #[inline]
    fn label(&self, flow: &mut FlowRates, sample: Sample, random: &mut Random) -> Label {
        let Sample { arrival, entitlement, gap, averaging, now } = sample;
        let step = averaging.after(gap);
        let [within, excess, _] = &mut flow.parts;
        let is_guaranteed = entitlement.guarantee.0 > 0
            && match self.settings.marking {
                Marking::Probabilistic => {
                    let rate = step.apply(*within + *excess, arrival.cost);
                    random.fraction() * rate <= bytes_a_second(entitlement.guarantee)
                }
                Marking::TokenBucket => {
                    let time = |bytes| entitlement.guaranteed_byte.span(bytes);
                    let due = flow.guarantee_due.max(now) + time(arrival.cost);
                    let conforms = due <= now + time(self.settings.guarantee_burst.0 as u32);
                    flow.guarantee_due = if conforms { due } else { flow.guarantee_due };
                    conforms
                }
            };
        let bytes_within = if is_guaranteed { arrival.cost } else { 0 };
        *within = step.apply(*within, bytes_within);
        *excess = step.apply(*excess, arrival.cost - bytes_within);
        if is_guaranteed {
            Label::GUARANTEED
        } else {
            Label::of_rate(entitlement.per_weight(*excess) as f32)
        }
    }

    #[inline]
    fn understands(label: Label) -> bool {
        label.rate().is_some()
    }

    #[inline]
    fn judge(
        &mut self,
        label: Label,
        cost: u32,
        queue: Backlog,
        cx: &mut Context,
    ) -> Option<Label> {
        let (rate, share) = (f64::from(label.rate()?), self.fair_share);
        // Equation 2, without its division.
        let kept = rate <= share || cx.random.fraction() * rate < share;
        let step = self.averaging.after(cx.now - std::mem::replace(&mut self.last_packet, cx.now));
        self.arriving = step.apply(self.arriving, cost);
        self.guaranteed = step.apply(self.guaranteed, if rate == 0.0 { cost } else { 0 });
        self.shared = step.apply(self.shared, if kept && rate > 0.0 { cost } else { 0 });
        self.estimate_fair_share(rate, queue, cx.now);
        kept.then(|| if rate > share { Label::of_rate(share as f32) } else { label })
    }

    #[inline]
    fn overflowed(&mut self) {
        if self.congested && self.overflows < OVERFLOWS_PER_WINDOW {
            self.overflows += 1;
            self.fair_share *= OVERFLOW_FACTOR;
        }
    }

    #[inline]
    fn fair_part(&self) -> f64 {
        (self.fair_share * self.byte_seconds).min(1.0)
    }
}
