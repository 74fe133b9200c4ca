//! The answer to `top`: what happened in the second after it was asked.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Flow, Status};

#[derive(Serialize, Deserialize)]
pub struct Top {
    /// At the end of the second.
    pub status: Status,
    /// In the order of the status's.
    pub links: Vec<LinkActivity>,
    /// The busiest first, once for each direction.
    pub subscribers: Vec<SubscriberActivity>,
    pub flows: Vec<Flow>,
    /// The longest waiting first.
    #[serde(default)]
    pub waiting_flows: Vec<Flow>,
}

/// Rates are of whole frames, without overhead.
#[derive(Serialize, Deserialize)]
pub struct LinkActivity {
    pub name: String,
    pub received_bps: u64,
    pub sent_bps: u64,
    pub sent_per_second: f64,
    /// By reason.
    pub drops_per_second: BTreeMap<String, f64>,
    /// By lane, for those that sent anything.
    pub delays: BTreeMap<String, LaneDelay>,
}

#[derive(Serialize, Deserialize)]
pub struct LaneDelay {
    pub mean_seconds: f64,
    /// The histogram's first bound that 99% of the packets kept to. Absent if there is none.
    pub p99_seconds: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct SubscriberActivity {
    pub id: String,
    pub name: String,
    pub link: String,
    pub rate_bps: u64,
    pub max_bps: Option<u64>,
    pub delay_seconds: f64,
    pub drops_per_second: f64,
    pub queued_packets: u64,
}
