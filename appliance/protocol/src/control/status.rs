//! The answer to `status`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use weir_files::tally::Tally;
use weir_files::text::printable;

use super::BgpSummary;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub release: String,
    pub uptime_seconds: f64,
    pub links: Vec<LinkStatus>,
    pub ports: Vec<PortStatus>,
    pub cores: Vec<CoreLoad>,
    pub mbufs: u32,
    pub free_mbufs: u32,
    pub sites: usize,
    pub subscribers: usize,
    pub subscribers_from_last_good: bool,
    /// Rows and nodes of the subscriber files that were skipped, or used only in part.
    #[serde(default)]
    pub bad_rows: usize,
    /// The first few messages about the files, those about bad rows ahead of the warnings.
    #[serde(default)]
    pub file_warnings: Vec<String>,
    /// The busiest first.
    pub unknown_addresses: Vec<UnknownAddress>,
    pub reloads: u64,
    pub failed_reloads: u64,
    pub last_reload_error: Option<String>,
    pub bgp: Option<BgpSummary>,
    /// Absent from a release that ran as one process.
    #[serde(default)]
    pub services: Option<ServicesStatus>,
    #[serde(default)]
    pub store: Option<StoreStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreStatus {
    pub path: String,
    pub state: StoreState,
    /// Why it is not sound.
    pub error: Option<String>,
    /// Those that the operator has added or changed.
    pub set_subscribers: usize,
    pub set_sites: usize,
    pub logins: usize,
    /// Records that were added, changed or removed since the start.
    pub changes: u64,
    pub failed_writes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StoreState {
    Sound,
    /// It was damaged at the start, and has been replaced by what could be read of it.
    Salvaged,
    /// The latest write failed.
    Unwritable,
    /// It could not be opened, so every change is refused until a reload can open it.
    Unusable,
}

#[derive(Serialize, Deserialize)]
pub struct LinkStatus {
    pub name: String,
    /// A bond's ports have commas between them.
    pub from: String,
    pub to: String,
    /// Empty unless the link is a bond.
    #[serde(default)]
    pub members: Vec<MemberStatus>,
    pub rate_bps: Option<u64>,
    pub fair_rate_bps: u64,
    pub priority_load: f64,
    pub protected_flows: u64,
    pub active_flows: u32,
    /// For a place, under `defer`.
    #[serde(default)]
    pub waiting_flows: u64,
    #[serde(default)]
    pub longest_flow_wait_seconds: f64,
    /// `None` if the link takes none.
    pub reservations: Option<usize>,
    /// Frames received in which no IP packet was found, by their type.
    #[serde(default)]
    pub unparsed: BTreeMap<String, Unparsed>,
    /// Traffic that is neither a subscriber's nor an unknown address's, by its kind.
    #[serde(default)]
    pub unplanned: BTreeMap<String, Unplanned>,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Serialize, Deserialize)]
pub struct MemberStatus {
    pub from: String,
    pub to: String,
    /// Both ports have a link.
    pub up: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Unparsed {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Unplanned {
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
}

#[derive(Serialize, Deserialize)]
pub struct PortStatus {
    pub name: String,
    pub driver: String,
    pub up: bool,
    pub received_packets: u64,
    pub sent_packets: u64,
    pub missed_packets: u64,
    pub unclaimed_packets: u64,
    pub receive_errors: u64,
    pub transmit_errors: u64,
}

#[derive(Serialize, Deserialize)]
pub struct UnknownAddress {
    pub address: IpAddr,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CoreLoad {
    pub cpu: usize,
    pub busy_seconds: f64,
    /// Over the last second.
    pub busy_ratio: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ServicesStatus {
    pub state: ServicesState,
    pub pid: Option<u32>,
    pub restarts: u64,
    /// In all, down or unresponsive.
    pub down_seconds: f64,
    /// Why the last process ended, or what the present one could not do.
    pub last_error: Option<String>,
    /// Routes that an ended process had learnt are still in force.
    pub holds_routes: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ServicesState {
    Running,
    Unresponsive,
    #[default]
    Down,
}

impl Status {
    pub fn uptime(&self) -> String {
        let seconds = self.uptime_seconds as u64;
        let (days, hours, minutes) = (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
        format!("{days}d {hours:02}:{minutes:02}:{:02}", seconds % 60)
    }
}

impl LinkStatus {
    /// A sentence, if any flows wait.
    pub fn waiting(&self) -> Option<String> {
        let Self { name, waiting_flows: flows, longest_flow_wait_seconds: seconds, .. } = self;
        (*flows > 0).then(|| {
            format!("flows waiting on {}: {flows}, for up to {seconds:.1} s", printable(name))
        })
    }
}
