//! The second half of a link: queue, schedule, shape and send. It has one owner.

mod handover;
mod sharded;
mod subscribers;

use std::sync::Arc;

use handover::{Handover, surrender};
use sharded::Sharing;

use super::tables::Tables;
use crate::{
    admission::{Congestion, Indicators},
    base::random::Random,
    counters::{Counters, DropReason, Lane},
    packet::{Burst, FlowKey, Frames, Handle, Selection, Wire},
    port::{Ledger, Outbox, Pacer, STALL_CREDIT},
    scheduler::{Context, Discipline, PacketPool, Queued, Queueing},
    subscriber::{
        model::{Place, Usage},
        tree::Tree,
    },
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

/// What lasts through a reload.
struct Station {
    ledger: Ledger,
    outbox: Outbox,
    random: Random,
}

impl Queue {
    #[inline]
    fn open<'a>(
        &'a mut self,
        now: Nanos,
        frames: &'a mut dyn Frames,
        Station { ledger, outbox, random }: &'a mut Station,
    ) -> (&'a mut dyn Discipline, Context<'a>, &'a mut Outbox) {
        let Self { discipline, pool, wire, .. } = self;
        let (priority_bytes, drops, marks) = (0, 0, 0);
        let cx = Context {
            now,
            wire: *wire,
            pool,
            frames,
            ledger,
            random,
            priority_bytes,
            drops,
            marks,
        };
        (&mut **discipline, cx, outbox)
    }
}

pub struct Egress {
    queue: Queue,
    /// On a link with subscribers. It takes the place of `shaper` and `idle`.
    tree: Option<Box<Tree>>,
    station: Station,
    shaper: Pacer,
    indicators: Indicators,
    /// Its number among the link's egresses.
    exit: usize,
    sharing: Option<Sharing>,
    /// The link had time to send and nothing to send.
    idle: bool,
    handover: Handover,
}

impl Egress {
    pub(crate) fn new(
        tables: Arc<Tables>,
        exit: usize,
        queueing: &Queueing,
        (discipline, tree): (Box<dyn Discipline>, Option<Box<Tree>>),
        random: Random,
    ) -> Self {
        let has_packets = tree.is_none() || tables.settings.reservations().is_some();
        let pool = PacketPool::new(if has_packets {
            tables.pool_packets.max(queueing.limit.packets)
        } else {
            0
        });
        let is_shard = exit < tables.settings.shards();
        Self {
            shaper: Pacer::new(queueing.rate),
            // The first egress measures for the whole link.
            indicators: Indicators::new(
                queueing.rate.filter(|_| exit == 0),
                queueing.limit,
                tables.settings.admission_thresholds(),
                tree.is_some(),
            ),
            sharing: tables.commons.as_ref().filter(|_| is_shard).map(Sharing::new),
            queue: Queue { tables, discipline, pool, wire: queueing.wire },
            tree,
            station: Station { ledger: Ledger::default(), outbox: Outbox::default(), random },
            exit,
            idle: true,
            handover: Handover::None,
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
        if self.sharing.is_some() {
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
            let (discipline, mut cx, _) = self.queue.open(now, frames, &mut self.station);
            discipline.enqueue_burst(burst, waiting, &mut cx);
            self.indicators.priority_bytes += cx.priority_bytes;
            self.tell_gate(now);
        }
    }

    /// Shards tell it only at each sample, which is when they add up their queues.
    #[inline]
    fn tell_gate(&mut self, now: Nanos) {
        let Queue { tables, discipline, pool, .. } = &self.queue;
        if self.indicators.is_news(pool.backlog()) && self.sharing.is_none() {
            let state = (discipline.progress(), pool.backlog());
            self.indicators.queue_changed(state, tables.bottleneck(), now);
        }
    }

    /// Packets that the idle link had time to send since the last poll need not be queued.
    #[inline]
    fn cut_through(&mut self, burst: &Burst, now: Nanos, frames: &mut impl Frames) -> Selection {
        let (discipline, mut cx, outbox) = self.queue.open(now, frames, &mut self.station);
        let mut cost = cx.wire.cost_of_burst(burst);
        if !outbox.is_empty() || self.shaper.ready + self.shaper.byte_time.span(cost) > now {
            return Selection::default();
        }
        let (passed, lane) = discipline.bypass(burst, &mut cx);
        if passed == Selection::first(burst.len) {
            outbox.fill(burst);
        } else {
            cost = 0;
            for packet in passed.into_iter().map(|index| &burst.packets[index]) {
                cost += cx.wire.cost(packet.length);
                outbox.push(packet);
            }
        }
        self.shaper.charge(cost);
        cx.ledger.counters.delays[lane as usize].record_none(outbox.frames().len() as u64);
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
        if !matches!(self.handover, Handover::None) {
            self.continue_handover(now, frames);
        }
        // A queue that a reload has half moved is no measure of the link.
        if now >= self.indicators.due && !matches!(self.handover, Handover::Packets(_)) {
            self.measure(now);
        }
        for round in 0.. {
            let Station { outbox, ledger, .. } = &mut self.station;
            if !outbox.flush(now, frames, &mut send, ledger)
                || round == BURSTS_PER_CALL
                || !self.schedule(now, frames)
            {
                break;
            }
        }
        self.station.ledger.flush(frames);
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

    /// Fills the outbox. False if nothing is due.
    #[inline]
    fn schedule(&mut self, now: Nanos, frames: &mut impl Frames) -> bool {
        if let Some(tree) = &self.tree {
            let has_work = tree.is_due(now) || !self.queue.pool.backlog().is_empty();
            return has_work && self.schedule_subscribers(now, frames);
        }
        if self.sharing.is_some() {
            return self.schedule_as_shard(now, frames);
        }
        if !self.shaper.allows(now) || (self.idle && self.queue.pool.backlog().is_empty()) {
            return false;
        }
        let credit = if self.idle { self.queue.tables.poll_slack } else { STALL_CREDIT };
        self.shaper.catch_up(now, credit);
        let (discipline, mut cx, outbox) = self.queue.open(now, frames, &mut self.station);
        let (sent, ran_out) = discipline.dequeue_burst(&mut self.shaper, outbox, &mut cx);
        self.idle = ran_out;
        self.indicators.sent_bytes += sent;
        let scheduled = !outbox.is_empty();
        if self.idle {
            discipline.link_went_idle(now);
            self.tell_gate(now);
        }
        scheduled
    }

    /// When [`Self::transmit`] next has work, if nothing arrives.
    pub fn next_departure(&mut self) -> Option<Nanos> {
        let busy_otherwise = matches!(self.handover, Handover::Packets(_) | Handover::Plans(_));
        if busy_otherwise || !self.station.outbox.is_empty() {
            return Some(Nanos::ZERO);
        }
        let queued = !self.queue.pool.backlog().is_empty();
        if let Some(tree) = &mut self.tree {
            return tree.next_departure(queued);
        }
        queued.then(|| match self.sharing {
            Some(_) => self.next_turn_as_shard(),
            None if self.idle => self.shaper.ready.max(self.queue.discipline.ready_at()),
            // Even if all its packets are held back, it must find that out, or it would take the
            // wait for lost time and make it up.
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
        &self.station.ledger.counters
    }

    pub fn congestion(&self) -> Congestion {
        let in_tree = self.tree.as_ref().map_or(0, |tree| tree.active_flows());
        let active_flows = self.queue.discipline.progress().active_flows + in_tree;
        Congestion { active_flows, ..self.indicators.latest }
    }

    pub fn usage(&mut self, place: Place) -> Usage {
        self.tree.as_ref().and_then(|tree| tree.usage(place)).unwrap_or_default()
    }

    /// Shows the flow, length and wait of each packet in `slots` of the buffer's places, from
    /// `first` on. False once there are no more places.
    pub fn inspect_queue(
        &self,
        (first, slots): (usize, usize),
        now: Nanos,
        frames: &impl Frames,
        mut show: impl FnMut(FlowKey, u32, Nanos),
    ) -> bool {
        for Queued { packet, arrived, .. } in self.queue.pool.packets(first, slots) {
            show(FlowKey::of(frames.head(packet.handle)), packet.length, now - *arrived);
        }
        let in_tree = self.tree.as_ref().map_or(0, |tree| {
            let (packets, places) = tree.packets((first, slots), now);
            packets.for_each(|(packet, wait)| {
                show(FlowKey::of(frames.head(packet.handle)), packet.length, wait)
            });
            places
        });
        first + slots < self.queue.pool.capacity().max(in_tree)
    }

    /// Drops everything that is held, as at shutdown.
    pub fn discard_all(&mut self, now: Nanos, frames: &mut impl Frames) {
        while matches!(self.handover, Handover::Packets(_)) {
            self.continue_handover(now, frames);
        }
        while !self.backlog().is_empty() {
            let (discipline, mut cx, _) = self.queue.open(now, frames, &mut self.station);
            if let Some(held) = surrender((discipline, &mut self.tree), &mut cx) {
                cx.drop(&held.packet, DropReason::Shutdown);
            }
        }
        let Station { outbox, ledger, .. } = &mut self.station;
        outbox.discard(DropReason::Shutdown, frames, ledger);
        ledger.flush(frames);
    }
}
