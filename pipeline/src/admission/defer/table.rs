//! The new and waiting flows of `defer`, in a four-way set-associative table of fixed size.
//!
//! A new flow replaces the entry of its set that matters least, and never a waiting flow. So a
//! flood of one-packet flows mostly displaces itself.
//!
//! There is no lock, since a flow's packets normally come to one core. If two cores write one entry
//! at once, a packet goes uncounted or a waiting flow loses its ticket.

use std::cmp::Reverse;

use crate::{
    admission::flow_list::FlowClock,
    base::{
        prefetch::prefetch,
        sync::{AtomicU64, Relaxed},
    },
    packet::FlowId,
    table::four_ways::{WAYS, matches},
};

const TAG_SHIFT: u32 = 35;
const TAG: u64 = u64::MAX << TAG_SHIFT;

#[inline]
fn tag(id: FlowId) -> u64 {
    id.0 & TAG | 1 << 63
}

/// In order of eviction: an earlier state is replaced first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum State {
    #[default]
    Unknown,
    /// It has sent one packet.
    Started,
    New,
    /// It is new, and the policer of new flows dropped one of its packets at `since`.
    HeldBack,
    Waiting,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Flow {
    pub(super) state: State,
    /// The tick of its last packet. While it waits, of the last that passed.
    pub(super) last: u32,
    /// The tick at which it took its state.
    pub(super) since: u32,
    /// The bytes that it has offered above the thin rate. While it waits, its ticket.
    pub(super) count: u32,
}

/// The first word holds the tag, the state and `last`, and the second `since` and `count`.
#[derive(Default)]
pub(super) struct Entry([AtomicU64; 2]);

impl Entry {
    /// A flow that has timed out is unknown.
    #[inline]
    pub(super) fn read(&self, now: FlowClock) -> Flow {
        use State::*;
        let [first, second] = self.0.each_ref().map(|word| word.load(Relaxed));
        let state = [Unknown, Started, New, HeldBack, Waiting].get(first as usize >> 32 & 7);
        let state = state.copied().filter(|_| now.is_live(first)).unwrap_or_default();
        Flow { state, last: first as u32, since: (second >> 32) as u32, count: second as u32 }
    }

    #[inline]
    pub(super) fn write(&self, id: FlowId, Flow { state, last, since, count }: Flow) {
        self.0[0].store(tag(id) | (state as u64) << 32 | u64::from(last), Relaxed);
        self.0[1].store(u64::from(since) << 32 | u64::from(count), Relaxed);
    }

    pub(super) fn clear(&self) {
        self.0[0].store(0, Relaxed);
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Set([Entry; WAYS]);

pub(super) struct Table(Box<[Set]>);

impl Table {
    pub(super) fn new(flows: u32) -> Self {
        Self(
            (0..(flows as usize).next_power_of_two().div_ceil(WAYS))
                .map(|_| Set::default())
                .collect(),
        )
    }

    #[inline]
    fn set(&self, id: FlowId) -> &Set {
        &self.0[id.0 as usize & (self.0.len() - 1)]
    }

    #[inline]
    pub(super) fn prefetch(&self, id: FlowId) {
        prefetch(self.set(id));
    }

    /// The entry that a flow has, or had until it timed out.
    #[inline]
    pub(super) fn entry(&self, id: FlowId) -> Option<&Entry> {
        let entries = &self.set(id).0;
        let tags = entries.each_ref().map(|entry| (entry.0[0].load(Relaxed) >> TAG_SHIFT) as u32);
        entries.get(matches(tags, (tag(id) >> TAG_SHIFT) as u32).trailing_zeros() as usize)
    }

    /// The entry that a new flow may replace. `None` if its whole set is waiting flows.
    #[inline]
    pub(super) fn spare_entry(&self, id: FlowId, now: FlowClock) -> Option<&Entry> {
        let worth = |entry: &Entry| {
            let Flow { state, last, .. } = entry.read(now);
            (state.min(State::New), state == State::Waiting, Reverse(now.since(last)))
        };
        let entries = self.set(id).0.iter().map(|entry| (worth(entry), entry));
        let ((_, is_waiting, _), entry) = entries.min_by_key(|&(worth, _)| worth)?;
        (!is_waiting).then_some(entry)
    }

    /// Gives the waiting flows, and empties the entries that have timed out so that the clock's
    /// wrap cannot revive them. It reads the whole table: not for a packet core.
    pub(super) fn sweep(&self, now: FlowClock) -> impl Iterator<Item = Flow> {
        self.0.iter().flat_map(|set| &set.0).filter_map(move |entry| {
            let ended = |first| (first != 0 && !now.is_live(first)).then_some(0);
            let _ = entry.0[0].fetch_update(Relaxed, Relaxed, ended);
            Some(entry.read(now)).filter(|flow| flow.state == State::Waiting)
        })
    }
}
