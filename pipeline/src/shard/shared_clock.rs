//! A pacer's clock that several cores advance. Each charges its own copy, and reconciles that with
//! the shared word once a burst. Every charge counts exactly once, in whatever order the cores
//! come.

use crate::{
    base::sync::{AtomicU64, Relaxed},
    port::Pacer,
    units::Nanos,
};

#[repr(align(64))]
pub(crate) struct SharedClock(AtomicU64);

impl Default for SharedClock {
    fn default() -> Self {
        Self(AtomicU64::new(0))
    }
}

impl SharedClock {
    /// `local` is a core's copy, of which `charged` was added since the last call. Charges from
    /// all cores add up; skipping idle time does not. Returns the core's new copy.
    #[inline]
    pub(crate) fn reconcile(&self, local: u64, charged: u64) -> u64 {
        let merge = |shared: u64| shared.max(local.saturating_sub(charged)).saturating_add(charged);
        let write = |shared| (charged > 0).then(|| merge(shared));
        let (Ok(shared) | Err(shared)) = self.0.fetch_update(Relaxed, Relaxed, write);
        merge(shared)
    }
}

/// The bytes charged to a core's copy of a pacer since it was last reconciled.
#[derive(Default)]
pub(crate) struct Replica {
    pub(crate) bytes: u32,
    /// Carries the parts of a nanosecond from one time to the next.
    sum: Pacer,
}

impl Replica {
    #[inline]
    pub(crate) fn reconcile(&mut self, pacer: &mut Pacer, shared: &SharedClock) {
        (self.sum.ready, self.sum.byte_time) = (Nanos::ZERO, pacer.byte_time);
        self.sum.charge(std::mem::take(&mut self.bytes));
        pacer.restart(Nanos(shared.reconcile(pacer.ready.0, self.sum.ready.0)), &self.sum);
    }
}
