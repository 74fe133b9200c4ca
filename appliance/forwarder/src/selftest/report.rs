//! What the test found, and on what.

use serde::Serialize;

use crate::doctor::Verdict;

#[derive(Serialize)]
pub struct Report {
    pub passed: bool,
    pub weir: &'static str,
    pub dpdk: String,
    pub kernel: String,
    pub cpu: String,
    /// The one that ran the test.
    pub core: usize,
    pub memory: String,
    pub ports: Vec<PortSummary>,
    #[serde(flatten)]
    pub findings: Findings,
}

#[derive(Serialize)]
pub struct PortSummary {
    pub name: String,
    pub device: String,
    pub driver: String,
    pub mtu: u16,
    pub up: bool,
    pub speed_bps: Option<u64>,
    pub received: u64,
    pub sent: u64,
    pub missed: u64,
    pub receive_errors: u64,
    pub transmit_errors: u64,
}

#[derive(Serialize)]
pub struct Findings {
    pub path: Path,
    pub checks: Vec<Check>,
    pub rates: Vec<Rate>,
    /// Frames that arrived, and were not the test's.
    pub foreign_frames: u64,
}

/// What is between the ports.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Path {
    Cable,
    Switch,
    Unknown,
}

/// The counts are of frames, in both directions together.
#[derive(Serialize)]
pub struct Check {
    pub check: String,
    pub verdict: Verdict,
    pub sent: usize,
    pub lost: usize,
    pub altered: usize,
    pub duplicated: usize,
    /// Empty if every frame came back as it was sent.
    pub summary: String,
}

/// What one core forwarded without a loss, in both directions together.
#[derive(Serialize)]
pub struct Rate {
    pub frame_bytes: usize,
    pub packets_per_second: u64,
    /// On the wire, with each frame's checksum, preamble and gap.
    pub bits_per_second: u64,
    /// In each direction.
    pub in_flight: usize,
    pub core_busy_ratio: f64,
}

impl Check {
    pub(super) fn failed(name: &str, summary: String) -> Self {
        let (check, verdict) = (name.into(), Verdict::Failure);
        Self { check, verdict, sent: 0, lost: 0, altered: 0, duplicated: 0, summary }
    }
}

impl Findings {
    pub fn failures(&self) -> impl Iterator<Item = &Check> {
        self.checks.iter().filter(|check| check.verdict == Verdict::Failure)
    }
}
