//! The congestion window, in segments: slow start, and Reno's congestion avoidance (RFC 5681).

use weir_pipeline::Nanos;

use super::cubic::Cubic;
use crate::scenario::{Control, Tcp};

pub(super) struct Window {
    size: f64,
    slow_start_threshold: f64,
    /// The receiver's window. The congestion window is not grown beyond it, as it could not be used.
    max: f64,
    cubic: Option<Cubic>,
}

impl Window {
    pub(super) fn new(settings: &Tcp) -> Self {
        let max = settings.max_window as f64;
        Self {
            size: max.min(settings.initial_window.into()),
            slow_start_threshold: f64::INFINITY,
            max,
            cubic: matches!(settings.control, Control::Cubic).then(Cubic::default),
        }
    }

    pub(super) fn segments(&self) -> u64 {
        self.size as u64
    }

    pub(super) fn grow(&mut self, acked: u64, now: Nanos, round_trip: Nanos) {
        for _ in 0..acked {
            let grown = match &mut self.cubic {
                _ if self.size < self.slow_start_threshold => self.size + 1.0,
                Some(cubic) => cubic.grow(self.size, now, round_trip),
                None => self.size + 1.0 / self.size,
            };
            self.size = grown.min(self.max);
        }
    }

    /// At a loss or a mark.
    pub(super) fn reduce(&mut self) {
        let reduced = self.cubic.as_mut().map_or(self.size / 2.0, |cubic| cubic.reduce(self.size));
        self.slow_start_threshold = reduced.max(2.0);
        self.size = self.slow_start_threshold;
    }

    /// At a time-out.
    pub(super) fn collapse(&mut self) {
        self.size = 1.0;
        self.cubic.iter_mut().for_each(Cubic::forget);
    }
}
