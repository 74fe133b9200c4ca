//! A map from 64-bit hashes to numbers, whose copies share memory. A bucket is one cache line, and
//! counts the keys that had to pass it, so a look-up nearly always reads one line and a removal
//! leaves no tombstone (Bronson and Shi, "Open-sourcing F14").

use std::hint::select_unpredictable;

use super::{NIL, cow_vec::CowVec};

const WAYS: usize = 5;

/// The table doubles at this many keys a bucket, when about one bucket in twelve overflows.
const MAX_PER_BUCKET: usize = 3;

#[derive(Clone)]
#[repr(align(64))]
pub(crate) struct Bucket {
    keys: [u64; WAYS],
    /// [`NIL`] where there is no key.
    values: [u32; WAYS],
    overflowed: u32,
}

impl Default for Bucket {
    fn default() -> Self {
        Self { keys: [0; WAYS], values: [NIL; WAYS], overflowed: 0 }
    }
}

impl Bucket {
    /// The key's value, or [`NIL`] if it is not in this bucket.
    #[inline(always)]
    pub(crate) fn value_of(&self, key: u64) -> u32 {
        let ways = self.keys.iter().zip(self.values);
        ways.fold(NIL, |found, (&held, value)| select_unpredictable(held == key, value, found))
    }
}

#[derive(Clone)]
pub(crate) struct HashIndex {
    buckets: CowVec<Bucket>,
    len: usize,
}

impl HashIndex {
    pub(crate) fn with_capacity(keys: usize) -> Self {
        let mut buckets = CowVec::default();
        buckets.resize(keys / (MAX_PER_BUCKET - 1) + 1);
        Self { buckets, len: 0 }
    }

    #[inline(always)]
    fn position(&self, key: u64) -> usize {
        ((u128::from(key) * self.buckets.len() as u128) >> 64) as usize
    }

    /// Where the key is, unless that bucket was full.
    #[inline(always)]
    pub(crate) fn first_bucket(&self, key: u64) -> &Bucket {
        &self.buckets[self.position(key)]
    }

    fn positions(&self, key: u64) -> impl Iterator<Item = usize> + use<> {
        let first = self.position(key);
        (first..self.buckets.len()).chain(0..first)
    }

    /// The key's bucket and way.
    fn find(&self, key: u64) -> Option<(usize, usize)> {
        for position in self.positions(key) {
            let Bucket { keys, values, overflowed } = &self.buckets[position];
            if let Some(way) = (0..WAYS).find(|&way| keys[way] == key && values[way] != NIL) {
                return Some((position, way));
            }
            if *overflowed == 0 {
                break;
            }
        }
        None
    }

    pub(crate) fn get(&self, key: u64) -> Option<u32> {
        self.find(key).map(|(position, way)| self.buckets[position].values[way])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, u32)> {
        let ways =
            self.buckets.iter().flat_map(|bucket| bucket.keys.into_iter().zip(bucket.values));
        ways.filter(|&(_, value)| value != NIL)
    }

    /// Returns the value that the key had.
    pub(crate) fn insert(&mut self, key: u64, value: u32) -> Option<u32> {
        if let Some((position, way)) = self.find(key) {
            let old = self.buckets[position].values[way];
            if old != value {
                self.buckets.get_mut(position).values[way] = value;
            }
            return Some(old);
        }
        if self.len >= MAX_PER_BUCKET * self.buckets.len() {
            self.make_room_for(self.len / 3 * 4 + WAYS);
        }
        self.add(key, value);
        None
    }

    /// Grows at once, if it would have to before it held so many keys.
    pub(crate) fn make_room_for(&mut self, keys: usize) {
        if keys > MAX_PER_BUCKET * self.buckets.len() {
            let mut larger = Self::with_capacity(keys);
            self.iter().for_each(|(key, value)| larger.add(key, value));
            *self = larger;
        }
    }

    fn add(&mut self, key: u64, value: u32) {
        self.len += 1;
        for position in self.positions(key) {
            let bucket = self.buckets.get_mut(position);
            if let Some(way) = bucket.values.iter().position(|&value| value == NIL) {
                return (bucket.keys[way], bucket.values[way]) = (key, value);
            }
            bucket.overflowed += 1;
        }
    }

    pub(crate) fn remove(&mut self, key: u64) -> Option<u32> {
        let (found, way) = self.find(key)?;
        for passed in self.positions(key).take_while(|&position| position != found) {
            self.buckets.get_mut(passed).overflowed -= 1;
        }
        self.len -= 1;
        let bucket = self.buckets.get_mut(found);
        bucket.keys[way] = 0;
        Some(std::mem::replace(&mut bucket.values[way], NIL))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_hash_map_even_when_keys_crowd_one_bucket() {
        let (mut index, mut model) = (HashIndex::with_capacity(0), HashMap::new());
        let mut random = fastrand::Rng::with_seed(1);
        let keys = Vec::from_iter((0..3000).map(|n| if n < 40 { !n } else { random.u64(..) }));
        for value in 0..50_000 {
            let key = keys[random.usize(..keys.len())];
            assert_eq!(index.get(key), model.get(&key).copied());
            if random.bool() {
                assert_eq!(index.insert(key, value), model.insert(key, value));
            } else {
                assert_eq!(index.remove(key), model.remove(&key));
            }
        }
        assert_eq!(HashMap::from_iter(index.iter()), model);
    }
}
