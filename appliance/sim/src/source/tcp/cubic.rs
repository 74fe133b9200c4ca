//! CUBIC's congestion avoidance: RFC 9438, section 4. Windows are in segments.

use weir_pipeline::Nanos;

const C: f64 = 0.4;
const BETA: f64 = 0.7;

/// The increase for each round trip that, with [`BETA`], gives Reno's mean rate.
const RENO_FRIENDLY_ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

#[derive(Default)]
pub(super) struct Cubic {
    /// Where the curve levels off.
    plateau: f64,
    before_reduction: f64,
    epoch: Option<Epoch>,
}

struct Epoch {
    start: Nanos,
    /// The RFC's K.
    seconds_to_plateau: f64,
    reno_window: f64,
}

impl Cubic {
    /// The window after one more segment is acknowledged.
    pub(super) fn grow(&mut self, window: f64, now: Nanos, round_trip: Nanos) -> f64 {
        let epoch = self.epoch.get_or_insert_with(|| {
            self.plateau = self.plateau.max(window);
            let seconds_to_plateau = ((self.plateau - window) / C).cbrt();
            Epoch { start: now, seconds_to_plateau, reno_window: window }
        });
        let is_past = epoch.reno_window >= self.before_reduction;
        epoch.reno_window += if is_past { 1.0 } else { RENO_FRIENDLY_ALPHA } / window;
        let curve = |time: Nanos| {
            C * ((time - epoch.start).as_secs_f64() - epoch.seconds_to_plateau).powi(3)
                + self.plateau
        };
        if curve(now) < epoch.reno_window {
            return epoch.reno_window.max(window);
        }
        window + (curve(now + round_trip).clamp(window, 1.5 * window) - window) / window
    }

    pub(super) fn reduce(&mut self, window: f64) -> f64 {
        // Fast convergence: a flow that is losing ground gives up some more.
        self.plateau = if window < self.plateau { window * (1.0 + BETA) / 2.0 } else { window };
        (self.before_reduction, self.epoch) = (window, None);
        window * BETA
    }

    /// After a time-out, the curve starts level from wherever slow start ends.
    pub(super) fn forget(&mut self) {
        (self.plateau, self.epoch) = (0.0, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 9438, tables 1 and 2: the mean window at a round trip and a loss rate.
    #[test]
    fn the_mean_window_follows_the_rfcs_response_function() {
        for (millis, between_losses, expected) in
            [(100, 10_000, 187.0), (100, 100_000, 1054.0), (10, 10_000, 120.0)]
        {
            let (mut cubic, round_trip) = (Cubic::default(), Nanos::from_millis(millis));
            let (mut window, mut now) = (expected * 1.08, Nanos::ZERO);
            for _ in 0..20 {
                // The RFC's model leaves fast convergence out.
                cubic.plateau = 0.0;
                window = cubic.reduce(window);
                for _ in 0..between_losses {
                    now += Nanos((round_trip.0 as f64 / window) as u64);
                    window = cubic.grow(window, now, round_trip);
                }
            }
            let mean = f64::from(20 * between_losses) / (now.0 as f64 / round_trip.0 as f64);
            assert!((mean / expected - 1.0).abs() < 0.05, "{mean} for {expected}");
        }
    }
}
