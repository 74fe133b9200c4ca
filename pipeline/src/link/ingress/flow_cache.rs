//! Caches the subscriber and host of each protected flow for a fraction of a second. Most packets
//! then read one cache line instead of the address table and the protected flow list.
//!
//! A live entry is never evicted, so a flood of flows cannot churn the cache: those that find no
//! room take the slow path.
//!
//! When an address changes hands, its last owner's entries are distrusted until they have expired.
//! Everybody else's stay, so a storm of logins costs the others nothing.
//!
//! Source: the microflow cache of Pfaff and others, "The Design and Implementation of Open
//! vSwitch".

use crate::{
    base::prefetch::prefetch,
    packet::{Dscp, FlowId},
    subscriber::home::key::HostAndMark,
    table::four_ways::{WAYS, matches},
    units::Nanos,
};

/// One huge page.
const LINES: usize = 1 << 15;

/// Time is kept in ticks of about a millisecond. No entry lasts this many.
const TICK_SHIFT: u32 = 20;
const LONGEST_LIFE: u32 = 256;

/// Slots are hashed onto this many times of displacement. Those that collide only take the slow path.
const SLOT_GROUPS: usize = 1 << 14;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct CacheLine {
    tags: [u32; WAYS],
    written: [u32; WAYS],
    slots: [u32; WAYS],
    hosts: [HostAndMark; WAYS],
}

pub(super) struct FlowCache {
    /// A power of two.
    lines: Box<[CacheLine]>,
    /// Added to the time. Raising it expires every entry at once.
    lead: u32,
    now: u32,
    life: u32,
    /// When each group of slots last lost an address, and when any did. A power of two.
    displaced: Box<[u32]>,
    last_displaced: u32,
}

/// A packet with another mark belongs in another tin, so it has another entry.
#[inline(always)]
fn tag(flow: FlowId, dscp: Dscp) -> u32 {
    (flow.0 >> 32) as u32 ^ u32::from(dscp.0)
}

impl FlowCache {
    /// One that is not `wanted` has a single line.
    pub(super) fn new(wanted: bool) -> Self {
        let lines = vec![CacheLine::default(); if wanted { LINES } else { 1 }].into();
        let displaced = vec![0; if wanted { SLOT_GROUPS } else { 1 }].into();
        Self { lines, lead: LONGEST_LIFE, now: 0, life: 0, displaced, last_displaced: 0 }
    }

    /// Forgets the flows of the `displaced` slots, or else every flow. It takes `next`'s memory if
    /// that is larger.
    pub(super) fn reconfigure(&mut self, next: &mut Self, displaced: Option<&[u32]>) {
        match displaced.filter(|slots| slots.len() < SLOT_GROUPS) {
            Some(slots) => slots.iter().for_each(|&slot| {
                (self.displaced[self.group(slot)], self.last_displaced) = (self.now, self.now);
            }),
            None => self.lead = self.lead.wrapping_add(LONGEST_LIFE),
        }
        if next.lines.len() > self.lines.len() {
            std::mem::swap(self, next);
        }
    }

    #[inline(always)]
    fn group(&self, slot: u32) -> usize {
        slot as usize & (self.displaced.len() - 1)
    }

    /// Whether [`Self::is_stale`] has to be asked of what [`Self::get`] finds.
    #[inline(always)]
    pub(super) fn may_be_stale(&self) -> bool {
        self.is_live(self.last_displaced)
    }

    #[inline(always)]
    pub(super) fn is_stale(&self, slot: u32) -> bool {
        self.is_live(self.displaced[self.group(slot)])
    }

    /// Starts a burst, in which no entry older than `life` counts.
    #[inline(always)]
    pub(super) fn set_time(&mut self, now: Nanos, life: Nanos) {
        self.now = ((now.0 >> TICK_SHIFT) as u32).wrapping_add(self.lead);
        self.life = (life.0 >> TICK_SHIFT).min(LONGEST_LIFE.into()) as u32;
    }

    #[inline(always)]
    fn position(&self, flow: FlowId) -> usize {
        // This spares a bounds check.
        assert!(!self.lines.is_empty());
        flow.0 as usize & (self.lines.len() - 1)
    }

    #[inline(always)]
    fn is_live(&self, written: u32) -> bool {
        self.now.wrapping_sub(written) < self.life
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, flow: FlowId) {
        prefetch(&self.lines[self.position(flow)]);
    }

    /// Whether it has the flow; and, only if so, its subscriber's slot and its host.
    #[inline(always)]
    pub(super) fn get(&self, flow: FlowId, dscp: Dscp) -> (bool, u32, HostAndMark) {
        let line = &self.lines[self.position(flow)];
        let found = matches(line.tags, tag(flow, dscp));
        let way = (found | 1 << WAYS).trailing_zeros() as usize % WAYS;
        ((found != 0) & self.is_live(line.written[way]), line.slots[way], line.hosts[way])
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, flow: FlowId, dscp: Dscp, slot: u32, host: HostAndMark) {
        let (position, tag) = (self.position(flow), tag(flow, dscp));
        let line = &self.lines[position];
        let free = matches(line.written.map(|written| self.is_live(written).into()), 0);
        // Prefer the way that already has this tag, so that no flow is there twice.
        let way = (matches(line.tags, tag) | free << WAYS).trailing_zeros() as usize;
        if way < 2 * WAYS {
            let (line, way) = (&mut self.lines[position], way % WAYS);
            (line.tags[way], line.written[way]) = (tag, self.now);
            (line.slots[way], line.hosts[way]) = (slot, host);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIFE: Nanos = Nanos::from_millis(100);

    fn flow(number: u32) -> FlowId {
        FlowId(u64::from(number) << 40)
    }

    fn slots(cache: &FlowCache, dscp: Dscp) -> [Option<u32>; 6] {
        std::array::from_fn(|number| {
            let (is_found, slot, _) = cache.get(flow(number as u32), dscp);
            is_found.then_some(slot)
        })
    }

    #[test]
    fn an_entry_lasts_its_life_whatever_else_comes_and_ends_with_a_reload() {
        let mut cache = FlowCache::new(true);
        cache.set_time(Nanos::ZERO, LIFE);
        assert_eq!(slots(&cache, Dscp(0)), [None; 6]);
        for number in [0, 1, 1, 2, 3, 4] {
            cache.insert(flow(number), Dscp(0), number + 10, HostAndMark::default());
        }
        cache.set_time(Nanos::from_millis(98), LIFE);
        assert_eq!(slots(&cache, Dscp(0)), [Some(10), Some(11), Some(12), Some(13), None, None]);
        assert_eq!(slots(&cache, Dscp(46)), [None; 6]);

        cache.set_time(LIFE, LIFE);
        cache.insert(flow(5), Dscp(0), 15, HostAndMark::default());
        assert_eq!(slots(&cache, Dscp(0)), [None, None, None, None, None, Some(15)]);
        cache.reconfigure(&mut FlowCache::new(false), Some(&[14]));
        assert_eq!(
            (cache.may_be_stale(), cache.is_stale(14), cache.is_stale(15)),
            (true, true, false)
        );
        assert_eq!(slots(&cache, Dscp(0))[5], Some(15));
        cache.reconfigure(&mut FlowCache::new(false), None);
        cache.set_time(LIFE, Nanos::NEVER);
        assert_eq!(slots(&cache, Dscp(0)), [None; 6]);
    }
}
