//! Weighted Fair Queueing. It follows an ideal bit-by-bit round robin, and serves packets in order
//! of the round in which they would finish there (their *bid*). No packet leaves more than one
//! longest packet later than in the ideal. `promptness` lets a queue that was idle bid earlier.
//!
//! Rounds advance with the bytes sent instead of the clock, so that they stay right where the rate
//! varies, as it does below a priority class.
//!
//! Sources: Demers, Keshav and Shenker, "Analysis and Simulation of a Fair Queueing Algorithm";
//! Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", equations 14 to 16.

use serde::Deserialize;

use super::{
    Entitlement,
    arbiter::{Arbiter, Forget, Head},
    pifo::{ORIGIN, Pifo, Status},
};
use crate::units::Bytes;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// The publication's δ: how far ahead a queue that was idle may bid.
    pub(super) promptness: Bytes,
}

impl Settings {
    pub(crate) fn check(&self) -> Result<(), String> {
        let sound = self.promptness.0 <= 100_000_000;
        if sound { Ok(()) } else { Err("`promptness` must be at most 100 MB".into()) }
    }
}

/// Service is turned into rounds at the latest when this much has gathered.
const MAX_UNCOUNTED: i64 = 1 << 50;

pub(super) struct Wfq {
    pifo: Pifo,
    promptness: u64,
    round: u64,
    /// Of the queues that bit-by-bit round robin is serving: those waiting and those ahead.
    weights: i64,
    /// Service not yet in `round`, as tag times weight. It spares a division for each packet.
    uncounted: i64,
}

impl Wfq {
    pub(super) fn new(settings: &Settings, queues: u32) -> Self {
        let promptness = settings.promptness.0 << Entitlement::STRIDE_BITS;
        Self { pifo: Pifo::new(queues), promptness, round: ORIGIN, weights: 0, uncounted: 0 }
    }

    /// Brings `round` up to date. It speeds up each time that it passes the end of a queue.
    fn count_rounds(&mut self) {
        while self.weights > 0 {
            let step = self.uncounted.max(0) / self.weights;
            let reached = self.round + step as u64;
            let Some(queue) = self.pifo.take(Status::Ahead, reached) else {
                (self.round, self.uncounted) = (reached, self.uncounted - step * self.weights);
                break;
            };
            self.end(queue);
        }
        self.pifo.rewind_if_due(&mut self.round);
    }

    /// Takes a queue out of the ideal round robin. What it got beyond `round`, or short of it, is
    /// shared among the others.
    fn end(&mut self, queue: u32) {
        let (tag, weight) = (self.pifo[queue].tag, i64::from(self.pifo[queue].entitlement.weight));
        self.uncounted -= tag.wrapping_sub(self.round) as i64 * weight;
        self.weights -= weight;
        if self.weights == 0 {
            (self.round, self.uncounted) = (self.round.max(tag), 0);
        }
        self.pifo.put(queue, Status::Remembered, tag + self.promptness);
    }
}

impl Arbiter for Wfq {
    fn remembers(&self) -> bool {
        true
    }

    #[inline]
    fn join(&mut self, queue: u32, entitlement: &Entitlement, head: Head) {
        self.count_rounds();
        let last = self.pifo.last_tag(queue);
        let state = &mut self.pifo[queue];
        if state.status != Some(Status::Ahead) {
            (state.tag, state.entitlement) = (self.round, *entitlement);
            self.weights += i64::from(entitlement.weight);
        }
        let bid = last.max(self.round - self.promptness) + state.span(head.cost);
        self.pifo.put(queue, Status::Waiting, bid);
    }

    #[inline]
    fn next(&mut self) -> Option<u32> {
        self.pifo.first(Status::Waiting).map(|(_, queue)| queue)
    }

    #[inline]
    fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32] {
        self.pifo.load_ahead(queues)
    }

    #[inline]
    fn served(&mut self, queue: u32, cost: u32, head: Option<Head>) {
        let state = &mut self.pifo[queue];
        state.tag += state.span(cost);
        self.uncounted += state.span(cost) as i64 * i64::from(state.entitlement.weight);
        self.head_dropped(queue, head);
        if self.uncounted > MAX_UNCOUNTED {
            self.count_rounds();
        }
    }

    #[inline]
    fn head_dropped(&mut self, queue: u32, head: Option<Head>) {
        let state = &self.pifo[queue];
        match head {
            Some(head) => self.pifo.put(queue, Status::Waiting, state.tag + state.span(head.cost)),
            None => {
                self.pifo.put(queue, Status::Ahead, state.tag);
                self.count_rounds();
            }
        }
    }

    #[inline]
    fn forget(&mut self, which: Forget) -> Option<u32> {
        if matches!(which, Forget::Ended(_)) {
            return self.pifo.take(Status::Remembered, self.round);
        }
        if self.pifo.first(Status::Remembered).is_none() {
            let queue = self.pifo.take(Status::Ahead, u64::MAX)?;
            self.end(queue);
        }
        self.pifo.take(Status::Remembered, u64::MAX)
    }
}
