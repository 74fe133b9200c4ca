//! A queue for each class, with its own discipline and perhaps a shaper. A higher priority is
//! always served first, and an [`Arbiter`] chooses among the queues of one priority. A queue whose
//! shaper has no credit is left out until it has.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", sections 3.2
//! and 4.1.

use std::{cmp::Ordering, mem, sync::Arc};

use super::{
    Context, Discipline, Entitlement, Queued,
    arbiter::{Arbiter, Forget, Head},
};
use crate::{
    admission::Progress,
    base::random::Random,
    counters::Lane,
    packet::{BURST, Burst, Packet, Selection},
    port::Pacer,
    units::{ByteTime, Nanos},
};

/// A set of queues is a [`Selection`].
pub(crate) const MAX_QUEUES: usize = BURST;

/// A discipline's `enqueue_burst` prefetches for the whole burst, which pays only if this many of
/// the packets are its own.
const LARGE_GROUP: usize = BURST / 4;

pub(super) struct ClassQueue {
    pub(super) discipline: Box<dyn Discipline>,
    pub(super) entitlement: Entitlement,
    /// The index of its priority among the link's, from the highest.
    pub(super) level: usize,
    pub(super) shaper: Pacer,
    /// How much unused time its shaper saves up.
    pub(super) credit: Nanos,
    pub(super) packets: u32,
    /// Each queue has its own generator, since a burst is enqueued one queue at a time. With a
    /// shared one, a packet's random draw would depend on how packets were batched.
    pub(super) random: Option<Random>,
}

impl ClassQueue {
    /// Calls the discipline, and updates `packets` from the change in the pool's backlog.
    #[inline]
    fn with<R>(
        &mut self,
        cx: &mut Context,
        call: impl FnOnce(&mut dyn Discipline, &mut Context) -> R,
    ) -> R {
        let others = cx.pool.backlog().packets - self.packets;
        let result = call(&mut *self.discipline, cx);
        self.packets = cx.pool.backlog().packets - others;
        result
    }

    #[inline]
    fn swap_random(&mut self, cx: &mut Context) {
        mem::swap(self.random.get_or_insert_with(|| Random::new(cx.random.next())), cx.random);
    }

    #[inline]
    fn head(&self, cx: &Context) -> Head {
        self.discipline.head(cx.pool).unwrap_or_default()
    }
}

pub(super) struct ClassQueues {
    queues: Box<[ClassQueue]>,
    of_class: Arc<[u8]>,
    levels: Box<[Box<dyn Arbiter>]>,
    /// The queues with packets: those that their arbiters know of, and those that wait for their
    /// shapers.
    eligible: Selection,
    held: Selection,
    first_release: Nanos,
    /// The queue for unmatched packets, whose fair rate is the link's.
    unmatched: usize,
    /// For each queue, the part of its service that the unmatched one could take, in 65,536ths.
    yielded: Box<[u32]>,
    /// What the unmatched queue could have sent while it was empty and the link was busy.
    forgone_bytes: u64,
}

impl ClassQueues {
    /// The queues come in the order of their levels. `of_class` gives each class its queue.
    pub(super) fn new(
        queues: Box<[ClassQueue]>,
        of_class: Arc<[u8]>,
        levels: Box<[Box<dyn Arbiter>]>,
    ) -> Self {
        let (eligible, held) = Default::default();
        let unmatched = of_class.last().map_or(0, |&index| index.into());
        let ClassQueue { level, entitlement, .. } = &queues[unmatched];
        let peers = queues.iter().filter(|queue| queue.level == *level);
        let weights: u64 = peers.map(|queue| u64::from(queue.entitlement.weight)).sum();
        let yielded = |queue: &ClassQueue| match queue.level.cmp(level) {
            Ordering::Less => 0,
            Ordering::Equal => ((u64::from(entitlement.weight) << 16) / weights) as u32,
            Ordering::Greater => 1 << 16,
        };
        Self {
            yielded: queues.iter().map(yielded).collect(),
            queues,
            of_class,
            levels,
            eligible,
            held,
            first_release: Nanos::NEVER,
            unmatched,
            forgone_bytes: 0,
        }
    }

    /// Hands a queue with packets to its arbiter, or holds it until its shaper has credit.
    #[inline]
    fn admit_or_hold(&mut self, index: usize, cx: &Context) {
        let queue = &self.queues[index];
        if queue.shaper.allows(cx.now) {
            self.held.remove(index);
            self.eligible.insert(index);
            let head = Head { arrived: cx.now, ..queue.head(cx) };
            self.levels[queue.level].join(index as u32, &queue.entitlement, head);
        } else {
            self.held.insert(index);
            self.first_release = self.first_release.min(queue.shaper.ready);
        }
    }

    #[inline]
    fn queue_of(&self, packet: &Packet) -> usize {
        self.of_class[usize::from(packet.class)].into()
    }

    /// Runs `enqueue` on one queue. `new_bytes` leaves out any packets that a reload is moving.
    #[inline]
    fn add(
        &mut self,
        index: usize,
        new_bytes: u64,
        cx: &mut Context,
        enqueue: impl FnOnce(&mut dyn Discipline, &mut Context),
    ) {
        let (is_priority, before) = (self.is_priority(&self.queues[index]), cx.priority_bytes);
        let queue = &mut self.queues[index];
        let (was_empty, held) = (queue.packets == 0, cx.pool.backlog().bytes);
        queue.swap_random(cx);
        queue.with(cx, enqueue);
        queue.swap_random(cx);
        if is_priority {
            cx.priority_bytes = before + new_bytes;
        }
        // What a class's own shaper drops is no load on the link.
        if queue.shaper.byte_time != ByteTime::default() {
            let taken = cx.pool.backlog().bytes.saturating_sub(held);
            cx.priority_bytes = cx.priority_bytes.min(before + taken);
        }
        if was_empty && queue.packets > 0 && !self.eligible.union(self.held).contains(index) {
            self.admit_or_hold(index, cx);
        }
    }

    #[inline]
    fn is_priority(&self, queue: &ClassQueue) -> bool {
        queue.level + 1 < self.levels.len() || queue.entitlement.latency_critical
    }
}

impl Discipline for ClassQueues {
    #[inline]
    fn enqueue(&mut self, arrival: Queued, cx: &mut Context) {
        let new_bytes = if arrival.moved { 0 } else { arrival.cost.into() };
        self.add(self.queue_of(&arrival.packet), new_bytes, cx, |discipline, cx| {
            discipline.enqueue(arrival, cx)
        });
    }

    fn enqueue_burst(&mut self, burst: &Burst, mut waiting: Selection, cx: &mut Context) {
        while let Some(first) = waiting.into_iter().next() {
            let index = self.queue_of(&burst.packets[first]);
            let (mut group, mut bytes) = (Selection::default(), 0);
            // An empty queue takes one packet at a time, so that queues join in the order of
            // arrival.
            let end = if self.queues[index].packets == 0 { first + 1 } else { burst.len };
            for position in waiting.within(Selection::first(end)) {
                let packet = &burst.packets[position];
                let belongs = self.queue_of(packet) == index;
                group.insert_if(position, belongs);
                bytes += u64::from(cx.wire.cost(packet.length)) * u64::from(belongs);
            }
            waiting = waiting.without(group);
            self.add(index, bytes, cx, |discipline, cx| {
                if group.len() >= LARGE_GROUP {
                    return discipline.enqueue_burst(burst, group, cx);
                }
                for position in group {
                    discipline
                        .enqueue(Queued::new(burst.packets[position], burst.arrived, cx.wire), cx);
                }
            });
        }
    }

    #[inline]
    fn dequeue(&mut self, cx: &mut Context) -> Option<Queued> {
        if self.first_release <= cx.now {
            self.first_release = Nanos::NEVER;
            self.held.into_iter().for_each(|index| self.admit_or_hold(index, cx));
        }
        loop {
            let level = self.queues[self.eligible.into_iter().next()?].level;
            let index = self.levels[level].next()? as usize;
            let part =
                if self.queues[self.unmatched].packets == 0 { self.yielded[index] } else { 0 };
            let queue = &mut self.queues[index];
            let next = queue.with(cx, |discipline, cx| discipline.dequeue(cx));
            let cost = next.map_or(0, |next| next.cost);
            queue.shaper.catch_up(cx.now, queue.credit);
            queue.shaper.charge(cost);
            self.forgone_bytes += (u64::from(cost) * u64::from(part)) >> 16;

            let goes_on = queue.packets > 0 && queue.shaper.allows(cx.now);
            self.levels[level].served(index as u32, cost, goes_on.then(|| queue.head(cx)));
            if !goes_on {
                self.eligible.remove(index);
                if queue.packets == 0 {
                    queue.discipline.link_went_idle(cx.now);
                } else {
                    self.admit_or_hold(index, cx);
                }
            }
            if let Some(next) = next {
                let is_priority = self.is_priority(&self.queues[index]);
                return Some(Queued {
                    lane: if is_priority { Lane::Priority } else { next.lane },
                    ..next
                });
            }
        }
    }

    fn drain_one(&mut self, cx: &mut Context) -> Option<Queued> {
        let queue = self.queues.iter_mut().find(|queue| queue.packets > 0)?;
        queue.with(cx, |discipline, cx| discipline.drain_one(cx))
    }

    fn ready_at(&self) -> Nanos {
        if self.eligible.is_empty() { self.first_release } else { Nanos::ZERO }
    }

    fn link_went_idle(&mut self, _: Nanos) {
        for arbiter in &mut self.levels {
            while arbiter.forget(Forget::Any).is_some() {}
        }
    }

    fn progress(&self) -> Progress {
        let of_queue = |queue: &ClassQueue| queue.discipline.progress();
        let unmatched = of_queue(&self.queues[self.unmatched]);
        let active_flows = self.queues.iter().map(|queue| of_queue(queue).active_flows).sum();
        let virtual_bytes = unmatched.virtual_bytes + self.forgone_bytes;
        Progress { virtual_bytes, active_flows, ..unmatched }
    }
}
