//! The cells of the tables, the same in the terminal and on the page.

use weir_files::output::row;

use crate::results::{Delay, Results, VariantResult};

/// A row of headings, and rows that each begin with a name.
pub(super) type Sheet = Vec<Vec<String>>;

pub(super) const SIDE_BY_SIDE: &str = "Side by side: throughput in Mbit/s";

fn mbit(bps: f64) -> String {
    format!("{:.3}", bps / 1e6)
}

fn percent(share: f64) -> String {
    // A loss, however small, must not read as none.
    if share > 0.0 && share < 0.00005 { "<0.01".into() } else { format!("{:.2}", share * 100.0) }
}

fn or_dash<T>(value: Option<T>, show: impl Fn(T) -> String) -> String {
    value.map_or("-".into(), show)
}

fn jain(index: Option<f64>) -> String {
    or_dash(index, |index| format!("{index:.3}"))
}

fn millis(delay: Option<Delay>) -> Vec<String> {
    let values = delay.map(|delay| [delay.mean, delay.p50, delay.p95, delay.p99, delay.max]);
    (0..5).map(|at| or_dash(values, |values| format!("{:.2}", values[at] * 1e3))).collect()
}

pub(super) fn heading(results: &Results, variant: &VariantResult) -> String {
    let VariantResult { variant, warmup_seconds, duration_seconds, seed, .. } = variant;
    let scenario = &results.scenario;
    format!("{scenario}, {variant}: from {warmup_seconds} s to {duration_seconds} s, seed {seed}")
}

pub(super) fn of_variant(variant: &VariantResult) -> Vec<Sheet> {
    let sheets = [flows(variant), groups(variant), transfers(variant), links(variant)];
    sheets.into_iter().filter(|sheet| sheet.len() > 1).collect()
}

fn flows(variant: &VariantResult) -> Sheet {
    let mut sheet = vec![row![
        "flow", "Mbit/s", "goodput", "wait ms", "p50", "p95", "p99", "max", "loss %", "flows",
        "refused", "Jain"
    ]];
    for flow in &variant.flows {
        let rates = row![flow.name, mbit(flow.throughput_bps), mbit(flow.goodput_bps)];
        let counts =
            row![percent(flow.loss), flow.started_flows, flow.refused_flows, jain(flow.jain_index)];
        sheet.push([rates, millis(flow.queue_delay_seconds), counts].concat());
    }
    if variant.flows.len() > 1 {
        let started: u64 = variant.flows.iter().map(|flow| flow.started_flows).sum();
        let refused: u64 = variant.flows.iter().map(|flow| flow.refused_flows).sum();
        let rates = row!["(all)", mbit(variant.throughput_bps), mbit(variant.goodput_bps)];
        let counts = row![percent(variant.loss), started, refused, jain(variant.jain_index)];
        sheet.push([rates, vec![String::new(); 5], counts].concat());
    }
    sheet
}

fn groups(variant: &VariantResult) -> Sheet {
    let rows = variant.groups.iter().map(|group| {
        row![
            group.name,
            mbit(group.throughput_bps),
            mbit(group.goodput_bps),
            jain(group.jain_index)
        ]
    });
    [row!["group", "Mbit/s", "goodput", "Jain"]].into_iter().chain(rows).collect()
}

fn transfers(variant: &VariantResult) -> Sheet {
    let rows = variant.flows.iter().filter_map(|flow| {
        let ended = flow.transfers?;
        let counts =
            row![ended.finished_flows, ended.abandoned_flows, mbit(ended.useful_goodput_bps)];
        Some([row![flow.name], millis(flow.completion_seconds), counts].concat())
    });
    let headings = row![
        "transfers",
        "take ms",
        "p50",
        "p95",
        "p99",
        "max",
        "finished",
        "given up",
        "useful Mbit/s"
    ];
    [headings].into_iter().chain(rows).collect()
}

fn links(variant: &VariantResult) -> Sheet {
    let headings =
        row!["link", "busy %", "queued", "fair Mbit/s", "protected", "active", "max active"];
    let rows = variant.links.iter().map(|link| {
        row![
            link.name,
            or_dash(link.utilisation, percent),
            format!("{:.1}", link.mean_queued_packets),
            or_dash(link.mean_fair_rate_bps, mbit),
            format!("{:.0}", link.mean_protected_flows),
            format!("{:.1}", link.mean_active_flows),
            link.max_active_flows,
        ]
    });
    [headings].into_iter().chain(rows).collect()
}

/// The flows of all variants, each once.
pub(super) fn flow_names(results: &Results) -> Vec<&str> {
    let mut seen = std::collections::HashSet::new();
    let flows = results.variants.iter().flat_map(|variant| &variant.flows);
    flows.map(|flow| flow.name.as_str()).filter(|&name| seen.insert(name)).collect()
}

/// The variants are its columns or its rows, whichever makes it narrower.
pub(super) fn side_by_side(results: &Results) -> Sheet {
    let names = flow_names(results);
    let mut sheet = vec![row![""]];
    sheet[0].extend(names.iter().chain(&["goodput", "loss %", "Jain"]).map(|&name| name.into()));
    for variant in &results.variants {
        let throughputs = names.iter().map(|&name| {
            let flow = variant.flows.iter().find(|flow| flow.name == name);
            or_dash(flow, |flow| mbit(flow.throughput_bps))
        });
        let totals =
            row![mbit(variant.goodput_bps), percent(variant.loss), jain(variant.jain_index)];
        sheet.push([row![variant.variant], throughputs.collect(), totals].concat());
    }
    if sheet[0].len() < sheet.len() {
        return sheet;
    }
    (0..sheet[0].len()).map(|at| sheet.iter().map(|row| row[at].clone()).collect()).collect()
}
