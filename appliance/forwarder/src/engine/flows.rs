//! Finds the flows that are moving: those in the cores' samples, and those with packets queued.

use std::cmp::Reverse;
use std::collections::HashMap;

use weir_files::config::Direction;
use weir_pipeline::{FlowKey, Link, Nanos, Rate};

use super::Engine;
use super::running::{Running, RunningLink};
use crate::lock;

/// As many as one ingress can report at a time.
const SAMPLES_PER_VISIT: usize = 512;
/// A sample's weight falls by e in this time, and a flow without one for so long is forgotten.
const MEMORY: Nanos = Nanos::from_secs(3);
/// For each link. The slowest are forgotten.
const MAX_SAMPLED_FLOWS: usize = 4096;

/// A queued packet's headers are out of the cache, so this many keep a core for some tens of
/// microseconds. Empty places cost far less.
const PACKETS_PER_VISIT: usize = 128;
const PLACES_PER_STEP: usize = 32;
const STEPS_PER_VISIT: usize = 64;

#[derive(Clone, Copy, Default)]
pub(crate) struct Backlog {
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    pub(crate) longest_wait: Nanos,
}

/// The index of the subscriber that a flow of this link belongs to.
pub(crate) fn subscriber_of(
    link: &Link,
    direction: Option<Direction>,
    key: &FlowKey,
) -> Option<u32> {
    let (source, destination) = key.addresses()?;
    link.subscriber_at(direction?.choose(destination, source))
}

/// Reading a core's samples uses them up, so all who ask share one moving average.
#[derive(Clone, Default)]
pub(super) struct Samples {
    read_at: Option<Nanos>,
    /// The time that the bytes came in, weighted as they are.
    seconds: f64,
    /// Each flow's bytes, and when it was last seen.
    flows: HashMap<FlowKey, (f64, Nanos)>,
}

impl Samples {
    /// `fresh` is what the cores have sampled since the last call.
    fn add(&mut self, fresh: impl IntoIterator<Item = (FlowKey, u64)>, now: Nanos) {
        let span = self.read_at.replace(now).map(|earlier| now - earlier);
        let Some(span) = span.filter(|&span| span <= MEMORY) else {
            // After a pause the samples are of unknown age, so they are thrown away.
            *self = Self { read_at: Some(now), ..Self::default() };
            return;
        };
        let weight = (-span.as_secs_f64() / MEMORY.as_secs_f64()).exp();
        self.seconds = self.seconds * weight + span.as_secs_f64();
        self.flows.values_mut().for_each(|(bytes, _)| *bytes *= weight);
        for (key, bytes) in fresh {
            let flow = self.flows.entry(key).or_default();
            *flow = (flow.0 + bytes as f64, now);
        }
        let mut kept = Vec::from_iter(self.flows.drain().filter(|flow| now - flow.1.1 <= MEMORY));
        kept.sort_unstable_by_key(|(_, (bytes, _))| Reverse(*bytes as u64));
        self.flows.extend(kept.into_iter().take(MAX_SAMPLED_FLOWS));
    }

    fn rates(&self) -> HashMap<FlowKey, Rate> {
        let rate = |bytes: f64| Rate((8.0 * bytes / self.seconds) as u64);
        self.flows.iter().map(|(&key, &(bytes, _))| (key, rate(bytes))).collect()
    }
}

impl Engine {
    /// For each link, the rates at which its busiest flows arrive. The first call after a pause
    /// finds none: it only starts the measurement.
    pub(crate) fn sample_flows(&self) -> Vec<HashMap<FlowKey, Rate>> {
        let running = self.running();
        let mut samples = lock(&self.samples);
        samples.resize_with(running.links.len(), Samples::default);
        let read = |(link, samples): (_, &mut Samples)| {
            samples.add(running.drain_samples(link), self.now());
            samples.rates()
        };
        running.links.iter().zip(samples.iter_mut()).map(read).collect()
    }
}

impl Running {
    fn drain_samples(&self, link: &RunningLink) -> Vec<(FlowKey, u64)> {
        let drain = |&location| {
            self.call_ingress(location, Vec::with_capacity(SAMPLES_PER_VISIT), |found, ingress| {
                ingress.drain_busiest_flows(|key, bytes| {
                    found.extend((found.len() < found.capacity()).then_some((key, bytes)));
                });
            })
        };
        link.ingresses.iter().flat_map(drain).collect()
    }

    /// What each flow has queued. The queue moves while it is read, so the figures are estimates.
    pub(crate) fn backlogs(&self, link: &RunningLink) -> HashMap<FlowKey, Backlog> {
        let mut backlogs = HashMap::<_, Backlog>::new();
        for location in &link.egresses {
            let (mut next, mut found) = (Some(0), Vec::with_capacity(PACKETS_PER_VISIT));
            while next.is_some() {
                let request = (location.writer, next, found);
                (_, next, found) = self.cores[location.core].call(request, |request, core| {
                    let (egress, (_, next, found)) = (&core.writers[request.0].egress, request);
                    for _ in 0..STEPS_PER_VISIT {
                        let has_room = found.len() + PLACES_PER_STEP <= PACKETS_PER_VISIT;
                        let Some(first) = next.filter(|_| has_room) else { break };
                        let note = |key, length, wait| found.push((key, length, wait));
                        let places = (first, PLACES_PER_STEP);
                        let has_more = egress.inspect_queue(places, core.now, &core.mbufs, note);
                        *next = has_more.then_some(first + PLACES_PER_STEP);
                    }
                });
                for (key, length, wait) in found.drain(..) {
                    let backlog = backlogs.entry(key).or_default();
                    backlog.packets += 1;
                    backlog.bytes += u64::from(length);
                    backlog.longest_wait = backlog.longest_wait.max(wait);
                }
            }
        }
        backlogs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_flow_reads_true_however_it_is_asked_about_and_is_forgotten_once_it_ends() {
        let (key, mut samples) = (FlowKey::default(), Samples::default());
        let mut now = Nanos::from_secs(100);
        samples.add([(key, 1 << 40)], now);
        assert!(samples.rates().is_empty());
        for millis in [1000, 1, 250, 2900, 30] {
            now += Nanos::from_millis(millis);
            samples.add([(key, 1000 * millis)], now);
            assert!(samples.rates()[&key].0.abs_diff(8_000_000) <= 1);
        }
        for is_remembered in [true, false] {
            now += Nanos::from_secs(2);
            samples.add([], now);
            assert_eq!(samples.rates().contains_key(&key), is_remembered);
        }
    }
}
