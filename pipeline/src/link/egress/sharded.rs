//! An egress that is one of several shards of a link. See [`crate::shard`].

use std::sync::Arc;

use super::Egress;
use crate::{
    admission::Progress,
    packet::{Burst, Frames, Selection},
    port::STALL_CREDIT,
    scheduler::shard,
    shard::{PeerView, Replica, SPARE, SharedShaper, Totals},
    units::{Backlog, Nanos},
};

/// The unused time that an idle shard may make up. It must exceed [`SPARE`], or no shard would ever
/// see spare capacity.
const IDLE_CREDIT: Nanos = Nanos(2 * SPARE.0);

pub(super) struct ShardState {
    shared_shaper: Arc<SharedShaper>,
    shaper: Replica,
    /// The others' totals when the first shard, which keeps the indicators, last added them.
    counted: Totals,
}

impl ShardState {
    pub(super) fn new(shared_shaper: &Arc<SharedShaper>) -> Self {
        Self {
            shared_shaper: Arc::clone(shared_shaper),
            shaper: Replica::default(),
            counted: Totals::default(),
        }
    }
}

impl Egress {
    /// Reconciles the link's pacer and the virtual time with the other shards'.
    fn sync_with_peers(&mut self, now: Nanos) -> PeerView {
        let (Some(shard_state), Some(shard)) =
            (&mut self.shard_state, self.queue.discipline.as_shard())
        else {
            return PeerView::default();
        };
        shard_state.shaper.reconcile(&mut self.shaper, &shard_state.shared_shaper.clock);
        let view = shard_state.shared_shaper.peers.view(self.egress_index);
        shard.follow(view);
        self.idle =
            view.earliest.is_none() && self.shaper.allows(now) && shard.next_packet().is_none();
        if self.idle {
            shard.link_went_idle(now);
        }
        self.shaper.catch_up(now, if self.idle { IDLE_CREDIT } else { STALL_CREDIT });
        view
    }

    /// Tells the other shards what this one has done, having sent `bytes`.
    fn publish(&mut self, bytes: u32) {
        let (Some(shard_state), Some(shard)) =
            (&mut self.shard_state, self.queue.discipline.as_shard())
        else {
            return;
        };
        if bytes > 0 {
            shard_state.shaper.bytes += bytes;
            shard_state.shaper.reconcile(&mut self.shaper, &shard_state.shared_shaper.clock);
        }
        let progress = shard.progress();
        shard_state.shared_shaper.peers.publish(
            self.egress_index,
            shard.backlog_tag(),
            progress.virtual_bytes,
        );
        self.report(progress.backlogged_flows, progress.active_flows);
    }

    /// Publishes this shard's totals for the first shard, which measures the whole link.
    #[inline]
    pub(super) fn report(&self, backlogged_flows: u32, active_flows: u32) {
        let (Some(shard_state), backlog) = (&self.shard_state, self.backlog()) else { return };
        let totals = Totals {
            sent_bytes: self.indicators.sent_bytes,
            priority_bytes: self.indicators.priority_bytes,
            queued_bytes: backlog.bytes,
            queued_packets: backlog.packets.into(),
            backlogged_flows: backlogged_flows.into(),
            active_flows: active_flows.into(),
            shards: 1,
        };
        shard_state.shared_shaper.peers.report(self.egress_index, totals);
    }

    #[inline(never)]
    pub(super) fn accept_as_shard(&mut self, burst: &Burst, now: Nanos, frames: &mut impl Frames) {
        self.sync_with_peers(now);
        let (mut waiting, sent) = (Selection::first(burst.len), self.indicators.sent_bytes);
        if self.idle {
            waiting = waiting.without(self.cut_through(burst, now, frames));
        }
        self.enqueue(burst, waiting, now, frames);
        self.publish((self.indicators.sent_bytes - sent) as u32);
    }

    #[inline(never)]
    pub(super) fn schedule_as_shard(&mut self, now: Nanos, frames: &mut impl Frames) -> bool {
        if self.queue.pool.backlog().is_empty() {
            return false;
        }
        let view = self.sync_with_peers(now);
        let (discipline, mut cx, tx_buffer) = self.queue.open(now, frames, &mut self.tx_state);
        let Some(shard) = discipline.as_shard() else { return false };
        let sent = shard.dequeue_due(view, &mut self.shaper, tx_buffer, &mut cx);
        self.indicators.sent_bytes += u64::from(sent);
        self.publish(sent);
        sent > 0
    }

    /// The first shard cannot measure the link until it has heard from every other, busy or not.
    pub(super) fn report_first(&mut self) {
        let Progress { backlogged_flows, .. } = self.queue.discipline.progress();
        self.report(backlogged_flows, self.congestion().active_flows);
    }

    /// The whole link's progress and backlog. Other shards' part is added to the indicators.
    pub(super) fn gather(&mut self, now: Nanos) -> Option<(Progress, Backlog)> {
        self.sync_with_peers(now);
        let in_tree = self.tree.as_mut().map(|tree| tree.progress());
        let (mut progress, own) =
            (in_tree.unwrap_or_else(|| self.queue.discipline.progress()), self.backlog());
        let Some(shard_state) = &mut self.shard_state else { return Some((progress, own)) };
        let others = shard_state.shared_shaper.peers.totals(self.egress_index)?;
        let before = std::mem::replace(&mut shard_state.counted, others);
        self.indicators.sent_bytes += others.sent_bytes.wrapping_sub(before.sent_bytes);
        self.indicators.priority_bytes += others.priority_bytes.wrapping_sub(before.priority_bytes);
        progress.backlogged_flows += others.backlogged_flows as u32;
        progress.active_flows += others.active_flows as u32;

        let packets = own.packets + others.queued_packets as u32;
        Some((progress, Backlog { packets, bytes: own.bytes + others.queued_bytes }))
    }

    pub(super) fn next_departure_as_shard(&mut self) -> Nanos {
        let (Some(shard_state), Some(shard)) =
            (&mut self.shard_state, self.queue.discipline.as_shard())
        else {
            return Nanos::NEVER;
        };
        shard_state.shaper.reconcile(&mut self.shaper, &shard_state.shared_shaper.clock);
        let view = shard_state.shared_shaper.peers.view(self.egress_index);
        shard
            .next_packet()
            .map_or(Nanos::NEVER, |next_packet| shard::due(next_packet, view, &self.shaper))
    }
}
