//! The answer to `status`.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use weir_files::tally::Tally;
use weir_files::text::printable;

use super::signalling::{self, BgpSummary};
use crate::engine::{CoreLoad, Engine, PortReport};

const UNKNOWN_ADDRESSES_SHOWN: usize = 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) release: String,
    pub(crate) uptime_seconds: f64,
    pub(crate) links: Vec<LinkStatus>,
    pub(crate) ports: Vec<PortStatus>,
    pub(crate) cores: Vec<CoreLoad>,
    pub(crate) mbufs: u32,
    pub(crate) free_mbufs: u32,
    pub(crate) sites: usize,
    pub(crate) subscribers: usize,
    pub(crate) subscribers_from_last_good: bool,
    /// The busiest first.
    pub(crate) unknown_addresses: Vec<UnknownAddress>,
    pub(crate) reloads: u64,
    pub(crate) failed_reloads: u64,
    pub(crate) last_reload_error: Option<String>,
    pub(crate) bgp: Option<BgpSummary>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LinkStatus {
    pub(crate) name: String,
    pub(crate) from: String,
    pub(crate) to: String,
    pub(crate) rate_bps: Option<u64>,
    pub(crate) fair_rate_bps: u64,
    pub(crate) priority_load: f64,
    pub(crate) protected_flows: u64,
    pub(crate) active_flows: u32,
    /// For a place, under `defer`.
    #[serde(default)]
    pub(crate) waiting_flows: u64,
    #[serde(default)]
    pub(crate) longest_flow_wait_seconds: f64,
    /// `None` if the link takes none.
    pub(crate) reservations: Option<usize>,
    #[serde(flatten)]
    pub(crate) tally: Tally,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PortStatus {
    pub(crate) name: String,
    pub(crate) driver: String,
    pub(crate) up: bool,
    pub(crate) received_packets: u64,
    pub(crate) sent_packets: u64,
    pub(crate) missed_packets: u64,
    pub(crate) unclaimed_packets: u64,
    pub(crate) receive_errors: u64,
    pub(crate) transmit_errors: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct UnknownAddress {
    pub(crate) address: IpAddr,
    pub(crate) bytes: u64,
}

impl Status {
    pub(crate) fn uptime(&self) -> String {
        let seconds = self.uptime_seconds as u64;
        let (days, hours, minutes) = (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
        format!("{days}d {hours:02}:{minutes:02}:{:02}", seconds % 60)
    }
}

impl LinkStatus {
    /// A sentence, if any flows wait.
    pub(crate) fn waiting(&self) -> Option<String> {
        let Self { name, waiting_flows: flows, longest_flow_wait_seconds: seconds, .. } = self;
        (*flows > 0).then(|| {
            format!("flows waiting on {}: {flows}, for up to {seconds:.1} s", printable(name))
        })
    }
}

impl From<PortReport> for PortStatus {
    fn from(PortReport { name, driver, link, stats, unclaimed }: PortReport) -> Self {
        Self {
            name,
            driver,
            up: link.up,
            received_packets: stats.received,
            sent_packets: stats.sent,
            missed_packets: stats.missed,
            unclaimed_packets: unclaimed,
            receive_errors: stats.rx_errors,
            transmit_errors: stats.tx_errors,
        }
    }
}

pub(super) fn status(engine: &Engine) -> Status {
    let (ports, cores, flows) = (engine.port_reports(), engine.core_loads(), engine.flow_counts());
    let ((free_mbufs, mbufs), reloads) = (engine.pool_use(), engine.reloads());
    let unknown = engine.unknown_addresses().into_iter().take(UNKNOWN_ADDRESSES_SHOWN);
    let (bgp, reserved) = (signalling::bgp(engine), engine.reservation_reports());
    let running = engine.running();
    let links = running.links.iter().zip(running.link_reports()).zip(flows);
    let links = links.map(|((link, report), flows)| {
        let settings = link.link.settings();
        LinkStatus {
            name: link.name.clone(),
            from: settings.from().into(),
            to: settings.to().into(),
            rate_bps: settings.rate().map(|rate| rate.0),
            fair_rate_bps: report.congestion.fair_rate.0,
            priority_load: report.congestion.priority_load,
            protected_flows: flows.protected,
            waiting_flows: flows.waiting.flows,
            longest_flow_wait_seconds: flows.waiting.longest_wait.as_secs_f64(),
            active_flows: report.congestion.active_flows,
            reservations: (reserved.iter().find(|report| report.link == link.name))
                .map(|report| report.reservations.len()),
            tally: report.tally(link),
        }
    });
    Status {
        release: env!("CARGO_PKG_VERSION").into(),
        uptime_seconds: engine.now().as_secs_f64(),
        links: links.collect(),
        ports: ports.into_iter().map(PortStatus::from).collect(),
        cores,
        mbufs,
        free_mbufs,
        sites: running.inventory.sites.len(),
        subscribers: running.inventory.circuits.len(),
        subscribers_from_last_good: reloads.on_last_good,
        unknown_addresses: unknown
            .map(|(address, bytes)| UnknownAddress { address, bytes })
            .collect(),
        reloads: reloads.succeeded,
        failed_reloads: reloads.failed,
        last_reload_error: reloads.error,
        bgp,
    }
}
