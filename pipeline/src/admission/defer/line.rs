//! One bottleneck under `defer`: what its new flows and its waiting flows may send, and whose turn
//! it is. A waiting flow holds a ticket, and tickets are called in order as places come free.

use crate::{
    admission::{
        gate::{Budget, Thresholds},
        measured_sum::{Load, blend, seconds},
        policer::Policer,
    },
    sync::{AtomicF32, AtomicU32, AtomicU64, Relaxed},
    units::Nanos,
};

/// The part of the capacity for all waiting flows. As much again is for first packets, which a flood
/// cannot be told from. New flows together always have twice this.
const SMALL_PART: f32 = 0.05;

/// A flow is given a place only while all would have this multiple of `min_fair_rate`. New flows may
/// bring that down to the second. What lies between is for the calls and pages that are yet to come.
const PLACE: f32 = 1.1;
const LEAST: f32 = 0.95;

/// New flows' allowance follows the load so many times faster than the averages do, since protected
/// flows pay for each moment that it is too high.
const ALLOWANCE_SPEED: f32 = 4.0;

/// Waiting flows take up idle capacity, and give it back, so many times faster.
const FILL_SPEED: f32 = 16.0;

/// Each rank of packet may burst by this much of the allowance more than the last, or by half a page.
const BURST_SECONDS: f32 = 0.01;

/// A waiting flow may put the trickle ahead by this part of the time since its last packet passed.
/// Whoever has gone longest without is then the first to pass, however many there are.
const TRICKLE_LEAD: u64 = 8;

/// Where new flows offer more than their allowance, the lowest rank loses its packets first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rank {
    /// A flow's first packet.
    First = 1,
    /// Its flow is above the thin rate, but not yet by a page.
    Page,
    Thin,
    /// Its flow is thin, and was there before the crowd.
    Steady,
}

#[derive(Default)]
pub(crate) struct Line {
    /// Nothing is held back after this time.
    overloaded_until: AtomicU64,
    new_flows: Policer,
    first_packets: Policer,
    trickle: Policer,
    /// In bytes a second.
    allowance: AtomicF32,
    /// What the waiting flows can have without taking anything from the others.
    unwanted: AtomicF32,
    /// The load that would give way to a protected flow: the trickle, and a flood's packets.
    yielding: AtomicF32,

    /// Counted since the last update.
    new_bytes: AtomicU32,
    yielding_bytes: AtomicU32,
    resumed_flows: AtomicU32,

    next_ticket: AtomicU32,
    first_uncalled: AtomicU32,
    /// The first of the uncalled that has sent a packet lately. If none has, a later one.
    first_present: AtomicU32,
    /// The places that are kept for flows which have been called and have not answered.
    calls: AtomicF32,
    called_budget: Budget,
}

/// How far ticket `later` is after `earlier`. Tickets wrap.
fn distance(earlier: u32, later: u32) -> i32 {
    later.wrapping_sub(earlier) as i32
}

fn time_for(bytes: f32, rate: f32) -> Nanos {
    Nanos((1e9 * bytes / rate.max(1.0)) as u64)
}

impl Line {
    /// The flows that could be given a place, if so much of the load is `yielding`.
    pub(in crate::admission) fn places(
        load: &Load,
        yielding: f32,
        queued_flows: u32,
        thresholds: &Thresholds,
    ) -> f32 {
        let shareable = load.shareable + yielding - SMALL_PART * load.capacity;
        // However small a subscriber's share, it has a place for one.
        let each = (PLACE * thresholds.min_fair_rate).min(load.capacity / 2.0);
        Load { shareable, ..*load }.places(each, queued_flows)
    }

    /// Follows the `latest` load, which the `average` has just taken in. Returns the places for flows
    /// that hold no ticket.
    pub(in crate::admission) fn update(
        &self,
        (average, latest): (&mut Load, &Load),
        (span, has_queue): (Nanos, bool),
        thresholds: &Thresholds,
        now: Nanos,
    ) -> f32 {
        let (weight, floor) = (average.weight(span), thresholds.min_fair_rate);
        let take_rate = |bytes: &AtomicU32| bytes.swap(0, Relaxed) as f32 / seconds(span);
        let follow = |word: &AtomicF32, latest: f32, weight: f32| {
            let mut average = word.load();
            blend(&mut average, latest, weight.min(1.0));
            word.store(average.max(0.0));
            average
        };
        let allowance = take_rate(&self.new_bytes) + latest.spare(LEAST * floor);
        let before = self.allowance(average.capacity);
        follow(&self.allowance, allowance, ALLOWANCE_SPEED * weight);
        self.new_flows.rescale(before / self.allowance(average.capacity), now);
        let yielding = take_rate(&self.yielding_bytes);
        // A step back that is too large would leave the link idle once the queue has gone.
        let unwanted = if has_queue { 0.75 * yielding } else { latest.shareable + yielding };
        follow(&self.unwanted, unwanted.min(average.capacity), FILL_SPEED * weight);
        let yielding = follow(&self.yielding, yielding, weight);

        // The measurement has not seen what these will send.
        let resumed = self.resumed_flows.swap(0, Relaxed) as f32;
        average.backlogged_flows += resumed;
        let places = Self::places(average, yielding, latest.backlogged_flows as u32, thresholds);
        // One that answers late may have a place out of the margin.
        let fitting = (average.capacity / floor).max(1.0);
        self.called_budget.grant(places + fitting * (1.0 - 1.0 / PLACE));

        let calls = (self.calls.load() * (1.0 - weight) - resumed).max(0.0);
        let free = (places - calls).max(0.0) as u32;
        let window = time_for(average.window(), 1.0).0.next_power_of_two();
        let called = self.call(free, places >= 1.0, now.0 / window != (now - span).0 / window);
        self.calls.store(calls + called as f32);
        (free - called) as f32
    }

    fn allowance(&self, capacity: f32) -> f32 {
        self.allowance.load().max(2.0 * SMALL_PART * capacity).max(1.0)
    }

    /// Calls up to so many tickets, and says how many. At the end of a window in which it `has_room`,
    /// it passes over those that sent nothing. Most have gone, and any that come back count as called.
    fn call(&self, places: u32, has_room: bool, window_ends: bool) -> u32 {
        let (next, mut first) = (self.next_ticket.load(Relaxed), self.first_uncalled.load(Relaxed));
        if window_ends {
            let present = self.first_present.swap(next, Relaxed);
            if has_room && distance(first, present) > 0 {
                first = present;
            }
        }
        let called = places.min(distance(first, next).max(0) as u32);
        self.first_uncalled.store(first.wrapping_add(called), Relaxed);
        called
    }

    #[inline]
    pub(in crate::admission) fn is_overloaded(&self, now: Nanos) -> bool {
        now.0 < self.overloaded_until.load(Relaxed)
    }

    /// It counts as overloaded for at least half a `window` of seconds more.
    pub(in crate::admission) fn note_overload(&self, window: f32, now: Nanos) {
        // Seldom writing leaves the cache line with every core.
        if !self.is_overloaded(now + time_for(window, 2.0)) {
            self.overloaded_until.store((now + time_for(window, 1.0)).0, Relaxed);
        }
    }

    pub(super) fn take_ticket(&self) -> u32 {
        self.next_ticket.fetch_add(1, Relaxed)
    }

    /// Whether it is this ticket's turn, and there is a place. If so, it takes the place.
    pub(super) fn answer(&self, ticket: u32) -> bool {
        // A ticket from another line, after a change of subscriber, can be any number.
        let first = self.first_uncalled.load(Relaxed);
        if distance(first, ticket) < 0 || distance(ticket, self.next_ticket.load(Relaxed)) <= 0 {
            return self.called_budget.spend();
        }
        let earlier =
            |known| (distance(ticket, known) > 0 || distance(first, known) < 0).then_some(ticket);
        let _ = self.first_present.fetch_update(Relaxed, Relaxed, earlier);
        false
    }

    /// A flow that was being held back has been given a place.
    pub(super) fn note_resumed_flow(&self) {
        self.resumed_flows.fetch_add(1, Relaxed);
    }

    /// Whether a new flow's packet of so many `bytes` may pass, in overload.
    pub(super) fn pass_new(
        &self,
        (rank, bytes): (Rank, u32),
        (capacity, page_bytes): (f32, u32),
        now: Nanos,
    ) -> bool {
        let rate = self.allowance(capacity);
        let burst = (rate * BURST_SECONDS).max(page_bytes as f32 / 2.0);
        let own_part = |bytes| time_for(bytes, SMALL_PART * capacity);
        let rank = match rank {
            Rank::First
                if self.first_packets.pass(own_part(bytes as f32), own_part(burst), now) =>
            {
                Rank::Thin
            }
            rank => rank,
        };
        let tolerance = time_for(f32::from(rank as u8) * burst, rate);
        let passes = self.new_flows.pass(time_for(bytes as f32, rate), tolerance, now);
        if passes && rank == Rank::First {
            self.yielding_bytes.fetch_add(bytes, Relaxed);
        }
        passes
    }

    /// Counts the bytes of new flows that have passed, in overload or not.
    pub(in crate::admission) fn count_new(&self, bytes: u32) {
        self.new_bytes.fetch_add(bytes, Relaxed);
    }

    /// Whether a waiting flow's packet may pass, so long `after` its last did.
    pub(super) fn pass_waiting(
        &self,
        (bytes, after): (u32, Nanos),
        capacity: f32,
        now: Nanos,
    ) -> bool {
        let time = time_for(bytes as f32, self.unwanted.load().max(SMALL_PART * capacity));
        let passes = self.trickle.pass(time, Nanos(after.0 / TRICKLE_LEAD), now);
        if passes {
            self.yielding_bytes.fetch_add(bytes, Relaxed);
        }
        passes
    }
}
