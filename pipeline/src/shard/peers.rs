//! What each shard publishes for the others. Every value has one writer, and may be a burst old.

use crate::{
    base::sync::{AtomicU64, Relaxed},
    packet::FULL_FRAME,
};

/// A shard counts as ahead once it leads the slowest backlogged shard by this much virtual time.
const LEAD: u64 = 8 * FULL_FRAME as u64;

/// A shard that falls behind, as when its core stalls, may make up at most this much.
const MAX_OWED: u64 = 8 * LEAD;

const NO_BACKLOG: u64 = u64::MAX;

/// A shard's part in the link's congestion indicators.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    /// These two only grow.
    pub(crate) sent_bytes: u64,
    pub(crate) priority_bytes: u64,
    pub(crate) queued_bytes: u64,
    pub(crate) queued_packets: u64,
    pub(crate) backlogged_flows: u64,
    pub(crate) active_flows: u64,
    /// How many shards have reported since the start or the last reload.
    pub(crate) shards: u64,
}

impl Totals {
    fn fields(&mut self) -> [&mut u64; 7] {
        [
            &mut self.sent_bytes,
            &mut self.priority_bytes,
            &mut self.queued_bytes,
            &mut self.queued_packets,
            &mut self.backlogged_flows,
            &mut self.active_flows,
            &mut self.shards,
        ]
    }
}

#[repr(align(64))]
struct Tags {
    next_tag: AtomicU64,
    virtual_time: AtomicU64,
}

/// A shard's [`Totals`]. They have a cache line apart from its [`Tags`], which are read far more
/// often.
#[repr(align(64))]
struct Report([AtomicU64; 7]);

pub(crate) struct Peers(Box<[(Tags, Report)]>);

/// Where the other shards are in virtual time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PeerView {
    /// The smallest tag that is waiting on another shard.
    pub(crate) earliest: Option<u64>,
    /// The largest virtual time of any other shard.
    pub(crate) furthest: u64,
}

impl PeerView {
    #[inline]
    pub(crate) fn is_ahead(self, tag: u64) -> bool {
        self.earliest.is_some_and(|earliest| tag > earliest + LEAD)
    }

    /// The least that this shard's virtual time should be. Without a backlog it has nothing to make
    /// up.
    #[inline]
    pub(crate) fn floor(self, backlogged: bool) -> u64 {
        let level = if backlogged { 0 } else { self.earliest.unwrap_or(self.furthest) };
        level.max(self.furthest.saturating_sub(MAX_OWED))
    }
}

impl Peers {
    pub(super) fn new(shards: usize) -> Self {
        let slot = |_| {
            let (next_tag, virtual_time) = (AtomicU64::new(NO_BACKLOG), AtomicU64::new(0));
            (Tags { next_tag, virtual_time }, Report([0; _].map(AtomicU64::new)))
        };
        Self((0..shards).map(slot).collect())
    }

    fn others(&self, shard: usize) -> impl Iterator<Item = &(Tags, Report)> {
        self.0[..shard].iter().chain(&self.0[shard + 1..])
    }

    /// Writes only what has changed, so that readers keep their copies of the cache line.
    #[inline]
    pub(crate) fn publish(&self, shard: usize, next_tag: Option<u64>, virtual_time: u64) {
        let tags = &self.0[shard].0;
        let next_tag = (&tags.next_tag, next_tag.unwrap_or(NO_BACKLOG));
        for (word, value) in [next_tag, (&tags.virtual_time, virtual_time)] {
            if word.load(Relaxed) != value {
                word.store(value, Relaxed);
            }
        }
    }

    #[inline]
    pub(crate) fn view(&self, shard: usize) -> PeerView {
        let (mut earliest, mut furthest) = (NO_BACKLOG, 0);
        for (tags, _) in self.others(shard) {
            earliest = earliest.min(tags.next_tag.load(Relaxed));
            furthest = furthest.max(tags.virtual_time.load(Relaxed));
        }
        PeerView { earliest: (earliest != NO_BACKLOG).then_some(earliest), furthest }
    }

    #[inline]
    pub(crate) fn report(&self, shard: usize, mut totals: Totals) {
        let words = self.0[shard].1.0.iter();
        words.zip(totals.fields()).for_each(|(word, value)| word.store(*value, Relaxed));
    }

    /// The other shards' totals, added up, once all have reported.
    pub(crate) fn totals(&self, shard: usize) -> Option<Totals> {
        let mut totals = Totals::default();
        for (_, report) in self.others(shard) {
            for (sum, word) in totals.fields().into_iter().zip(&report.0) {
                *sum = sum.wrapping_add(word.load(Relaxed));
            }
        }
        Some(totals).filter(|totals| totals.shards + 1 == self.0.len() as u64)
    }
}
