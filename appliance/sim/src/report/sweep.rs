//! Variants that are points of curves: what users would notice, at each load.

use super::plot::{Curve, MAX_CURVES, Plot};
use super::sheets::{Sheet, flow_names};
use crate::results::{FlowResult, Results};

const X_LABEL: &str = "offered load, %";

/// The end of a title, its unit, and its value for a table of flows that it applies to.
type Figure = (&'static str, &'static str, fn(&FlowResult) -> Option<f64>);

const FIGURES: [Figure; 6] = [
    ("useful goodput", "Mbit/s", |flow| Some(flow.transfers?.useful_goodput_bps / 1e6)),
    ("finished", "%", |flow| {
        let ended = flow.transfers?;
        Some(percent(ended.finished_flows, ended.finished_flows + ended.abandoned_flows))
    }),
    ("time to finish, p95", "s", |flow| Some(flow.completion_seconds?.p95)),
    ("refused", "%", |flow| {
        flow.transfers.is_none().then(|| percent(flow.refused_flows, flow.started_flows))
    }),
    ("loss", "%", |flow| flow.transfers.is_none().then_some(100.0 * flow.loss)),
    ("wait, p99", "ms", |flow| {
        flow.queue_delay_seconds.filter(|_| flow.transfers.is_none()).map(|wait| wait.p99 * 1e3)
    }),
];

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

/// One figure of one table of flows.
pub(super) struct Sweep<'a> {
    title: String,
    unit: &'static str,
    curves: Vec<Curve<'a>>,
}

/// None, unless some variants name their `point`.
pub(super) fn sweeps(results: &Results) -> Vec<Sweep<'_>> {
    let mut sweeps = Vec::new();
    for name in flow_names(results).into_iter().take(MAX_CURVES) {
        for (figure, unit, value) in FIGURES {
            let mut curves: Vec<Curve> = Vec::new();
            for variant in &results.variants {
                let flow = variant.flows.iter().find(|flow| flow.name == name);
                let Some((point, y)) = variant.point.as_ref().zip(flow.and_then(value)) else {
                    continue;
                };
                let place = curves
                    .iter()
                    .position(|curve| curve.name == point.curve)
                    .unwrap_or(curves.len());
                if place == curves.len() {
                    curves.push(Curve { name: &point.curve, colour: place, points: Vec::new() });
                }
                curves[place].points.push((point.load.into(), y));
            }
            curves.iter_mut().for_each(|curve| curve.points.sort_by(|a, b| a.0.total_cmp(&b.0)));
            if !curves.is_empty() {
                sweeps.push(Sweep { title: format!("{name}: {figure}"), unit, curves });
            }
        }
    }
    sweeps
}

impl Sweep<'_> {
    pub(super) fn plot(&self) -> anyhow::Result<String> {
        let curves = self.curves.clone();
        let plot = Plot { title: &self.title, x_label: X_LABEL, y_label: self.unit, curves };
        plot.lines(plot.highest())
    }

    /// A row for each curve, and a column for each load.
    pub(super) fn sheet(&self) -> Sheet {
        let mut loads =
            Vec::from_iter(self.curves.iter().flat_map(|curve| &curve.points).map(|point| point.0));
        loads.sort_by(f64::total_cmp);
        loads.dedup();
        let mut headings = vec![format!("{}, {}", self.title, self.unit)];
        headings.extend(loads.iter().map(|load| format!("at {load}%")));
        let rows = self.curves.iter().map(|curve| {
            let cells = loads.iter().map(|&load| {
                let point = curve.points.iter().find(|point| point.0 == load);
                point.map_or("-".into(), |point| format!("{:.2}", point.1))
            });
            [curve.name.into()].into_iter().chain(cells).collect()
        });
        [headings].into_iter().chain(rows).collect()
    }
}
