//! What a run found. The fields' names are the JSON's, which docs/simulator.md describes.

use serde::Serialize;
use serde_json::{Value, json};
use weir_files::tally::Tally;

use super::scenario::Point;

pub struct Results {
    pub(super) scenario: String,
    pub(super) description: String,
    /// Never empty.
    pub(super) variants: Vec<VariantResult>,
}

impl Results {
    /// The first variant also stands at the top, for scripts that know nothing of variants.
    pub fn into_json(mut self, with_series: bool) -> Value {
        for variant in self.variants.iter_mut().filter(|_| !with_series) {
            variant.flows.iter_mut().for_each(|flow| flow.series = None);
            variant.links.iter_mut().for_each(|link| link.series = None);
        }
        let mut all = json!(self.variants[0]);
        all["scenario"] = json!(self.scenario);
        all["description"] = json!(self.description);
        all["variants"] = json!(self.variants);
        all
    }
}

#[derive(Serialize)]
pub(super) struct VariantResult {
    pub(super) variant: String,
    pub(super) point: Option<Point>,
    pub(super) seed: u64,
    pub(super) duration_seconds: f64,
    pub(super) warmup_seconds: f64,
    pub(super) throughput_bps: f64,
    pub(super) goodput_bps: f64,
    pub(super) loss: f64,
    /// Among the groups, and the tables that are in none.
    pub(super) jain_index: Option<f64>,
    pub(super) flows: Vec<FlowResult>,
    pub(super) groups: Vec<GroupResult>,
    pub(super) links: Vec<LinkResult>,
}

#[derive(Serialize)]
pub(super) struct FlowResult {
    pub(super) name: String,
    pub(super) group: Option<String>,
    pub(super) offered_bps: f64,
    pub(super) throughput_bps: f64,
    pub(super) goodput_bps: f64,
    pub(super) sent_packets: u64,
    pub(super) delivered_packets: u64,
    pub(super) dropped_packets: u64,
    pub(super) refused_packets: u64,
    pub(super) marked_packets: u64,
    pub(super) loss: f64,
    pub(super) started_flows: u64,
    pub(super) refused_flows: u64,
    pub(super) queue_delay_seconds: Option<Delay>,
    pub(super) completion_seconds: Option<Delay>,
    pub(super) transfers: Option<Transfers>,
    /// Among the flows that `count` asks for.
    pub(super) jain_index: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) series: Option<FlowSeries>,
}

/// What became of the flows of a table with a `size`.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Transfers {
    pub(super) finished_flows: u64,
    pub(super) abandoned_flows: u64,
    /// Of those that finished.
    pub(super) useful_goodput_bps: f64,
}

#[derive(Clone, Copy, Serialize)]
pub(super) struct Delay {
    pub(super) mean: f64,
    pub(super) p50: f64,
    pub(super) p95: f64,
    pub(super) p99: f64,
    pub(super) max: f64,
}

#[derive(Serialize)]
pub(super) struct FlowSeries {
    pub(super) throughput_bps: Vec<f64>,
    /// From the 0th to the 100th.
    pub(super) queue_delay_percentiles_seconds: Vec<f64>,
}

#[derive(Serialize)]
pub(super) struct GroupResult {
    pub(super) name: String,
    pub(super) throughput_bps: f64,
    pub(super) goodput_bps: f64,
    /// Among its tables.
    pub(super) jain_index: Option<f64>,
}

#[derive(Serialize)]
pub(super) struct LinkResult {
    pub(super) name: String,
    pub(super) rate_bps: Option<u64>,
    pub(super) utilisation: Option<f64>,
    pub(super) mean_queued_packets: f64,
    pub(super) mean_fair_rate_bps: Option<f64>,
    pub(super) mean_priority_load: Option<f64>,
    pub(super) mean_protected_flows: f64,
    pub(super) mean_active_flows: f64,
    pub(super) max_active_flows: u64,
    /// Of the whole run, with its warm-up.
    pub(super) counters: Tally,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) series: Option<LinkSeries>,
}

#[derive(Serialize)]
pub(super) struct LinkSeries {
    pub(super) queued_packets: Vec<f64>,
    pub(super) fair_rate_bps: Vec<f64>,
    pub(super) priority_load: Vec<f64>,
    pub(super) protected_flows: Vec<f64>,
    pub(super) active_flows: Vec<f64>,
}

impl VariantResult {
    pub(super) fn new(
        variant: &super::scenario::Variant,
        flows: Vec<FlowResult>,
        links: Vec<LinkResult>,
    ) -> Self {
        let mut groups: Vec<GroupResult> = Vec::new();
        for name in flows.iter().filter_map(|flow| flow.group.as_ref()) {
            if groups.iter().all(|group| group.name != *name) {
                let members = flows.iter().filter(|flow| flow.group.as_ref() == Some(name));
                groups.push(GroupResult {
                    name: name.clone(),
                    throughput_bps: members.clone().map(|flow| flow.throughput_bps).sum(),
                    goodput_bps: members.clone().map(|flow| flow.goodput_bps).sum(),
                    jain_index: jain_index(members.map(|flow| flow.throughput_bps)),
                });
            }
        }
        let alone =
            flows.iter().filter(|flow| flow.group.is_none()).map(|flow| flow.throughput_bps);
        let dropped: u64 = flows.iter().map(|flow| flow.dropped_packets).sum();
        let delivered: u64 = flows.iter().map(|flow| flow.delivered_packets).sum();
        Self {
            variant: variant.name.clone(),
            point: variant.point.clone(),
            seed: variant.seed,
            duration_seconds: variant.duration.as_secs_f64(),
            warmup_seconds: variant.warmup.as_secs_f64(),
            throughput_bps: flows.iter().map(|flow| flow.throughput_bps).sum(),
            goodput_bps: flows.iter().map(|flow| flow.goodput_bps).sum(),
            loss: dropped as f64 / (dropped + delivered).max(1) as f64,
            jain_index: jain_index(alone.chain(groups.iter().map(|group| group.throughput_bps))),
            flows,
            groups,
            links,
        }
    }
}

/// Jain, "The Art of Computer Systems Performance Analysis": 1 if the rates are equal, and 1/n if
/// one has it all. `None` if there is nothing to compare.
pub(super) fn jain_index(rates: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, sum, squares) = rates.fold((0.0, 0.0, 0.0), |(count, sum, squares), rate| {
        (count + 1.0, sum + rate, squares + rate * rate)
    });
    (count > 1.0 && squares > 0.0).then(|| sum * sum / (count * squares))
}
