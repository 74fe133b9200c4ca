//! How a reserved packet carries its service from the ingress to the egress, and what the egress
//! measures of each service for the admission of reservations.

use super::MAX_PREDICTIVE_CLASSES;
use crate::{
    base::sync::{AtomicU64, Relaxed},
    packet::Packet,
    units::{Nanos, Rate},
};

/// Guaranteed service is number 0, and each predictive class has its own number.
pub(crate) const SERVICES: usize = 1 + MAX_PREDICTIVE_CLASSES;
pub(crate) const GUARANTEED: usize = 0;

/// A guaranteed rate travels as one of these steps, from 1024 bit/s to about 2 Tbit/s.
const STEPS_PER_OCTAVE: u16 = 32;
pub(crate) const RATE_STEPS: u16 = 31 * STEPS_PER_OCTAVE;

pub(crate) fn rate_at(step: u16) -> Rate {
    Rate(u64::from(STEPS_PER_OCTAVE + step % STEPS_PER_OCTAVE) << (5 + step / STEPS_PER_OCTAVE))
}

/// The service of a packet that conforms to its reservation. It travels in [`Packet::class`], above
/// every configured class: first one number for each step of guaranteed rate, then one for each
/// predictive class.
#[derive(Clone, Copy, Default)]
pub(crate) struct ServiceClass(pub(crate) u16);

impl ServiceClass {
    pub(crate) const FIRST: u16 = u16::MAX - RATE_STEPS - SERVICES as u16;

    /// A guaranteed rate is rounded up, by at most 3%.
    pub(crate) fn new(service: usize, rate: Rate) -> Self {
        if service != GUARANTEED {
            return Self(RATE_STEPS - 1 + service.min(MAX_PREDICTIVE_CLASSES) as u16);
        }
        let octave = (rate.0.max(1024).ilog2() as u16 - 10) * STEPS_PER_OCTAVE;
        Self((octave..RATE_STEPS).find(|&step| rate_at(step) >= rate).unwrap_or(RATE_STEPS - 1))
    }

    #[inline]
    pub(crate) fn of(packet: &Packet) -> Option<Self> {
        packet.class.checked_sub(Self::FIRST).map(Self)
    }

    #[inline]
    pub(crate) fn give_to(self, packet: &mut Packet) {
        packet.class = Self::FIRST + self.0;
    }

    #[inline]
    pub(crate) fn service(self) -> usize {
        self.0.saturating_sub(RATE_STEPS - 1).into()
    }
}

/// What one service has done since the previous observation.
#[derive(Clone, Copy, Debug, Default)]
pub struct ServiceUsage {
    /// IP bytes that kept within their token buckets.
    pub bytes: u64,
    /// The longest that any of those packets was queued.
    pub max_delay: Nanos,
}

/// Shared figures that last through a reload. The egress writes the usage, and a control thread the
/// rate.
#[derive(Default)]
pub(crate) struct ServiceStats {
    /// The sum of the guaranteed rates, in bits a second.
    pub(crate) guaranteed: AtomicU64,
    usage: [(AtomicU64, AtomicU64); SERVICES],
}

impl ServiceStats {
    #[inline]
    pub(crate) fn record(&self, service: usize, ip_bytes: u16, delay: Nanos) {
        let (bytes, max_delay) = &self.usage[service];
        bytes.fetch_add(ip_bytes.into(), Relaxed);
        max_delay.fetch_max(delay.0, Relaxed);
    }

    pub(crate) fn take_usage(&self) -> Vec<ServiceUsage> {
        let take = |(bytes, max_delay): &(AtomicU64, AtomicU64)| ServiceUsage {
            bytes: bytes.swap(0, Relaxed),
            max_delay: Nanos(max_delay.swap(0, Relaxed)),
        };
        self.usage.iter().map(take).collect()
    }
}
