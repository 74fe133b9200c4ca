//! `weir flows`: the protected, the waiting and the active flows, the busiest first.

use anyhow::Result;
use weir_files::output::{row, table};
use weir_protocol::control::{FlowFilter, Flows, Request};

use super::cells::{five_tuple, or_dash, rate, time};
use crate::commands::remote::Remote;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    filter: FlowFilter,
    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(args: &Args) -> Result<()> {
    args.remote.show(&Request::Flows(args.filter.clone()), describe)
}

fn describe(Flows { matched, flows }: Flows) -> String {
    let mut rows = vec![row![
        "link",
        "protocol",
        "source",
        "destination",
        "subscriber",
        "state",
        "arriving",
        "queued",
        "wait",
        "idle"
    ]];
    rows.extend(flows.iter().filter_map(|flow| {
        let ([protocol, source, destination], now) = (five_tuple(flow), flow.state.as_ref()?);
        let states =
            [(now.protected, "protected"), (now.diverted, "diverted"), (now.active, "active")];
        let waiting =
            flow.waiting_seconds.map(|seconds| format!("waiting {}", time(Some(seconds))));
        let states = states.iter().filter(|state| state.0).map(|state| state.1);
        let states = Vec::from_iter(waiting.as_deref().into_iter().chain(states));
        Some(row![
            flow.link,
            protocol,
            source,
            destination,
            or_dash(flow.subscriber.as_ref()),
            states.join(","),
            rate(flow.rate_bps),
            now.queued_packets,
            time(now.longest_wait_seconds),
            time(now.idle_seconds),
        ])
    }));
    let listing = if flows.is_empty() { String::new() } else { table(&rows, 6) };
    match matched {
        0 => "no flow matches".into(),
        all if all == flows.len() as u64 => listing,
        all => format!("{listing}{} of {all} flows; narrow the list or raise --limit", flows.len()),
    }
}
