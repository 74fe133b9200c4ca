//! The figures that the metrics are made from.

use std::time::SystemTime;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use weir_pipeline::Usage;
use weir_reservations::Service;
use weir_reservations::rsvp::RsvpCounters;

use crate::control::Status;

/// The status, and what the metrics tell beyond it.
#[derive(Serialize, Deserialize)]
pub struct Scrape {
    pub status: Status,
    /// Both in the order of the status's.
    pub links: Vec<LinkFigures>,
    pub ports: Vec<PortFigures>,
    /// The last is that of the unknown addresses.
    pub site_names: Vec<String>,
    pub sites: Vec<LinkUsage>,
    pub reservations: Vec<ReservationFigures>,
    /// The subscribers' addresses and prefixes.
    pub prefixes: usize,
    pub started: SystemTime,
    pub configuration_loaded: SystemTime,
    pub forwarder_pid: u32,
}

#[derive(Serialize, Deserialize)]
pub struct LinkFigures {
    pub queue_capacity_packets: u32,
    pub max_flows: Option<u32>,
    pub min_fair_rate_bps: Option<u64>,
    /// For each lane, the histogram's bounds in seconds, and the packets that kept to each.
    pub delay_buckets: Vec<(String, Vec<(f64, u64)>)>,
    pub classes: Vec<ClassFigures>,
    /// Each subscriber's ID, how many of their flows wait, and the longest wait in seconds.
    pub waiting_subscribers: Vec<(String, u64, f64)>,
}

#[derive(Serialize, Deserialize)]
pub struct ClassFigures {
    pub class: String,
    pub colour: String,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct PortFigures {
    pub speed_bps: Option<u64>,
    pub allocation_failures: u64,
}

#[derive(Serialize, Deserialize)]
pub struct ReservationFigures {
    pub link: String,
    /// Each of the link's services, with its reservations and the sum of their rates in bit/s.
    pub services: Vec<(Service, usize, u64)>,
    pub rsvp: RsvpCounters,
    /// These three count the messages on this link and on its opposite.
    pub ring_full: u64,
    pub services_down: u64,
    pub lost: u64,
}

#[derive(Serialize, Deserialize)]
pub struct SubscriberScrape {
    pub site_names: Vec<String>,
    /// Each one's ID, and their site as an index into `site_names`.
    pub subscribers: Vec<(CompactString, Option<u32>)>,
    pub links: Vec<LinkUsage>,
}

/// What has crossed one link for each site, or for each subscriber.
#[derive(Serialize, Deserialize)]
pub struct LinkUsage {
    pub link: String,
    /// A column for each of [`Usage::COUNTERS`]. Every column has a row for each site or subscriber.
    pub counters: Vec<Vec<u64>>,
    pub delay_seconds: Vec<f64>,
    pub ceilings_bps: Vec<Option<u64>>,
}

impl LinkUsage {
    pub fn new(link: String, usages: &[Usage], ceilings_bps: Vec<Option<u64>>) -> Self {
        let counters = Usage::COUNTERS.iter().map(|it| usages.iter().map(it.get).collect());
        let delays = usages.iter().map(|usage| usage.total_delay.as_secs_f64());
        Self { link, counters: counters.collect(), delay_seconds: delays.collect(), ceilings_bps }
    }
}
