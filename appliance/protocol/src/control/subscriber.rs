//! The answer to `subscriber`: one customer's plan, place and traffic.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Origin, Origins, Source};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SubscriberStatus {
    pub id: String,
    pub name: String,
    /// Where its first row is in the subscriber file, or 0 if it has none.
    pub line: u32,
    pub prefixes: Vec<String>,
    /// Those that it is tied to.
    #[serde(default)]
    pub vlans: Vec<String>,
    /// From the link down.
    pub sites: Vec<String>,
    /// Absent if no link shapes that direction.
    pub download: Option<Service>,
    pub upload: Option<Service>,
    #[serde(default)]
    pub source: Source,
    #[serde(default)]
    #[schema(value_type = BTreeMap<String, Origin>)]
    pub origins: Origins,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Service {
    pub link: String,
    pub min_bps: u64,
    pub max_bps: Option<u64>,
    /// Less than `min_bps` if the guarantees under a site exceed it.
    pub guarantee_bps: u64,
    /// Of whole frames, without overhead.
    pub rate_bps: u64,
    /// The mean wait of the packets just sent, if there were any.
    pub delay_seconds: Option<f64>,
    /// Those of `Usage::COUNTERS`, by name.
    #[serde(flatten)]
    #[schema(value_type = BTreeMap<String, u64>)]
    pub counters: Map<String, Value>,
    pub queued_packets: u64,
}
