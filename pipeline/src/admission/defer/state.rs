//! The state of one link or subscriber under `defer`. It counts the free places, and during
//! overload polices the flows that have none: new flows in one policer, and waiting flows in
//! another, the *trickle*.
//!
//! The policers' rates follow the measured load, so that protected flows keep [`PROTECTED_FLOOR`]
//! times `min_fair_rate`. The scheme is weir's own; docs/admission.md gives its rules.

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

/// The part of the capacity that the trickle always has. Flows' first packets have as much again,
/// since a call's first packet looks like a flood's. New flows together always have twice this.
const SMALL_PART: f32 = 0.05;

/// Multiples of `min_fair_rate`. A place is given only while every protected flow would have
/// `PLACE_RATE`, and new flows may push them down to `PROTECTED_FLOOR`. The gap is room for calls
/// and pages that are yet to come.
const PLACE_RATE: f32 = 1.1;
const PROTECTED_FLOOR: f32 = 0.95;

/// New flows' allowance follows the load this many times faster than the averages do, since
/// protected flows suffer while it is too high. The trickle's rate is faster by the same factor
/// again.
const SPEED: f32 = 4.0;

/// The policer of new flows counts its tolerance in units of burst. One unit is this long at the
/// allowance, and at least half a page.
const BURST_SECONDS: f32 = 0.01;

/// The first packet of each flow's burst has priority in the scheduler, so many flows in step would
/// delay calls. Such packets may fill the link for this long, or for four frames.
const PRIORITY_SECONDS: f32 = 0.002;

/// A waiting flow's tolerance in the trickle's policer is the time since its last packet passed,
/// divided by this. So the flow that has gone longest without a packet is the first to pass.
const TRICKLE_LEAD: u64 = 8;

/// How much a new flow's packet is favoured. The value is its tolerance, in units of burst, so when
/// new flows exceed their allowance the lowest rank loses packets first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rank {
    /// A flow's first packet.
    First = 1,
    /// Its flow is above the thin rate, but not yet by a page. Pages come in bursts.
    Page = 4,
    Thin = 5,
    /// Its flow is thin, and has run for a while without a loss or a pause.
    Steady = 6,
}

/// Bytes that ingresses count, and their average rate.
#[derive(Default)]
struct Traffic {
    bytes: AtomicU32,
    average: AtomicF32,
}

impl Traffic {
    /// Returns the rate since the last call, and adds it to the average, capped at `most`.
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
    /// Traffic that a newly protected flow would displace: the trickle, and flows' first packets.
    yielding: Traffic,
    /// In bytes a second: the rate for new flows, and the capacity that only the trickle would use.
    allowance: AtomicF32,
    unwanted: AtomicF32,
    /// Flows that were being held back and have got a place since the last update.
    resumed_flows: AtomicU32,
    pub(super) tickets: Tickets,
}

/// Blends `latest` into the average in `word`, which stays at zero or above.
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
    /// How many more flows could be protected.
    pub(in crate::admission) fn places(
        &self,
        load: &Load,
        queued_flows: u32,
        thresholds: &Thresholds,
    ) -> f32 {
        // Pages arrive at random, so one standard deviation of their load is kept free.
        let deviation =
            (self.new.average.load() * thresholds.page_bytes as f32 / load.window()).sqrt();
        let kept = deviation.max(SMALL_PART * load.capacity);
        let shareable = load.shareable + self.yielding.average.load() - kept;
        // However small a subscriber's share, one flow fits in it.
        let each = (PLACE_RATE * thresholds.min_fair_rate).min(load.capacity / 2.0);
        Load { shareable, ..*load }.places(each, queued_flows)
    }

    /// Updates the policers from the `latest` sample, which `average` already includes, and invites
    /// waiting flows. Returns the places that are left for flows without a ticket.
    pub(in crate::admission) fn update(
        &self,
        (average, latest): (&mut Load, &Load),
        (span, has_queue): (Nanos, bool),
        thresholds: &Thresholds,
        now: Nanos,
    ) -> f32 {
        let weight = average.weight(span);
        self.update_allowance(latest, (span, weight), average.capacity, thresholds, now);
        self.update_trickle(latest, (span, weight), average.capacity, has_queue);
        self.invite_waiting(average, latest, (span, weight), thresholds, now)
    }

    /// New flows may send what they do now, and what protected flows have above their floor.
    #[inline]
    fn update_allowance(
        &self,
        latest: &Load,
        (span, weight): (Nanos, f32),
        capacity: f32,
        thresholds: &Thresholds,
        now: Nanos,
    ) {
        let (new, before) = (self.new.update(span, weight, capacity), self.allowance(capacity));
        // Bytes beyond the capacity are carried to the next sample, up to the size of a page's
        // burst. Counting more would let a crowd raise its own allowance.
        let excess = ((new - capacity) * seconds(span)).min(thresholds.page_bytes as f32 / 4.0);
        self.count_new(excess as u32);
        let spare = latest.spare(PROTECTED_FLOOR * thresholds.min_fair_rate);
        follow(&self.allowance, new.min(capacity) + spare, SPEED * weight);
        self.new_flows.rescale(before / self.allowance(capacity), now);
    }

    /// Waiting flows may use the capacity that no other flow wants.
    #[inline]
    fn update_trickle(
        &self,
        latest: &Load,
        (span, weight): (Nanos, f32),
        capacity: f32,
        has_queue: bool,
    ) {
        let yielding = self.yielding.update(span, weight, f32::INFINITY);
        // With a queue, cut it by only a quarter, or the link would go idle once the queue drains.
        let unwanted = if has_queue { 0.75 * yielding } else { latest.shareable + yielding };
        follow(&self.unwanted, unwanted.min(capacity), SPEED * SPEED * weight);
    }

    /// Offers the free places to waiting flows, and returns those that are left.
    #[inline]
    fn invite_waiting(
        &self,
        average: &mut Load,
        latest: &Load,
        (span, weight): (Nanos, f32),
        thresholds: &Thresholds,
        now: Nanos,
    ) -> f32 {
        // These flows are about to speed up, which the average does not show yet.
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

    /// Turns the policers on for about one more window of the `average`.
    #[inline]
    pub(in crate::admission) fn note_overload(&self, average: &Load, now: Nanos) {
        // Write rarely, so that the cache line stays shared between the cores.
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
        let burst = (rate * BURST_SECONDS).max(thresholds.page_bytes as f32 / 2.0);
        let pass = |policer: &Policer, rate: f32, units: u8| {
            policer.pass(nanos(size / rate), nanos(f32::from(units) * burst / rate), now)
        };
        // While first packets keep within their own part, they rank as those of calls.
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

    /// Whether a waiting flow's packet may pass. `after` is the time since its last one did.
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
