//! A policer that cores share, in one atomic word. What passes never exceeds the rate by more than
//! the tolerance and one packet.
//!
//! Source: the virtual scheduling form of the generic cell rate algorithm, ITU-T I.371.

use crate::{
    base::sync::{AtomicU64, Relaxed},
    units::Nanos,
};

/// The theoretical arrival time: when all that has passed would have been sent at the policer's
/// rate.
#[derive(Default)]
pub(crate) struct Policer(AtomicU64);

impl Policer {
    /// Passes a packet that takes `time`, unless the policer is more than `tolerance` ahead. Among
    /// packets with different tolerances, those with the least are the first to fail.
    pub(crate) fn pass(&self, time: Nanos, tolerance: Nanos, now: Nanos) -> bool {
        let charge = |due| (Nanos(due) - now <= tolerance).then(|| (Nanos(due).max(now) + time).0);
        self.0.fetch_update(Relaxed, Relaxed, charge).is_ok()
    }

    /// Call this when the rate changes, so that the bytes already passed take `factor` times as
    /// long.
    pub(crate) fn rescale(&self, factor: f32, now: Nanos) {
        let scale = |due: u64| {
            (due > now.0).then(|| now.0.saturating_add(((due - now.0) as f32 * factor) as u64))
        };
        let _ = self.0.fetch_update(Relaxed, Relaxed, scale);
    }
}
