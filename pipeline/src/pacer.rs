//! A shaper in virtual-clock form: each packet moves on the time at which the next may start.
//! Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 4.1.

use crate::{Nanos, Rate, units::ByteTime};

/// After the core was kept from a busy link, it makes up at most this much lost time.
pub(crate) const STALL_CREDIT: Nanos = Nanos::from_millis(1);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pacer {
    pub(crate) ready: Nanos,
    pub(crate) byte_time: ByteTime,
    /// The part of a nanosecond beyond `ready`.
    fraction: u32,
}

impl Pacer {
    /// `None` never holds a packet back.
    pub(crate) fn new(rate: Option<Rate>) -> Self {
        Self { byte_time: ByteTime::at(rate), ..Self::default() }
    }

    #[inline]
    pub(crate) fn allows(&self, now: Nanos) -> bool {
        self.ready <= now
    }

    /// Forgets unused time, except the last `credit` of it.
    #[inline]
    pub(crate) fn catch_up(&mut self, now: Nanos, credit: Nanos) {
        self.ready = self.ready.max(now - credit);
    }

    /// Moves to `ready`, and takes over `other`'s part of a nanosecond.
    #[inline]
    pub(crate) fn restart(&mut self, ready: Nanos, other: &Self) {
        (self.ready, self.fraction) = (ready, other.fraction);
    }

    #[inline]
    pub(crate) fn charge(&mut self, bytes: u32) {
        let time = self.byte_time.times(bytes) + u128::from(self.fraction);
        self.ready += Nanos((time >> ByteTime::FRACTION_BITS) as u64);
        self.fraction = time as u32 & ((1 << ByteTime::FRACTION_BITS) - 1);
    }
}
