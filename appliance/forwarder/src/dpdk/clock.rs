//! Nanoseconds from the CPU's time-stamp counter.

use std::time::{Duration, Instant};

const FRACTION_BITS: u32 = 32;
/// Long enough to find the counter's frequency within about ten parts in a million.
const CALIBRATION: Duration = Duration::from_millis(20);

/// Time since the EAL started. Copies agree on every core, given the invariant, synchronised
/// counter that DPDK itself relies on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    origin: u64,
    scaled_nanoseconds_per_cycle: u64,
}

impl Clock {
    /// Runs `work`, and meanwhile measures the counter against the kernel's clock. DPDK's own
    /// figure may be rounded to 10 MHz, which is more error than the shaper is allowed.
    pub(super) fn calibrate_during<T>(work: impl FnOnce() -> T) -> (Self, T) {
        let (origin, began) = read_both_clocks();
        let result = work();
        std::thread::sleep(CALIBRATION.saturating_sub(began.elapsed()));
        let (end, ended) = read_both_clocks();
        (Self::new(origin, end.saturating_sub(origin), ended - began), result)
    }

    fn new(origin: u64, cycles: u64, took: Duration) -> Self {
        let scaled = (took.as_nanos() << FRACTION_BITS) / u128::from(cycles.max(1));
        Self { origin, scaled_nanoseconds_per_cycle: scaled as u64 }
    }

    #[inline]
    pub(crate) fn now(&self) -> u64 {
        self.at(cycles())
    }

    #[inline]
    fn at(&self, cycles: u64) -> u64 {
        let elapsed = u128::from(cycles.saturating_sub(self.origin));
        ((elapsed * u128::from(self.scaled_nanoseconds_per_cycle)) >> FRACTION_BITS) as u64
    }
}

/// The tightest of several tries, since the thread may be preempted between two readings.
fn read_both_clocks() -> (u64, Instant) {
    let read = || {
        let (before, instant, after) = (cycles(), Instant::now(), cycles());
        (after.wrapping_sub(before), before.midpoint(after), instant)
    };
    let (_, cycles, instant) = (0..16).fold(read(), |best, _| best.min(read()));
    (cycles, instant)
}

#[inline]
fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::_rdtsc as read;

    #[cfg(not(target_arch = "x86_64"))]
    use dpdk_sys::weir_cycles as read;
    // SAFETY: it only reads a register.
    unsafe { read() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_century_is_right_to_a_part_in_a_hundred_million() {
        const CENTURY: u64 = 100 * 365 * 86_400;
        for hertz in [25_000_000, 2_100_000_000, 5_000_000_000] {
            let clock = Clock::new(7, hertz, Duration::from_secs(1));
            let error = clock.at(7 + hertz * CENTURY).abs_diff(CENTURY * 1_000_000_000);
            assert!(error < CENTURY * 10, "{hertz} Hz is off by {error} ns");
        }
    }

    #[test]
    fn a_core_slightly_behind_the_origin_reads_zero() {
        assert_eq!(Clock::new(1000, 3_000_000_000, Duration::from_secs(1)).at(990), 0);
    }
}
