//! Moves one home's packets to the TX buffer. This is the innermost loop of a visit.

use super::Tree;
use crate::{
    counters::Volume,
    packet::{BURST, Frames, Wire},
    port::TxBuffer,
    scheduler::Context,
    subscriber::home::{Departure, Home, Sent, Store, flow_aqm::HomeAqm},
    units::{Nanos, Ticks},
};

/// What one visit sent.
pub(super) struct Visit {
    pub(super) sent: Volume,
    /// As plans and sites count it, and as the link does.
    pub(super) cost: u32,
    pub(super) link_cost: u32,
    pub(super) delay: Nanos,
}

/// The parameters of one visit.
pub(super) struct VisitLimits<'a> {
    pub(super) aqm: HomeAqm<'a>,
    /// It ends once its packets have cost so much.
    pub(super) budget: u32,
    pub(super) wire: &'a Wire,
    pub(super) link_wire: &'a Wire,
}

/// Where visits send.
pub(crate) struct Output<'a> {
    pub(super) tx_buffer: &'a mut TxBuffer,
    /// It is compiled for the driver's frames, so that it can prefetch each one without a call.
    pub(super) send: fn(&mut Home, &mut Store, &VisitLimits, &mut TxBuffer, &mut Context) -> Visit,
}

impl Tree {
    #[inline]
    pub(crate) fn output<'a, F: Frames>(&self, tx_buffer: &'a mut TxBuffer) -> Output<'a> {
        let is_plain = self.has_one_wire && !self.rules.wire.has_coding();
        Output { tx_buffer, send: if is_plain { send::<F, true> } else { send::<F, false> } }
    }
}

fn send<F: Frames, const IS_PLAIN: bool>(
    home: &mut Home,
    store: &mut Store,
    limits: &VisitLimits,
    tx_buffer: &mut TxBuffer,
    cx: &mut Context,
) -> Visit {
    let (first, now, wire) = (tx_buffer.frames().len(), cx.now, *limits.wire);
    let (mut position, mut left) = (first, i64::from(limits.budget));
    let (mut bytes, mut ticks, mut link_cost) = (0, 0, 0);
    home.drain(
        &limits.aqm,
        store,
        cx,
        #[inline(always)]
        |Departure { packet, has_priority }| {
            F::prefetch(packet.handle);
            let (length, wait) = (packet.length(), packet.arrived.ticks_old(now));
            let cost = if IS_PLAIN { wire.uncoded_cost(length) } else { wire.cost(length) };
            link_cost += if IS_PLAIN { 0 } else { limits.link_wire.cost(length) };
            tx_buffer.set(position, packet.handle);
            tx_buffer.sojourn_times.set(position, wait, has_priority);
            (position, left) = (position + 1, left - i64::from(cost));
            (bytes, ticks) = (bytes + length, ticks + u64::from(wait));
            Sent { cost, wants_more: (left > 0) & (position < BURST) }
        },
    );
    let sent = Volume { packets: (position - first) as u64, bytes: bytes.into() };
    tx_buffer.extend(sent);
    home.count_sent(sent, store);
    let (cost, delay) = ((i64::from(limits.budget) - left) as u32, Nanos(ticks << Ticks::SHIFT));
    Visit { sent, cost, link_cost: if IS_PLAIN { cost } else { link_cost }, delay }
}
