//! An *arbiter* chooses which of several weighted queues sends next. It holds no packets, and knows
//! the queues, which may be flows' or classes', only by number.
//!
//! A queue is charged for a packet only when that is sent, so a drop costs it no service.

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
    /// Whether a queue that empties keeps its state, and so its number, until [`Self::forget`]
    /// returns it.
    fn remembers(&self) -> bool;

    /// An empty queue has got a packet.
    fn join(&mut self, queue: u32, entitlement: &Entitlement, head: Head);

    /// The queue that is to send next, or `None` if all are empty. The caller takes one packet from
    /// it, and then calls [`Self::served`].
    fn next(&mut self) -> Option<u32>;

    /// Fills `queues` with those that are likely to be served next, and loads their state.
    fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32];

    /// The queue that [`Self::next`] chose has sent `cost` bytes. `head` is its next packet, or
    /// `None` if it is now empty.
    fn served(&mut self, queue: u32, cost: u32, head: Option<Head>);

    /// A queue has had its first packet dropped. `head` is as for [`Self::served`].
    fn head_dropped(&mut self, queue: u32, head: Option<Head>);

    /// Forgets one empty queue, and returns its number for reuse.
    fn forget(&mut self, _which: Forget) -> Option<u32> {
        None
    }
}
