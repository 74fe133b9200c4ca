//! The push-in first-out queue that SFQ, WFQ and Virtual Clock share. They differ in the rank
//! that they give a queue's head, and in how long an emptied queue is remembered.
//!
//! Among queues of like packets and weights, each new rank is the largest. Such queues go on a list
//! in constant time, and the others into a heap.

use std::ops::{Index, IndexMut};

use super::Claim;
use crate::{
    base::prefetch::warm,
    table::{
        active_list::{ActiveList, Links},
        indexed_heap::{IndexedHeap, Places},
    },
};

/// Virtual time starts here, so that a rank can lie before it.
pub(super) const ORIGIN: u64 = 1 << 50;

/// Virtual time is wound back to [`ORIGIN`] when it reaches this, which takes terabytes.
pub(super) const REWIND_AT: u64 = 1 << 62;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// It has a packet, and is ranked for service.
    Waiting,
    /// It is empty, but has been served beyond the present virtual time.
    Ahead,
    /// It has ended, but its last tag still counts.
    Remembered,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Member {
    /// The start tag of its head, which is the finish tag of what it sent last.
    pub(super) tag: u64,
    pub(super) claim: Claim,
    pub(super) stage: Option<Stage>,
    rank: u64,
    /// It is on its stage's list, and not in the heap.
    is_listed: bool,
}

impl Member {
    /// How far `cost` bytes move its tag.
    #[inline]
    pub(super) fn span(&self, cost: u32) -> u64 {
        u64::from(cost) * u64::from(self.claim.stride)
    }
}

pub(super) struct TagBoard {
    /// For each stage.
    lists: [ActiveList; 3],
    heaps: [IndexedHeap; 3],
    links: Links,
    places: Places,
    members: Box<[Member]>,
}

impl TagBoard {
    pub(super) fn new(queues: u32) -> Self {
        Self {
            lists: [ActiveList::EMPTY; 3],
            heaps: [(); 3].map(|()| IndexedHeap::new(queues as usize)),
            links: Links::new(queues),
            places: Places::new(queues as usize),
            members: vec![Member::default(); queues as usize].into(),
        }
    }

    /// The smallest rank at a stage, and its queue. The heap wins a tie, so that under SFQ a
    /// queue that has just joined does not wait for a whole round of equal tags.
    #[inline]
    pub(super) fn first(&self, stage: Stage) -> Option<(u64, u32)> {
        let listed = self.lists[stage as usize].first().map(|queue| (self[queue].rank, queue));
        match (listed, self.heaps[stage as usize].first()) {
            (Some(listed), Some(heaped)) => {
                Some(if heaped.0 <= listed.0 { heaped } else { listed })
            }
            (listed, heaped) => listed.or(heaped),
        }
    }

    /// As [`super::Turns::load_ahead`]. It sees only the list.
    #[inline]
    pub(super) fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32] {
        let queues = self.lists[Stage::Waiting as usize].upcoming(queues, &self.links);
        warm(queues.iter().map(|&queue| self[queue].rank));
        queues
    }

    #[inline]
    pub(super) fn put(&mut self, queue: u32, stage: Stage, rank: u64) {
        let stays = self[queue].stage == Some(stage);
        if stays && self[queue].rank == rank {
            return;
        }
        let last = self.lists[stage as usize].last(&self.links);
        let is_listed = last.is_none_or(|last| self[last].rank <= rank);
        // Within one heap it is moved in place.
        if !stays || is_listed || self[queue].is_listed {
            self.remove(queue);
        }
        self[queue] = Member { stage: Some(stage), rank, is_listed, ..self[queue] };
        if is_listed {
            self.lists[stage as usize].append(queue, &mut self.links);
        } else {
            self.heaps[stage as usize].set(queue, Some(rank), &mut self.places);
        }
    }

    /// Takes out the first queue of a stage, if its rank is at most `until`.
    #[inline]
    pub(super) fn take(&mut self, stage: Stage, until: u64) -> Option<u32> {
        let (_, queue) = self.first(stage).filter(|&(rank, _)| rank <= until)?;
        self.remove(queue);
        Some(queue)
    }

    /// The finish tag of what the queue sent last, or zero if it is not known.
    #[inline]
    pub(super) fn last_tag(&self, queue: u32) -> u64 {
        self[queue].stage.map_or(0, |_| self[queue].tag)
    }

    #[inline]
    fn remove(&mut self, queue: u32) {
        let Some(stage) = self[queue].stage.take() else { return };
        if self[queue].is_listed {
            self.lists[stage as usize].remove(queue, &mut self.links);
        } else {
            self.heaps[stage as usize].set(queue, None, &mut self.places);
        }
    }

    /// Keeps tags from overflowing on a link that is never idle.
    #[inline]
    pub(super) fn rewind_if_due(&mut self, virtual_time: &mut u64) {
        if *virtual_time >= REWIND_AT {
            let by = std::mem::replace(virtual_time, ORIGIN) - ORIGIN;
            self.heaps.iter_mut().for_each(|heap| heap.lower_all(by));
            for Member { tag, rank, .. } in &mut self.members {
                (*tag, *rank) = (tag.saturating_sub(by), rank.saturating_sub(by));
            }
        }
    }
}

impl Index<u32> for TagBoard {
    type Output = Member;

    #[inline]
    fn index(&self, queue: u32) -> &Member {
        &self.members[queue as usize]
    }
}

impl IndexMut<u32> for TagBoard {
    #[inline]
    fn index_mut(&mut self, queue: u32) -> &mut Member {
        &mut self.members[queue as usize]
    }
}
