//! A queue that gives out items in the order of their tags, and costs three words while empty.
//!
//! Under round robin each new tag is the largest, and such items go on a plain list in constant
//! time. The others go into a heap: Fredman, Sedgewick, Sleator and Tarjan, "The Pairing Heap".

use std::mem;

use super::NIL;

/// An item's links. Any number of queues may share one slice of them, by the items' numbers.
#[derive(Clone, Copy, Default)]
pub(crate) struct TagLinks {
    tag: u64,
    child: u32,
    /// The next in the list, or the next child of the same parent in the heap.
    sibling: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct TagQueue {
    head: u32,
    tail: u32,
    heap: u32,
}

impl Default for TagQueue {
    fn default() -> Self {
        Self { head: NIL, tail: NIL, heap: NIL }
    }
}

impl TagQueue {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.head & self.heap == NIL
    }

    /// The item with the smallest tag, and that tag.
    #[inline]
    pub(crate) fn first(&self, links: &[TagLinks]) -> Option<(u32, u64)> {
        let tag = |item: u32| links.get(item as usize).map_or(u64::MAX, |item| item.tag);
        let (listed, heaped) = (tag(self.head), tag(self.heap));
        let first = if listed <= heaped { (self.head, listed) } else { (self.heap, heaped) };
        (first.0 != NIL).then_some(first)
    }

    /// The first three of the list, for loading them ahead. Some may be [`NIL`].
    #[inline]
    pub(crate) fn upcoming(&self, links: &[TagLinks]) -> [u32; 3] {
        let after = |item: u32| links.get(item as usize).map_or(NIL, |item| item.sibling);
        [self.head, after(self.head), after(after(self.head))]
    }

    /// The tag must be below `u64::MAX`.
    #[inline]
    pub(crate) fn push(&mut self, item: u32, tag: u64, links: &mut [TagLinks]) {
        links[item as usize] = TagLinks { tag, child: NIL, sibling: NIL };
        if self.head == NIL {
            (self.head, self.tail) = (item, item);
        } else if links[self.tail as usize].tag <= tag {
            links[mem::replace(&mut self.tail, item) as usize].sibling = item;
        } else {
            self.heap = meld(self.heap, item, links);
        }
    }

    #[inline]
    pub(crate) fn pop(&mut self, links: &mut [TagLinks]) -> Option<(u32, u64)> {
        let (item, tag) = self.first(links)?;
        if item == self.head {
            self.head = links[item as usize].sibling;
        } else {
            self.heap = merge_children(item, links);
        }
        Some((item, tag))
    }
}

/// Joins two heaps. `first` may be empty, and wins a tie.
#[inline]
fn meld(first: u32, second: u32, links: &mut [TagLinks]) -> u32 {
    let Some(root) = links.get(first as usize) else { return second };
    let in_order = root.tag <= links[second as usize].tag;
    let (parent, child) = if in_order { (first, second) } else { (second, first) };
    links[child as usize].sibling = mem::replace(&mut links[parent as usize].child, child);
    parent
}

/// Pairs a root's children from the left, then folds the pairs together from the right.
fn merge_children(root: u32, links: &mut [TagLinks]) -> u32 {
    let (mut rest, mut pairs, mut heap) = (links[root as usize].child, NIL, NIL);
    while rest != NIL {
        let (first, second) = (rest, links[rest as usize].sibling);
        rest = links.get(second as usize).map_or(NIL, |second| second.sibling);
        let pair = meld(second, first, links);
        links[pair as usize].sibling = mem::replace(&mut pairs, pair);
    }
    while pairs != NIL {
        let pair = pairs;
        pairs = links[pair as usize].sibling;
        heap = meld(heap, pair, links);
    }
    heap
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn items_leave_in_the_order_of_their_tags() {
        let (mut queue, mut links) = (TagQueue::default(), [TagLinks::default(); 200]);
        let (mut model, mut free) = (BTreeSet::new(), Vec::from_iter(0..200));
        let mut random = fastrand::Rng::with_seed(1);
        for step in 0..100_000 {
            if let Some(item) = free.pop_if(|_| random.bool()) {
                let tag = (step + random.u64(..3) * random.u64(..500)) << 8 | u64::from(item);
                queue.push(item, tag, &mut links);
                model.insert((tag, item));
            } else {
                let first = queue.pop(&mut links);
                assert_eq!(first, model.pop_first().map(|(tag, item)| (item, tag)));
                free.extend(first.map(|(item, _)| item));
            }
            assert_eq!(queue.is_empty(), model.is_empty());
        }
    }
}
