//! A push-in first-out queue (PIFO) that takes constant time. It is a ring with a bucket for each
//! rank, and a two-level bitmap of the buckets in use. Items leave in order of rank, provided that
//! ranks stay within one ring of the last one served.
//!
//! Sources: Brown, "Calendar Queues", with the search of Saeed and others, "Eiffel".

use super::NIL;

/// More than the two full frames by which a start tag can lead virtual time.
const BUCKETS: usize = 64 * 64;

pub(crate) struct BucketRing {
    /// Each bucket's first and last item; only those in the bitmap mean anything.
    buckets: Box<[[u32; 2]; BUCKETS]>,
    next: Box<[u32]>,
    in_use: [u64; 64],
    words_in_use: u64,
    /// No item has a smaller rank.
    floor: u64,
}

impl BucketRing {
    pub(crate) fn new(items: u32) -> Self {
        Self {
            buckets: Box::new([[NIL; 2]; BUCKETS]),
            next: vec![NIL; items as usize].into(),
            in_use: [0; 64],
            words_in_use: 0,
            floor: 0,
        }
    }

    /// Moves the ring's lowest rank up to `rank`, but not past its first item.
    #[inline]
    pub(crate) fn skip_to(&mut self, rank: u64) {
        self.floor = self.first().map_or(rank, |first| rank.clamp(self.floor, first));
    }

    /// The smallest rank held.
    #[inline]
    pub(crate) fn first(&self) -> Option<u64> {
        self.first_from(self.floor)
    }

    /// Fills `items` with those that would leave next, and returns them.
    #[inline]
    pub(crate) fn upcoming<'a>(&self, items: &'a mut [u32]) -> &'a [u32] {
        let (last, mut from, mut count) = (self.floor + BUCKETS as u64 - 1, self.floor, 0);
        while count < items.len()
            && let Some(rank) = self.first_from(from).filter(|&rank| rank <= last)
        {
            let [mut item, tail] = self.buckets[rank as usize % BUCKETS];
            for out in &mut items[count..] {
                *out = item;
                count += 1;
                if item == tail {
                    break;
                }
                item = self.next[item as usize];
            }
            from = rank + 1;
        }
        &items[..count]
    }

    /// The next bucket in use from `rank` on, going round.
    #[inline]
    fn first_from(&self, rank: u64) -> Option<u64> {
        let start = rank as usize % BUCKETS;
        let rest_of_word = self.in_use[start / 64] >> (start % 64);
        if rest_of_word != 0 {
            return Some(rank + u64::from(rest_of_word.trailing_zeros()));
        }
        let following = self.words_in_use.rotate_right(start as u32 / 64 + 1);
        let words_on = std::num::NonZero::new(following)?.trailing_zeros() as usize + 1;
        let bit = self.in_use[(start / 64 + words_on) % 64].trailing_zeros() as usize;
        Some(rank + (words_on * 64 + bit - start % 64) as u64)
    }

    #[inline]
    pub(crate) fn push(&mut self, item: u32, rank: u64) {
        let bucket = rank.clamp(self.floor, self.floor + BUCKETS as u64 - 1) as usize % BUCKETS;
        let [head, tail] = &mut self.buckets[bucket];
        let word = &mut self.in_use[bucket / 64];
        if *word >> (bucket % 64) & 1 == 0 {
            *word |= 1 << (bucket % 64);
            self.words_in_use |= 1 << (bucket / 64);
            *head = item;
        } else {
            self.next[*tail as usize] = item;
        }
        *tail = item;
    }

    /// The item, and the rank that it was kept at. A far rank is kept as a nearer one; the caller
    /// then pushes the item again.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<(u32, u64)> {
        self.floor = self.first()?;
        let bucket = self.floor as usize % BUCKETS;
        let [head, tail] = &mut self.buckets[bucket];
        let item = *head;
        if item == *tail {
            let word = &mut self.in_use[bucket / 64];
            *word &= !(1 << (bucket % 64));
            self.words_in_use &= !(u64::from(*word == 0) << (bucket / 64));
        } else {
            *head = self.next[item as usize];
        }
        Some((item, self.floor))
    }
}
