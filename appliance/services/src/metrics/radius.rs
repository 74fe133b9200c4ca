//! The metrics of RADIUS accounting. They are absent while it is off.

use std::sync::atomic::Ordering::Relaxed;

use weir_protocol::services::Scrape;

use super::Families;
use crate::radius::COUNTERS;

pub(super) fn collect(_: &Scrape, families: &mut Families) {
    if COUNTERS.running.load(Relaxed) == 0 {
        return;
    }
    for (kind, count) in COUNTERS.answered() {
        let (help, labels) = ("Requests that were answered.", [("type", kind)]);
        families.add("weir_radius_requests_total", help, &labels, count as f64);
    }
    for (reason, count) in COUNTERS.dropped() {
        let (help, labels) = ("Datagrams that were not answered.", [("reason", reason)]);
        families.add("weir_radius_dropped_requests_total", help, &labels, count as f64);
    }
    for (name, help, count) in [
        ("unusable_requests_total", "Requests with a value that was left out.", &COUNTERS.unusable),
        ("batches_total", "Batches of requests given to the store.", &COUNTERS.batches),
    ] {
        families.add(&format!("weir_radius_{name}"), help, &[], count.load(Relaxed) as f64);
    }
}
