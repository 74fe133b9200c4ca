//! Which packet a fair scheduler drops when its buffer runs short: one of a long queue.
//!
//! A full buffer makes room at the head of a longest queue: Suter et al., "Buffer Management Schemes
//! for Supporting TCP in Gigabit Routers with Per-Flow Queueing". So a short queue always finds room.
//!
//! In a deep buffer that head has left the cache, and costs many times more to drop than an arrival.
//! There a [`Threshold`] keeps the buffer just short of full: Choudhury and Hahne, "Dynamic Queue
//! Length Thresholds for Shared-Memory Packet Switches".
//!
//! Each arrival is judged in its turn by what is queued then, so batching changes nothing.

use super::{
    Context, Queued,
    flow_buffer::{FairScheduler, FlowBuffer},
};
use crate::{BURST, Burst, DropReason, packet::Selection, units::Backlog};

/// Fewer packets stay in the cache. They are also too few to spare any room for a threshold.
const DEEP: u32 = 1024;

/// The threshold applies in the last sixteenth of the buffer.
const HEADROOM_PARTS: u64 = 16;

/// The publication's α, times the number of flows. However many they are, they then leave a 33rd of
/// the buffer free. With a fixed α, thousands of flows would leave next to nothing.
const MULTIPLE: u64 = 2 * HEADROOM_PARTS;

/// A flow may hold [`MULTIPLE`] times its equal part of the free buffer, and always the mean backlog
/// or one packet. The limits are kept multiplied by `flows`, which spares a division.
#[derive(Clone, Copy)]
struct Threshold {
    flows: u64,
    packets: u64,
    bytes: u64,
}

impl Threshold {
    #[inline(always)]
    fn of(buffer: &FlowBuffer) -> Self {
        let (FlowBuffer { limit, backlogged, .. }, held) = (buffer, buffer.held());
        let most = |limit: u64, held_now: u64, backlogged: u64| {
            let free = limit.saturating_sub(held_now);
            let applies = (held.packets >= DEEP) & (free < limit / HEADROOM_PARTS);
            if applies { (MULTIPLE * free).max(backlogged) } else { u64::MAX }
        };
        Self {
            flows: buffer.backlogged_flows.into(),
            packets: most(limit.packets.into(), held.packets.into(), backlogged.packets.into()),
            bytes: most(limit.bytes, held.bytes, backlogged.bytes),
        }
    }

    /// Whether a flow that holds `own` must lose an arrival.
    #[inline(always)]
    fn refuses(self, own: Backlog, cost: u32) -> bool {
        let too_many = (u64::from(own.packets) + 1) * self.flows > self.packets;
        let too_long = (own.bytes + u64::from(cost)) * self.flows > self.bytes;
        !own.is_empty() & (too_many | too_long)
    }
}

/// Whether a deep buffer is full of priority packets, as in a flood of new flows. Nothing can be
/// pushed out, so an arrival is dropped without a look at its flow, and taken to be one of the flood.
#[inline(always)]
fn is_flooded(buffer: &FlowBuffer, cx: &Context) -> bool {
    buffer.priority.packets >= DEEP
        && buffer.backlogged_flows == 0
        && !buffer.priority.has_room(cx.wire.cost(0), buffer.limit)
}

#[inline(always)]
pub(super) fn enqueue(scheduler: &mut impl FairScheduler, arrival: Queued, cx: &mut Context) {
    let (listed, own) = scheduler.find(arrival.packet.flow);
    if !arrival.moved && is_flooded(scheduler.buffer(), cx) {
        cx.priority_bytes += u64::from(arrival.cost);
    } else if arrival.moved || !Threshold::of(scheduler.buffer()).refuses(own, arrival.cost) {
        return scheduler.offer(listed, arrival, cx);
    }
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
    let step = if scheduler.buffer().priority.packets >= DEEP { BURST / 4 } else { BURST };
    'burst: for first in (0..burst.len).step_by(step) {
        if is_flooded(scheduler.buffer(), cx) {
            break;
        }
        let end = burst.len.min(first + step);
        let ids = burst.packets[first..end].iter().map(|packet| packet.flow);
        scheduler.flows().locate(ids, &mut slots[first..end]);
        let mut threshold = Threshold::of(scheduler.buffer());
        for index in waiting.within(Selection::first(end)) {
            let (packet, slot) = (&burst.packets[index], slots[index]);
            let (listed, own) = scheduler.find_from(slot, packet.flow);
            let arrival = Queued::new(*packet, burst.arrived, wire);
            if threshold.refuses(own, arrival.cost) {
                continue;
            }
            refused.remove(index);
            scheduler.offer(listed, arrival, cx);
            if is_flooded(scheduler.buffer(), cx) {
                waiting = waiting.without(Selection::first(index + 1));
                break 'burst;
            }
            threshold = Threshold::of(scheduler.buffer());
        }
        waiting = waiting.without(Selection::first(end));
    }
    cx.priority_bytes += u64::from(wire.cost_of_some(burst, waiting));
    cx.turn_away(burst, refused);
}

/// False if the arrival must go instead. Above its limit, as it can be after a reload, the buffer
/// gives up no more than it takes in.
#[inline(always)]
pub(super) fn make_room(
    scheduler: &mut impl FairScheduler,
    arrival: &Queued,
    has_priority: bool,
    cx: &mut Context,
) -> bool {
    let mut freed = 0;
    while let buffer = scheduler.buffer()
        && freed < arrival.cost
        && !cx.fits(arrival, buffer.held(), buffer.limit)
    {
        // Among more flows than places, this one packet may be as long as any queue.
        let is_longest = !has_priority
            && buffer.held().packets >= DEEP
            && buffer.longest.would_lead(arrival.cost);
        let slot = buffer.longest.longest().filter(|_| !is_longest);
        let Some(victim) = slot.and_then(|slot| scheduler.push_out(slot, cx)) else { return false };
        freed += victim.cost;
        cx.drop(&victim.packet, DropReason::QueueFull);
    }
    true
}
