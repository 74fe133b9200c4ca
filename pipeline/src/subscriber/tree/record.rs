//! What a shard keeps of every subscriber, busy or not. Most packets need only the [`Record`],
//! which is one cache line, so the [`ColdRecord`] is in a table apart.

use super::{VISIT, account::ShareAccount};
use crate::{
    counters::Volume,
    packet::FULL_FRAME,
    port::Pacer,
    subscriber::{plans::MIN_BUFFER, usage::ColdCounters},
    table::NIL,
    units::{ByteTime, Nanos},
};

/// The cap on [`idle_credit`]. Up to it, a slow plan may send half a frame at once, or mere jitter
/// would queue its packets.
const SLOW_PLAN_CREDIT: Nanos = Nanos::from_millis(25);

/// A plan or a site that is kept waiting, by a site above or by a stalled core, may make up this
/// much time later.
pub(super) const CATCH_UP: Nanos = Nanos::from_millis(4);

/// What a plan or a site may send at once after a pause, as time at its rate.
#[inline(always)]
pub(super) fn idle_credit(rate: ByteTime) -> Nanos {
    Nanos(rate.short_span(FULL_FRAME / 2).0.clamp(VISIT.0, SLOW_PLAN_CREDIT.0))
}

/// The same while it has a queue: at least [`idle_credit`], [`CATCH_UP`] and two frames' time.
#[inline(always)]
pub(super) fn lag(rate: ByteTime) -> Nanos {
    Nanos(rate.short_span(5 * FULL_FRAME / 2).0 + VISIT.0 + CATCH_UP.0)
}

/// The bytes that a plan sends in `buffer`.
#[inline]
pub(super) fn buffer_bytes(rate: ByteTime, buffer: Nanos) -> u32 {
    rate.bytes_in(buffer).clamp(MIN_BUFFER, 1 << 30) as u32
}

#[repr(C, align(64))]
pub(super) struct Record {
    pub(super) plan: Pacer,
    pub(super) sent: Volume,
    /// The slot of their site.
    pub(super) site: u32,
    /// While they have a queue, its number. Otherwise [`NIL`].
    pub(super) busy: u32,
    pub(super) dropped_packets: u64,
    pub(super) total_delay: Nanos,
}

impl Default for Record {
    fn default() -> Self {
        let (plan, sent, site, dropped_packets, total_delay) = Default::default();
        Self { plan, sent, site, busy: NIL, dropped_packets, total_delay }
    }
}

#[derive(Default)]
#[repr(C, align(64))]
pub(super) struct ColdRecord {
    /// Limits how fast a burst allowance is spent.
    pub(super) peak: Pacer,
    /// While they have a queue, the account in force is their request's.
    pub(super) account: ShareAccount,

    pub(super) managed: bool,
    pub(super) has_tins: bool,
    pub(super) counters: ColdCounters,
}

const _: () = assert!(size_of::<Record>() == 64);
/// With one counter it is one cache line. Further ones spill into another, which only counting
/// reads.
const _: () = assert!(std::mem::offset_of!(ColdRecord, counters) <= 56);
