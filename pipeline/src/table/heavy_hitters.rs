//! Finds the keys that carry the most bytes, in fixed memory. Each key hashes to a set of a few
//! counters. A key that finds no counter takes its bytes off all of them, so a key with more than a
//! ninth of its set's bytes always ends up with one.
//!
//! Source: Misra and Gries, "Finding Repeated Elements", weighted by bytes.

const SETS: usize = 128;

/// So many keys of one set are counted exactly.
const WAYS: usize = 8;

#[derive(Clone, Copy, Default)]
struct Slot<K> {
    key: K,
    /// The key's bytes since it won the slot.
    bytes: u64,
}

#[derive(Clone, Copy, Default)]
struct Set<K> {
    /// Each slot's bytes, less those of keys that found no slot.
    leads: [u64; WAYS],
    slots: [Slot<K>; WAYS],
}

pub(crate) struct HeavyHitters<K>(Box<[Set<K>]>);

impl<K: Copy + Default> Default for HeavyHitters<K> {
    fn default() -> Self {
        Self(vec![Set::default(); SETS].into())
    }
}

impl<K: Copy + Default + PartialEq> HeavyHitters<K> {
    #[inline]
    pub(crate) fn count(&mut self, key: K, hash: u64, bytes: u64) {
        let Set { leads, slots } = &mut self.0[hash as usize % SETS];
        if let Some(way) = slots.iter().position(|slot| slot.key == key) {
            slots[way].bytes += bytes;
            leads[way] += bytes;
            return;
        }
        let weakest = (0..WAYS).min_by_key(|&way| leads[way]).unwrap_or(0);
        let cancelled = leads[weakest].min(bytes);
        leads.iter_mut().for_each(|lead| *lead -= cancelled);
        if bytes > cancelled {
            (slots[weakest], leads[weakest]) = (Slot { key, bytes }, bytes - cancelled);
        }
    }

    /// Shows each key with its bytes, and starts afresh.
    pub(crate) fn drain(&mut self, mut show: impl FnMut(K, u64)) {
        for set in &mut self.0 {
            let used = set.slots.iter().filter(|slot| slot.bytes > 0);
            used.for_each(|slot| show(slot.key, slot.bytes));
            *set = Set::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drained(hitters: &mut HeavyHitters<u32>) -> Vec<(u32, u64)> {
        let mut found = Vec::new();
        hitters.drain(|key, bytes| found.push((key, bytes)));
        found.sort_unstable();
        found
    }

    #[test]
    fn a_few_keys_with_one_hash_are_all_counted_exactly() {
        let mut hitters = HeavyHitters::default();
        (0..800).for_each(|step| hitters.count(step % 8, 5, 100));
        assert_eq!(drained(&mut hitters), Vec::from_iter((0..8).map(|key| (key, 10_000))));
        assert_eq!(drained(&mut hitters), []);
    }

    #[test]
    fn keys_with_a_fifth_of_a_sets_bytes_stand_out_from_a_crowd() {
        let mut hitters = HeavyHitters::default();
        for step in 0..5000 {
            hitters.count(if step % 5 < 2 { step % 5 } else { step }, 5, 100);
        }
        assert_eq!(drained(&mut hitters)[..2], [(0, 100_000), (1, 100_000)]);
    }
}
