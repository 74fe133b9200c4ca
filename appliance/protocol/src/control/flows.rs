//! The answer to `flows`.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Flows {
    /// How many passed the filter, listed or not.
    pub matched: u64,
    /// The busiest first.
    pub flows: Vec<Flow>,
}

/// The five-tuple is absent from frames without IP.
#[derive(Serialize, Deserialize)]
pub struct Flow {
    pub link: String,
    pub protocol: Option<u8>,
    pub source: Option<IpAddr>,
    pub source_port: Option<u16>,
    pub destination: Option<IpAddr>,
    pub destination_port: Option<u16>,
    pub subscriber: Option<String>,
    /// As it arrives, before any drop. Absent if the flow was not sampled.
    pub rate_bps: Option<u64>,
    /// For how long it has waited for a place. Absent unless it waits.
    pub waiting_seconds: Option<f64>,
    /// Absent from `top`, which does not read the queues.
    #[serde(flatten)]
    pub state: Option<FlowState>,
}

#[derive(Serialize, Deserialize)]
pub struct FlowState {
    pub protected: bool,
    pub diverted: bool,
    pub active: bool,
    /// Known only of a protected, diverted or waiting flow.
    pub idle_seconds: Option<f64>,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    pub longest_wait_seconds: Option<f64>,
}
