//! The second half of a link: queue, schedule, shape and send. One core owns each egress.

mod members;
mod reload;
mod sharded;
mod subscribers;

use std::sync::Arc;

pub use members::MemberQueues;
use reload::{Reload, drain_one};
use sharded::ShardState;

use super::tables::Tables;
use crate::{
    admission::{Congestion, Indicators},
    base::random::Random,
    counters::{Counters, DropReason, Lane},
    packet::{Burst, FlowKey, Frames, Handle, Packet, Selection, Wire},
    port::{Accounting, Pacer, STALL_CREDIT, TxBuffer},
    scheduler::{Context, Discipline, PacketPool, Queued, Queueing},
    subscriber::{model::Place, tree::Tree, usage::Usage},
    units::{Backlog, Nanos},
};

/// The most bursts that one call sends. More than one, so that a queue can shrink while packets
/// arrive as fast as the core can take them.
const BURSTS_PER_CALL: usize = 2;

/// A discipline, with the packets in it and the configuration that it was built for.
struct Queue {
    tables: Arc<Tables>,
    discipline: Box<dyn Discipline>,
    pool: PacketPool,
    wire: Wire,
}

/// The part of an egress that lasts through a reload.
struct TxState {
    accounting: Accounting,
    tx_buffer: TxBuffer,
    random: Random,
}

impl Queue {
    /// Splits the borrows that a call to the discipline needs.
    #[inline]
    fn open<'a>(
        &'a mut self,
        now: Nanos,
        frames: &'a mut dyn Frames,
        TxState { accounting, tx_buffer, random }: &'a mut TxState,
    ) -> (&'a mut dyn Discipline, Context<'a>, &'a mut TxBuffer) {
        let Self { discipline, pool, wire, .. } = self;
        let (priority_bytes, drops, marks) = (0, 0, 0);
        let cx = Context {
            now,
            wire: *wire,
            pool,
            frames,
            accounting,
            random,
            priority_bytes,
            drops,
            marks,
        };
        (&mut **discipline, cx, tx_buffer)
    }
}

/// Queues the bursts that ingresses deliver, and sends them at the link's rate.
pub struct Egress {
    queue: Queue,
    /// On a link with subscribers. It then has the link's pacer, and `shaper` and `idle` are not
    /// used.
    tree: Option<Box<Tree>>,
    tx_state: TxState,
    shaper: Pacer,
    indicators: Indicators,
    /// Its number among the link's egresses.
    egress_index: usize,
    shard_state: Option<ShardState>,
    /// The link had time to send and nothing to send.
    idle: bool,
    reload: Reload,
}

impl Egress {
    pub(crate) fn new(
        tables: Arc<Tables>,
        egress_index: usize,
        queueing: &Queueing,
        (discipline, tree): (Box<dyn Discipline>, Option<Box<Tree>>),
        random: Random,
    ) -> Self {
        let has_packets = tree.is_none() || tables.settings.reservations().is_some();
        let is_shard = egress_index < tables.settings.shards();
        let pool = PacketPool::new(match (has_packets, is_shard) {
            (false, _) => 0,
            (true, true) => tables.pool_packets.max(queueing.limit.packets),
            (true, false) => queueing.limit.packets,
        });
        Self {
            shaper: Pacer::new(queueing.rate),
            // The first egress measures for the whole link.
            indicators: Indicators::new(
                queueing.rate.filter(|_| egress_index == 0),
                queueing.limit,
                tables.settings.admission_thresholds(),
                tree.is_some(),
            ),
            shard_state: tables.shared_shaper.as_ref().filter(|_| is_shard).map(ShardState::new),
            queue: Queue { tables, discipline, pool, wire: queueing.wire },
            tree,
            tx_state: TxState {
                accounting: Accounting::default(),
                tx_buffer: TxBuffer::default(),
                random,
            },
            egress_index,
            idle: true,
            reload: Reload::None,
        }
    }

    /// Takes in a burst. Call [`Self::transmit`] next.
    #[inline]
    pub fn accept(&mut self, burst: &Burst, now: Nanos, frames: &mut impl Frames) {
        if burst.generation != self.queue.tables.generation {
            return self.accept_from_before_reload(burst, now, frames);
        }
        if self.tree.is_some() {
            return self.accept_for_subscribers(burst, Selection::first(burst.len), now, frames);
        }
        if self.shard_state.is_some() {
            return self.accept_as_shard(burst, now, frames);
        }
        let mut waiting = Selection::first(burst.len);
        if self.idle {
            self.shaper.catch_up(now, self.queue.tables.poll_slack);
            waiting = waiting.without(self.cut_through(burst, now, frames));
        }
        self.enqueue(burst, waiting, now, frames);
    }

    #[inline]
    fn enqueue(&mut self, burst: &Burst, waiting: Selection, now: Nanos, frames: &mut impl Frames) {
        if !waiting.is_empty() {
            self.idle = false;
            let (discipline, mut cx, _) = self.queue.open(now, frames, &mut self.tx_state);
            discipline.enqueue_burst(burst, waiting, &mut cx);
            self.indicators.priority_bytes += cx.priority_bytes;
            self.tell_gate(now);
        }
    }

    /// Tells admission that the queue has changed. Shards do so only at each sample, when their
    /// queues are added up.
    #[inline]
    fn tell_gate(&mut self, now: Nanos) {
        let Queue { tables, discipline, pool, .. } = &self.queue;
        if self.indicators.needs_publishing(pool.backlog()) && self.shard_state.is_none() {
            let state = (discipline.progress(), pool.backlog());
            self.indicators.queue_changed(state, tables.bottleneck(), now);
        }
    }

    /// Sends a burst without queueing it, if the idle link had time for it since the last poll.
    /// Returns the packets that it sent.
    #[inline]
    fn cut_through(&mut self, burst: &Burst, now: Nanos, frames: &mut impl Frames) -> Selection {
        let (discipline, mut cx, tx_buffer) = self.queue.open(now, frames, &mut self.tx_state);
        let mut cost = cx.wire.cost_of_burst(burst);
        if !tx_buffer.is_empty() || self.shaper.ready + self.shaper.byte_time.span(cost) > now {
            return Selection::default();
        }
        let (passed, lane) = discipline.bypass(burst, &mut cx);
        if passed == Selection::first(burst.len) {
            tx_buffer.fill(burst);
        } else {
            cost = 0;
            for packet in passed.into_iter().map(|index| &burst.packets[index]) {
                cost += cx.wire.cost(packet.length);
                tx_buffer.push(packet);
            }
        }
        self.shaper.charge(cost);
        cx.accounting.counters.delays[lane as usize].record_none(tx_buffer.frames().len() as u64);
        self.indicators.sent_bytes += u64::from(cost);
        if lane == Lane::Priority {
            self.indicators.priority_bytes += u64::from(cost);
        }
        passed
    }

    /// Sends what is due. `send` takes a prefix of the frames and says how many. Call this on
    /// every poll, or on a virtual clock at [`Self::next_departure`] and before each arrival.
    #[inline]
    pub fn transmit<F: Frames>(
        &mut self,
        now: Nanos,
        frames: &mut F,
        mut send: impl FnMut(&mut F, &[Handle]) -> usize,
    ) {
        self.prepare(now, frames);
        for round in 0.. {
            let TxState { tx_buffer, accounting, .. } = &mut self.tx_state;
            if !tx_buffer.flush(now, frames, &mut send, accounting)
                || round == BURSTS_PER_CALL
                || !self.schedule(now, frames)
            {
                break;
            }
        }
        self.tx_state.accounting.flush(frames);
    }

    /// Goes on with a reload, and measures the link if that is due.
    #[inline(always)]
    fn prepare(&mut self, now: Nanos, frames: &mut impl Frames) {
        if !matches!(self.reload, Reload::None) {
            self.continue_reload(now, frames);
        }
        // A queue that a reload has half moved is no measure of the link.
        if now >= self.indicators.due && !matches!(self.reload, Reload::Packets(_)) {
            self.measure(now);
        }
    }

    #[inline(never)]
    fn measure(&mut self, now: Nanos) {
        if !self.indicators.measures() {
            self.indicators.due = Nanos::NEVER;
            self.report_first();
        } else if let Some(state) = self.gather(now) {
            self.indicators.update(state, self.queue.tables.bottleneck(), now);
        }
    }

    /// Fills the TX buffer. False if nothing is due.
    #[inline]
    fn schedule(&mut self, now: Nanos, frames: &mut impl Frames) -> bool {
        if let Some(tree) = &self.tree {
            let has_work = tree.is_due(now) || !self.queue.pool.backlog().is_empty();
            return has_work && self.schedule_subscribers(now, frames);
        }
        if self.shard_state.is_some() {
            return self.schedule_as_shard(now, frames);
        }
        if !self.shaper.allows(now) || (self.idle && self.queue.pool.backlog().is_empty()) {
            return false;
        }
        let credit = if self.idle { self.queue.tables.poll_slack } else { STALL_CREDIT };
        self.shaper.catch_up(now, credit);
        let (discipline, mut cx, tx_buffer) = self.queue.open(now, frames, &mut self.tx_state);
        let (sent, ran_out) = discipline.dequeue_burst(&mut self.shaper, tx_buffer, &mut cx);
        self.idle = ran_out;
        self.indicators.sent_bytes += sent;
        let scheduled = !tx_buffer.is_empty();
        if self.idle {
            discipline.link_went_idle(now);
            self.tell_gate(now);
        }
        scheduled
    }

    /// When [`Self::transmit`] next has work, if nothing arrives.
    pub fn next_departure(&mut self) -> Option<Nanos> {
        let busy_otherwise = matches!(self.reload, Reload::Packets(_) | Reload::Plans(_));
        if busy_otherwise || !self.tx_state.tx_buffer.is_empty() {
            return Some(Nanos::ZERO);
        }
        let queued = !self.queue.pool.backlog().is_empty();
        if let Some(tree) = &mut self.tree {
            return tree.next_departure(queued);
        }
        queued.then(|| match self.shard_state {
            Some(_) => self.next_departure_as_shard(),
            None if self.idle => self.shaper.ready.max(self.queue.discipline.ready_at()),
            // Even if class shapers hold every packet back, the egress must run then and see that
            // it is idle. Otherwise it would take the wait for a stall, and make up the time.
            None => self.shaper.ready,
        })
    }

    /// Everything that is queued.
    fn backlog(&self) -> Backlog {
        let (own, tree) =
            (self.queue.pool.backlog(), self.tree.as_ref().map(|tree| tree.backlog()));
        tree.map_or(own, |tree| Backlog {
            packets: own.packets + tree.packets,
            bytes: own.bytes + tree.bytes,
        })
    }

    pub fn counters(&self) -> &Counters {
        &self.tx_state.accounting.counters
    }

    pub fn congestion(&self) -> Congestion {
        let in_tree = self.tree.as_ref().map_or(0, |tree| tree.active_flows());
        let active_flows = self.queue.discipline.progress().active_flows + in_tree;
        Congestion { active_flows, ..self.indicators.latest }
    }

    /// What this shard has counted for a site or a subscriber.
    pub fn usage(&mut self, place: Place) -> Usage {
        self.tree.as_ref().and_then(|tree| tree.usage(place)).unwrap_or_default()
    }

    /// The same for each kind of traffic that is neither a subscriber's nor an unknown address's:
    /// `multicast`, `infrastructure`, `not_ip`, and `passed`, which is outside the VLANs and labels
    /// that carry subscribers. Empty without subscribers.
    pub fn other_usage(&self) -> impl Iterator<Item = (&'static str, Usage)> {
        self.tree.iter().flat_map(|tree| tree.other_usage())
    }

    /// Shows the flow, length and wait of each packet in `slots` entries of the buffer, from
    /// `first` on. False once there are no more entries.
    pub fn inspect_queue(
        &self,
        (first, slots): (usize, usize),
        now: Nanos,
        frames: &impl Frames,
        mut show: impl FnMut(FlowKey, u32, Nanos),
    ) -> bool {
        let key = |packet: &Packet| {
            self.queue.tables.headers(frames.head(packet.handle), packet.length, now).key
        };
        for Queued { packet, arrived, .. } in self.queue.pool.packets(first, slots) {
            show(key(packet), packet.length, now - *arrived);
        }
        let in_tree = self.tree.as_ref().map_or(0, |tree| {
            let (packets, entries) = tree.packets((first, slots), now);
            packets.for_each(|(packet, wait)| show(key(&packet), packet.length, wait));
            entries
        });
        first + slots < self.queue.pool.capacity().max(in_tree)
    }

    /// Drops everything that is held, as at shutdown.
    pub fn discard_all(&mut self, now: Nanos, frames: &mut impl Frames) {
        while matches!(self.reload, Reload::Packets(_)) {
            self.continue_reload(now, frames);
        }
        while !self.backlog().is_empty() {
            let (discipline, mut cx, _) = self.queue.open(now, frames, &mut self.tx_state);
            if let Some(held) = drain_one((discipline, &mut self.tree), &mut cx) {
                cx.drop(&held.packet, DropReason::Shutdown);
            }
        }
        let TxState { tx_buffer, accounting, .. } = &mut self.tx_state;
        tx_buffer.discard(DropReason::Shutdown, frames, accounting);
        accounting.flush(frames);
    }
}
