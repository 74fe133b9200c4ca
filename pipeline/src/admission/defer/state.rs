//! One bottleneck under `defer`: how many places it has, and what its new flows and its waiting flows
//! may send meanwhile.

use super::tickets::Tickets;
use crate::{
    admission::{
        gate::Thresholds,
        measured_sum::{Load, SHORTEST_WINDOW, blend, seconds},
        policer::Policer,
    },
    base::sync::{AtomicF32, AtomicU32, AtomicU64, Relaxed},
    packet::FULL_FRAME,
    units::Nanos,
};

/// Waiting flows share this part of the capacity. Flows' first packets have a part of the same size,
/// since a call's first packet looks like a flood's. New flows together always have twice this part.
const SMALL_PART: f32 = 0.05;

/// Multiples of `min_fair_rate`. A flow is protected only while each would have `PLACE`, and new flows
/// may push protected ones down to `LEAST`. The gap is room for calls and pages that are yet to come.
const PLACE: f32 = 1.1;
const LEAST: f32 = 0.95;

/// New flows' allowance follows the load so many times faster than the averages do, since protected
/// flows pay for each moment that it is too high. The trickle is faster by as much again.
const SPEED: f32 = 4.0;

/// A unit of burst is this much of the allowance, and at least half a page.
const BURST_SECONDS: f32 = 0.01;

/// The first packet of each flow's burst has priority, so many in step would hold calls up. They may
/// queue for this long, or for four frames.
const PRIORITY_SECONDS: f32 = 0.002;

/// A waiting flow may put the trickle ahead by this part of the time since its last packet passed.
/// Whoever has gone longest without is then the first to pass, however many there are.
const TRICKLE_LEAD: u64 = 8;

/// The units of burst that a packet may add to. Where new flows offer more than their allowance, the
/// lowest rank therefore loses its packets first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rank {
    /// A flow's first packet.
    First = 1,
    /// Its flow is above the thin rate, but not yet by a page. Pages come in bursts.
    Page = 4,
    Thin = 5,
    /// Its flow is thin, and was there before the crowd.
    Steady = 6,
}

/// Bytes that ingresses count, and their average rate.
#[derive(Default)]
struct Traffic {
    bytes: AtomicU32,
    average: AtomicF32,
}

impl Traffic {
    /// Returns the rate since the last call. The average takes in at `most` that much.
    fn update(&self, span: Nanos, weight: f32, most: f32) -> f32 {
        let latest = self.bytes.swap(0, Relaxed) as f32 / seconds(span);
        follow(&self.average, latest.min(most), weight);
        latest
    }
}

#[derive(Default)]
pub(crate) struct DeferState {
    /// Nothing is held back after this time.
    overloaded_until: AtomicU64,
    new_flows: Policer,
    first_packets: Policer,
    trickle: Policer,
    burst_starts: Policer,
    new: Traffic,
    /// What would give way to a protected flow: the trickle, and a flood's packets.
    yielding: Traffic,
    /// In bytes a second: what protected flows can spare for new ones, and what nobody wants.
    allowance: AtomicF32,
    unwanted: AtomicF32,
    /// Since the last update.
    resumed_flows: AtomicU32,
    pub(super) tickets: Tickets,
}

/// Moves an average, which stays at zero or above.
fn follow(word: &AtomicF32, latest: f32, weight: f32) {
    let mut average = word.load();
    blend(&mut average, latest, weight.min(1.0));
    word.store(average.max(0.0));
}

#[inline]
fn nanos(seconds: f32) -> Nanos {
    Nanos((1e9 * seconds) as u64)
}

impl DeferState {
    /// The flows that could be given a place.
    pub(in crate::admission) fn places(
        &self,
        load: &Load,
        queued_flows: u32,
        thresholds: &Thresholds,
    ) -> f32 {
        // Pages come at random, so a dip in their load is no room. This is its standard deviation.
        let deviation = (self.new.average.load() * thresholds.page_bytes / load.window()).sqrt();
        let kept = deviation.max(SMALL_PART * load.capacity);
        let shareable = load.shareable + self.yielding.average.load() - kept;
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
        let (weight, capacity) = (average.weight(span), average.capacity);
        let (new, yielding) = (
            self.new.update(span, weight, capacity),
            self.yielding.update(span, weight, f32::INFINITY),
        );
        let before = self.allowance(capacity);
        // Bytes beyond the capacity are carried to the next sample, up to the size of a page's burst.
        // Counting more would let a crowd raise its own allowance.
        let excess = ((new - capacity) * seconds(span)).min(thresholds.page_bytes / 4.0);
        self.count_new(excess as u32);
        let new = new.min(capacity);
        follow(
            &self.allowance,
            new + latest.spare(LEAST * thresholds.min_fair_rate),
            SPEED * weight,
        );
        self.new_flows.rescale(before / self.allowance(capacity), now);
        // A step back that is too large would leave the link idle once the queue has gone.
        let unwanted = if has_queue { 0.75 * yielding } else { latest.shareable + yielding };
        follow(&self.unwanted, unwanted.min(capacity), SPEED * SPEED * weight);

        // The measurement has not seen what these will send.
        let resumed = self.resumed_flows.swap(0, Relaxed) as f32;
        average.backlogged_flows += resumed;
        let places = self.places(average, latest.backlogged_flows as u32, thresholds);
        let window = nanos(average.window()).0.next_power_of_two();
        if now.0 / window != (now - span).0 / window {
            self.tickets.skip_absent(places >= 1.0);
        }
        self.tickets.invite(places, resumed, weight)
    }

    fn allowance(&self, capacity: f32) -> f32 {
        self.allowance.load().max(2.0 * SMALL_PART * capacity).max(1.0)
    }

    #[inline]
    pub(in crate::admission) fn is_overloaded(&self, now: Nanos) -> bool {
        now.0 < self.overloaded_until.load(Relaxed)
    }

    /// It counts as overloaded for about one more window of its `average`.
    #[inline]
    pub(in crate::admission) fn note_overload(&self, average: &Load, now: Nanos) {
        // Seldom writing leaves the cache line with every core.
        if !self.is_overloaded(now + nanos(SHORTEST_WINDOW / 2.0)) {
            self.overloaded_until.store((now + nanos(average.window())).0, Relaxed);
        }
    }

    /// A flow that was being held back has been given a place.
    pub(super) fn note_resumed_flow(&self) {
        self.resumed_flows.fetch_add(1, Relaxed);
    }

    /// Whether a new flow's packet of so many `bytes` may pass, in overload.
    pub(super) fn pass_new(
        &self,
        (rank, bytes): (Rank, u32),
        capacity: f32,
        thresholds: &Thresholds,
        now: Nanos,
    ) -> bool {
        let (rate, size) = (self.allowance(capacity), bytes as f32);
        let burst = (rate * BURST_SECONDS).max(thresholds.page_bytes / 2.0);
        let pass = |policer: &Policer, rate: f32, units: u8| {
            policer.pass(nanos(size / rate), nanos(f32::from(units) * burst / rate), now)
        };
        // Within their own part, first packets are taken for those of calls.
        let is_usual =
            rank == Rank::First && pass(&self.first_packets, (SMALL_PART * capacity).max(1.0), 1);
        let rank = if is_usual { Rank::Thin } else { rank };
        let passes = pass(&self.new_flows, rate, rank as u8);
        if passes && rank == Rank::First {
            self.yielding.bytes.fetch_add(bytes, Relaxed);
        }
        passes
    }

    /// Whether a packet that begins a burst of its flow may pass, in overload.
    pub(super) fn pass_burst_start(&self, bytes: u32, capacity: f32, now: Nanos) -> bool {
        let time = |bytes: u32| bytes as f32 / capacity.max(1.0);
        self.burst_starts.pass(
            nanos(time(bytes)),
            nanos(time(4 * FULL_FRAME).max(PRIORITY_SECONDS)),
            now,
        )
    }

    /// Counts the bytes of new flows that have passed, in overload or not.
    pub(in crate::admission) fn count_new(&self, bytes: u32) {
        self.new.bytes.fetch_add(bytes, Relaxed);
    }

    /// Whether a waiting flow's packet may pass, so long `after` its last did.
    pub(super) fn pass_waiting(
        &self,
        (bytes, after): (u32, Nanos),
        capacity: f32,
        now: Nanos,
    ) -> bool {
        let rate = self.unwanted.load().max(SMALL_PART * capacity).max(1.0);
        let passes =
            self.trickle.pass(nanos(bytes as f32 / rate), Nanos(after.0 / TRICKLE_LEAD), now);
        if passes {
            self.yielding.bytes.fetch_add(bytes, Relaxed);
        }
        passes
    }
}
