//! Deficit Round Robin with a latency-critical list: Kartvelishvili and Kartvelishvili, "QoS and
//! Packet Queueing Strategies", section 3.3, after Shreedhar and Varghese.
//!
//! It departs from the text in one way: an empty queue goes on earning, up to the cost of its next
//! packet. Otherwise every packet that comes to one waits for its whole cost, and where the buffer
//! has under two packets for each flow, a flow at its share loses half.

use serde::Deserialize;

use super::{
    Claim,
    arbiter::{Forget, Head, Turns},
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
    /// leaves each of many flows, can use its whole turn.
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
struct Member {
    /// Below zero after a packet whose cost was not known beforehand.
    deficit: i64,
    quantum: u32,
    head_cost: u32,
    list: u8,
    /// The last round of its list in which it earned.
    round: u64,
    is_resting: bool,
}

impl Member {
    /// What an empty queue has by `round`. One that is not known has long been empty.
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
    members: Box<[Member]>,
}

impl Drr {
    pub(super) fn new(settings: &Settings, queues: u32) -> Self {
        Self {
            quantum: settings.quantum.0 as u32,
            lists: [ActiveList::EMPTY; 2],
            rounds: [0; 2],
            resting: ActiveList::EMPTY,
            links: Links::new(queues),
            members: vec![Member::default(); queues as usize].into(),
        }
    }
}

impl Turns for Drr {
    fn remembers(&self) -> bool {
        true
    }

    #[inline]
    fn join(&mut self, queue: u32, claim: &Claim, head: Head) {
        let (member, list) = (&mut self.members[queue as usize], u8::from(!claim.latency_critical));
        let deficit = member.savings(self.rounds[usize::from(member.list)]).min(head.cost.into());
        if member.is_resting {
            self.resting.remove(queue, &mut self.links);
        }
        let (quantum, round) = (self.quantum * claim.weight, self.rounds[usize::from(list)]);
        *member = Member { deficit, quantum, head_cost: head.cost, list, round, is_resting: false };
        self.lists[usize::from(list)].append(queue, &mut self.links);
    }

    #[inline]
    fn next(&mut self) -> Option<u32> {
        let list = self.lists.iter_mut().find(|list| !list.is_empty())?;
        loop {
            let (queue, begins) = list.visit();
            let member = &mut self.members[queue as usize];
            if begins {
                let round = &mut self.rounds[usize::from(member.list)];
                *round = (*round).max(member.round + 1);
                (member.round, member.deficit) =
                    (*round, member.deficit + i64::from(member.quantum));
            }
            if member.deficit >= member.head_cost.max(1).into() {
                return Some(queue);
            }
            list.end_turn(&self.links);
        }
    }

    #[inline]
    fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32] {
        let queues = self.lists[1].upcoming(queues, &self.links);
        warm(queues.iter().map(|&queue| self.members[queue as usize].quantum));
        queues
    }

    #[inline]
    fn served(&mut self, queue: u32, cost: u32, head: Option<Head>) {
        self.members[queue as usize].deficit -= i64::from(cost);
        self.head_dropped(queue, head);
    }

    #[inline]
    fn head_dropped(&mut self, queue: u32, head: Option<Head>) {
        let member = &mut self.members[queue as usize];
        match head {
            Some(head) => member.head_cost = head.cost,
            None => {
                self.lists[usize::from(member.list)].remove(queue, &mut self.links);
                self.resting.append(queue, &mut self.links);
                member.is_resting = true;
            }
        }
    }

    #[inline]
    fn forget(&mut self, which: Forget) -> Option<u32> {
        let (queue, _) = self.resting.visit();
        let member = self.members.get_mut(queue as usize)?;
        let savings = member.savings(self.rounds[usize::from(member.list)]);
        (matches!(which, Forget::Any) || savings == FULL_FRAME.into()).then(|| {
            self.resting.remove(queue, &mut self.links);
            *member = Member::default();
            queue
        })
    }
}
