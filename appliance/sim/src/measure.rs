//! What is counted for each table of flows. Its size does not grow with the length of the run.

use weir_pipeline::{Nanos, Volume};

use super::histogram::Histogram;
use super::results::{Delay, FlowResult, FlowSeries, Transfers, jain_index};
use super::scenario::Flow;

/// The points of a time series.
pub(super) const BINS: usize = 200;

/// How often in a run the links' gauges are read.
pub(super) const SAMPLES: usize = 10 * BINS;

#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) warmup: Nanos,
    pub(super) duration: Nanos,
}

impl Span {
    pub(super) fn is_measured(self, time: Nanos) -> bool {
        time >= self.warmup
    }

    pub(super) fn measured_seconds(self) -> f64 {
        (self.duration - self.warmup).as_secs_f64()
    }

    pub(super) fn bin_seconds(self) -> f64 {
        self.duration.as_secs_f64() / BINS as f64
    }
}

/// Data packets only: acknowledgements count on the links that they cross.
#[derive(Default)]
pub(super) struct Counts {
    pub(super) sent: Volume,
    pub(super) delivered: Volume,
    pub(super) useful_bytes: u64,
    pub(super) dropped_packets: u64,
    pub(super) refused_packets: u64,
    pub(super) marked_packets: u64,
    pub(super) started_flows: u64,
    pub(super) refused_flows: u64,
    pub(super) finished_flows: u64,
    pub(super) finished_bytes: u64,
    pub(super) abandoned_flows: u64,
    pub(super) completion_times: Histogram,
    waits: Histogram,
}

pub(super) struct Measure {
    span: Span,
    counts: Counts,
    /// Takes the counts of the warm-up.
    discarded: Counts,
    /// Delivered bytes: of each of the flows that `count` asks for, and in each bin.
    members: Vec<u64>,
    bins: Vec<u64>,
}

impl Measure {
    pub(super) fn new(flow: &Flow, span: Span) -> Self {
        let (members, bins) = (vec![0; flow.count], vec![0; BINS]);
        Self { span, counts: Counts::default(), discarded: Counts::default(), members, bins }
    }

    pub(super) fn at(&mut self, now: Nanos) -> &mut Counts {
        if self.span.is_measured(now) { &mut self.counts } else { &mut self.discarded }
    }

    pub(super) fn deliver(&mut self, now: Nanos, member: u64, length: u32, waited: Nanos) {
        let bytes = u64::from(length);
        self.bins[((now.0 * BINS as u64 / self.span.duration.0) as usize).min(BINS - 1)] += bytes;
        if self.span.is_measured(now) {
            self.counts.delivered.add(Volume { packets: 1, bytes });
            self.counts.waits.record(waited);
            if let Some(delivered) = self.members.get_mut(member as usize) {
                *delivered += bytes;
            }
        }
    }

    pub(super) fn finish(self, flow: &Flow) -> FlowResult {
        let Self { span, counts, members, bins, .. } = self;
        let rate = |bytes: u64| bytes as f64 * 8.0 / span.measured_seconds();
        let settled = counts.delivered.packets + counts.dropped_packets;
        let percentile = |percent| counts.waits.quantile(f64::from(percent) / 100.0).as_secs_f64();
        let bin_rate = |bytes: u64| bytes as f64 * 8.0 / span.bin_seconds();
        FlowResult {
            name: flow.name.clone(),
            group: flow.group.clone(),
            offered_bps: rate(counts.sent.bytes),
            throughput_bps: rate(counts.delivered.bytes),
            goodput_bps: rate(counts.useful_bytes),
            sent_packets: counts.sent.packets,
            delivered_packets: counts.delivered.packets,
            dropped_packets: counts.dropped_packets,
            refused_packets: counts.refused_packets,
            marked_packets: counts.marked_packets,
            loss: counts.dropped_packets as f64 / settled.max(1) as f64,
            started_flows: counts.started_flows,
            refused_flows: counts.refused_flows,
            queue_delay_seconds: delay(&counts.waits),
            completion_seconds: delay(&counts.completion_times),
            transfers: flow.transfer().map(|_| Transfers {
                finished_flows: counts.finished_flows,
                abandoned_flows: counts.abandoned_flows,
                useful_goodput_bps: rate(counts.finished_bytes),
            }),
            jain_index: jain_index(members.into_iter().map(rate)),
            series: Some(FlowSeries {
                throughput_bps: bins.into_iter().map(bin_rate).collect(),
                queue_delay_percentiles_seconds: (0..=100).map(percentile).collect(),
            }),
        }
    }
}

fn delay(histogram: &Histogram) -> Option<Delay> {
    let seconds = |fraction| histogram.quantile(fraction).as_secs_f64();
    (!histogram.is_empty()).then(|| Delay {
        mean: histogram.mean().as_secs_f64(),
        p50: seconds(0.5),
        p95: seconds(0.95),
        p99: seconds(0.99),
        max: histogram.max().as_secs_f64(),
    })
}
