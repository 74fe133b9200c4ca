//! A shaper in virtual-clock form. `ready` is the time at which the next packet may start, and each
//! packet moves it on by its own time at the rate. While `ready` is in the past the pacer has
//! *credit*. Fractions of a nanosecond are carried, so no error builds up from packet to packet.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 4.1.

use crate::units::{ByteTime, Nanos, Rate};

/// If the core stalls while the link is busy, it makes up at most this much of the lost time.
pub(crate) const STALL_CREDIT: Nanos = Nanos::from_millis(1);

const FRACTION: u32 = (1 << ByteTime::FRACTION_BITS) - 1;

/// Eighteen minutes, in nanoseconds.
const MAX_CREDIT: u64 = 1 << 40;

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

    /// Limits the unused time that it has saved up to `credit`.
    #[inline]
    pub(crate) fn catch_up(&mut self, now: Nanos, credit: Nanos) {
        self.ready.0 = self.ready.0.wrapping_add(credit.0).max(now.0).wrapping_sub(credit.0);
    }

    /// Moves to `ready`, and takes over `other`'s part of a nanosecond.
    #[inline]
    pub(crate) fn restart(&mut self, ready: Nanos, other: &Self) {
        (self.ready, self.fraction) = (ready, other.fraction);
    }

    /// The bytes must take under four hours, as a megabyte does at 1 kbit/s, the least rate.
    #[inline(always)]
    pub(crate) fn charge(&mut self, bytes: u32) {
        let time = self.byte_time.fixed_span(bytes).wrapping_add(self.fraction.into());
        self.ready.0 = self.ready.0.wrapping_add(time >> ByteTime::FRACTION_BITS);
        self.fraction = time as u32 & FRACTION;
    }

    /// Takes back a charge.
    #[inline]
    pub(crate) fn refund(&mut self, bytes: u32) {
        let time = i64::from(self.fraction).wrapping_sub_unsigned(self.byte_time.fixed_span(bytes));
        self.ready.0 = self.ready.0.wrapping_add_signed(time >> ByteTime::FRACTION_BITS);
        self.fraction = time as u32 & FRACTION;
    }

    /// The bytes, up to `most`, that it can be charged before it allows no more.
    #[inline(always)]
    pub(crate) fn allowed(&self, now: Nanos, most: u32) -> u32 {
        let credit = Nanos((now - self.ready).0.min(MAX_CREDIT) + 1);
        if self.byte_time.times(most) <= u128::from(credit.0 << ByteTime::FRACTION_BITS) {
            return most;
        }
        self.byte_time.bytes_in(credit) as u32 + 1
    }
}
