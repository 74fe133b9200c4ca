//! The protected flow list: a hash set of the flows that admission has let in, shared by every RX
//! core without a lock.
//!
//! An entry is one atomic word: part of the flow's hash (its *tag*), its status, and when it was
//! last seen. It lies in the flow's first choice of slot or in the same window of 32. A live flow
//! is never evicted: a slot is reused only once its flow has timed out.
//!
//! Source: Kortebi, Oueslati and Roberts, "Cross-protect", section II-B.

use super::flow_names::{FlowNames, Owner};
use crate::{
    base::{
        prefetch::prefetch,
        sync::{AtomicU64, Relaxed},
    },
    packet::{FlowHasher, FlowId, FlowKey},
    units::Nanos,
};

const SLOTS_PER_LINE: usize = 8;

/// How many slots a flow may use. At the stated capacity the list is half full, and about one
/// flow in 100,000 finds all of them taken.
const WINDOW: usize = 32;
const _: () = assert!(WINDOW == Owner::SLOTS);

/// Time is kept in ticks of about a millisecond, and wraps after 52 days.
const TICK_SHIFT: u32 = 20;

/// An entry up to this many ticks in the future is live: a core with a later clock reading wrote
/// it.
const SKEW: u32 = 1 << 16;

const DIVERTED: u64 = 1 << 32;
const WAITING: u64 = 1 << 33;
const TAG: u64 = u64::MAX << 34;
const EMPTY: u64 = 0;

/// The present time and `flow_timeout`, in the ticks that entries are stamped with.
#[derive(Clone, Copy)]
pub(crate) struct FlowClock {
    pub(super) tick: u32,
    /// A time younger than this is not written again, which spares most packets a write.
    fresh: u32,
    lifetime: u32,
}

impl FlowClock {
    pub(crate) fn new(now: Nanos, timeout: Nanos) -> Self {
        let timeout = (timeout.0 >> TICK_SHIFT) as u32 + 1;
        let fresh = timeout / 64;
        Self { tick: (now.0 >> TICK_SHIFT) as u32, fresh, lifetime: timeout + fresh }
    }

    /// For use behind the flow cache, which hides a flow's packets for up to half of `fresh`. That
    /// leaves the list the other half.
    #[inline]
    pub(crate) fn for_cache(self) -> Self {
        Self { fresh: self.fresh / 2, ..self }
    }

    #[inline]
    pub(crate) fn fresh(self) -> Nanos {
        span_of_ticks(self.fresh)
    }

    /// The time since `tick`, or zero if a core with a later clock reading wrote it.
    #[inline]
    pub(super) fn since(self, tick: u32) -> Nanos {
        span_of_ticks((self.age(tick.into()) as i32).max(0) as u32)
    }

    #[inline]
    fn age(self, entry: u64) -> u32 {
        self.tick.wrapping_sub(entry as u32)
    }

    #[inline]
    pub(super) fn is_live(self, entry: u64) -> bool {
        entry != EMPTY && self.age(entry).wrapping_add(SKEW) <= self.lifetime + SKEW
    }
}

#[inline]
pub(super) fn span_of_ticks(ticks: u32) -> Nanos {
    Nanos(u64::from(ticks) << TICK_SHIFT)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FlowStatus {
    Protected,
    Diverted,
    /// It waits for a place, under `defer`. It is listed only so that `weir flows` can name it.
    Waiting,
}

impl FlowStatus {
    fn of(entry: u64) -> Self {
        match entry & (DIVERTED | WAITING) {
            0 => Self::Protected,
            DIVERTED => Self::Diverted,
            _ => Self::Waiting,
        }
    }
}

#[repr(align(64))]
struct CacheLine([AtomicU64; SLOTS_PER_LINE]);

pub(crate) struct FlowList {
    lines: Box<[CacheLine]>,
    /// The five-tuples, for each window. Empty unless the driver asked for them.
    names: Box<[FlowNames]>,
}

#[inline]
fn tag(flow: FlowId) -> u64 {
    flow.0 & TAG | 1 << 63
}

fn owner(position: usize, entry: u64) -> Owner {
    Owner::new(position, (entry >> TAG.trailing_zeros()) as u16)
}

impl FlowList {
    pub(crate) fn new(flows: u32, named: bool) -> Self {
        let slots = (2 * flows as usize).next_power_of_two().max(WINDOW);
        let empty = |()| AtomicU64::new(EMPTY);
        Self {
            lines: (0..slots / SLOTS_PER_LINE).map(|_| CacheLine([(); _].map(empty))).collect(),
            names: (0..if named { slots / WINDOW } else { 0 }).map(|_| FlowNames::new()).collect(),
        }
    }

    /// A flow's `nth` choice of slot. The first eight share a cache line.
    #[inline]
    fn position(&self, flow: FlowId, nth: usize) -> usize {
        (flow.0 as usize ^ nth) & (self.lines.len() * SLOTS_PER_LINE - 1)
    }

    #[inline]
    fn slot(&self, position: usize) -> &AtomicU64 {
        &self.lines[position / SLOTS_PER_LINE].0[position % SLOTS_PER_LINE]
    }

    /// The first choice, worked out so that the compiler needs no bounds check.
    #[inline]
    fn first_choice(&self, flow: FlowId) -> &AtomicU64 {
        assert!(!self.lines.is_empty());
        let line = &self.lines[(flow.0 as usize / SLOTS_PER_LINE) & (self.lines.len() - 1)];
        &line.0[flow.0 as usize % SLOTS_PER_LINE]
    }

    /// Returns a function that prefetches a flow's first choice, without reading the list's size
    /// each time.
    #[inline(always)]
    pub(crate) fn prefetcher(&self) -> impl Fn(FlowId) {
        let lines = &*self.lines;
        assert!(!lines.is_empty());
        move |flow| prefetch(&lines[(flow.0 as usize / SLOTS_PER_LINE) & (lines.len() - 1)])
    }

    /// The common case: the flow is protected, in its first choice of slot, and was seen a moment
    /// ago.
    #[inline]
    pub(crate) fn is_fresh(&self, flow: FlowId, now: FlowClock) -> bool {
        let entry = self.first_choice(flow).load(Relaxed);
        (tag(flow) | u64::from(now.tick)).wrapping_sub(entry) <= now.fresh.into()
    }

    /// As [`Self::touch`], but only in the first choice's cache line. On a miss it prefetches the
    /// rest of the window.
    #[inline]
    pub(crate) fn touch_nearby(&self, flow: FlowId, now: FlowClock) -> Option<FlowStatus> {
        let first_line = self.position(flow, 0) / SLOTS_PER_LINE;
        let line = &self.lines[first_line].0;
        let mut matches = 0u32;
        for (index, slot) in line.iter().enumerate() {
            matches |= u32::from(slot.load(Relaxed) & TAG == tag(flow)) << index;
        }
        let found = line.get(matches.trailing_zeros() as usize);
        let status = found.and_then(|slot| refresh(slot, flow, now));
        if status.is_none() {
            (1..WINDOW / SLOTS_PER_LINE)
                .for_each(|other| prefetch(&self.lines[first_line ^ other]));
        }
        status
    }

    /// If the flow is listed, notes that it was seen now.
    pub(crate) fn touch(&self, flow: FlowId, now: FlowClock) -> Option<FlowStatus> {
        let first_line = self.position(flow, 0) / SLOTS_PER_LINE;
        let slots =
            (0..WINDOW / SLOTS_PER_LINE).flat_map(|other| &self.lines[first_line ^ other].0);
        slots
            .filter(|slot| slot.load(Relaxed) & TAG == tag(flow))
            .find_map(|slot| refresh(slot, flow, now))
    }

    /// Lists a flow, or changes the status of one that was waiting. Returns the status that it now
    /// has, which is another core's if that listed it first. `None` if there is no room.
    pub(crate) fn insert(
        &self,
        flow: FlowId,
        name: FlowKey,
        status: FlowStatus,
        now: FlowClock,
    ) -> Option<FlowStatus> {
        // Unprotected flows use only half the window, so that a flood of them leaves room.
        let (mark, window) = match status {
            FlowStatus::Protected => (0, WINDOW),
            FlowStatus::Diverted => (DIVERTED, WINDOW / 2),
            FlowStatus::Waiting => (WAITING, WINDOW / 2),
        };
        let entry = tag(flow) | mark | u64::from(now.tick);
        let positions = (0..WINDOW).map(|nth| self.position(flow, nth));
        let was_waiting = |old| (old & (TAG | WAITING) == tag(flow) | WAITING).then_some(entry);
        if positions
            .clone()
            .any(|position| self.slot(position).fetch_update(Relaxed, Relaxed, was_waiting).is_ok())
        {
            return Some(status);
        }
        for position in positions.filter(|position| position % WINDOW < window) {
            let take = |old| (!now.is_live(old)).then_some(entry);
            match self.slot(position).fetch_update(Relaxed, Relaxed, take) {
                Ok(_) => {
                    self.name(position, entry, name, now);
                    return Some(status);
                }
                Err(other) if other & TAG == tag(flow) => return Some(FlowStatus::of(other)),
                Err(_) => {}
            }
        }
        None
    }

    fn name(&self, position: usize, entry: u64, name: FlowKey, now: FlowClock) {
        let Some(names) = self.names.get(position / WINDOW) else { return };
        names.write(owner(position, entry), name, |other| {
            let entry = self.slot(position - position % WINDOW + other.slot()).load(Relaxed);
            now.is_live(entry) && owner(other.slot(), entry) == other
        });
    }

    /// Counts the protected flows, and empties the slots that have timed out so that the clock's
    /// wrap cannot revive them. It reads the whole list: not for a packet core.
    pub(crate) fn sweep(&self, now: FlowClock) -> u64 {
        let mut protected = 0;
        for slot in self.lines.iter().flat_map(|line| &line.0) {
            let entry = slot.load(Relaxed);
            protected +=
                u64::from(now.is_live(entry) & (FlowStatus::of(entry) == FlowStatus::Protected));
            if entry != EMPTY && !now.is_live(entry) {
                // Failure means that a new flow has just taken the slot.
                let _ = slot.compare_exchange(entry, EMPTY, Relaxed, Relaxed);
            }
        }
        protected
    }

    /// Every listed flow that has a name, with its domain and how long ago it was last noted. Not
    /// for a packet core.
    pub(crate) fn flows(
        &self,
        (hasher, has_domains): (FlowHasher, bool),
        now: FlowClock,
    ) -> impl Iterator<Item = (FlowKey, u32, FlowStatus, Nanos)> {
        (0..self.names.len() * WINDOW).filter_map(move |position| {
            let entry =
                Some(self.slot(position).load(Relaxed)).filter(|&entry| now.is_live(entry))?;
            let key = self.names[position / WINDOW].read(owner(position, entry))?;
            let idle = now.since(entry as u32);
            let domain = if has_domains { hasher.hash(&key).domain_with(entry) } else { 0 };
            let flow = hasher.hash(&key).in_domain(domain);
            // A name that is being written does not hash to the slot's tag and window.
            let fits =
                tag(flow) == entry & TAG && self.position(flow, 0) / WINDOW == position / WINDOW;
            fits.then_some((key, domain, FlowStatus::of(entry), idle))
        })
    }
}

/// If `slot` holds this flow and it is live, renews its time stamp and returns its status.
#[inline]
fn refresh(slot: &AtomicU64, flow: FlowId, now: FlowClock) -> Option<FlowStatus> {
    let holds_flow = |entry: u64| entry & TAG == tag(flow) && now.is_live(entry);
    let update = |entry: u64| {
        (holds_flow(entry) && now.age(entry) as i32 > now.fresh as i32)
            .then_some(entry >> 32 << 32 | u64::from(now.tick))
    };
    let (Ok(entry) | Err(entry)) = slot.fetch_update(Relaxed, Relaxed, update);
    holds_flow(entry).then(|| FlowStatus::of(entry))
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    use crate::{base::random::Random, packet::Family};

    const TIMEOUT: Nanos = Nanos::from_secs(20);

    fn at(millis: u64) -> FlowClock {
        FlowClock::new(Nanos::from_millis(millis), TIMEOUT)
    }

    fn protect(list: &FlowList, flow: FlowId, now: FlowClock) -> bool {
        list.insert(flow, FlowKey::default(), FlowStatus::Protected, now).is_some()
    }

    /// Lists new flows of these families in turn, and says what part of them can be read back.
    fn part_named(list: &FlowList, flows: usize, families: &[Family], millis: u64) -> f64 {
        let (mut random, now) = (Random::new(millis), at(millis));
        let hasher = FlowHasher::new(&mut random);
        let mut listed = BTreeSet::new();
        for &family in families.iter().cycle().take(flows) {
            let unused_bits = if family == Family::Ipv4 { 96 } else { 0 };
            let [source, destination] = [(); 2].map(|()| {
                (u128::from(random.next()) << 64 | u128::from(random.next())) >> unused_bits
            });
            let (ports, protocol) = (random.next() as u32, random.next() as u8);
            let key = FlowKey { source, destination, ports, protocol, family };
            listed.extend(
                list.insert(hasher.hash(&key), key, FlowStatus::Protected, now).map(|_| key),
            );
        }
        let named = BTreeSet::from_iter(list.flows((hasher, false), now).map(|(key, ..)| key));
        assert!(named.is_subset(&listed));
        named.len() as f64 / listed.len() as f64
    }

    #[test]
    fn flows_of_every_family_are_named_and_leave_their_cells_to_later_ones() {
        // One window, whose 24 cells these fill exactly.
        let mixed = [Family::Ipv4, Family::Ipv6, Family::Ipv4, Family::NotIp];
        let crowds = [(24, &[Family::Ipv4][..]), (12, &mixed), (8, &[Family::Ipv6])];
        for (flows, families) in crowds {
            assert_eq!(part_named(&FlowList::new(16, true), flows, families, 1), 1.0);
        }
        // One flow in 1,024 passes for its slot's last one, and keeps up to three cells from
        // others.
        let list = FlowList::new(16, true);
        let rounds = (1..=3000).zip(crowds.iter().cycle());
        let parts =
            rounds.map(|(round, crowd)| part_named(&list, crowd.0, crowd.1, round * 30_000));
        let mean = parts.sum::<f64>() / 3000.0;
        assert!(mean >= 1.0 - 3.0 / 1024.0, "{mean}");
    }

    /// A window's flows are Poisson. With a mean of 16, 0.3% are beyond the 24th. With a mean of 4,
    /// 0.8% are beyond the 8th.
    #[test]
    fn nearly_all_are_named_at_capacity_or_with_ipv6_at_a_quarter_of_it() {
        for (flows, family, least) in
            [(1 << 17, Family::Ipv4, 0.994), (1 << 15, Family::Ipv6, 0.985)]
        {
            let part = part_named(&FlowList::new(1 << 17, true), flows, &[family], 1);
            assert!(part > least, "{part}");
        }
    }

    #[test]
    fn holds_a_million_flows() {
        let (list, mut random) = (FlowList::new(1 << 20, false), Random::new(1));
        let listed = (0..1 << 20).filter(|_| protect(&list, FlowId(random.next()), at(0))).count();
        assert!(listed > 1_048_000, "{listed}");
        assert_eq!(list.sweep(at(0)), listed as u64);
    }

    #[test]
    fn a_full_list_evicts_no_live_flow_and_reuses_the_rest() {
        let (list, mut random) = (FlowList::new(512, false), Random::new(2));
        let flows: Vec<_> = (0..100_000).map(|_| FlowId(random.next())).collect();
        let listed: Vec<_> = flows.iter().filter(|&&flow| protect(&list, flow, at(0))).collect();
        assert_eq!(listed.len(), 1024);

        let kept = &listed[..500];
        assert!(kept.iter().all(|&&flow| list.touch(flow, at(15_000)).is_some()));
        let newcomers = (0..100_000).filter(|_| protect(&list, FlowId(random.next()), at(25_000)));
        assert_eq!(newcomers.count(), 524);
        assert!(kept.iter().all(|&&flow| list.touch(flow, at(25_000)).is_some()));
    }

    #[test]
    fn a_flow_lasts_its_time_out_even_across_the_clock_wrap() {
        let wrap = (1 << (32 + TICK_SHIFT)) / 1_000_000;
        for start in [0, wrap - 10_000, wrap - 100] {
            let (list, flow) = (FlowList::new(16, false), FlowId(0x1234_5678_9abc_def0));
            assert!(protect(&list, flow, at(start)));
            // Too soon to be written down, yet the time-out must run from this packet.
            assert!(
                list.is_fresh(flow, at(start + 300)) || list.touch(flow, at(start + 300)).is_some()
            );
            assert_eq!(list.sweep(at(start + 20_300)), 1);
            assert_eq!(list.touch(flow, at(start + 21_000)), None);
            assert_eq!(list.sweep(at(start + 21_000)), 0);
            assert_eq!(list.touch(flow, at(start + wrap + 5)), None);
        }
    }
}
