//! Keeps a port's queues away from a driver that would lose frames uncounted, leak, or crash.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use weir_pipeline::BURST;

use super::pool::Pool;

/// A burst of the longest frames, in chains of the smallest mbufs.
const RESERVE: u32 = 8 * BURST as u32;

#[derive(Default)]
pub(super) struct QueueGuard {
    is_stopped: AtomicBool,
    /// Without a link, a port may take frames and lose them, or send them long after.
    has_no_link: AtomicBool,
    /// For memif, which leaks the start of a chain if the pool runs out before its end.
    reserve_in: Option<Pool>,
    shortages: AtomicU64,
}

impl QueueGuard {
    pub(super) fn with_reserve_in(pool: &Pool) -> Self {
        Self { reserve_in: Some(pool.clone()), ..Self::default() }
    }

    #[inline]
    pub(super) fn may_receive(&self) -> bool {
        if self.reserve_in.as_ref().is_some_and(|pool| !pool.can_give(RESERVE)) {
            self.shortages.fetch_add(1, Relaxed);
            return false;
        }
        !self.is_stopped.load(Acquire)
    }

    #[inline]
    pub(super) fn may_send(&self) -> bool {
        !(self.is_stopped.load(Acquire) || self.has_no_link.load(Relaxed))
    }

    /// A core may still be in a burst that it began before.
    pub(super) fn set_stopped(&self, stopped: bool) {
        self.is_stopped.store(stopped, Release);
    }

    pub(super) fn set_link(&self, up: bool) {
        self.has_no_link.store(!up, Relaxed);
    }

    /// The polls that were left out for want of mbufs.
    pub(super) fn shortages(&self) -> u64 {
        self.shortages.load(Relaxed)
    }
}
