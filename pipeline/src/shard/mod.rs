//! One link on several cores. Each *shard* schedules its own flows or subscribers. Once a burst it
//! compares two things with the other shards, without a lock and without waiting for them:
//!
//! - the time at which the link, or a site, may next send, which holds the total to the rate;
//! - its virtual time. A shard that is ahead of a backlogged one sends only when capacity is spare.
//!   So all are served at one fair rate, and a stalled core holds nobody up.
//!
//! The method is weir's own.

mod peers;
mod rates;
mod shared_clock;

pub(crate) use peers::{PeerView, Peers, Totals};
pub(crate) use rates::Rates;
pub(crate) use shared_clock::{Replica, SharedClock};

use crate::{packet::FULL_FRAME, port::Pacer, units::Nanos};

pub(crate) const MAX_SHARDS: u8 = 64;

/// Capacity is spare once it has been unused for this long. Every running core polls more often, so
/// a shard that is behind gets to use it first.
pub(crate) const SPARE: Nanos = Nanos::from_micros(200);

/// How far ahead of the link's pacer a priority packet may be sent. It exceeds what the other
/// shards' bursts can have added.
#[inline]
pub(crate) fn priority_lead(link: &Pacer) -> Nanos {
    SPARE + link.byte_time.span(4 * FULL_FRAME)
}

/// What a shard would send next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NextPacket {
    /// A priority packet.
    Priority,
    /// A backlogged packet at this virtual time.
    Backlogged(u64),
}

/// What the shards of a link, or of one site on it, have in common.
pub(crate) struct SharedShaper {
    pub(crate) clock: SharedClock,
    pub(crate) peers: Peers,
    /// On a link with subscribers: the sums behind a site's fair rate, and those behind its share
    /// as a group.
    pub(crate) demand: Rates,
    pub(crate) served: Rates,
}

impl SharedShaper {
    pub(crate) fn new(shards: usize) -> Self {
        let (demand, served) = (Rates::new(shards), Rates::new(shards));
        Self { clock: SharedClock::default(), peers: Peers::new(shards), demand, served }
    }
}
