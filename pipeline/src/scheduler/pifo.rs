//! The push-in first-out queue (PIFO) that SFQ, WFQ and Virtual Clock share. It holds queues, each
//! with a [`Status`] and a rank, and finds the smallest rank of each status. The three differ in
//! the rank that they give, and in how long they remember an empty queue.
//!
//! Among queues with like packets and weights, each new rank is the largest so far. Such queues go
//! on a sorted list in constant time, and the others into a heap.

use std::ops::{Index, IndexMut};

use super::Entitlement;
use crate::{
    base::prefetch::warm,
    table::{
        active_list::{ActiveList, Links},
        indexed_heap::{IndexedHeap, Positions},
    },
};

/// Virtual time starts here, so that a rank can lie before it.
pub(super) const ORIGIN: u64 = 1 << 50;

/// Virtual time is wound back to [`ORIGIN`] when it reaches this, which takes terabytes.
pub(super) const REWIND_AT: u64 = 1 << 62;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    /// It has a packet, and is ranked for service.
    Waiting,
    /// It is empty, but has been served beyond the present virtual time.
    Ahead,
    /// It has ended, but its last tag still counts.
    Remembered,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct QueueState {
    /// The start tag of its head, which is the finish tag of what it sent last.
    pub(super) tag: u64,
    pub(super) entitlement: Entitlement,
    pub(super) status: Option<Status>,
    rank: u64,
    /// It is on its status's list, and not in the heap.
    is_listed: bool,
}

impl QueueState {
    /// How far `cost` bytes move its tag.
    #[inline]
    pub(super) fn span(&self, cost: u32) -> u64 {
        u64::from(cost) * u64::from(self.entitlement.stride)
    }
}

pub(super) struct Pifo {
    /// One of each for each status.
    lists: [ActiveList; 3],
    heaps: [IndexedHeap; 3],
    links: Links,
    positions: Positions,
    states: Box<[QueueState]>,
}

impl Pifo {
    pub(super) fn new(queues: u32) -> Self {
        Self {
            lists: [ActiveList::EMPTY; 3],
            heaps: [(); 3].map(|()| IndexedHeap::new(queues as usize)),
            links: Links::new(queues),
            positions: Positions::new(queues as usize),
            states: vec![QueueState::default(); queues as usize].into(),
        }
    }

    /// The smallest rank with this status, and its queue. The heap wins a tie, so that under SFQ a
    /// queue that has just joined does not wait for a whole round of equal tags.
    #[inline]
    pub(super) fn first(&self, status: Status) -> Option<(u64, u32)> {
        let listed = self.lists[status as usize].first().map(|queue| (self[queue].rank, queue));
        match (listed, self.heaps[status as usize].first()) {
            (Some(listed), Some(heaped)) => {
                Some(if heaped.0 <= listed.0 { heaped } else { listed })
            }
            (listed, heaped) => listed.or(heaped),
        }
    }

    /// As [`super::arbiter::Arbiter::load_ahead`]. It sees only the list.
    #[inline]
    pub(super) fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32] {
        let queues = self.lists[Status::Waiting as usize].upcoming(queues, &self.links);
        warm(queues.iter().map(|&queue| self[queue].rank));
        queues
    }

    #[inline]
    pub(super) fn put(&mut self, queue: u32, status: Status, rank: u64) {
        let stays = self[queue].status == Some(status);
        if stays && self[queue].rank == rank {
            return;
        }
        let last = self.lists[status as usize].last(&self.links);
        let is_listed = last.is_none_or(|last| self[last].rank <= rank);
        // Within one heap it is moved in place.
        if !stays || is_listed || self[queue].is_listed {
            self.remove(queue);
        }
        self[queue] = QueueState { status: Some(status), rank, is_listed, ..self[queue] };
        if is_listed {
            self.lists[status as usize].append(queue, &mut self.links);
        } else {
            self.heaps[status as usize].set(queue, Some(rank), &mut self.positions);
        }
    }

    /// Takes out the first queue with this status, if its rank is at most `until`.
    #[inline]
    pub(super) fn take(&mut self, status: Status, until: u64) -> Option<u32> {
        let (_, queue) = self.first(status).filter(|&(rank, _)| rank <= until)?;
        self.remove(queue);
        Some(queue)
    }

    /// The finish tag of what the queue sent last, or zero if it is not known.
    #[inline]
    pub(super) fn last_tag(&self, queue: u32) -> u64 {
        self[queue].status.map_or(0, |_| self[queue].tag)
    }

    #[inline]
    fn remove(&mut self, queue: u32) {
        let Some(status) = self[queue].status.take() else { return };
        if self[queue].is_listed {
            self.lists[status as usize].remove(queue, &mut self.links);
        } else {
            self.heaps[status as usize].set(queue, None, &mut self.positions);
        }
    }

    /// Keeps tags from overflowing on a link that is never idle.
    #[inline]
    pub(super) fn rewind_if_due(&mut self, virtual_time: &mut u64) {
        if *virtual_time >= REWIND_AT {
            let by = std::mem::replace(virtual_time, ORIGIN) - ORIGIN;
            self.heaps.iter_mut().for_each(|heap| heap.lower_all(by));
            for QueueState { tag, rank, .. } in &mut self.states {
                (*tag, *rank) = (tag.saturating_sub(by), rank.saturating_sub(by));
            }
        }
    }
}

impl Index<u32> for Pifo {
    type Output = QueueState;

    #[inline]
    fn index(&self, queue: u32) -> &QueueState {
        &self.states[queue as usize]
    }
}

impl IndexMut<u32> for Pifo {
    #[inline]
    fn index_mut(&mut self, queue: u32) -> &mut QueueState {
        &mut self.states[queue as usize]
    }
}
