//! A *home* is one subscriber's queue, which exists only while they have packets waiting. It shares
//! their rate among tins, then hosts, then flows. A flow that stays below its share has priority.
//!
//! A home starts as [`FewFlows`], and becomes a [`Drr`] when it gets a fifth flow or a marked one.
//! It forgets its flows when it runs empty.

mod ack_filter;
pub(crate) mod descriptors;
mod drr;
mod few_flows;
pub(crate) mod flow_aqm;
pub(crate) mod key;
mod tins;

use std::mem::offset_of;

use descriptors::{Descriptor, Descriptors, PacketQueue};
use drr::{Drr, DrrTables};
use few_flows::FewFlows;
use flow_aqm::HomeAqm;
use key::HomeKey;
use tins::Tin;

use crate::{
    aqm::{Wred, cobalt::Counts},
    base::prefetch::prefetch,
    counters::{DropReason, Volume},
    packet::Packet,
    scheduler::Context,
    table::four_ways::WAYS,
    units::{Backlog, ByteTime},
};

/// What all of a shard's homes draw on.
pub(crate) struct Store {
    pub(crate) descriptors: Descriptors,
    drr: DrrTables,
    counts: Counts,
    /// The bytes that a new flow may send with priority.
    pub(crate) priority_quantum: i32,
}

impl Store {
    pub(crate) fn new(packets: u32) -> Self {
        Self {
            descriptors: Descriptors::default(),
            drr: DrrTables::new(packets),
            counts: Counts::new(packets > 0),
            priority_quantum: 0,
        }
    }
}

/// A flow of one home: a way of [`FewFlows`], or a slot of the tables.
#[derive(Clone, Copy)]
pub(crate) struct Flow(u32);

/// What a home of many flows counts for admission. Both wrap.
#[derive(Clone, Copy, Default)]
pub(crate) struct HomeProgress {
    /// The quanta given to backlogged flows: one to each in every round.
    quanta: u32,
    priority_bytes: u32,
}

/// A packet that leaves a home.
pub(crate) struct Departure {
    pub(crate) packet: Descriptor,
    /// It went with priority.
    pub(crate) has_priority: bool,
}

/// The sender's reply to a [`Departure`].
pub(crate) struct Sent {
    /// What its flow is to be charged.
    pub(crate) cost: u32,
    pub(crate) wants_more: bool,
}

/// An arrival or a departure in a home of few flows needs only the first two cache lines.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub(crate) struct Home {
    pub(crate) packets: u32,
    pub(crate) bytes: u32,
    /// Its buffer, in bytes.
    pub(crate) limit: u32,
    /// The total cost of the packets that it has sent. It wraps.
    pub(crate) sent_cost: u32,
    pub(crate) managed: bool,
    pub(crate) has_tins: bool,
    /// Its flows are in `drr`, and not in `few`.
    has_many: bool,
    /// Among its shard's homes.
    number: u32,
    few: FewFlows,
    drr: Drr,
}

/// The queues are its second cache line.
const _: () = assert!(offset_of!(Home, few) + offset_of!(FewFlows, queues) == 64);

impl Home {
    pub(crate) fn new(number: u32) -> Self {
        Self { number, ..Self::default() }
    }

    /// It must be empty.
    #[inline(always)]
    pub(crate) fn forget_flows(&mut self, store: &mut Store) {
        if std::mem::take(&mut self.has_many) {
            self.drr.forget_flows(&mut store.drr);
        }
        self.few.forget_flows(store.priority_quantum);
    }

    /// The flows that compete for its rate.
    #[inline]
    pub(crate) fn flows(&self) -> u32 {
        match (self.has_many, &self.few, &self.drr) {
            (false, few, _) => few.competing(),
            (true, _, drr) => drr.flows,
        }
    }

    /// A packet's flow, if it is known, and that flow's queue.
    #[inline(always)]
    pub(crate) fn find(&self, key: HomeKey, store: &Store) -> Option<(Flow, PacketQueue)> {
        match (self.has_many, &self.few, &self.drr) {
            (false, few, _) => few.find(key).map(|way| (Flow(way as u32), few.queues[way])),
            (true, _, drr) => {
                drr.find(key, &store.drr).map(|slot| (Flow(slot), store.drr.flows[slot].queue))
            }
        }
    }

    /// Whether a flow that has no packets here has enough of its priority quantum left for one
    /// more.
    #[inline(always)]
    pub(crate) fn has_priority(
        &self,
        flow: Option<Flow>,
        key: HomeKey,
        cost: u32,
        store: &Store,
    ) -> bool {
        let (flow, whole) = (flow.map(|flow| flow.0), store.priority_quantum);
        let left = match (self.has_many, &self.few, &self.drr) {
            (false, few, _) => flow.map_or(whole, |way| few.deficits[way as usize % WAYS]),
            (true, _, drr) => drr.priority_quantum(flow, key.tin(), whole, &store.drr),
        };
        cost as i32 <= left
    }

    /// Counts an arrival that may go with priority, whether or not it finds room.
    #[inline]
    pub(crate) fn count_priority(&mut self, cost: u32) {
        if self.has_many {
            self.drr.progress.priority_bytes = self.drr.progress.priority_bytes.wrapping_add(cost);
        }
    }

    /// The flows that have used up their priority quantum.
    pub(crate) fn backlogged_flows(&self) -> u32 {
        if self.has_many { self.drr.backlogged_flows } else { self.few.competing() }
    }

    pub(crate) fn progress(&self) -> HomeProgress {
        if self.has_many { self.drr.progress } else { HomeProgress::default() }
    }

    /// The bytes that backlogged flows were given since `before`, out of the `sent`; and those that
    /// arrived with priority.
    pub(crate) fn progress_since(&self, before: HomeProgress, sent: u32) -> (u32, u32) {
        let HomeProgress { quanta, priority_bytes } = self.progress();
        let offered = quanta.wrapping_sub(before.quanta).saturating_mul(drr::QUANTUM as u32);
        (
            if self.has_many { offered } else { sent },
            priority_bytes.wrapping_sub(before.priority_bytes),
        )
    }

    /// `None` if the tables have no room.
    #[inline]
    pub(crate) fn add(&mut self, key: HomeKey, store: &mut Store) -> Option<Flow> {
        if !self.has_many {
            if key.tin() == Tin::BestEffort
                && let Some(way) = self.few.add(key, store.priority_quantum)
            {
                return Some(Flow(way as u32));
            }
            self.drr = spill(&self.few, self.number, &mut store.drr)?;
            (self.has_many, self.few) = (true, FewFlows::default());
        }
        self.drr.add(key, store.priority_quantum, &mut store.drr).map(Flow)
    }

    /// For a packet that was sent without being queued.
    #[inline]
    pub(crate) fn charge(&mut self, Flow(flow): Flow, key: HomeKey, cost: u32, store: &mut Store) {
        self.sent_cost = self.sent_cost.wrapping_add(cost);
        match (self.has_many, &mut self.few, &mut self.drr) {
            (false, few, _) => few.charge(flow as usize % WAYS, cost),
            (true, _, drr) => drr.charge(flow, key.tin(), cost, &mut store.drr),
        }
    }

    /// Whether WRED lets an arrival join its flow's queue. If not, the packet has been dropped.
    #[inline(never)]
    pub(crate) fn survives_wred(
        &mut self,
        (Flow(flow), packet): (Flow, &Packet),
        (wred, service): (&Wred, ByteTime),
        store: &mut Store,
        cx: &mut Context,
    ) -> bool {
        let share = service.shared_by(self.flows());
        let (queue, aqm) = match (self.has_many, &mut self.few, &mut self.drr) {
            (false, few, _) => (few.queues[flow as usize], &mut few.aqm[flow as usize]),
            (true, ..) => (store.drr.flows[flow].queue, &mut store.drr.flows[flow].aqm),
        };
        let backlog = Backlog { packets: queue.packets, bytes: queue.bytes.into() };
        let signal = wred.judge_flow(packet.colour, backlog, share, &mut aqm.red_count, cx.random);
        cx.survives(signal, packet, DropReason::QueueWred)
    }

    /// Drops an acknowledgement that `arrival` makes needless, if its flow has one queued.
    #[inline(never)]
    pub(crate) fn filter_acks(
        &mut self,
        (Flow(flow), key): (Flow, HomeKey),
        arrival: &Packet,
        store: &mut Store,
        cx: &mut Context,
    ) {
        let queue = match (self.has_many, &mut self.few, &mut self.drr) {
            (false, few, _) => &mut few.queues[flow as usize],
            (true, ..) => &mut store.drr.flows[flow].queue,
        };
        if let Some(gone) = ack_filter::displace(arrival, queue, &mut store.descriptors, cx.frames)
        {
            (self.packets, self.bytes) = (self.packets - 1, self.bytes - gone.length());
            store.descriptors.backlog.remove(gone.length());
            if self.has_many {
                *self.drr.packets_mut(key.tin()) -= 1;
            }
            cx.drop(&gone.packet(), DropReason::QueueAckFilter);
        }
    }

    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        Flow(flow): Flow,
        key: HomeKey,
        packet: Descriptor,
        store: &mut Store,
    ) {
        store.descriptors.backlog.add(packet.length());
        if !self.has_many {
            return self.push_to_way(flow as usize % WAYS, packet, &mut store.descriptors);
        }
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + packet.length());
        *self.drr.packets_mut(key.tin()) += 1;
        store.drr.flows[flow].queue.push(packet, &mut store.descriptors);
    }

    /// Gives `send` one packet after another, until it wants no more or none is left.
    #[inline(always)]
    pub(crate) fn drain(
        &mut self,
        aqm: &HomeAqm,
        store: &mut Store,
        cx: &mut Context,
        send: impl FnMut(Departure) -> Sent,
    ) {
        let before = store.descriptors.backlog;
        if self.has_many {
            self.drr.drain(
                aqm,
                (&mut store.drr, &mut store.descriptors, &mut store.counts),
                cx,
                send,
            );
        } else if self.packets > 0 {
            self.few.drain(
                (aqm, store.priority_quantum),
                (&mut store.descriptors, &mut store.counts),
                cx,
                send,
            );
        }
        if store.descriptors.backlog.packets != before.packets {
            self.packets -= before.packets - store.descriptors.backlog.packets;
            self.bytes -= (before.bytes - store.descriptors.backlog.bytes) as u32;
        }
    }

    /// Follows [`Self::drain`], with all that `send` was given.
    #[inline(always)]
    pub(crate) fn count_sent(&mut self, sent: Volume, store: &mut Store) {
        let backlog = &mut store.descriptors.backlog;
        (self.packets, self.bytes) =
            (self.packets - sent.packets as u32, self.bytes - sent.bytes as u32);
        (backlog.packets, backlog.bytes) =
            (backlog.packets - sent.packets as u32, backlog.bytes - sent.bytes);
    }

    /// The fast path of an arrival: the way of a known flow, in a home of few flows. `None` for any
    /// other flow, and for one whose packet of this `cost` might have priority.
    #[inline(always)]
    pub(crate) fn find_waiting(&self, key: HomeKey, cost: i32) -> Option<usize> {
        // A home of many flows has none in `few`.
        let way = self.few.find(key)?;
        // True if the queue has packets or the deficit is below the cost. It is one comparison,
        // since a branch on an empty queue is often mispredicted.
        let needed = (i64::from(self.few.queues[way].packets) << 31) + i64::from(cost.max(1));
        (i64::from(self.few.deficits[way]) < needed).then_some(way)
    }

    #[inline(always)]
    pub(crate) fn queue_of_way(&self, way: usize) -> &PacketQueue {
        &self.few.queues[way]
    }

    /// The caller adds it to the store's backlog.
    #[inline(always)]
    pub(crate) fn push_to_way(&mut self, way: usize, packet: Descriptor, store: &mut Descriptors) {
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + packet.length());
        self.few.busy |= 1 << way;
        self.few.queues[way].push(packet, store);
    }

    /// Starts loading its first two cache lines, without looking at either.
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        prefetch(self);
        prefetch(&self.few.queues[WAYS - 1]);
    }

    /// Starts loading the descriptors of the packets that may leave next.
    #[inline(always)]
    pub(crate) fn prefetch_packets(&self, store: &Store) {
        self.few.queues.iter().for_each(|queue| queue.prefetch(&store.descriptors));
    }
}

/// Moves a home's flows into the tables, if those have room for them and one more.
#[cold]
fn spill(few: &FewFlows, number: u32, tables: &mut DrrTables) -> Option<Drr> {
    let mut drr = tables.have_room_for(WAYS as u32 + 1).then(|| Drr::new(number))?;
    for way in (0..WAYS).filter(|&way| few.flows[way] != 0) {
        let key = HomeKey { flow: few.flows[way], host: few.hosts[way] };
        let slot = drr.add(key, few.deficits[way].max(0), tables)?;
        (tables.flows[slot].queue, tables.flows[slot].aqm) = (few.queues[way], few.aqm[way]);
        *drr.packets_mut(key.tin()) += few.queues[way].packets;
    }
    Some(drr)
}
