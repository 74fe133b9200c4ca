//! The admission rule: how many more flows fit, on a link or in a subscriber's share.
//!
//! Flows below the fair rate need what they send. The capacity that they leave must give
//! `min_fair_rate` to each backlogged flow, and to each flow that is let in. So the places run out
//! exactly when the fair rate has fallen to `min_fair_rate`.
//!
//! Source: the measured sum of Jamin, Shenker and Danzig, "Comparison of Measurement-based
//! Admission Control Algorithms for Controlled-Load Service", on the indicators of Kortebi,
//! Oueslati and Roberts, "Cross-protect", section III-D.

use crate::{
    packet::FULL_FRAME,
    units::{Nanos, Rate},
};

/// Averages span so many full frames. Over fewer, random arrivals at 80% load would often read as
/// more than 90%.
const WINDOW_FRAMES: f32 = 512.0;

/// In seconds. The shortest outlasts the burst of a TCP flow, which is a round trip.
pub(super) const SHORTEST_WINDOW: f32 = 0.25;
const LONGEST_WINDOW: f32 = 2.0;

/// Every rate here is in bytes a second.
pub(super) fn bytes_per_second(rate: Rate) -> f32 {
    rate.0 as f32 / 8.0
}

#[inline]
pub(super) fn seconds(span: Nanos) -> f32 {
    // Converting a signed number takes one instruction.
    span.0 as i64 as f32 * 1e-9
}

/// What a bottleneck did in a short `span`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sample {
    pub(crate) span: Nanos,
    pub(crate) sent_bytes: u64,
    /// What it had time to send, and did not.
    pub(crate) idle_bytes: u64,
    /// What arrived with priority, whether or not it found room.
    pub(crate) priority_bytes: u64,
    /// What a backlogged flow was sent.
    pub(crate) virtual_bytes: u64,
    pub(crate) backlogged_flows: u32,
    /// The flows queued at the end of the span. `None` unless there is a standing queue.
    pub(crate) queued_flows: Option<u32>,
}

/// A bottleneck's load, or its average.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub(super) capacity: f32,
    /// The capacity that is idle, or goes to backlogged flows.
    pub(super) shareable: f32,
    pub(super) backlogged_flows: f32,
    pub(super) priority: f32,
}

impl Load {
    pub(super) fn idle(capacity: f32) -> Self {
        Self { capacity, shareable: capacity, ..Self::default() }
    }

    pub(super) fn of(sample: &Sample) -> Self {
        let rate = |bytes: u64| bytes as f32 / seconds(sample.span.max(Nanos(1)));
        // A class's virtual time moves even while its queue is empty.
        let backlogged_bytes =
            sample.virtual_bytes.saturating_mul(sample.backlogged_flows.max(1).into());
        Self {
            capacity: rate(sample.sent_bytes + sample.idle_bytes),
            shareable: rate(sample.idle_bytes.saturating_add(backlogged_bytes)),
            backlogged_flows: sample.backlogged_flows as f32,
            priority: rate(sample.priority_bytes),
        }
    }

    /// The time constant of its average, in seconds.
    pub(super) fn window(&self) -> f32 {
        (WINDOW_FRAMES * FULL_FRAME as f32 / self.capacity).clamp(SHORTEST_WINDOW, LONGEST_WINDOW)
    }

    /// How much of the average a sample of this `span` replaces.
    pub(super) fn weight(&self, span: Nanos) -> f32 {
        (seconds(span) / self.window()).min(1.0)
    }

    pub(super) fn blend(&mut self, latest: &Self, weight: f32) {
        blend(&mut self.capacity, latest.capacity, weight);
        blend(&mut self.shareable, latest.shareable, weight);
        // Virtual time can leap, as when shards catch up with each other.
        self.shareable = self.shareable.min(self.capacity);
        blend(&mut self.backlogged_flows, latest.backlogged_flows, weight);
        blend(&mut self.priority, latest.priority, weight);
    }

    /// What is left once each backlogged flow has `each`. It may be below zero.
    pub(super) fn spare(&self, each: f32) -> f32 {
        self.shareable - self.backlogged_flows * each
    }

    /// How many more flows could have `each`. The average is slow to see a crowd, so the
    /// `queued_flows` of this moment must fit as well.
    pub(super) fn places(&self, each: f32, queued_flows: u32) -> f32 {
        (self.spare(each) / each).min(self.capacity / each - queued_flows as f32)
    }
}

pub(super) fn blend(average: &mut f32, latest: f32, weight: f32) {
    *average += (latest - *average) * weight;
}
