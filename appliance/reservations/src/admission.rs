//! Admission control for guaranteed and predictive service: equations 20 to 23 of Kartvelishvili
//! and Kartvelishvili, "QoS and Packet Queueing Strategies", section 4.1.
//!
//! A [`Load`] starts from measurements, or from nothing, and flows are added to it by equations
//! 21 to 23. From nothing, in any order, that comes to the worst case of equation 20.

use weir_pipeline::{MAX_PREDICTIVE_CLASSES, Nanos, Rate};

use super::request::{Refusal, Service};

/// Guaranteed service and the predictive classes, by [`Service::index`].
pub(crate) const SERVICES: usize = 1 + MAX_PREDICTIVE_CLASSES;

/// A flow that fits exactly must not be refused for a rounding error.
const ROUNDING: f64 = 1.0 + 1e-9;

/// A token bucket: ρ in bytes a second, and σ in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Bucket {
    pub(super) rate: f64,
    pub(super) depth: f64,
}

impl Bucket {
    pub(super) fn min(self, other: Self) -> Self {
        Self { rate: self.rate.min(other.rate), depth: self.depth.min(other.depth) }
    }

    pub(super) fn less(self, part: Self) -> Self {
        Self { rate: self.rate - part.rate, depth: self.depth - part.depth }
    }
}

/// Each service's rate, in bytes a second, and queueing delay, in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Load {
    pub(super) rates: [f64; SERVICES],
    pub(super) delays: [f64; SERVICES],
}

/// An admitted flow, or the one that asks.
#[derive(Clone, Copy)]
pub(super) struct Flow {
    pub(super) service: Service,
    pub(super) declared: Bucket,
    /// The part of `declared` that the measurements have had time to see.
    pub(super) measured: Bucket,
}

pub(super) struct Link<'a> {
    /// C, in bytes a second.
    pub(super) capacity: f64,
    pub(super) reservable: f64,
    pub(super) delay_bounds: &'a [Nanos],
}

impl Load {
    fn add(&mut self, capacity: f64, service: Service, bucket: Bucket) {
        let own = service.index();
        // What the services before each class leave to it.
        let mut left = capacity - self.rates[0];
        for class in 1..SERVICES {
            let delay = &mut self.delays[class];
            if class == own {
                *delay += bucket.depth / left; // (21)
            } else if class > own {
                let burst = if service == Service::Guaranteed { 0.0 } else { bucket.depth };
                *delay = (*delay * left + burst) / (left - bucket.rate); // (22), (23)
            }
            left -= self.rates[class];
        }
        self.rates[own] += bucket.rate;
    }
}

impl Link<'_> {
    /// Whether `newcomer` fits beside `admitted`, whose measured parts cause `measured`.
    pub(super) fn admit(
        &self,
        measured: Load,
        admitted: &[Flow],
        newcomer: Flow,
    ) -> Result<(), Refusal> {
        let flows = || admitted.iter().chain([&newcomer]);
        let mut policed = [0.0; SERVICES];
        let mut occupied = [false; SERVICES];
        for flow in flows() {
            policed[flow.service.index()] += flow.measured.rate;
            occupied[flow.service.index()] = true;
        }
        let mut load = measured;
        // The samples also hold flows that have gone, and new ones that are added below.
        for (rate, policed) in load.rates.iter_mut().zip(policed) {
            *rate = rate.min(policed);
        }
        for flow in flows() {
            load.add(self.capacity, flow.service, flow.declared.less(flow.measured));
        }

        let mut needed: f64 = load.rates.iter().sum();
        if newcomer.service == Service::Guaranteed {
            // A guarantee must hold even if all the others are taken up at once.
            let guaranteed = flows().filter(|flow| flow.service == Service::Guaranteed);
            needed = needed.max(guaranteed.map(|flow| flow.declared.rate).sum());
        }
        let limit = self.capacity * self.reservable;
        if needed > limit * ROUNDING {
            let available = limit - (needed - newcomer.declared.rate);
            return Err(Refusal::Bandwidth { available: Rate((available * 8.0).round() as u64) });
        }

        for (class, &bound) in (1..SERVICES).zip(self.delay_bounds) {
            let is_affected = occupied[class] && class >= newcomer.service.index();
            // Not a number, and so not met, if the services before it leave nothing.
            let is_met = (0.0..=bound.as_secs_f64() * ROUNDING).contains(&load.delays[class]);
            if is_affected && !is_met {
                return Err(Refusal::Delay { class: class as u8, bound });
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_delays(load: &Load, expected: [f64; 3]) {
        for (delay, expected) in load.delays[1..].iter().zip(expected) {
            assert!((delay - expected).abs() < 1e-12, "{:?}, not {expected}", load.delays);
        }
    }

    #[test]
    fn declared_flows_come_to_equation_20_in_any_order() {
        let mut flows = [
            (Service::Guaranteed, 200.0, 999.0),
            (Service::Predictive(1), 300.0, 8.0),
            (Service::Predictive(2), 60.0, 5.0),
            (Service::Predictive(2), 40.0, 7.0),
            (Service::Predictive(3), 50.0, 20.0),
        ];
        let mut random = fastrand::Rng::with_seed(20);
        for _ in 0..20 {
            random.shuffle(&mut flows);
            let mut load = Load::default();
            for (service, rate, depth) in flows {
                load.add(1000.0, service, Bucket { rate, depth });
            }
            assert_delays(&load, [8.0 / 800.0, 20.0 / 500.0, 40.0 / 400.0]);
        }
    }

    #[test]
    fn measured_delays_follow_equations_21_to_23() {
        let mut measured = Load::default();
        measured.rates[..4].copy_from_slice(&[200.0, 300.0, 100.0, 50.0]);
        measured.delays[1..4].copy_from_slice(&[0.01, 0.02, 0.03]);
        let bucket = Bucket { rate: 100.0, depth: 10.0 };

        let mut load = measured;
        load.add(1000.0, Service::Predictive(2), bucket);
        assert_delays(&load, [0.01, 0.02 + 10.0 / 500.0, 0.03 * 400.0 / 300.0 + 10.0 / 300.0]);

        let mut load = measured;
        load.add(1000.0, Service::Guaranteed, bucket);
        assert_delays(&load, [0.01 * 800.0 / 700.0, 0.02 * 500.0 / 400.0, 0.03 * 400.0 / 300.0]);
    }
}
