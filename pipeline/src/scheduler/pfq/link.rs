//! PFQ as the discipline of a whole link, on the constant-time PIFO.

use std::mem;

use serde::Deserialize;

use super::{Flows, Pfq};
use crate::{
    BURST, Burst, Bytes, Lane, Nanos,
    admission::Progress,
    packet::Selection,
    scheduler::{
        Context, Discipline, Pifo, Queued, Queueing, Shard, Wire, bucket_ring::BucketRing,
        longest_backlog::is_tight,
    },
    sharing::View,
    units::{Backlog, ByteTime},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// A flow has priority until it has sent this much in one round.
    mtu: Bytes,
}

impl Default for Settings {
    fn default() -> Self {
        Self { mtu: Bytes(1500) }
    }
}

impl Settings {
    pub(in crate::scheduler) fn mtu(&self) -> u32 {
        self.mtu.0.min(1 << 16) as u32
    }
}

/// With more flows than stay in the cache, this many are loaded together before their turns.
const LOOK_AHEAD: usize = 32;

/// A queue of fewer packets stays in the cache, so pushing one out costs little.
const SHORT_QUEUE: u32 = 1024;

/// The ring, counting down as flows leave it.
struct Counted<'a> {
    ring: &'a mut BucketRing,
    left: &'a mut usize,
}

impl Pifo for Counted<'_> {
    #[inline(always)]
    fn push(&mut self, flow: u32, rank: u64) {
        self.ring.push(flow, rank);
    }

    #[inline(always)]
    fn pop(&mut self) -> Option<(u32, u64)> {
        *self.left = self.left.saturating_sub(1);
        self.ring.pop()
    }
}

/// What a look at a burst's flows shows. A flow's packets are all alike in it, so they keep their order.
struct Survey {
    /// The packets that are likely to have priority.
    fresh: Selection,
    /// Those that would add to one of the longest backlogs.
    longest: Selection,
    least_cost: u32,
}

pub(in crate::scheduler) struct LinkPfq {
    pfq: Pfq,
    flows: Flows,
    ring: BucketRing,
    /// How many more flows may leave the ring before the next are loaded.
    loaded: usize,
    limit: Backlog,
}

impl LinkPfq {
    pub(in crate::scheduler) fn new(settings: &Settings, queueing: &Queueing) -> Self {
        Self {
            pfq: Pfq { service: ByteTime::at(queueing.rate), ..Pfq::default() },
            flows: Flows::new(settings, queueing),
            ring: BucketRing::new(queueing.flows()),
            loaded: 0,
            limit: queueing.limit,
        }
    }

    /// Whether, with so much `held`, there is neither room nor anything to push out.
    #[inline]
    fn is_shut(&self, held: Backlog, wire: Wire) -> bool {
        self.pfq.backlogged_flows == 0 && !held.has_room(wire.cost(0), self.limit)
    }

    /// It stops once it has found enough packets with priority to shut the buffer.
    #[inline(never)]
    fn survey(&self, burst: &Burst, wire: Wire) -> Survey {
        let (mut fresh, mut longest) = (Selection::default(), Selection::default());
        let (mut least_cost, mut held) = (u32::MAX, self.pfq.backlog);
        let step = if self.pfq.backlogged_flows == 0 { BURST / 4 } else { BURST };
        for (first, part) in (0..).step_by(step).zip(burst.packets().chunks(step)) {
            if self.is_shut(held, wire) {
                break;
            }
            self.flows.survey(
                part.iter().map(|packet| packet.flow),
                |index, own_bytes, is_spent| {
                    let cost = wire.cost(part[index].length);
                    fresh.insert_if(first + index, !is_spent);
                    longest.insert_if(first + index, self.pfq.adds_to_longest(own_bytes, cost));
                    least_cost = least_cost.min(cost);
                },
            );
            held.packets = self.pfq.backlog.packets + fresh.len() as u32;
            held.bytes = self.pfq.backlog.bytes + fresh.len() as u64 * u64::from(least_cost);
        }
        Survey { fresh, longest, least_cost }
    }
}

impl Discipline for LinkPfq {
    #[inline(always)]
    fn enqueue(&mut self, arrival: Queued, cx: &mut Context) {
        let Self { pfq, flows, ring, limit, .. } = self;
        pfq.enqueue(arrival.packet.flow, arrival, *limit, flows, ring, cx);
    }

    #[inline(always)]
    fn dequeue(&mut self, cx: &mut Context) -> Option<Queued> {
        let Self { pfq, flows, ring, loaded, .. } = self;
        if *loaded == 0 && pfq.priority.is_empty() && pfq.backlogged_flows > LOOK_AHEAD as u32 {
            flows.prefetch_service(ring.upcoming(&mut [0; LOOK_AHEAD]), cx.pool);
            *loaded = LOOK_AHEAD;
        }
        pfq.dequeue(flows, &mut Counted { ring, left: loaded }, cx)
    }

    fn surrender(&mut self, cx: &mut Context) -> Option<Queued> {
        self.pfq.surrender(&mut self.flows, cx)
    }

    fn link_went_idle(&mut self, _: Nanos) {
        if self.pfq.backlog.is_empty() {
            self.pfq.forget_flows(&mut self.flows, &mut self.ring);
        }
    }

    fn progress(&self) -> Progress {
        Progress {
            virtual_bytes: self.pfq.virtual_bytes,
            backlogged_flows: self.pfq.backlogged_flows,
            active_flows: self.flows.active(),
        }
    }

    /// Each packet would begin and end a busy period of its own, with priority.
    fn bypass(&mut self, burst: &Burst, _: &mut Context) -> (Selection, Lane) {
        (Selection::first(burst.len), Lane::Priority)
    }

    /// In overload most arrivals are dropped. They are picked out and dropped together, which costs
    /// a fraction of judging them one by one. Flows with priority go first, since they would only
    /// push out what had been queued before them.
    fn enqueue_burst(&mut self, burst: &Burst, chosen: Selection, cx: &mut Context) {
        let (Survey { fresh, mut longest, least_cost }, wire) =
            (self.survey(burst, cx.wire), cx.wire);
        let (mut fresh, mut waiting) = (fresh.within(chosen), chosen);
        self.pfq.always_pushes_out = self.pfq.backlog.packets < SHORT_QUEUE;
        if self.pfq.always_pushes_out {
            longest = Selection::default();
        }
        while !self.is_shut(self.pfq.backlog, wire) {
            let Self { pfq, limit, .. } = self;
            if !longest.is_empty()
                && is_tight(least_cost, pfq.backlogged_flows, pfq.backlog, *limit)
            {
                cx.turn_away(burst, waiting.within(longest));
                waiting = waiting.without(mem::take(&mut longest));
            }
            let Some(index) = fresh.take_first().or_else(|| waiting.take_first()) else { return };
            waiting.remove(index);
            self.enqueue(Queued::new(burst.packets[index], burst.arrived, wire), cx);
        }
        cx.turn_away(burst, waiting);
    }

    fn as_shard(&mut self) -> Option<&mut dyn Shard> {
        Some(self)
    }
}

impl Shard for LinkPfq {
    fn follow(&mut self, view: View) {
        let backlogged = self.pfq.backlogged_flows > 0;
        let behind = view.floor(backlogged).saturating_sub(self.pfq.virtual_bytes);
        self.pfq.virtual_bytes += behind;
        if behind > 0 && !backlogged {
            self.pfq.advance(behind, &mut self.flows, &mut self.ring);
        }
    }

    #[inline]
    fn backlog_turn(&self) -> Option<u64> {
        (self.pfq.backlogged_flows > 0).then_some(self.pfq.virtual_bytes)
    }

    #[inline]
    fn is_urgent(&self) -> bool {
        !self.pfq.priority.is_empty()
    }
}
