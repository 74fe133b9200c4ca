//! Deficit Round Robin. In each round a queue's deficit grows by its quantum, and it sends packets
//! while the deficit covers them. Over any span, two backlogged queues' service for each unit of
//! weight differs by at most a quantum and two packets. Latency-critical queues have a list of
//! their own, which is served first.
//!
//! Unlike in the sources, an empty queue's deficit goes on growing, up to the cost of its next
//! packet. Otherwise each packet that finds its queue empty waits for its whole cost, and with
//! under two packets of buffer for each flow, a flow at its share loses half.
//!
//! Sources: Shreedhar and Varghese, "Efficient Fair Queuing Using Deficit Round Robin";
//! Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 3.3.

use serde::Deserialize;

use super::{
    Entitlement,
    arbiter::{Arbiter, Forget, Head},
};
use crate::{
    base::prefetch::warm,
    packet::FULL_FRAME,
    table::active_list::{ActiveList, Links},
    units::Bytes,
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// What a queue of weight 1 may send in a round.
    pub(super) quantum: Bytes,
}

impl Default for Settings {
    /// Less than a packet, so that a queue of one or two packets, which is all that a small buffer
    /// leaves each of many flows, can use its whole quantum.
    fn default() -> Self {
        Self { quantum: Bytes(256) }
    }
}

impl Settings {
    pub(crate) fn check(&self) -> Result<(), String> {
        let sound = (64..=1_000_000).contains(&self.quantum.0);
        if sound { Ok(()) } else { Err("`quantum` must be from 64 B to 1 MB".into()) }
    }
}

#[derive(Clone, Copy, Default)]
struct QueueState {
    /// Below zero after a packet whose cost was not known beforehand.
    deficit: i64,
    quantum: u32,
    head_cost: u32,
    list: u8,
    /// The last round of its list in which it got a quantum.
    round: u64,
    is_resting: bool,
}

impl QueueState {
    /// The deficit that an empty queue has reached by `round`. An unknown queue counts as long
    /// empty.
    fn savings(&self, round: u64) -> i64 {
        let rounds = if self.is_resting { (round - self.round).min(1 << 16) } else { 1 << 16 };
        (self.deficit + rounds as i64 * i64::from(self.quantum.max(1))).min(FULL_FRAME.into())
    }
}

pub(super) struct Drr {
    quantum: u32,
    /// The latency-critical queues, and then the others.
    lists: [ActiveList; 2],
    rounds: [u64; 2],
    /// The empty queues, in the order in which they emptied.
    resting: ActiveList,
    links: Links,
    states: Box<[QueueState]>,
}

impl Drr {
    pub(super) fn new(settings: &Settings, queues: u32) -> Self {
        Self {
            quantum: settings.quantum.0 as u32,
            lists: [ActiveList::EMPTY; 2],
            rounds: [0; 2],
            resting: ActiveList::EMPTY,
            links: Links::new(queues),
            states: vec![QueueState::default(); queues as usize].into(),
        }
    }
}

impl Arbiter for Drr {
    fn remembers(&self) -> bool {
        true
    }

    #[inline]
    fn join(&mut self, queue: u32, entitlement: &Entitlement, head: Head) {
        let (state, list) =
            (&mut self.states[queue as usize], u8::from(!entitlement.latency_critical));
        let deficit = state.savings(self.rounds[usize::from(state.list)]).min(head.cost.into());
        if state.is_resting {
            self.resting.remove(queue, &mut self.links);
        }
        let (quantum, round) = (self.quantum * entitlement.weight, self.rounds[usize::from(list)]);
        *state =
            QueueState { deficit, quantum, head_cost: head.cost, list, round, is_resting: false };
        self.lists[usize::from(list)].append(queue, &mut self.links);
    }

    #[inline]
    fn next(&mut self) -> Option<u32> {
        let list = self.lists.iter_mut().find(|list| !list.is_empty())?;
        loop {
            let (queue, begins) = list.visit();
            let state = &mut self.states[queue as usize];
            if begins {
                let round = &mut self.rounds[usize::from(state.list)];
                *round = (*round).max(state.round + 1);
                (state.round, state.deficit) = (*round, state.deficit + i64::from(state.quantum));
            }
            if state.deficit >= state.head_cost.max(1).into() {
                return Some(queue);
            }
            list.end_visit(&self.links);
        }
    }

    #[inline]
    fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32] {
        let queues = self.lists[1].upcoming(queues, &self.links);
        warm(queues.iter().map(|&queue| self.states[queue as usize].quantum));
        queues
    }

    #[inline]
    fn served(&mut self, queue: u32, cost: u32, head: Option<Head>) {
        self.states[queue as usize].deficit -= i64::from(cost);
        self.head_dropped(queue, head);
    }

    #[inline]
    fn head_dropped(&mut self, queue: u32, head: Option<Head>) {
        let state = &mut self.states[queue as usize];
        match head {
            Some(head) => state.head_cost = head.cost,
            None => {
                self.lists[usize::from(state.list)].remove(queue, &mut self.links);
                self.resting.append(queue, &mut self.links);
                state.is_resting = true;
            }
        }
    }

    #[inline]
    fn forget(&mut self, which: Forget) -> Option<u32> {
        let (queue, _) = self.resting.visit();
        let state = self.states.get_mut(queue as usize)?;
        let savings = state.savings(self.rounds[usize::from(state.list)]);
        (matches!(which, Forget::Any) || savings == FULL_FRAME.into()).then(|| {
            self.resting.remove(queue, &mut self.links);
            *state = QueueState::default();
            queue
        })
    }
}
