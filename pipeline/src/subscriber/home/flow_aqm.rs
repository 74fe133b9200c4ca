//! Queue management for one flow of a home: COBALT, and a limit for flows that ignore it.

use super::descriptors::{Descriptors, PacketQueue};
use crate::{
    aqm::{
        Aqm, Codel, Signal, SojournLimit,
        cobalt::{Cobalt, Counts},
    },
    counters::DropReason,
    packet::Wire,
    scheduler::Context,
    units::{ByteTime, Nanos, Rate},
};

/// Bounds the work of one departure.
const MAX_DROPS: usize = 64;

#[derive(Clone, Copy, Default)]
pub(super) struct FlowAqm {
    cobalt: Cobalt,
    limit: SojournLimit,
    /// For WRED, which a link may have in CoDel's place.
    pub(super) red_count: u16,
}

impl FlowAqm {
    /// Whether it has nothing to track, so that a prompt packet can leave without
    /// [`HomeAqm::judge`].
    #[inline(always)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.cobalt.is_at_rest() && self.limit.is_at_rest()
    }
}

/// The parameters of a home's AQM during one visit.
#[derive(Clone, Copy)]
pub(crate) struct HomeAqm<'a> {
    pub(crate) aqm: &'a Aqm,
    /// In ticks. A packet that has waited less gives no cause for a mark or a drop.
    pub(crate) harmless_wait: u32,
    /// The subscriber's plan, and their share of the sites above in bytes a millisecond. The slower
    /// of the two sets CoDel's target.
    pub(crate) plan: ByteTime,
    pub(crate) share: u32,
}

impl HomeAqm<'_> {
    pub(crate) const UNMANAGED: u32 = u32::MAX;

    pub(crate) const NONE: Self =
        Self { aqm: &Aqm::None, harmless_wait: Self::UNMANAGED, plan: ByteTime::ZERO, share: 0 };

    /// Judges the first packet of `queue`, which is about to leave, and the next if that is
    /// dropped. It takes dropped packets off the store's backlog. `flows` is the home's busy flows,
    /// and `others` the packets that the rest of this tin has queued.
    #[inline(never)]
    pub(super) fn judge(
        &self,
        (flow, queue, state): (u32, &mut PacketQueue, &mut FlowAqm),
        (flows, others): (u32, u32),
        (store, counts): (&mut Descriptors, &mut Counts),
        cx: &mut Context,
    ) {
        let (Aqm::Codel(codel), false) = (self.aqm, self.harmless_wait == Self::UNMANAGED) else {
            return;
        };
        let service = self.plan.max(ByteTime::at(Some(Rate(8000 * u64::from(self.share)))));
        let target = codel.target(service);
        // Among many flows, a packet waits for a round however well its own flow behaves.
        let round = service.shared_by(flows).span(Wire::ETHERNET.cost(queue.first(store).length()));
        let too_long = Nanos(2 * target.max(round).0);
        for _ in 0..MAX_DROPS {
            let next = queue.first(store);
            let (sojourn, has_more) = (next.arrived.age(cx.now), queue.packets > 1);
            let is_late = sojourn >= target;
            let is_due = state.cobalt.signals(
                is_late,
                (codel.interval_at(target), Nanos(sojourn.0 / u64::from(queue.packets))),
                (counts, flow),
                cx.now,
            );
            let mut signal = codel.signal(is_due, sojourn);
            let is_unresponsive =
                state.limit.is_unresponsive(has_more && is_late, codel.interval, cx.now);
            // Never drop a flow's last packet, whose loss could cost TCP a time-out. Nor leave the
            // tin empty, or it would miss its next chance to send.
            if is_unresponsive && has_more && sojourn > too_long {
                signal = Signal::Drop;
            } else if is_unresponsive || !has_more || queue.packets + others <= 2 {
                signal = Codel::mark_only(signal);
            }
            if cx.survives(signal, &next.packet(), DropReason::QueueCodel) {
                break;
            }
            store.backlog.remove(next.length());
            queue.take_first(store);
        }
    }
}
