//! Finds a longest queue in constant time, to within a factor of two. There is a circular list for
//! each power of two of backlog, and a queue with packets is on exactly one, behind those that came
//! earlier.

use std::hint::select_unpredictable;

use super::NIL;

/// Backlogs from 32 bytes to half a gigabyte; the few beyond share the last.
const ORDERS: usize = 24;

#[inline]
fn order(bytes: u32) -> usize {
    (((bytes >> 5) | 1).ilog2() as usize).min(ORDERS - 1)
}

pub(crate) struct LongestBacklog {
    orders_in_use: u32,
    heads: [u32; ORDERS],
    /// Each queue's neighbours in its ring.
    links: Box<[[u32; 2]]>,
}

impl LongestBacklog {
    pub(crate) fn new(queues: u32) -> Self {
        Self {
            orders_in_use: 0,
            heads: [NIL; ORDERS],
            links: vec![[NIL; 2]; queues as usize].into(),
        }
    }

    /// A word of a queue's own, for [`crate::base::prefetch::warm`].
    #[inline]
    pub(crate) fn touch(&self, queue: u32) -> u32 {
        self.links[(queue as usize).min(self.links.len() - 1)][0]
    }

    /// Of the longest, the one that has been so for the most time.
    #[inline]
    pub(crate) fn longest(&self) -> Option<u32> {
        self.heads.get(self.orders_in_use.checked_ilog2()? as usize).copied()
    }

    /// Whether a queue of `bytes` would be among the longest.
    #[inline]
    pub(crate) fn would_lead(&self, bytes: u32) -> bool {
        self.orders_in_use >> order(bytes) <= 1
    }

    /// A queue's backlog went from `old` bytes to `new`.
    #[inline(always)]
    pub(crate) fn update(&mut self, queue: u32, old: u32, new: u32) {
        let (from, to, links) = (order(old), order(new), &mut self.links);
        if from == to && old != 0 && new != 0 {
            return;
        }
        if old != 0 {
            let [before, after] = links[queue as usize];
            links[before as usize][1] = after;
            links[after as usize][0] = before;
            self.heads[from] =
                select_unpredictable(self.heads[from] == queue, after, self.heads[from]);
            self.orders_in_use &= !(u32::from(after == queue) << from);
        }
        if new != 0 {
            if self.orders_in_use & 1 << to == 0 {
                self.orders_in_use |= 1 << to;
                (self.heads[to], links[queue as usize]) = (queue, [queue; 2]);
            } else {
                let oldest = self.heads[to];
                let newest = std::mem::replace(&mut links[oldest as usize][0], queue);
                links[newest as usize][1] = queue;
                links[queue as usize] = [newest, oldest];
            }
        }
    }
}
