//! How the commands that talk to a running weir write a figure in a table.

use std::net::{IpAddr, SocketAddr};

use weir_pipeline::{Nanos, Rate};
use weir_protocol::control::{Flow, protocol_name};

pub(super) fn or_dash(cell: Option<impl ToString>) -> String {
    cell.map_or("-".into(), |cell| cell.to_string())
}

/// To three figures, since more of a measurement is noise.
fn rounded(value: u64) -> u64 {
    let unit = 10u64.pow(value.checked_ilog10().unwrap_or(0).saturating_sub(2));
    value.saturating_add(unit / 2) / unit * unit
}

pub(super) fn time(seconds: Option<f64>) -> String {
    or_dash(seconds.map(|seconds| Nanos(rounded((seconds * 1e9) as u64))))
}

pub(super) fn rate(bps: Option<u64>) -> String {
    or_dash(bps.map(rounded).map(Rate))
}

pub(super) fn percent(ratio: f64) -> String {
    format!("{:.0}%", 100.0 * ratio)
}

/// Its protocol, source and destination.
pub(super) fn five_tuple(flow: &Flow) -> [String; 3] {
    let end = |address: Option<IpAddr>, port| match address.zip(port) {
        Some(both) => SocketAddr::from(both).to_string(),
        None => or_dash(address),
    };
    [
        flow.protocol.map_or("not IP".into(), protocol_name),
        end(flow.source, flow.source_port),
        end(flow.destination, flow.destination_port),
    ]
}
