//! Whose turn it is among weighted queues. The queues may be flows' or classes'.
//!
//! A queue is charged for a packet only when it is sent, so a drop costs it no service.

#[cfg(test)]
mod tests;

use super::{Entitlement, Queued};
use crate::units::Nanos;

/// The packet that a queue would send next.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Head {
    /// Zero if the queue cannot tell. Its real cost is charged all the same.
    pub(super) cost: u32,
    pub(super) arrived: Nanos,
}

impl Head {
    #[inline]
    pub(super) fn of(queued: &Queued) -> Self {
        Self { cost: queued.cost, arrived: queued.arrived }
    }
}

/// Which empty queues may be forgotten.
#[derive(Clone, Copy)]
pub(super) enum Forget {
    /// Those whose past service no longer counts at this time.
    Ended(Nanos),
    Any,
}

pub(super) trait Arbiter: Send {
    /// Whether a queue that empties stays known until [`Self::forget`] names it.
    fn remembers(&self) -> bool;

    /// A queue that had nothing to send now has.
    fn join(&mut self, queue: u32, entitlement: &Entitlement, head: Head);

    fn next(&mut self) -> Option<u32>;

    /// Fills `queues` with those whose turns are likely to come next, and loads their state.
    fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32];

    /// The queue that [`Self::next`] chose has sent `cost` bytes.
    fn served(&mut self, queue: u32, cost: u32, head: Option<Head>);

    /// Any queue has lost its head without sending it.
    fn head_dropped(&mut self, queue: u32, head: Option<Head>);

    fn forget(&mut self, _which: Forget) -> Option<u32> {
        None
    }
}
