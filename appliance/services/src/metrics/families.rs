//! Builds the prometheus crate's metric families from figures that are counted elsewhere.

use std::io::{self, Write};

use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use prometheus::{Encoder, TextEncoder};
use weir_files::tally::DelayTotal;

type Labels<'a> = &'a [(&'a str, &'a str)];

/// A family is a counter if its name ends in `_total`, and otherwise a gauge or a histogram.
#[derive(Default)]
pub(super) struct Families(Vec<MetricFamily>);

impl Families {
    pub(super) fn add(&mut self, name: &str, help: &str, labels: Labels, value: f64) {
        let mut metric = Metric::default();
        let kind = if name.ends_with("_total") {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
            MetricType::COUNTER
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
            MetricType::GAUGE
        };
        self.push(name, help, kind, labels, metric);
    }

    pub(super) fn add_delays(
        &mut self,
        name: &str,
        help: &str,
        labels: Labels,
        buckets: &[(f64, u64)],
        total: DelayTotal,
    ) {
        let buckets = buckets.iter().map(|&(bound, packets)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(packets);
            bucket
        });
        let (mut histogram, mut metric) = (Histogram::default(), Metric::default());
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(total.packets);
        histogram.set_sample_sum(total.total_seconds);
        metric.set_histogram(histogram);
        self.push(name, help, MetricType::HISTOGRAM, labels, metric);
    }

    fn push(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        labels: Labels,
        mut metric: Metric,
    ) {
        let labels = labels.iter().map(|&(name, value)| {
            let mut label = LabelPair::default();
            label.set_name(name.into());
            label.set_value(value.into());
            label
        });
        metric.set_label(labels.collect());
        let index = self.0.iter().rposition(|family| family.name() == name).unwrap_or_else(|| {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            self.0.push(family);
            self.0.len() - 1
        });
        self.0[index].mut_metric().push(metric);
    }

    pub(super) fn write(&self, output: &mut impl Write) -> io::Result<()> {
        TextEncoder::new().encode(&self.0, output).map_err(io::Error::other)
    }

    /// Writes more samples of a family that has been begun, without its HELP and TYPE lines.
    pub(super) fn write_more(&self, output: &mut impl Write) -> io::Result<()> {
        let text = TextEncoder::new().encode_to_string(&self.0).map_err(io::Error::other)?;
        output.write_all(text.splitn(3, '\n').nth(2).unwrap_or_default().as_bytes())
    }
}
