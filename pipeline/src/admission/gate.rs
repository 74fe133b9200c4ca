//! The gate: how a bottleneck's egress tells the ingresses how many new flows may come in. A link
//! has one, and so has each subscriber.
//!
//! It is a few atomic words. The egress writes its moving averages and the number of free places,
//! and any RX core may take a place. No place is taken twice. Gates outlast a reload, and so do the
//! averages.

use super::{
    defer::DeferState,
    measured_sum::{Load, Sample, bytes_per_second},
};
use crate::{
    base::sync::{AtomicBool, AtomicF32, AtomicI32, AtomicU64, Relaxed},
    units::{Nanos, Rate},
};

/// How often a subscriber's gate gets a sample: long enough for a few rounds of their flows.
pub(crate) const SUBSCRIBER_SAMPLE: Nanos = Nanos::from_millis(10);

/// A subscriber's new queue can go this long before its first sample. Only a longer gap counts as
/// idle time.
pub(super) const UNMEASURED: Nanos = Nanos(3 * SUBSCRIBER_SAMPLE.0);

/// The thresholds of [`super::measured_sum`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Thresholds {
    /// In bytes a second.
    pub(super) min_fair_rate: f32,
    pub(super) max_priority_load: f32,
    pub(super) page_bytes: u32,
}

impl Thresholds {
    /// Whether the priority bytes are more than `max_priority_load` of those sent.
    #[inline]
    pub(crate) fn is_much_priority(&self, priority_bytes: u64, sent_bytes: u64) -> bool {
        priority_bytes as f32 > self.max_priority_load * sent_bytes as f32
    }

    pub(super) fn flows_that_fit(&self, rate: Rate) -> u64 {
        (bytes_per_second(rate) / self.min_fair_rate).ceil() as u64
    }
}

/// How many more flows may come in. One core grants, and any may spend.
pub(crate) struct Budget(AtomicI32);

const UNLIMITED: i32 = i32::MAX;

impl Default for Budget {
    fn default() -> Self {
        Self(AtomicI32::new(UNLIMITED))
    }
}

impl Budget {
    /// Sets the number of free places, rounded down. Infinity means no limit.
    pub(crate) fn grant(&self, places: f32) {
        let places = places.max(0.0) as i32;
        // The other cores keep their copies of the cache line if nothing has changed.
        if self.0.load(Relaxed) != places {
            self.0.store(places, Relaxed);
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.0.load(Relaxed) > 0
    }

    /// Takes a place, if there is one.
    pub(crate) fn spend(&self) -> bool {
        let spend = |left| (1..UNLIMITED).contains(&left).then(|| left - 1);
        let (Ok(left) | Err(left)) = self.0.fetch_update(Relaxed, Relaxed, spend);
        left > 0
    }
}

#[derive(Default)]
pub(crate) struct Gate {
    budget: Budget,
    /// An egress is measuring it. A subscriber is measured only while they have a queue.
    is_measured: AtomicBool,
    measured_until: AtomicU64,
    average: [AtomicF32; 4],
}

/// A link or a subscriber, as admission sees it.
#[derive(Clone, Copy)]
pub(crate) struct Bottleneck<'a> {
    pub(crate) gate: &'a Gate,
    pub(crate) defer_state: Option<&'a DeferState>,
}

impl Bottleneck<'_> {
    /// Whether a new flow may come in. With `takes_place`, it also uses up a place.
    #[inline]
    pub(super) fn admit(&self, takes_place: bool) -> bool {
        let Gate { budget, is_measured, .. } = self.gate;
        self.defer_state.is_none() && !is_measured.load(Relaxed)
            || if takes_place { budget.spend() } else { budget.has_room() }
    }

    /// Counts the bytes that `defer` has let new flows send.
    #[inline]
    pub(crate) fn count_new(&self, bytes: u32) {
        self.defer_state.filter(|_| bytes > 0).inspect(|defer_state| defer_state.count_new(bytes));
    }

    #[inline]
    pub(super) fn average(&self) -> Load {
        let [capacity, shareable, backlogged_flows, priority] =
            self.gate.average.each_ref().map(AtomicF32::load);
        Load { capacity, shareable, backlogged_flows, priority }
    }

    /// Takes in a sample that ends `now`, and grants the places that there are then.
    pub(crate) fn measure(&self, sample: &Sample, thresholds: &Thresholds, now: Nanos) {
        let (latest, start) = (Load::of(sample), now - sample.span);
        self.gate.is_measured.store(true, Relaxed);
        let idle = start - UNMEASURED - Nanos(self.gate.measured_until.swap(now.0, Relaxed));
        if self.average().capacity <= 0.0 {
            self.store(Load::idle(latest.capacity));
        }
        if idle > Nanos::ZERO {
            self.add(Load::idle(latest.capacity), (idle, false), thresholds, start);
        }
        let places =
            self.add(latest, (sample.span, sample.queued_flows.is_some()), thresholds, now);
        self.grant(places, sample.queued_flows, thresholds, now);
    }

    /// Leaves the time since the last sample out of the averages, because a reload took it.
    pub(super) fn resume_measuring(&self, now: Nanos) {
        self.gate.measured_until.store(now.0, Relaxed);
    }

    pub(crate) fn stop_measuring(&self) {
        self.gate.is_measured.store(false, Relaxed);
    }

    /// A subscriber without a queue is not sampled, yet their waiting flows must be invited. So an
    /// ingress adds such time to the averages, as idle.
    #[inline]
    pub(super) fn count_idle_time(&self, thresholds: &Thresholds, now: Nanos) {
        let Gate { is_measured, measured_until, .. } = self.gate;
        let end = now - UNMEASURED;
        let take = |until| (end - Nanos(until) >= SUBSCRIBER_SAMPLE).then_some(end.0);
        if !is_measured.load(Relaxed)
            && self.average().capacity > 0.0
            && let Ok(until) = measured_until.fetch_update(Relaxed, Relaxed, take)
        {
            let idle = Load::idle(self.average().capacity);
            let places = self.add(idle, (end - Nanos(until), false), thresholds, now);
            self.grant(places, None, thresholds, now);
        }
    }

    /// Blends a load into the averages. Under `defer`, returns the places left for flows without a
    /// ticket.
    fn add(
        &self,
        latest: Load,
        (span, has_queue): (Nanos, bool),
        thresholds: &Thresholds,
        now: Nanos,
    ) -> Option<f32> {
        let mut average = self.average();
        average.blend(&latest, average.weight(span));
        let places = self.defer_state.map(|defer_state| {
            defer_state.update((&mut average, &latest), (span, has_queue), thresholds, now)
        });
        self.store(average);
        places
    }

    fn store(&self, Load { capacity, shareable, backlogged_flows, priority }: Load) {
        let values = [capacity, shareable, backlogged_flows, priority];
        self.gate.average.iter().zip(values).for_each(|(word, value)| word.store(value));
    }

    /// Whether its priority load is above `max_priority_load`.
    pub(crate) fn has_much_priority(&self, thresholds: &Thresholds) -> bool {
        let Load { priority, capacity, .. } = self.average();
        priority > thresholds.max_priority_load * capacity
    }

    /// Updates the free places between two samples. `queued_flows` is `None` unless there is a
    /// standing queue, and without one the fair rate keeps no flow out.
    pub(super) fn publish(&self, queued_flows: Option<u32>, thresholds: &Thresholds, now: Nanos) {
        if self.average().capacity > 0.0 {
            self.grant(None, queued_flows, thresholds, now);
        }
    }

    fn grant(
        &self,
        left_by_waiting: Option<f32>,
        queued_flows: Option<u32>,
        thresholds: &Thresholds,
        now: Nanos,
    ) {
        let (average, budget) = (self.average(), &self.gate.budget);
        let places = match (self.defer_state, queued_flows) {
            (None, _) if self.has_much_priority(thresholds) => Some(0.0),
            (None, Some(flows)) => Some(average.places(thresholds.min_fair_rate, flows)),
            (Some(defer_state), _) if defer_state.is_overloaded(now) => left_by_waiting,
            (Some(defer_state), Some(flows)) => {
                Some(defer_state.places(&average, flows, thresholds))
            }
            (_, None) => Some(f32::INFINITY),
        };
        places.inspect(|&places| budget.grant(places));
        if let (Some(defer_state), Some(_), false) =
            (self.defer_state, queued_flows, budget.has_room())
        {
            defer_state.note_overload(&average, now);
        }
    }
}
