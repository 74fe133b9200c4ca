//! Measures how congested a link is. Each millisecond it reads the egress's counters, and gives the
//! difference to the link's gate as a [`Sample`]. Over longer spans it works out the `fair_rate`
//! and `priority_load` that the metrics show.
//!
//! Source: Kortebi, Oueslati and Roberts, "Cross-protect", section III-D.

use super::{Bottleneck, Sample, Thresholds};
use crate::{
    packet::FULL_FRAME,
    units::{Backlog, Nanos, Rate},
};

/// How often the gate gets a sample. A queue that takes this long to send is a *standing* queue.
const SAMPLE_INTERVAL: Nanos = Nanos::from_millis(1);

/// Virtual time moves a packet at a time, so neither a fair rate nor a queue shows in less.
const FEW_FRAMES: u64 = 4 * FULL_FRAME as u64;

/// The reported figures cover this long, or up to ten times as long until they span a few frames.
const REPORT_INTERVAL: Nanos = Nanos::from_millis(100);

/// What a scheduler knows of its flows.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    /// The bytes that a flow would have been sent had it been backlogged in every busy period.
    pub(crate) virtual_bytes: u64,
    pub(crate) backlogged_flows: u32,
    pub(crate) active_flows: u32,
}

/// The latest measurements of a link.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Congestion {
    pub fair_rate: Rate,
    pub priority_load: f64,
    pub active_flows: u32,
}

/// The counters at one time.
#[derive(Clone, Copy, Default)]
struct Reading {
    time: Nanos,
    sent_bytes: u64,
    priority_bytes: u64,
    virtual_bytes: u64,
    is_backlogged: bool,
}

pub(crate) struct Indicators {
    rate: Rate,
    /// `None` if the link has no admission.
    thresholds: Option<Thresholds>,
    /// Subscribers have gates of their own, so then only the priority load closes the link's.
    has_subscribers: bool,
    standing_backlog: Backlog,
    /// When `update` next has work.
    pub(crate) due: Nanos,
    /// Running totals, which the egress adds to.
    pub(crate) priority_bytes: u64,
    pub(crate) sent_bytes: u64,
    /// At the last sample, and at the last report.
    readings: Option<[Reading; 2]>,
    /// Bytes carried over to the next sample, because on a slow link one frame outlasts a sample.
    sent_ahead: u64,
    /// The priority bytes that would be queued, if the buffer had no end.
    priority_backlog: u64,
    /// The flows that are queued, if there is a standing queue.
    queued_flows: Option<u32>,
    /// How many flows were queued before a reload, and until when that is a lower bound. At first
    /// the new scheduler knows only the flows whose packets it was given.
    inherited_flows: (u32, Nanos),
    pub(crate) latest: Congestion,
}

impl Indicators {
    /// Without a `rate` it measures nothing.
    pub(crate) fn new(
        rate: Option<Rate>,
        buffer: Backlog,
        thresholds: Option<Thresholds>,
        has_subscribers: bool,
    ) -> Self {
        let (thresholds, rate) = (rate.and(thresholds), rate.unwrap_or_default());
        Self {
            rate,
            thresholds,
            has_subscribers,
            standing_backlog: Backlog {
                packets: buffer.packets.div_ceil(2),
                bytes: rate
                    .bytes_in(SAMPLE_INTERVAL)
                    .0
                    .max(FEW_FRAMES)
                    .min(buffer.bytes.div_ceil(2)),
            },
            due: Nanos::ZERO,
            priority_bytes: 0,
            sent_bytes: 0,
            readings: None,
            sent_ahead: 0,
            priority_backlog: 0,
            queued_flows: None,
            inherited_flows: (0, Nanos::ZERO),
            latest: Congestion { fair_rate: rate, ..Congestion::default() },
        }
    }

    pub(crate) fn measures(&self) -> bool {
        self.rate > Rate(0)
    }

    /// Goes on from the measurements of the configuration that this one replaces.
    pub(crate) fn inherit(&mut self, old: &Self, at: Bottleneck) {
        if old.thresholds.is_some() && self.thresholds.is_none() {
            at.stop_measuring();
        }
        if self.rate == old.rate {
            self.latest = old.latest;
        }
        (self.priority_backlog, self.queued_flows) = (old.priority_backlog, old.queued_flows);
        let until =
            old.readings.map_or(old.inherited_flows.1, |[last, _]| last.time + REPORT_INTERVAL);
        self.inherited_flows = (old.queued_flows.unwrap_or(0), until);
    }

    /// Takes a sample. The first after a start or a reload only reads the counters.
    pub(crate) fn update(
        &mut self,
        (progress, backlog): (Progress, Backlog),
        at: Bottleneck,
        now: Nanos,
    ) {
        self.due = now + SAMPLE_INTERVAL;
        let reading = Reading {
            time: now,
            sent_bytes: self.sent_bytes,
            priority_bytes: self.priority_bytes,
            virtual_bytes: progress.virtual_bytes,
            is_backlogged: progress.backlogged_flows > 0,
        };
        let Some([sampled, mut reported]) = self.readings.replace([reading; 2]) else {
            return at.resume_measuring(now);
        };
        let report = self.between(reported, reading);
        let fair_bytes = report.virtual_bytes.max(report.idle_bytes);
        if report.span >= REPORT_INTERVAL && fair_bytes >= FEW_FRAMES
            || report.span.0 >= 10 * REPORT_INTERVAL.0
        {
            let priority_rate = Rate::of(report.priority_bytes, report.span);
            self.latest.fair_rate = Rate::of(fair_bytes, report.span).min(self.rate);
            self.latest.priority_load = priority_rate.0 as f64 / self.rate.0 as f64;
            reported = reading;
        }
        self.readings = Some([reading, reported]);

        let Some(thresholds) = self.thresholds else { return };
        let mut sample = self.between(sampled, reading);
        let capacity = self.rate.bytes_in(sample.span).0;
        let sent = self.sent_ahead + sample.sent_bytes;
        sample.sent_bytes = sent.min(capacity);
        self.sent_ahead = (sent - sample.sent_bytes).min(2 * self.standing_backlog.bytes);
        // Time lost to a full port, or to a core that was held up, is no room for more flows.
        let was_backlogged = sampled.is_backlogged && reading.is_backlogged;
        sample.idle_bytes = if was_backlogged { 0 } else { capacity - sample.sent_bytes };
        sample.backlogged_flows = progress.backlogged_flows;
        // The cap is enough to close the gate. More would only keep it closed after a flood.
        self.priority_backlog = (self.priority_backlog + sample.priority_bytes)
            .saturating_sub(capacity)
            .min(thresholds.flows_that_fit(self.rate).saturating_mul(2 * u64::from(FULL_FRAME)));
        self.count_queued_flows(progress, backlog, now);
        at.measure(&Sample { queued_flows: self.queued_flows, ..sample }, &thresholds, now);
    }

    fn between(&self, from: Reading, to: Reading) -> Sample {
        let (span, sent_bytes) = (to.time - from.time, to.sent_bytes.wrapping_sub(from.sent_bytes));
        Sample {
            span,
            sent_bytes,
            idle_bytes: self.rate.bytes_in(span).0.saturating_sub(sent_bytes),
            priority_bytes: to.priority_bytes.wrapping_sub(from.priority_bytes),
            virtual_bytes: to.virtual_bytes.wrapping_sub(from.virtual_bytes),
            ..Sample::default()
        }
    }

    /// Whether the gate must hear of this backlog before the next sample.
    #[inline]
    pub(crate) fn needs_publishing(&self, backlog: Backlog) -> bool {
        self.thresholds.is_some()
            && self.readings.is_some()
            && (self.queued_flows.is_some() || self.stands(backlog))
    }

    /// Recounts the queued flows and updates the gate. Any flow let in earlier is in that count by
    /// now, or has ended.
    pub(crate) fn queue_changed(
        &mut self,
        (progress, backlog): (Progress, Backlog),
        at: Bottleneck,
        now: Nanos,
    ) {
        self.count_queued_flows(progress, backlog, now);
        self.thresholds.inspect(|thresholds| at.publish(self.queued_flows, thresholds, now));
    }

    #[inline]
    fn stands(&self, backlog: Backlog) -> bool {
        let least = self.standing_backlog;
        !self.has_subscribers && (backlog.bytes >= least.bytes || backlog.packets >= least.packets)
    }

    /// Once a queue is standing, it counts as such until it is empty.
    fn count_queued_flows(&mut self, progress: Progress, backlog: Backlog, now: Nanos) {
        let has_stood = self.queued_flows.is_some() && !self.has_subscribers;
        let unbounded = Backlog { bytes: backlog.bytes.max(self.priority_backlog), ..backlog };
        let stands = self.stands(unbounded) || has_stood && !backlog.is_empty();
        // A scheduler without flow state reports none. Each packet then counts as a flow.
        let seen = if progress.active_flows == 0 { u32::MAX } else { progress.active_flows };
        // A full buffer drops flows unseen. Each has priority for at most a frame, which bounds
        // their number from below.
        let hidden = self.priority_backlog / u64::from(FULL_FRAME);
        let inherited = if now < self.inherited_flows.1 { self.inherited_flows.0 } else { 0 };
        self.queued_flows =
            stands.then(|| seen.min(backlog.packets).max(hidden as u32).max(inherited));
    }
}
