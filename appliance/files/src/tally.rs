//! A link's counters as JSON and as text, the same in `weir replay` and `weir status`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use weir_pipeline::{ClassVolumes, Colour, Counters, DropReason, Event, Lane};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub received_packets: u64,
    pub received_bytes: u64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
    pub queued_packets: u64,
    /// By reason.
    pub drops: BTreeMap<String, u64>,
    pub events: BTreeMap<String, u64>,
    /// By lane.
    pub delays: BTreeMap<String, DelayTotal>,
    /// Packets, by class and then by colour.
    pub(crate) classes: BTreeMap<String, BTreeMap<String, u64>>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DelayTotal {
    pub packets: u64,
    pub total_seconds: f64,
}

fn by_label<K: Copy, V>(
    keys: &[K],
    label: fn(K) -> &'static str,
    value: impl Fn(K) -> V,
) -> BTreeMap<String, V> {
    keys.iter().map(|&key| (label(key).to_owned(), value(key))).collect()
}

impl Tally {
    pub fn new<'a>(
        counters: &Counters,
        classes: impl Iterator<Item = (&'a str, &'a ClassVolumes)>,
    ) -> Self {
        let colours = |volumes: &ClassVolumes| {
            by_label(Colour::ALL, Colour::label, |colour| volumes[colour as usize].packets)
        };
        Self {
            received_packets: counters.received().packets,
            received_bytes: counters.received().bytes,
            sent_packets: counters.sent().packets,
            sent_bytes: counters.sent().bytes,
            dropped_packets: counters.all_dropped(),
            queued_packets: counters.queued(),
            drops: by_label(DropReason::ALL, DropReason::label, |why| counters.dropped(why)),
            events: by_label(Event::ALL, Event::label, |event| counters.events(event)),
            delays: by_label(Lane::ALL, Lane::label, |lane| {
                let delays = counters.delays(lane);
                DelayTotal { packets: delays.packets(), total_seconds: delays.total_seconds() }
            }),
            classes: classes.map(|(name, volumes)| (name.to_owned(), colours(volumes))).collect(),
        }
    }

    /// One line, with the reasons for any drops.
    pub fn summary(&self) -> String {
        let reasons = self.drops.iter().filter(|(_, count)| **count > 0);
        let reasons = Vec::from_iter(reasons.map(|(reason, count)| format!("{reason} {count}")));
        let reasons =
            if reasons.is_empty() { String::new() } else { format!(" ({})", reasons.join(", ")) };
        let Self { received_packets, sent_packets, dropped_packets, queued_packets, .. } = self;
        format!(
            "received {received_packets}, sent {sent_packets}, dropped {dropped_packets}{reasons}, \
             queued {queued_packets}"
        )
    }
}
