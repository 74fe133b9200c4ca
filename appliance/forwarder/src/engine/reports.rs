//! Reads the counters that the packet cores keep.

use std::collections::BTreeMap;
use std::net::IpAddr;

use weir_files::tally::Tally;
use weir_pipeline::{ClassVolumes, Congestion, Counters, Place, Unparsed, Usage, Volume};
use weir_store::Roster;

use super::Engine;
use super::budget::packets_needed;
use super::running::{Running, RunningLink};
use crate::worker::Core;

/// Reading this many nodes, none of them in the cache, keeps a core for some tens of microseconds.
const PLACES_PER_CALL: usize = 256;

/// As many as one ingress can report at a time.
const UNKNOWN_ADDRESSES_PER_CALL: usize = 512;

/// More than there are, so that a packet core need not allocate to list them.
const UNPLANNED_KINDS: usize = 16;

#[derive(Clone, Default)]
pub(crate) struct LinkReport {
    pub(crate) counters: Counters,
    pub(crate) congestion: Congestion,
    /// In the order of the link's class names.
    pub(crate) classes: Vec<ClassVolumes>,
}

impl LinkReport {
    pub(crate) fn tally(&self, link: &RunningLink) -> Tally {
        Tally::new(&self.counters, link.link.class_names().zip(&self.classes))
    }
}

/// What one call on a core reads of one link.
struct Reading {
    egresses: bool,
    ingresses: bool,
    /// The core's writer that measures congestion for the whole link.
    measuring: Option<usize>,
}

impl Reading {
    fn of(link: &RunningLink, core: usize, first_round: bool) -> Self {
        let mut cores = link
            .egresses
            .iter()
            .map(|location| location.core)
            .chain(link.ingresses.iter().map(|location| location.core));
        let first = link.egresses[0];
        Self {
            egresses: first_round,
            ingresses: first_round == cores.all(|other| other == first.core),
            measuring: (first.core == core).then_some(first.writer),
        }
    }
}

fn read(reports: &mut [LinkReport], readings: &[Reading], core: &mut Core) {
    for (index, writer) in core.writers.iter().enumerate() {
        let (report, reading) = (&mut reports[writer.link], &readings[writer.link]);
        if reading.egresses {
            let own = writer.egress.congestion();
            let active_flows = report.congestion.active_flows + own.active_flows;
            if reading.measuring == Some(index) {
                report.congestion = own;
            }
            report.congestion.active_flows = active_flows;
            report.counters.merge(writer.egress.counters());
        }
    }
    for input in core.inputs().filter(|input| readings[input.link].ingresses) {
        let report = &mut reports[input.link];
        report.counters.merge(input.ingress.counters());
        let volumes = input.ingress.class_volumes().as_flattened();
        let sums = report.classes.as_flattened_mut().iter_mut();
        sums.zip(volumes).for_each(|(sum, &volume)| sum.add(volume));
    }
}

impl Engine {
    /// What each of `roster`'s subscribers has sent over the link of this index. They are read a few
    /// at a time, so that no change waits for all. `None` is for one who has gone meanwhile.
    pub(crate) fn subscriber_usages(
        &self,
        link: usize,
        roster: &Roster,
    ) -> impl Iterator<Item = Option<Usage>> {
        let count = roster.subscriber_count();
        (0..count).step_by(PLACES_PER_CALL).flat_map(move |first| {
            let running = self.running();
            let present = |index| running.roster.index_from(roster, index);
            let indexes = Vec::from_iter((first..count).take(PLACES_PER_CALL).map(present));
            let places = indexes.iter().flatten().map(|&index| Place::Subscriber(index));
            let mut usages = running.usage(&running.links[link], places).into_iter();
            indexes.into_iter().map(move |index| index.and_then(|_| usages.next()))
        })
    }
}

impl Running {
    /// One for each link.
    pub(crate) fn link_reports(&self) -> Vec<LinkReport> {
        let blank = |link: &RunningLink| LinkReport {
            classes: vec![ClassVolumes::default(); link.link.class_names().count()],
            ..LinkReport::default()
        };
        let mut reports = Vec::from_iter(self.links.iter().map(blank));
        // Egresses are read first, so that no packet is counted as gone before it has come. A link
        // that is all on one core is read in one go, which makes its queue exact.
        for first_round in [true, false] {
            for (number, core) in self.cores.iter().enumerate() {
                let readings = self.links.iter().map(|link| Reading::of(link, number, first_round));
                (reports, _) =
                    core.call((reports, Vec::from_iter(readings)), |(reports, readings), core| {
                        read(reports, readings, core);
                    });
            }
        }
        reports
    }

    /// The most packets that a link's queues can hold.
    pub(crate) fn queue_capacity(&self, link: &RunningLink) -> u32 {
        packets_needed(&self.config, &link.name).unwrap_or(0).min(link.max_queued_packets)
    }

    /// What has crossed each of these places in a link's tree.
    pub(crate) fn usage(
        &self,
        link: &RunningLink,
        places: impl Iterator<Item = Place>,
    ) -> Vec<Usage> {
        let mut places = places.map(|place| (place, Usage::default())).peekable();
        let mut usages = Vec::new();
        while places.peek().is_some() {
            let mut batch = Vec::from_iter(places.by_ref().take(PLACES_PER_CALL));
            for &location in &link.egresses {
                batch = self.call_egress(location, batch, |batch, egress| {
                    batch.iter_mut().for_each(|(place, sum)| sum.merge(&egress.usage(*place)));
                });
            }
            usages.extend(batch.into_iter().map(|(_, usage)| usage));
        }
        usages
    }

    /// The frames in which a link found no IP packet, by their type.
    pub(crate) fn unparsed(&self, link: &RunningLink) -> BTreeMap<Unparsed, Volume> {
        let mut sums = BTreeMap::<_, Volume>::new();
        for &location in &link.ingresses {
            let room = Vec::with_capacity(Unparsed::MAX_TYPES);
            let own = self.call_ingress(location, room, |own, ingress| {
                own.extend_from_slice(ingress.unparsed())
            });
            own.into_iter().for_each(|(kind, volume)| sums.entry(kind).or_default().add(volume));
        }
        sums
    }

    /// What a link with subscribers has carried that is under no plan, by its kind.
    pub(crate) fn unplanned(&self, link: &RunningLink) -> BTreeMap<&'static str, Usage> {
        let mut sums = BTreeMap::<_, Usage>::new();
        for &location in &link.egresses {
            let own =
                self.call_egress(location, Vec::with_capacity(UNPLANNED_KINDS), |own, egress| {
                    own.extend(egress.other_usage().take(UNPLANNED_KINDS));
                });
            own.into_iter().for_each(|(kind, usage)| sums.entry(kind).or_default().merge(&usage));
        }
        sums
    }

    /// The unknown addresses with the most bytes since the last call.
    pub(super) fn drain_unknown_addresses(&self, link: &RunningLink) -> Vec<(IpAddr, u64)> {
        let drain = |&location| {
            self.call_ingress(
                location,
                Vec::with_capacity(UNKNOWN_ADDRESSES_PER_CALL),
                |found, ingress| {
                    ingress.drain_unknown_addresses(|address, bytes| {
                        found.extend((found.len() < found.capacity()).then_some((address, bytes)));
                    });
                },
            )
        };
        link.ingresses
            .iter()
            .filter(|_| self.config.direction_of(&link.name).is_some())
            .flat_map(drain)
            .collect()
    }

    /// For each port, the frames that no link took.
    pub(super) fn unclaimed(&self) -> Vec<u64> {
        self.cores.iter().fold(vec![0; self.config.ports.len()], |counts, core| {
            core.call(counts, |counts, core| {
                core.readers.iter().for_each(|reader| counts[reader.port] += reader.unclaimed);
            })
        })
    }
}
