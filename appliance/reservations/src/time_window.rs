//! The time-window estimator: each service's highest rate and delay over the last while.

use std::collections::VecDeque;

use weir_pipeline::{Nanos, ServiceUsage as Usage};

use super::admission::{Load, SERVICES};

/// Over a shorter time, a single burst would read as a high rate.
const SAMPLE_PERIOD: Nanos = Nanos::from_millis(100);

#[derive(Default)]
pub(super) struct TimeWindow {
    /// From when, and until when, the samples have followed one another without a gap.
    covered: Option<(Nanos, Nanos)>,
    unsampled: [Usage; SERVICES],
    /// Each with the time of its end.
    samples: VecDeque<(Nanos, Load)>,
}

impl TimeWindow {
    pub(super) fn observe(&mut self, now: Nanos, window: Nanos, usage: &[Usage]) {
        let Some((since, last)) = self.covered.filter(|&(_, last)| now - last <= window) else {
            *self = Self { covered: Some((now, now)), ..Self::default() };
            return;
        };
        for (sum, usage) in self.unsampled.iter_mut().zip(usage) {
            sum.bytes = sum.bytes.saturating_add(usage.bytes);
            sum.max_delay = sum.max_delay.max(usage.max_delay);
        }
        if now - last < SAMPLE_PERIOD {
            return;
        }
        let usage = std::mem::take(&mut self.unsampled);
        let sample = Load {
            rates: usage.map(|usage| usage.bytes as f64 / (now - last).as_secs_f64()),
            delays: usage.map(|usage| usage.max_delay.as_secs_f64()),
        };
        self.samples.push_back((now, sample));
        self.samples.retain(|&(end, _)| now - end < window);
        self.covered = Some((since, now));
    }

    /// The load, and the latest time at which a flow can have begun and been seen for a whole
    /// window. None until a window is complete, and once observations have stopped for one.
    pub(super) fn estimate(&self, now: Nanos, window: Nanos) -> Option<(Load, Nanos)> {
        let (since, last) = self.covered?;
        if last - since < window || now - last > window {
            return None;
        }
        let mut peak = Load::default();
        for (_, sample) in &self.samples {
            for service in 0..SERVICES {
                peak.rates[service] = peak.rates[service].max(sample.rates[service]);
                peak.delays[service] = peak.delays[service].max(sample.delays[service]);
            }
        }
        Some((peak, last - window))
    }
}
