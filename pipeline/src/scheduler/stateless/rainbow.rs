//! Rainbow Fair Queueing. An edge divides each flow into layers by rate, and labels each packet
//! with a layer's colour. A congested box drops all colours above a threshold, which holds every
//! flow to the same rate.
//!
//! An application's own colours are kept by stacking them: a flow's green packets fill its lowest
//! layers, its yellow ones the next and its red ones the top, so no layer exceeds its average rate.
//!
//! Source: Cao, Wang and Zegura, "Rainbow Fair Queueing: Fair Bandwidth Sharing Without Per-Flow
//! State", sections III and V. It departs from Figure 5 as follows:
//!
//! - An overflow counts as growth of the queue, which could otherwise stay full for ever.
//! - The threshold is held to the largest colour seen only when it falls, so an uncongested link
//!   drops nothing from a flow that speeds up.
//! - Each check of the load covers the time since the last, and after a silence the threshold rises
//!   by several layers.

use serde::Deserialize;

use super::{Averaging, Common, FlowRates, Role, Sample, Scheme, Threshold};
use crate::{
    base::random::Random,
    packet::{FULL_FRAME, Label},
    scheduler::{Context, Queueing},
    units::{Backlog, Nanos, Probability, Rate},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    role: Option<Role>,
    averaging: Nanos,
    /// For a flow that has yellow or red packets. Over a short time, a video's key frame alone
    /// would reach layers above those of the frames that depend on it.
    coloured_averaging: Nanos,
    /// The publication's P, N and b. Its a is 2.
    peak_rate: Option<Rate>,
    layers: u32,
    block: u32,
    /// Layers are cut once the buffer is this full.
    threshold: Probability,
    max_flows: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            role: None,
            averaging: Common::AVERAGING,
            coloured_averaging: Nanos::from_secs(1),
            peak_rate: None,
            layers: 256,
            block: 16,
            threshold: Probability::new(0.6),
            max_flows: Common::MAX_FLOWS,
        }
    }
}

impl Settings {
    pub(in crate::scheduler) fn common(&self) -> Common {
        Common { role: self.role, averaging: self.averaging, max_flows: self.max_flows }
    }

    pub(in crate::scheduler) fn check(&self, rate: Option<Rate>) -> Result<(), String> {
        let Self { layers, block, .. } = *self;
        Err(match self.peak_rate.or(rate) {
            None if self.role == Some(Role::Edge) => {
                "an `rfq` edge needs a `peak_rate`, or the link's `rate`"
            }
            Some(Rate(0)) => "`peak_rate` must be above zero",
            _ if !(2..=256).contains(&layers) => "`layers` must be from 2 to 256",
            _ if !block.is_power_of_two() || layers % block != 0 || layers / block > 32 => {
                "`block` must be a power of two that divides `layers` into at most 32 blocks"
            }
            _ if self.threshold == Probability::ONE => "`threshold` must be below 1",
            _ if self.coloured_averaging < Nanos::from_millis(1) => {
                "`coloured_averaging` must be at least 1 ms"
            }
            _ => return self.common().check(),
        }
        .into())
    }
}

/// The layers' rates: equal within a block, and doubling with each block after the second.
struct Layers {
    block_bits: u32,
    top: u8,
    /// The rate of a layer of the first block, in bytes a second, and its inverse.
    thinnest: f64,
    per_thinnest: f64,
}

impl Layers {
    fn new(&Settings { layers, block, .. }: &Settings, peak: Rate) -> Self {
        let thinnest = peak.0 as f64 / 8.0 / (u64::from(block) << (layers / block - 1)) as f64;
        let top = (layers - 1) as u8;
        Self { block_bits: block.ilog2(), top, thinnest, per_thinnest: 1.0 / thinnest }
    }

    /// The layer that lies `rate` up from the bottom.
    #[inline]
    fn colour_at(&self, rate: f64) -> u8 {
        let units = (rate * self.per_thinnest) as u64;
        let doublings = (units >> self.block_bits).checked_ilog2().unwrap_or(0);
        ((u64::from(doublings) << self.block_bits) + (units >> doublings)).min(self.top.into())
            as u8
    }

    /// The rate of the layers up to and including this one.
    fn rate_through(&self, colour: u8) -> f64 {
        let above = u64::from(colour) + 1;
        let doublings = (above >> self.block_bits).saturating_sub(1);
        ((above - (doublings << self.block_bits)) << doublings) as f64 * self.thinnest
    }
}

pub(in crate::scheduler) struct Rainbow {
    layer_rates: Layers,
    coloured_averaging: Averaging,
    rate: Rate,
    threshold: Threshold,
    /// A tenth of the buffer, and the time that all of it takes to send.
    tenth: Threshold,
    longest_interval: Nanos,
    /// The publication's C: higher colours are dropped.
    cut: u8,
    fair_part: f64,
    cuts_left: u8,
    interval: Nanos,
    /// Since the last update: its time and queue, what has been let in, and the largest colour.
    updated: Nanos,
    queue_then: u64,
    let_in: Backlog,
    largest: u8,
    overflowed: bool,
}

impl Rainbow {
    pub(in crate::scheduler) fn new(settings: &Settings, queueing: &Queueing) -> Self {
        let (rate, limit) = (queueing.rate.unwrap_or(Rate(1)), queueing.limit);
        let layer_rates = Layers::new(settings, settings.peak_rate.unwrap_or(rate));
        let buffer = limit.bytes.min(u64::from(limit.packets) * u64::from(FULL_FRAME));
        Self {
            coloured_averaging: Averaging::over(settings.coloured_averaging),
            rate,
            threshold: Threshold::new(settings.threshold, limit),
            tenth: Threshold::new(Probability::new(0.1), limit),
            longest_interval: rate.time_for(buffer).max(Nanos::from_millis(1)),
            cut: layer_rates.top,
            fair_part: 1.0,
            cuts_left: 0,
            interval: Nanos::ZERO,
            updated: Nanos::ZERO,
            queue_then: 0,
            let_in: Backlog::default(),
            largest: 0,
            overflowed: false,
            layer_rates,
        }
    }

    /// Figure 5.
    #[inline]
    fn move_cut(&mut self, queue: Backlog, now: Nanos) {
        let elapsed = now - self.updated;
        if self.threshold.is_passed(queue)
            && self.tenth.is_passed(self.let_in)
            && (self.queue_then < queue.bytes || self.overflowed)
            && self.cuts_left > 0
        {
            self.cut = self.cut.min(self.largest).saturating_sub(1);
            self.cuts_left -= 1;
        } else if elapsed > self.interval {
            let load = self.let_in.bytes as f64 / self.rate.bytes_in(elapsed).0.max(1) as f64;
            // The nearer the link is to full, the longer until the next look.
            let interval = self.longest_interval.0 as f64 * load.powi(4).clamp(1.0 / 16.0, 1.0);
            self.interval = Nanos(interval as u64);
            if load < 1.0 {
                // The load is checked only when a packet comes, so make up the checks that a
                // silence missed.
                let looks = (elapsed.0 / self.longest_interval.0).clamp(1, 255) as u8;
                self.cut = self.cut.saturating_add(looks).min(self.layer_rates.top);
            }
            self.cuts_left = (self.cut / 4).max(1);
        } else {
            return;
        }
        self.fair_part =
            (self.layer_rates.rate_through(self.cut) * 8.0 / self.rate.0 as f64).min(1.0);
        (self.updated, self.queue_then, self.let_in) = (now, queue.bytes, Backlog::default());
        (self.largest, self.overflowed) = (0, false);
    }
}

impl Scheme for Rainbow {
    #[inline]
    fn label(&self, flow: &mut FlowRates, sample: Sample, random: &mut Random) -> Label {
        let Sample { arrival, entitlement, gap, averaging, .. } = sample;
        let own = arrival.packet.colour as usize;
        let is_coloured = own > 0 || flow.parts[1] + flow.parts[2] > 0.0;
        let step = if is_coloured { self.coloured_averaging } else { averaging }.after(gap);
        for (part, rate) in flow.parts.iter_mut().enumerate() {
            *rate = step.apply(*rate, if part == own { arrival.cost } else { 0 });
        }
        let height = flow.parts[..own].iter().sum::<f64>() + random.fraction() * flow.parts[own];
        Label::of_colour(self.layer_rates.colour_at(entitlement.per_weight(height)))
    }

    #[inline]
    fn understands(label: Label) -> bool {
        label.colour().is_some()
    }

    #[inline]
    fn judge(
        &mut self,
        label: Label,
        cost: u32,
        queue: Backlog,
        cx: &mut Context,
    ) -> Option<Label> {
        let colour = label.colour()?.min(self.layer_rates.top);
        self.largest = self.largest.max(colour);
        self.move_cut(queue, cx.now);
        (colour <= self.cut).then(|| {
            self.let_in.packets = self.let_in.packets.saturating_add(1);
            self.let_in.bytes += u64::from(cost);
            label
        })
    }

    #[inline]
    fn overflowed(&mut self) {
        self.overflowed = true;
    }

    #[inline]
    fn fair_part(&self) -> f64 {
        self.fair_part
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eight_layers_in_blocks_of_two_are_those_of_figure_3() {
        let settings = Settings { layers: 8, block: 2, ..Settings::default() };
        let layer_rates = Layers::new(&settings, Rate(16 * 8));
        let tops = [1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0];
        for (colour, top) in (0..).zip(tops) {
            assert_eq!(layer_rates.rate_through(colour), top);
            assert_eq!(layer_rates.colour_at(top - 0.01), colour);
            assert_eq!(layer_rates.colour_at(top), (colour + 1).min(7));
        }
    }
}
