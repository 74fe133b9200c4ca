//! The active list of round robin: a circular, doubly linked list of queues, in the order of
//! service.

use super::NIL;

/// Each queue's neighbours, before and after. Several lists may share one.
pub(crate) struct Links(Box<[[u32; 2]]>);

impl Links {
    pub(crate) fn new(queues: u32) -> Self {
        Self(vec![[NIL; 2]; queues as usize].into())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct ActiveList {
    first: u32,
    /// Whether the visit to the first queue has begun.
    begun: bool,
}

impl ActiveList {
    pub(crate) const EMPTY: Self = Self { first: NIL, begun: false };

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.first == NIL
    }

    #[inline]
    pub(crate) fn first(self) -> Option<u32> {
        (!self.is_empty()).then_some(self.first)
    }

    #[inline]
    pub(crate) fn last(self, Links(links): &Links) -> Option<u32> {
        links.get(self.first as usize).map(|&[last, _]| last)
    }

    /// Fills `queues` from the first on. A short list comes round again, and an empty one gives
    /// none.
    #[inline]
    pub(crate) fn upcoming<'a>(self, queues: &'a mut [u32], Links(links): &Links) -> &'a [u32] {
        let Some(mut next) = self.first() else { return &[] };
        for queue in &mut *queues {
            *queue = next;
            next = links[next as usize][1];
        }
        queues
    }

    /// The first queue, and whether this call begins the visit to it.
    #[inline]
    pub(crate) fn visit(&mut self) -> (u32, bool) {
        (self.first, !std::mem::replace(&mut self.begun, true))
    }

    #[inline]
    pub(crate) fn end_visit(&mut self, links: &Links) {
        *self = Self { first: links.0[self.first as usize][1], begun: false };
    }

    #[inline]
    pub(crate) fn append(&mut self, queue: u32, Links(links): &mut Links) {
        let Some(&[last, _]) = links.get(self.first as usize) else {
            links[queue as usize] = [queue; 2];
            return *self = Self { first: queue, begun: false };
        };
        links[queue as usize] = [last, self.first];
        links[last as usize][1] = queue;
        links[self.first as usize][0] = queue;
    }

    #[inline]
    pub(crate) fn remove(&mut self, queue: u32, Links(links): &mut Links) {
        let [before, after] = links[queue as usize];
        links[before as usize][1] = after;
        links[after as usize][0] = before;
        if self.first == queue {
            *self = Self { first: if after == queue { NIL } else { after }, begun: false };
        }
    }
}
