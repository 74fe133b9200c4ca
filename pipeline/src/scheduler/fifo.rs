//! First in, first out, with tail drop. Packets leave in the order in which they came. The RED
//! family, CoDel or [`super::flow_thresholds`] may drop some before the buffer is full.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 3.1.

use serde::Deserialize;

use super::{
    Context, Discipline, PacketPool, Queued, Queueing, arbiter::Head,
    flow_thresholds::FlowThresholds, packet_pool::PacketList,
};
use crate::{
    admission::Progress,
    aqm::{Aqm, Codel, CodelState, EarlyDrop, FlowOccupancy},
    counters::{DropReason, Lane},
    packet::{Burst, Selection},
    table::flow_table::FlowTable,
    units::{Backlog, ByteTime, Probability},
};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    /// The part of the buffer that is kept for flows below their thresholds. Without it, flows
    /// have no thresholds.
    pub(super) headroom: Option<Probability>,
}

/// A flow that has packets queued.
#[derive(Clone, Copy, Default)]
struct Flow {
    bytes: u64,
    occupancy: FlowOccupancy,
}

pub(super) struct Fifo {
    packets: PacketList,
    backlog: Backlog,
    limit: Backlog,
    service: ByteTime,
    codel: Option<(Codel, CodelState)>,
    early_drop: Option<EarlyDrop>,
    thresholds: Option<FlowThresholds>,
    /// Kept only for FRED and for thresholds.
    flows: Option<FlowTable<Flow>>,
}

impl Fifo {
    pub(super) fn new(settings: &Settings, queueing: &Queueing) -> Self {
        let service = ByteTime::at(queueing.rate);
        let (wred, codel) = match &queueing.aqm {
            Aqm::None => (None, None),
            Aqm::Wred(wred) => (Some(wred), None),
            Aqm::Codel(codel) => (None, Some((*codel, CodelState::default()))),
        };
        let by_flow = settings.headroom.is_some() || wred.is_some_and(|wred| wred.kind.is_fair());
        Self {
            packets: PacketList::default(),
            backlog: Backlog::default(),
            limit: queueing.limit,
            service,
            codel,
            early_drop: wred.map(|wred| EarlyDrop::new(wred, service)),
            thresholds: (settings.headroom)
                .map(|part| FlowThresholds::new(part.of(queueing.limit.bytes), queueing)),
            flows: by_flow.then(|| FlowTable::new(queueing.flows())),
        }
    }

    #[inline]
    pub(super) fn backlog(&self) -> Backlog {
        self.backlog
    }

    #[inline]
    pub(super) fn fits(&self, arrival: &Queued, cx: &Context) -> bool {
        cx.fits(arrival, self.backlog, self.limit)
    }

    /// Queues or drops a packet of `flow`.
    #[inline]
    fn offer(&mut self, arrival: Queued, flow: &mut Flow, cx: &mut Context) {
        let Queued { packet, cost, moved, .. } = arrival;
        if let (Some(early_drop), false) = (&mut self.early_drop, moved) {
            let signal =
                early_drop.judge((packet.colour, cost), &mut flow.occupancy, cx.now, cx.random);
            if !cx.survives(signal, &packet, DropReason::QueueWred) {
                return;
            }
        }
        if !self.fits(&arrival, cx) {
            return cx.drop(&packet, DropReason::QueueFull);
        }
        if let Some(thresholds) = &mut self.thresholds {
            if !(moved || thresholds.admits(packet.class, cost, flow.bytes, self.backlog.bytes)) {
                return cx.drop(&packet, DropReason::QueueThreshold);
            }
            thresholds.entered(cost, self.backlog.bytes);
        }
        if let Some(early_drop) = &mut self.early_drop {
            early_drop.entered((packet.colour, cost), &mut flow.occupancy, cx.now);
        }
        flow.bytes += u64::from(cost);
        self.backlog.add(cost);
        self.packets.push(Queued { lane: Lane::Backlogged, ..arrival }, cx.pool);
    }
}

impl Discipline for Fifo {
    #[inline]
    fn enqueue(&mut self, arrival: Queued, cx: &mut Context) {
        let Some(flows) = &mut self.flows else {
            return self.offer(arrival, &mut Flow::default(), cx);
        };
        let id = arrival.packet.flow;
        let Some(slot) = flows.find(id).or_else(|| flows.insert(id, Flow::default())) else {
            return cx.drop(&arrival.packet, DropReason::QueueFull);
        };
        let mut flow = flows[slot];
        self.offer(arrival, &mut flow, cx);
        match &mut self.flows {
            Some(flows) if flow.bytes == 0 => flows.remove(slot),
            Some(flows) => flows[slot] = flow,
            None => {}
        }
    }

    #[inline]
    fn dequeue(&mut self, cx: &mut Context) -> Option<Queued> {
        loop {
            let next = self.drain_one(cx)?;
            let Some((codel, state)) = &mut self.codel else { return Some(next) };
            let (sojourn, left) = (cx.now - next.arrived, self.backlog.bytes);
            let signal = codel.judge(state, sojourn, left, self.service, cx.now);
            if cx.survives(signal, &next.packet, DropReason::QueueCodel) {
                return Some(next);
            }
        }
    }

    #[inline]
    fn drain_one(&mut self, cx: &mut Context) -> Option<Queued> {
        let next @ Queued { packet, cost, .. } = self.packets.pop(cx.pool)?;
        self.backlog.remove(cost);
        if let Some(thresholds) = &mut self.thresholds {
            thresholds.left(cost);
        }
        let mut leave = |occupancy: &mut FlowOccupancy| {
            if let Some(early_drop) = &mut self.early_drop {
                early_drop.left((packet.colour, cost), occupancy, cx.now);
            }
        };
        match self.flows.as_mut().and_then(|flows| Some((flows.find(packet.flow)?, flows))) {
            None => leave(&mut FlowOccupancy::default()),
            Some((slot, flows)) => {
                leave(&mut flows[slot].occupancy);
                flows[slot].bytes -= u64::from(cost);
                if flows[slot].bytes == 0 {
                    flows.remove(slot);
                }
            }
        }
        Some(next)
    }

    #[inline]
    fn head(&self, pool: &PacketPool) -> Option<Head> {
        self.packets.first(pool).map(Head::of)
    }

    fn progress(&self) -> Progress {
        Progress {
            active_flows: self.flows.as_ref().map_or(0, FlowTable::len),
            ..Progress::default()
        }
    }

    fn bypass(&mut self, burst: &Burst, _: &mut Context) -> (Selection, Lane) {
        (Selection::first(burst.len), Lane::Backlogged)
    }
}
