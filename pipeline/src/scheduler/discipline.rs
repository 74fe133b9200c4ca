//! What every queueing discipline offers the egress, and what it is given to work with.

use super::{PacketPool, Shard, arbiter::Head};
use crate::{
    admission::Progress,
    aqm::Signal,
    base::random::Random,
    counters::{DropReason, Event, Lane},
    packet::{Burst, Frames, Packet, Selection, Wire, ip},
    port::{Accounting, Pacer, TxBuffer},
    units::{Backlog, Nanos},
};

/// A packet in a queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Queued {
    pub(crate) packet: Packet,
    pub(crate) arrived: Nanos,
    pub(crate) cost: u32,
    pub(crate) lane: Lane,
    /// It was queued before a reload, so it is not judged a second time.
    pub(crate) moved: bool,
}

impl Queued {
    #[inline]
    pub(crate) fn new(packet: Packet, arrived: Nanos, wire: Wire) -> Self {
        let cost = wire.cost(packet.length);
        Self { packet, arrived, cost, lane: Lane::Backlogged, moved: false }
    }
}

/// What a discipline may use during one call.
pub(crate) struct Context<'a> {
    pub(crate) now: Nanos,
    pub(crate) wire: Wire,
    pub(crate) pool: &'a mut PacketPool,
    pub(crate) frames: &'a mut dyn Frames,
    pub(crate) accounting: &'a mut Accounting,
    pub(crate) random: &'a mut Random,
    /// Tallies since the context was made: bytes that arrived with priority, drops and ECN marks.
    pub(crate) priority_bytes: u64,
    pub(crate) drops: u64,
    pub(crate) marks: u64,
}

impl Context<'_> {
    #[inline(always)]
    pub(crate) fn drop(&mut self, packet: &Packet, reason: DropReason) {
        self.drops += 1;
        self.accounting.drop(packet.handle, reason, self.frames);
    }

    /// Drops arrivals for want of room.
    #[inline]
    pub(crate) fn tail_drop(&mut self, burst: &Burst, chosen: Selection) {
        self.drops += chosen.len() as u64;
        self.accounting.drop_all((burst, chosen), DropReason::QueueFull, self.frames);
    }

    /// Hands a dequeued packet on, and returns its cost.
    #[inline]
    pub(crate) fn send(
        &mut self,
        next: &Queued,
        shaper: &mut Pacer,
        tx_buffer: &mut TxBuffer,
    ) -> u32 {
        shaper.charge(next.cost);
        self.accounting.counters.delays[next.lane as usize].record(self.now - next.arrived);
        tx_buffer.push(&next.packet);
        next.cost
    }

    /// Whether a queue that holds `backlog` of its `limit` can take the packet.
    #[inline]
    pub(crate) fn fits(&self, arrival: &Queued, backlog: Backlog, limit: Backlog) -> bool {
        (backlog.has_room(arrival.cost, limit) || arrival.moved) && self.pool.has_room()
    }

    /// Carries out an AQM's signal by marking or dropping. False if the packet is gone.
    #[inline(always)]
    pub(crate) fn survives(&mut self, signal: Signal, packet: &Packet, reason: DropReason) -> bool {
        let mark = match signal {
            Signal::None => return true,
            Signal::Congestion | Signal::Mark => ip::mark_congestion,
            Signal::MarkScalable => ip::mark_scalable,
            Signal::Drop => {
                self.drop(packet, reason);
                return false;
            }
        };
        if mark(self.frames.head_mut(packet.handle), packet.ip_offset) {
            self.marks += 1;
            self.accounting.counters.count(Event::EcnMarked);
        } else if signal == Signal::Congestion {
            self.drop(packet, reason);
            return false;
        }
        true
    }
}

/// Queued packets live in the context's pool. The egress calls only the burst methods, so the
/// discipline is chosen once a burst and its own methods are inlined.
pub(crate) trait Discipline: Send {
    /// Queues the packet or drops it, and may drop others to make room.
    fn enqueue(&mut self, arrival: Queued, cx: &mut Context);

    /// The next packet that may be sent now.
    fn dequeue(&mut self, cx: &mut Context) -> Option<Queued>;

    /// For a reload or a shutdown: takes out any packet that is first of its flow, whatever the
    /// rates say, and drops none. Once this is called, `dequeue` never is again; `enqueue` may be.
    fn drain_one(&mut self, cx: &mut Context) -> Option<Queued>;

    /// The packet that `dequeue` would give, if that can be told beforehand.
    fn head(&self, _pool: &PacketPool) -> Option<Head> {
        None
    }

    /// When `dequeue` will next have a packet, if it holds any.
    fn ready_at(&self) -> Nanos {
        Nanos::ZERO
    }

    /// The link could send, and `dequeue` had nothing.
    fn link_went_idle(&mut self, _now: Nanos) {}

    fn progress(&self) -> Progress {
        Progress::default()
    }

    /// The link is idle and has time for the whole burst. Chooses the packets that would go
    /// straight through, which then skip the queue, and says which lane they would have taken.
    fn bypass(&mut self, _burst: &Burst, _cx: &mut Context) -> (Selection, Lane) {
        (Selection::default(), Lane::Backlogged)
    }

    /// Starts loading what `enqueue` will need for these packets.
    fn prepare(&self, _packets: &[Packet]) {}

    /// The outcome must be that of [`Self::enqueue`] on each chosen packet in turn.
    fn enqueue_burst(&mut self, burst: &Burst, chosen: Selection, cx: &mut Context) {
        self.prepare(burst.packets());
        for index in chosen {
            self.enqueue(Queued::new(burst.packets[index], burst.arrived, cx.wire), cx);
        }
    }

    /// Sends the next packet, and any that are best sent with it. Returns the bytes charged.
    #[inline(always)]
    fn send_next(
        &mut self,
        shaper: &mut Pacer,
        tx_buffer: &mut TxBuffer,
        cx: &mut Context,
    ) -> Option<u32> {
        self.dequeue(cx).map(|next| cx.send(&next, shaper, tx_buffer))
    }

    /// Dequeues while the link's shaper and the TX buffer allow. Returns the bytes charged, and
    /// whether it ran out of packets.
    fn dequeue_burst(
        &mut self,
        shaper: &mut Pacer,
        tx_buffer: &mut TxBuffer,
        cx: &mut Context,
    ) -> (u64, bool) {
        let mut charged = 0;
        while shaper.allows(cx.now) && tx_buffer.has_room() {
            let Some(bytes) = self.send_next(shaper, tx_buffer, cx) else { return (charged, true) };
            charged += u64::from(bytes);
        }
        (charged, false)
    }

    /// Dequeues only what goes ahead of all best-effort traffic. Returns the bytes charged.
    fn dequeue_reserved(
        &mut self,
        _shaper: &mut Pacer,
        _tx_buffer: &mut TxBuffer,
        _cx: &mut Context,
    ) -> u64 {
        0
    }

    fn as_shard(&mut self) -> Option<&mut dyn Shard> {
        None
    }
}
