//! One link of a scenario: the production ingress and egress, and what is measured of them.

use anyhow::Result;
use weir_files::config::{link_error, new_link};
use weir_files::tally::Tally;
use weir_pipeline::{Driver, Nanos, Rate, VirtualLink};

use super::measure::{self, Span};
use super::population::seed_for;
use super::results::{LinkResult, LinkSeries};
use super::scenario::{Variant, Wire};

/// A busy packet core comes back to a port about this often.
const POLL_INTERVAL: Nanos = Nanos::from_micros(20);

/// A quantity that is read at intervals.
#[derive(Default)]
struct Gauge {
    /// Over the whole run: the mean of each bin.
    series: Vec<f64>,
    /// After the warm-up.
    sum: f64,
    samples: u32,
    max: f64,
}

impl Gauge {
    fn record(&mut self, value: f64, weight: f64, bin: usize, is_measured: bool) {
        self.series.resize(bin + 1, 0.0);
        self.series[bin] += value * weight;
        if is_measured {
            self.sum += value;
            self.samples += 1;
            self.max = self.max.max(value);
        }
    }

    fn mean(&self) -> f64 {
        self.sum / f64::from(self.samples.max(1))
    }
}

pub(super) struct Hop<'a, T> {
    pub(super) wire: &'a Wire,
    pub(super) link: VirtualLink<T>,
    /// The time of the earliest event that will make it send.
    pub(super) alarm: Nanos,
    is_polled: bool,
    /// When the last frame that was sent has left the wire.
    wire_free: Nanos,
    /// Sent after the warm-up, with the overhead.
    pub(super) wire_bytes: u64,
    queued_packets: Gauge,
    fair_rate: Gauge,
    priority_load: Gauge,
    active_flows: Gauge,
    protected_flows: Gauge,
}

impl<'a, T> Hop<'a, T> {
    pub(super) fn new(wire: &'a Wire, variant: &Variant) -> Result<Self> {
        let mut driver = Driver::default();
        driver.seed = !seed_for(&wire.name, variant.seed);
        let subscribers = variant.subscribers_of(&wire.name);
        // What a subscriber's visit sends, and what skips the queue, depend on how the core polls.
        let interval = if subscribers.is_some() { POLL_INTERVAL } else { Nanos::ZERO };
        driver.poll_slack = interval;
        let link = new_link(&wire.settings, subscribers, driver);
        Ok(Self {
            wire,
            link: VirtualLink::polled(
                link.map_err(|cause| link_error(&wire.name, &cause))?,
                interval,
            ),
            is_polled: interval > Nanos::ZERO,
            wire_free: Nanos::ZERO,
            alarm: Nanos::NEVER,
            wire_bytes: 0,
            queued_packets: Gauge::default(),
            fair_rate: Gauge::default(),
            priority_load: Gauge::default(),
            active_flows: Gauge::default(),
            protected_flows: Gauge::default(),
        })
    }

    /// When the first bit leaves of a frame that is sent at `time`. Those of one burst follow each other.
    pub(super) fn put_on_wire(&mut self, time: Nanos, sending: Nanos) -> Nanos {
        let start = if self.is_polled { time.max(self.wire_free) } else { time };
        self.wire_free = start + sending;
        start
    }

    /// Takes the sample of this number, from 0 to [`measure::SAMPLES`].
    pub(super) fn sample(&mut self, number: usize, now: Nanos, span: Span) {
        const PER_BIN: usize = measure::SAMPLES / measure::BINS;
        let (bin, is_measured) = (number / PER_BIN, span.is_measured(now));
        let congestion = self.link.congestion();
        for (gauge, value) in [
            (&mut self.queued_packets, self.link.counters().queued() as f64),
            (&mut self.fair_rate, congestion.fair_rate.0 as f64),
            (&mut self.priority_load, congestion.priority_load),
            (&mut self.active_flows, congestion.active_flows.into()),
        ] {
            gauge.record(value, 1.0 / PER_BIN as f64, bin, is_measured);
        }
        // Counting them takes a pass over the whole list.
        if number % PER_BIN == PER_BIN - 1 {
            let flows = self.link.link().sweep_flows(now);
            self.protected_flows.record(flows as f64, 1.0, bin, is_measured);
        }
    }

    pub(super) fn finish(mut self, span: Span) -> LinkResult {
        let volumes = self.link.ingress().class_volumes().to_vec();
        let rate = self.wire.settings.rate().map(|Rate(bps)| bps);
        let sent_bps = self.wire_bytes as f64 * 8.0 / span.measured_seconds();
        LinkResult {
            name: self.wire.name.clone(),
            rate_bps: rate,
            utilisation: rate.map(|rate| (sent_bps / rate as f64).min(1.0)),
            mean_queued_packets: self.queued_packets.mean(),
            mean_fair_rate_bps: rate.map(|_| self.fair_rate.mean()),
            mean_priority_load: rate.map(|_| self.priority_load.mean()),
            mean_protected_flows: self.protected_flows.mean(),
            mean_active_flows: self.active_flows.mean(),
            max_active_flows: self.active_flows.max as u64,
            counters: Tally::new(
                &self.link.counters(),
                self.link.link().class_names().zip(&volumes),
            ),
            series: Some(LinkSeries {
                queued_packets: self.queued_packets.series,
                fair_rate_bps: self.fair_rate.series,
                priority_load: self.priority_load.series,
                protected_flows: self.protected_flows.series,
                active_flows: self.active_flows.series,
            }),
        }
    }
}
