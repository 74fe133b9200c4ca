//! Serves reserved packets ahead of the link's own discipline.
//!
//! Guaranteed flows share by virtual clock, in IP bytes. Up to the sum of their rates they go
//! first, and beyond it last, so that one with a deep token bucket delays nobody else. The
//! predictive classes come next, as FIFOs in strict priority, and then best effort.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 4.1.

use std::sync::Arc;

use super::{Context, Discipline, Entitlement, Queued, Queueing, Scheduler};
use crate::{
    admission::Progress,
    base::sync::Relaxed,
    counters::Lane,
    packet::{Burst, FULL_FRAME, Packet, Selection},
    port::{Pacer, TxBuffer},
    reserved::{GUARANTEED, RATE_STEPS, SERVICES, ServiceClass, ServiceStats, rate_at},
    units::{Backlog, Nanos, Rate},
};

/// Guaranteed flows may run ahead of their rates by this much of the link's time, and two frames.
const HEAD_START: Nanos = Nanos::from_millis(1);

/// They get at least this part of the link, or packets that outlive their reservation could starve.
const MIN_PART: u64 = 100;

pub(crate) struct ReservedQueues {
    queues: [Box<dyn Discipline>; SERVICES],
    /// The queues that may have packets.
    busy: Selection,
    best_effort: Box<dyn Discipline>,
    stats: Arc<ServiceStats>,
    link_rate: Rate,
    /// Paces the guaranteed flows: at which rate, and with how much unused time saved up.
    pacer: Pacer,
    paced_at: Rate,
    credit: Nanos,
}

impl ReservedQueues {
    /// The reserved queues have room for `packets` in all. No one of them takes more than half.
    pub(crate) fn new(
        best_effort: Box<dyn Discipline>,
        link: &Queueing,
        packets: u32,
        stats: Arc<ServiceStats>,
    ) -> Self {
        let limit = Backlog { packets: (packets / 2).max(1), bytes: 1 << 31 };
        let entitlement = |step| Entitlement::new(None, Some(rate_at(step)), false);
        let entitlements = (0..RATE_STEPS).map(entitlement).collect();
        let queueing = Queueing { entitlements, ..Queueing::plain(link.rate, link.wire, limit) };
        let queues = std::array::from_fn(|service| match service {
            GUARANTEED => Scheduler::VirtualClock {}.build(&queueing),
            _ => Scheduler::fifo().build(&queueing),
        });
        Self {
            queues,
            busy: Selection::default(),
            best_effort,
            stats,
            link_rate: link.rate.unwrap_or(Rate(0)),
            pacer: Pacer::default(),
            paced_at: Rate(0),
            credit: Nanos::ZERO,
        }
    }

    #[inline]
    fn take(&mut self, service: usize, cx: &mut Context) -> Option<Queued> {
        if !self.busy.contains(service) {
            return None;
        }
        let Some(next) = self.queues[service].dequeue(cx) else {
            self.busy.remove(service);
            self.queues[service].link_went_idle(cx.now);
            return None;
        };
        self.stats.record(service, next.packet.ip_length, cx.now - next.arrived);
        Some(restore_class(next, service, cx))
    }

    /// The next packet that goes ahead of best effort.
    #[inline]
    fn take_reserved(&mut self, cx: &mut Context) -> Option<Queued> {
        self.take_due(cx).or_else(|| (1..SERVICES).find_map(|service| self.take(service, cx)))
    }

    #[inline]
    fn take_due(&mut self, cx: &mut Context) -> Option<Queued> {
        let next = self.pacer.allows(cx.now).then(|| self.take(GUARANTEED, cx))??;
        let rate = Rate(self.stats.guaranteed.load(Relaxed).max(self.link_rate.0 / MIN_PART));
        if rate != self.paced_at {
            let head_start = self.link_rate.bytes_in(HEAD_START).0 + 2 * u64::from(FULL_FRAME);
            self.pacer.byte_time = Pacer::new(Some(rate)).byte_time;
            (self.paced_at, self.credit) = (rate, rate.time_for(head_start));
        }
        self.pacer.catch_up(cx.now, self.credit);
        self.pacer.charge(next.packet.ip_length.into());
        Some(next)
    }
}

/// Undoes what [`ReservedQueues::enqueue`] did to suit a service's queue.
#[inline]
fn restore_class(mut queued: Queued, service: usize, cx: &Context) -> Queued {
    let class = match service {
        GUARANTEED => ServiceClass(queued.packet.class),
        _ => ServiceClass::new(service, Rate(0)),
    };
    class.give_to(&mut queued.packet);
    Queued { cost: cx.wire.cost(queued.packet.length), lane: Lane::Priority, ..queued }
}

fn is_reserved(packet: &Packet) -> bool {
    ServiceClass::of(packet).is_some()
}

impl Discipline for ReservedQueues {
    fn enqueue(&mut self, mut arrival: Queued, cx: &mut Context) {
        let Some(class) = ServiceClass::of(&arrival.packet) else {
            return self.best_effort.enqueue(arrival, cx);
        };
        let priority_bytes =
            cx.priority_bytes + u64::from(arrival.cost) * u64::from(!arrival.moved);
        (arrival.packet.class, arrival.cost) = match class.service() {
            GUARANTEED => (class.0, arrival.packet.ip_length.into()),
            _ => (0, arrival.cost),
        };
        self.queues[class.service()].enqueue(arrival, cx);
        self.busy.insert(class.service());
        cx.priority_bytes = priority_bytes;
    }

    fn enqueue_burst(&mut self, burst: &Burst, chosen: Selection, cx: &mut Context) {
        let mut others = chosen;
        for index in chosen.into_iter().filter(|&index| is_reserved(&burst.packets[index])) {
            others.remove(index);
            self.enqueue(Queued::new(burst.packets[index], burst.arrived, cx.wire), cx);
        }
        self.best_effort.enqueue_burst(burst, others, cx);
    }

    fn dequeue(&mut self, cx: &mut Context) -> Option<Queued> {
        (self.take_reserved(cx))
            .or_else(|| self.best_effort.dequeue(cx))
            .or_else(|| self.take(GUARANTEED, cx))
    }

    fn dequeue_burst(
        &mut self,
        shaper: &mut Pacer,
        tx_buffer: &mut TxBuffer,
        cx: &mut Context,
    ) -> (u64, bool) {
        let mut charged = 0;
        while !self.busy.is_empty() && shaper.allows(cx.now) && tx_buffer.has_room() {
            let Some(bytes) = self.send_next(shaper, tx_buffer, cx) else { return (charged, true) };
            charged += u64::from(bytes);
        }
        let (rest, ran_out) = self.best_effort.dequeue_burst(shaper, tx_buffer, cx);
        (charged + rest, ran_out && self.busy.is_empty())
    }

    fn dequeue_reserved(
        &mut self,
        shaper: &mut Pacer,
        tx_buffer: &mut TxBuffer,
        cx: &mut Context,
    ) -> u64 {
        let mut charged = 0;
        while shaper.allows(cx.now)
            && tx_buffer.has_room()
            && let Some(next) = self.take_reserved(cx)
        {
            charged += u64::from(cx.send(&next, shaper, tx_buffer));
        }
        charged
    }

    fn drain_one(&mut self, cx: &mut Context) -> Option<Queued> {
        let held = self.busy.into_iter().find_map(|service| {
            self.queues[service].drain_one(cx).map(|held| restore_class(held, service, cx))
        });
        held.or_else(|| self.best_effort.drain_one(cx))
    }

    fn ready_at(&self) -> Nanos {
        if self.busy.is_empty() { self.best_effort.ready_at() } else { Nanos::ZERO }
    }

    fn link_went_idle(&mut self, now: Nanos) {
        self.best_effort.link_went_idle(now);
    }

    fn progress(&self) -> Progress {
        self.best_effort.progress()
    }

    /// Reserved packets are measured as they leave their queues, so they never go straight through.
    fn bypass(&mut self, burst: &Burst, cx: &mut Context) -> (Selection, Lane) {
        if burst.packets().iter().any(is_reserved) {
            return (Selection::default(), Lane::Backlogged);
        }
        self.best_effort.bypass(burst, cx)
    }
}
