//! Chooses which packet a fair scheduler drops when its buffer runs short. It is always one of a
//! long queue, so a short queue finds room. Each arrival is judged by what is queued at that
//! moment, so batching changes nothing.
//!
//! A full buffer drops from the head of a longest queue. That suits TCP, which needs a time-out to
//! repair the loss of a transfer's tail. Source: Suter and others, "Buffer Management Schemes for
//! Supporting TCP in Gigabit Routers with Per-Flow Queueing".
//!
//! In a deep buffer that head has left the cache, and costs many times more to drop than an
//! arrival. So while a deep buffer is overloaded, a [`Threshold`] drops arrivals and keeps it just
//! short of full. Source: Choudhury and Hahne, "Dynamic Queue Length Thresholds for Shared-Memory
//! Packet Switches".

use super::{
    Context, Queued,
    flow_buffer::{FairScheduler, FlowBuffer},
};
use crate::{
    counters::DropReason,
    packet::{BURST, Burst, Selection},
    units::Backlog,
};

/// A buffer of fewer packets stays in the cache, and has no room to spare for a threshold.
const DEEP: u32 = 1024;

/// A buffer is overloaded if it drops more than one packet for so many sent. TCP seldom loses as
/// many.
const SENT_PER_DROP: u32 = 8;

/// So many drops beyond that rate are taken for a passing burst.
const PASSING_DROPS: u32 = 256;

/// The threshold applies in the last sixteenth of the buffer.
const HEADROOM_PARTS: u64 = 16;

/// The publication's α, times the number of flows. However many they are, they then leave a 33rd of
/// the buffer free. With a fixed α, thousands of flows would leave next to nothing.
const MULTIPLE: u64 = 2 * HEADROOM_PARTS;

/// A leaky bucket that drops fill and departures drain.
#[derive(Default)]
pub(super) struct Losses(u32);

impl Losses {
    const OVERLOAD: u32 = PASSING_DROPS * SENT_PER_DROP;

    #[inline]
    fn count_drops(&mut self, drops: u32) {
        self.0 = (self.0 + drops * SENT_PER_DROP).min(2 * Self::OVERLOAD);
    }

    #[inline]
    pub(super) fn count_departure(&mut self) {
        self.0 = self.0.saturating_sub(1);
    }
}

#[inline(always)]
fn is_deep_and_overloaded(buffer: &FlowBuffer) -> bool {
    (buffer.held().packets >= DEEP) & (buffer.losses.0 >= Losses::OVERLOAD)
}

/// What is free, once `held` has reached the headroom.
#[inline(always)]
fn headroom_left(limit: u64, held: u64) -> Option<u64> {
    Some(limit.saturating_sub(held)).filter(|&free| free < limit / HEADROOM_PARTS)
}

/// A flow may hold [`MULTIPLE`] times its equal part of the free buffer, and always the mean
/// backlog or one packet. The limits are kept multiplied by `flows`, which spares a division.
#[derive(Clone, Copy)]
struct Threshold {
    flows: u64,
    packets: u64,
    bytes: u64,
    /// A flow within these bytes is not judged by its packets, since a call's are many but short.
    thin_bytes: u64,
}

impl Threshold {
    #[inline(always)]
    fn of<S: FairScheduler>(scheduler: &S) -> Self {
        let buffer = scheduler.buffer();
        let (FlowBuffer { limit, backlogged, .. }, held) = (buffer, buffer.held());
        let most = |limit: u64, held: u64, backlogged: u64| {
            let free = headroom_left(limit, held).filter(|_| is_deep_and_overloaded(buffer));
            free.map_or(u64::MAX, |free| (MULTIPLE * free).max(backlogged))
        };
        Self {
            flows: buffer.backlogged_flows.into(),
            packets: most(limit.packets.into(), held.packets.into(), backlogged.packets.into()),
            bytes: most(limit.bytes, held.bytes, backlogged.bytes),
            thin_bytes: if S::QUEUES_THIN_FLOWS { backlogged.bytes } else { 0 },
        }
    }

    /// Whether a flow that holds `own` must lose an arrival.
    #[inline(always)]
    fn refuses(self, own: Backlog, cost: u32) -> bool {
        let too_many = (u64::from(own.packets) + 1) * self.flows > self.packets;
        let bytes = (own.bytes + u64::from(cost)) * self.flows;
        !own.is_empty() & (bytes > if too_many { self.thin_bytes } else { self.bytes })
    }
}

/// Whether priority packets alone reach into a deep buffer's headroom, as in a flood of new flows.
/// Any other packet would be pushed out before it was sent.
#[inline(always)]
fn is_flooded(FlowBuffer { priority, limit, .. }: &FlowBuffer) -> bool {
    priority.packets >= DEEP
        && (headroom_left(limit.packets.into(), priority.packets.into()).is_some()
            || headroom_left(limit.bytes, priority.bytes).is_some())
}

/// Whether such a flood has filled the buffer. An arrival is then dropped without a look-up of its
/// flow, and counts as priority load.
#[inline(always)]
fn is_shut(buffer: &FlowBuffer, cx: &Context) -> bool {
    buffer.priority.packets >= DEEP
        && buffer.backlogged_flows == 0
        && !buffer.priority.has_room(cx.wire.cost(0), buffer.limit)
}

#[inline(always)]
pub(super) fn enqueue(scheduler: &mut impl FairScheduler, arrival: Queued, cx: &mut Context) {
    let (listed, own) = scheduler.find(arrival.packet.flow);
    if !arrival.moved && is_shut(scheduler.buffer(), cx) {
        cx.priority_bytes += u64::from(arrival.cost);
    } else if arrival.moved || !Threshold::of(scheduler).refuses(own, arrival.cost) {
        return scheduler.offer(listed, arrival, cx);
    }
    scheduler.losses().count_drops(1);
    cx.drop(&arrival.packet, DropReason::QueueFull);
}

/// Does what [`enqueue`] would with each packet in turn, but looks the flows up together and drops
/// the refused packets together.
#[inline(always)]
pub(super) fn enqueue_burst(
    scheduler: &mut impl FairScheduler,
    burst: &Burst,
    chosen: Selection,
    cx: &mut Context,
) {
    let (mut waiting, mut refused, mut slots, wire) = (chosen, chosen, [0; BURST], cx.wire);
    // In a flood, the first few packets take all the room.
    let step = if is_flooded(scheduler.buffer()) { BURST / 4 } else { BURST };
    'burst: for first in (0..burst.len).step_by(step) {
        if is_shut(scheduler.buffer(), cx) {
            break;
        }
        let end = burst.len.min(first + step);
        let ids = burst.packets[first..end].iter().map(|packet| packet.flow);
        scheduler.flows().locate(ids, &mut slots[first..end]);
        let mut threshold = Threshold::of(scheduler);
        for index in waiting.within(Selection::first(end)) {
            let (packet, slot) = (&burst.packets[index], slots[index]);
            let (listed, own) = scheduler.find_from(slot, packet.flow);
            let arrival = Queued::new(*packet, burst.arrived, wire);
            if threshold.refuses(own, arrival.cost) {
                continue;
            }
            refused.remove(index);
            scheduler.offer(listed, arrival, cx);
            if is_shut(scheduler.buffer(), cx) {
                waiting = waiting.without(Selection::first(index + 1));
                break 'burst;
            }
            threshold = Threshold::of(scheduler);
        }
        waiting = waiting.without(Selection::first(end));
    }
    if !waiting.is_empty() {
        let seen = wire.cost_of_some(burst, chosen.without(waiting));
        cx.priority_bytes += u64::from(wire.cost_of_some(burst, chosen) - seen);
    }
    // Counting these late changes nothing: the threshold refuses only when the buffer is already
    // overloaded.
    scheduler.losses().count_drops(refused.len() as u32);
    cx.tail_drop(burst, refused);
}

/// Drops from the longest queues until the arrival fits. False if the arrival must be dropped
/// instead. A buffer that a reload left above its limit drops no more bytes than arrive.
#[inline(always)]
pub(super) fn make_room(
    scheduler: &mut impl FairScheduler,
    arrival: &Queued,
    has_priority: bool,
    cx: &mut Context,
) -> bool {
    if !(has_priority || arrival.moved) && is_flooded(scheduler.buffer()) {
        scheduler.losses().count_drops(1);
        return false;
    }
    let mut freed = 0;
    while let buffer = scheduler.buffer()
        && freed < arrival.cost
        && !cx.fits(arrival, buffer.held(), buffer.limit)
    {
        // With more flows than the buffer has packets, the arrival alone may be as long as any
        // queue.
        let is_longest = !has_priority
            && is_deep_and_overloaded(buffer)
            && buffer.longest.would_lead(arrival.cost);
        let slot = buffer.longest.longest().filter(|_| !is_longest);
        scheduler.losses().count_drops(1);
        let Some(victim) = slot.and_then(|slot| scheduler.push_out(slot, cx)) else { return false };
        freed += victim.cost;
        cx.drop(&victim.packet, DropReason::QueueFull);
    }
    true
}
