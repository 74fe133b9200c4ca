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

use super::{Context, Discipline, Queued, flow_buffer::FlowBuffer};
use crate::{
    BURST, Burst, DropReason,
    packet::{FlowId, Selection},
    units::Backlog,
};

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
pub(super) struct Threshold {
    flows: u64,
    packets: u64,
    bytes: u64,
}

impl Threshold {
    #[inline(always)]
    pub(super) fn of(buffer: &FlowBuffer) -> Self {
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
    pub(super) fn refuses(self, own: Backlog, cost: u32) -> bool {
        let too_many = (u64::from(own.packets) + 1) * self.flows > self.packets;
        let too_long = (own.bytes + u64::from(cost)) * self.flows > self.bytes;
        !own.is_empty() & (too_many | too_long)
    }
}

/// A discipline whose flows have their own queues in a [`FlowBuffer`]. Its `enqueue` asks the
/// [`Threshold`], then any AQM, then [`make_room`].
pub(super) trait FairScheduler: Discipline {
    fn buffer(&self) -> &FlowBuffer;

    /// As [`super::flow_table::FlowTable::locate`].
    fn locate(&self, burst: &Burst) -> [u32; BURST];

    /// What a flow has queued, or nothing if it is not in this slot.
    fn backlog_at(&self, slot: u32, id: FlowId) -> Backlog;

    /// Takes a flow's first packet, at no cost to its service.
    fn push_out(&mut self, slot: u32, cx: &mut Context) -> Option<Queued>;
}

/// False if the arrival must go instead. Above its limit, as it can be after a reload, the buffer
/// gives up no more than it takes in.
#[inline]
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

/// Does what `enqueue` would with each packet in turn. In overload most are over the threshold, so
/// the flows are looked up together and those packets dropped together.
#[inline(always)]
pub(super) fn enqueue_burst(
    scheduler: &mut impl FairScheduler,
    burst: &Burst,
    chosen: Selection,
    cx: &mut Context,
) {
    let (slots, wire) = (scheduler.locate(burst), cx.wire);
    let (mut threshold, mut refused) = (Threshold::of(scheduler.buffer()), chosen);
    for index in chosen {
        let packet = &burst.packets[index];
        let own = scheduler.backlog_at(slots[index], packet.flow);
        if !threshold.refuses(own, wire.cost(packet.length)) {
            refused.remove(index);
            scheduler.enqueue(Queued::new(*packet, burst.arrived, wire), cx);
            threshold = Threshold::of(scheduler.buffer());
        }
    }
    cx.turn_away(burst, refused);
}
