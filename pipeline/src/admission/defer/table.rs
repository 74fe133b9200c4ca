//! The flows that `defer` knows and has not protected. The table has a fixed size, in sets of one
//! cache line. A new flow takes the entry that matters least, so a flood of one-packet flows mostly
//! displaces itself, and never a waiting flow.
//!
//! A flow's packets come to one core as a rule. If two cores write one entry at once, a packet goes
//! uncounted or a waiting flow loses its place in the order.

use std::cmp::Reverse;

use crate::{
    admission::flow_list::Moment,
    packet::FlowId,
    prefetch::prefetch,
    sync::{AtomicU64, Relaxed},
    units::Nanos,
};

const WAYS: usize = 4;
const TAG: u64 = u64::MAX << 35;

/// From the first to be given up to the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum State {
    #[default]
    Unknown,
    /// It has sent one packet.
    Started,
    New,
    /// It is new, and lost a packet to the allowance at `since`.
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

#[derive(Default)]
pub(super) struct Entry([AtomicU64; 2]);

impl Entry {
    /// Its tag, and its flow unless that has timed out.
    #[inline]
    fn read(&self, now: Moment) -> (u64, Flow) {
        use State::*;
        let [first, second] = self.0.each_ref().map(|word| word.load(Relaxed));
        let state = [Unknown, Started, New, HeldBack, Waiting].get(first as usize >> 32 & 7);
        let state = state.copied().filter(|_| now.is_live(first)).unwrap_or_default();
        let flow =
            Flow { state, last: first as u32, since: (second >> 32) as u32, count: second as u32 };
        (first & TAG, flow)
    }

    #[inline]
    pub(super) fn write(&self, id: FlowId, Flow { state, last, since, count }: Flow) {
        self.0[0].store(id.0 & TAG | (state as u64) << 32 | u64::from(last), Relaxed);
        self.0[1].store(u64::from(since) << 32 | u64::from(count), Relaxed);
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

    /// What is known of a flow, and the entry for it, unless waiting flows have all of its set.
    #[inline]
    pub(super) fn find(&self, id: FlowId, now: Moment) -> (Flow, Option<&Entry>) {
        let (mut spare, mut least_worth) = (None, (State::Waiting, Reverse(Nanos::NEVER)));
        for entry in &self.set(id).0 {
            let (tag, flow) = entry.read(now);
            if tag == id.0 & TAG && flow.state != State::Unknown {
                return (flow, Some(entry));
            }
            let state = if flow.state == State::HeldBack { State::New } else { flow.state };
            let worth = (state, Reverse(now.since(flow.last)));
            if worth < least_worth {
                (spare, least_worth) = (Some(entry), worth);
            }
        }
        (Flow::default(), spare)
    }

    /// Gives the waiting flows, and empties the entries that have timed out so that the clock's wrap
    /// cannot revive them. It reads the whole table: not for a packet core.
    pub(super) fn sweep(&self, now: Moment) -> impl Iterator<Item = Flow> {
        self.0.iter().flat_map(|set| &set.0).filter_map(move |entry| {
            let ended = |first| (first != 0 && !now.is_live(first)).then_some(0);
            let _ = entry.0[0].fetch_update(Relaxed, Relaxed, ended);
            Some(entry.read(now).1).filter(|flow| flow.state == State::Waiting)
        })
    }
}
