//! A binary heap whose items can be moved or taken out wherever they are.

use super::NIL;

/// Where each item stands in its heap. Several heaps share one, an item being in at most one.
pub(crate) struct Positions(Box<[u32]>);

impl Positions {
    pub(crate) fn new(items: usize) -> Self {
        Self(vec![NIL; items].into())
    }
}

pub(crate) struct IndexedHeap(Vec<(u64, u32)>);

impl IndexedHeap {
    /// It never allocates while it holds no more than `items`.
    pub(crate) fn new(items: usize) -> Self {
        Self(Vec::with_capacity(items))
    }

    /// The smallest rank, and its item.
    #[inline]
    pub(crate) fn first(&self) -> Option<(u64, u32)> {
        self.0.first().copied()
    }

    /// Gives an item a rank, or with `None` takes it out.
    #[inline]
    pub(crate) fn set(&mut self, item: u32, rank: Option<u64>, positions: &mut Positions) {
        let position = positions.0[item as usize] as usize;
        match (rank, self.0.get(position)) {
            (None, None) => {}
            (Some(rank), Some(held)) if held.0 == rank => {}
            (Some(rank), Some(_)) => self.sift(position, (rank, item), positions),
            (Some(rank), None) => {
                self.0.push((rank, item));
                self.sift(self.0.len() - 1, (rank, item), positions);
            }
            (None, Some(_)) => {
                positions.0[item as usize] = NIL;
                if let Some(last) = self.0.pop().filter(|last| last.1 != item) {
                    self.sift(position, last, positions);
                }
            }
        }
    }

    pub(crate) fn lower_all(&mut self, by: u64) {
        self.0.iter_mut().for_each(|(rank, _)| *rank = rank.saturating_sub(by));
    }

    /// Fills the hole at `position` with `entry`, moving it up or down to where it belongs.
    fn sift(&mut self, mut position: usize, entry: (u64, u32), positions: &mut Positions) {
        let heap = &mut self.0;
        loop {
            let (left, right) = (2 * position + 1, 2 * position + 2);
            let child = left + usize::from(right < heap.len() && heap[right].0 < heap[left].0);
            let other = if position > 0 && entry.0 < heap[(position - 1) / 2].0 {
                (position - 1) / 2
            } else if child < heap.len() && heap[child].0 <= entry.0 {
                child
            } else {
                break;
            };
            heap[position] = heap[other];
            positions.0[heap[position].1 as usize] = position as u32;
            let rose = other < position;
            position = other;
            // Having risen, it must not sink again past an equal.
            if rose && (position == 0 || entry.0 >= heap[(position - 1) / 2].0) {
                break;
            }
        }
        heap[position] = entry;
        positions.0[entry.1 as usize] = position as u32;
    }
}
