//! The token bucket that the meters are made of, safe to share between cores.
//!
//! A core borrows the tokens for a whole burst with one atomic operation, spends them in private,
//! and puts back what is left. Tokens are never made twice, so the rate holds exactly however the
//! cores interleave; the depth can be exceeded by what other cores have on loan.
//!
//! Source: the token buckets of RFC 2697, section 3. The borrowing is weir's own.

use crate::{
    base::sync::{AtomicU64, Relaxed},
    units::{Bytes, Nanos, Rate},
};

/// Makes one token for each byte's time at a rate.
pub(crate) struct TokenSource {
    /// Bytes a nanosecond, in 64.64 fixed point.
    whole: u64,
    fraction: u64,
    accrued_until: AtomicU64,
}

impl TokenSource {
    pub(crate) fn new(rate: Rate) -> Self {
        // Rounded up, so that a token due at an exact nanosecond is there at that nanosecond.
        let per_nano = (u128::from(rate.0) << 64).div_ceil(8_000_000_000);
        Self {
            whole: (per_nano >> 64) as u64,
            fraction: per_nano as u64,
            accrued_until: AtomicU64::new(0),
        }
    }

    /// The tokens made since anyone last asked.
    #[inline]
    pub(crate) fn accrue(&self, now: Nanos) -> u64 {
        self.made_between(self.accrued_until.fetch_max(now.0, Relaxed).min(now.0), now.0)
    }

    #[inline]
    pub(super) fn made_between(&self, first: u64, last: u64) -> u64 {
        let parts = |time: u64| ((u128::from(time) * u128::from(self.fraction)) >> 64) as u64;
        (last - first).saturating_mul(self.whole).saturating_add(parts(last) - parts(first))
    }
}

/// Holds tokens up to a depth. It starts full.
pub(crate) struct TokenBucket {
    depth: u64,
    tokens: AtomicU64,
}

impl TokenBucket {
    pub(crate) fn new(depth: Bytes) -> Self {
        Self { depth: depth.0, tokens: AtomicU64::new(depth.0) }
    }

    /// Adds `fresh` tokens, then takes up to `wanted`. Returns what it took and what overflowed.
    #[inline]
    pub(crate) fn borrow(&self, fresh: u64, wanted: u64) -> (u64, u64) {
        let level = |held: u64| held.saturating_add(fresh).min(self.depth);
        let update = |held| Some(level(held).saturating_sub(wanted));
        let (Ok(held) | Err(held)) = self.tokens.fetch_update(Relaxed, Relaxed, update);
        (level(held).min(wanted), fresh - (level(held) - held))
    }

    /// Adds `fresh` tokens, then takes all of `wanted` or nothing.
    pub(crate) fn spend(&self, fresh: u64, wanted: u64) -> bool {
        let (taken, _) = self.borrow(fresh, wanted);
        if taken < wanted {
            self.give_back(taken);
        }
        taken == wanted
    }

    /// Returns what overflowed.
    #[inline]
    pub(crate) fn give_back(&self, tokens: u64) -> u64 {
        if tokens > 0 { self.borrow(tokens, 0).1 } else { 0 }
    }
}
