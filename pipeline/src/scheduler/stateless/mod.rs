//! Fair sharing without flow state in the core. An edge labels each packet from its flow's rate,
//! and every box drops by the label alone, ahead of one FIFO.  A core box keeps nothing for any
//! flow.
//!
//! This file has what [`csfq`] and [`rainbow`] share. Each names its source.

mod csfq;
mod edge_flows;
mod rainbow;
mod rate_estimator;

use std::sync::Arc;

use serde::Deserialize;

pub(super) use {
    csfq::{Csfq, Settings as CsfqSettings, Variant},
    rainbow::{Rainbow, Settings as RainbowSettings},
};

use super::{Context, Discipline, Entitlement, Queued, Queueing, fifo::Fifo};
use crate::{
    admission::Progress,
    base::random::Random,
    counters::{DropReason, Event},
    packet::{FrameSizes, Label, Packet},
    units::{Backlog, Nanos, Probability},
};
use edge_flows::{EdgeFlows, FlowRates};
use rate_estimator::Averaging;

/// A box's position in the domain. Without one, it is edge and egress together and no label leaves
/// it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Edge,
    Core,
    Egress,
}

/// The keys that every scheme has.
#[derive(Clone, Copy)]
pub(super) struct Common {
    pub(super) role: Option<Role>,
    averaging: Nanos,
    max_flows: u32,
}

impl Common {
    const AVERAGING: Nanos = Nanos::from_millis(100);
    const MAX_FLOWS: u32 = 1 << 16;

    pub(super) fn labels_flows(&self) -> bool {
        matches!(self.role, None | Some(Role::Edge))
    }

    fn check(&self) -> Result<(), String> {
        if self.averaging < Nanos::from_millis(1) {
            return Err("`averaging` must be at least 1 ms".into());
        }
        if !(1..=1 << 22).contains(&self.max_flows) {
            return Err(format!("the scheduler's `max_flows` must be from 1 to {}", 1 << 22));
        }
        Ok(())
    }
}

/// A part of the buffer.
#[derive(Clone, Copy)]
struct Threshold(Backlog);

impl Threshold {
    fn new(part: Probability, limit: Backlog) -> Self {
        Self(Backlog { packets: part.of(limit.packets.into()) as u32, bytes: part.of(limit.bytes) })
    }

    #[inline]
    fn is_passed(self, backlog: Backlog) -> bool {
        backlog.bytes > self.0.bytes || backlog.packets > self.0.packets
    }
}

/// A packet at the edge.
pub(super) struct Sample<'a> {
    arrival: &'a Queued,
    entitlement: &'a Entitlement,
    /// From its flow's last packet to this one.
    gap: Nanos,
    averaging: Averaging,
    now: Nanos,
}

pub(super) trait Scheme: Send {
    /// Counts the packet in its flow's rates, and labels it.
    fn label(&self, flow: &mut FlowRates, sample: Sample, random: &mut Random) -> Label;

    /// Whether a label is of this scheme's kind.
    fn understands(label: Label) -> bool;

    /// The label that the packet goes on with, or `None` to drop it.
    fn judge(&mut self, label: Label, cost: u32, queue: Backlog, cx: &mut Context)
    -> Option<Label>;

    /// A packet that was let in found the buffer full.
    fn overflowed(&mut self);

    /// The rate that a flow of weight 1 is held to, as a part of the link's.
    fn fair_part(&self) -> f64;
}

pub(super) struct Stateless<S> {
    scheme: S,
    fifo: Fifo,
    role: Option<Role>,
    /// Without a rate there is nothing to share.
    judges: bool,
    averaging: Averaging,
    flows: Option<EdgeFlows>,
    /// Inside the domain, all frames without a label count as one flow.
    unlabelled: FlowRates,
    entitlements: Arc<[Entitlement]>,
    frame_sizes: FrameSizes,
    virtual_bytes: f64,
}

impl<S: Scheme> Stateless<S> {
    pub(super) fn new(scheme: S, common: Common, queueing: &Queueing) -> Self {
        Self {
            scheme,
            fifo: Fifo::new(&Default::default(), queueing),
            role: common.role,
            judges: queueing.rate.is_some(),
            averaging: Averaging::over(common.averaging),
            flows: common.labels_flows().then(|| EdgeFlows::new(common.max_flows)),
            unlabelled: FlowRates::default(),
            entitlements: Arc::clone(&queueing.entitlements),
            frame_sizes: queueing.frame_sizes,
            virtual_bytes: 0.0,
        }
    }

    #[inline]
    fn measure(&mut self, arrival: &Queued, cx: &mut Context) -> Label {
        let (packet, now) = (&arrival.packet, cx.now);
        let flow = match &mut self.flows {
            Some(flows) => flows.get(packet.flow, self.averaging, now),
            None => &mut self.unlabelled,
        };
        let gap = now - std::mem::replace(&mut flow.last_packet, now);
        let entitlement = &self.entitlements[usize::from(packet.class)];
        self.scheme.label(
            flow,
            Sample { arrival, entitlement, gap, averaging: self.averaging, now },
            cx.random,
        )
    }

    /// Pushes or pops the frame's label as the box's role requires, and returns the label to judge
    /// it by. `None` if the port could not send the result.
    #[inline]
    fn apply_role(&mut self, arrival: &mut Queued, cx: &mut Context) -> Option<Label> {
        let Some(role) = self.role else { return Some(self.measure(arrival, cx)) };
        let packet = &mut arrival.packet;
        let carried = Label::read(cx.frames.head(packet.handle));
        // Whatever a core might take for a label is covered with the edge's own.
        let pushes = role == Role::Edge && (packet.ip_offset != 0 || carried.is_some());
        let changed = match role {
            Role::Edge if pushes => Label::GUARANTEED.push(packet, cx.frames),
            Role::Egress if carried.is_some() => Label::pop(packet, cx.frames),
            _ => true,
        };
        if !changed || !self.frame_sizes.allow(cx.frames.head(packet.handle), packet.length) {
            return None;
        }
        arrival.cost = cx.wire.cost(packet.length);
        let trusted = carried.filter(|&label| role != Role::Edge && S::understands(label));
        match (role, carried, trusted) {
            (Role::Edge, Some(_), _) => cx.accounting.counters.count(Event::LabelDistrusted),
            (Role::Core | Role::Egress, _, None) => {
                cx.accounting.counters.count(Event::LabelMissing)
            }
            _ => {}
        }
        Some(trusted.unwrap_or_else(|| self.measure(arrival, cx)))
    }
}

impl<S: Scheme> Discipline for Stateless<S> {
    #[inline]
    fn enqueue(&mut self, mut arrival: Queued, cx: &mut Context) {
        if arrival.moved {
            return self.fifo.enqueue(arrival, cx);
        }
        let Some(mut label) = self.apply_role(&mut arrival, cx) else {
            return cx.drop(&arrival.packet, DropReason::PortFrameSize);
        };
        if self.judges {
            match self.scheme.judge(label, arrival.cost, self.fifo.backlog(), cx) {
                Some(onward) => label = onward,
                None => return cx.drop(&arrival.packet, DropReason::QueueFairShare),
            }
            if !self.fifo.fits(&arrival, cx) {
                self.scheme.overflowed();
            }
        }
        if matches!(self.role, Some(Role::Edge | Role::Core)) {
            let frame = cx.frames.head_mut(arrival.packet.handle);
            if Label::read(frame).is_some_and(|carried| {
                self.role == Some(Role::Edge) || (carried != label && S::understands(carried))
            }) {
                label.rewrite(frame);
            }
        }
        self.fifo.enqueue(arrival, cx);
    }

    #[inline]
    fn dequeue(&mut self, cx: &mut Context) -> Option<Queued> {
        let next = self.fifo.dequeue(cx)?;
        self.virtual_bytes += f64::from(next.cost) * self.scheme.fair_part();
        Some(next)
    }

    fn drain_one(&mut self, cx: &mut Context) -> Option<Queued> {
        self.fifo.drain_one(cx)
    }

    fn progress(&self) -> Progress {
        Progress { virtual_bytes: self.virtual_bytes as u64, ..Progress::default() }
    }

    #[inline]
    fn prepare(&self, packets: &[Packet]) {
        if let Some(flows) = &self.flows {
            packets.iter().for_each(|packet| flows.prefetch(packet.flow));
        }
    }
}
