//! Moves one home's packets to the outbox. This is the innermost loop of a visit.

use super::Tree;
use crate::{
    counters::Volume,
    packet::{BURST, Frames, Wire},
    port::Outbox,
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

/// What a visit goes by.
pub(super) struct Order<'a> {
    pub(super) aqm: HomeAqm<'a>,
    /// It ends once its packets have cost so much.
    pub(super) budget: u32,
    pub(super) wire: &'a Wire,
    pub(super) link_wire: &'a Wire,
}

/// Where visits send.
pub(crate) struct Output<'a> {
    pub(super) outbox: &'a mut Outbox,
    /// It is compiled for the driver's frames, so that it can prefetch each one without a call.
    pub(super) send: fn(&mut Home, &mut Store, &Order, &mut Outbox, &mut Context) -> Visit,
}

impl Tree {
    #[inline]
    pub(crate) fn output<'a, F: Frames>(&self, outbox: &'a mut Outbox) -> Output<'a> {
        let is_plain = self.has_one_wire && !self.rules.wire.has_coding();
        Output { outbox, send: if is_plain { send::<F, true> } else { send::<F, false> } }
    }
}

fn send<F: Frames, const IS_PLAIN: bool>(
    home: &mut Home,
    store: &mut Store,
    order: &Order,
    outbox: &mut Outbox,
    cx: &mut Context,
) -> Visit {
    let (first, now, wire) = (outbox.frames().len(), cx.now, *order.wire);
    let (mut place, mut left) = (first, i64::from(order.budget));
    let (mut bytes, mut ticks, mut link_cost) = (0, 0, 0);
    home.drain(
        &order.aqm,
        store,
        cx,
        #[inline(always)]
        |Departure { packet, is_ahead }| {
            F::prefetch(packet.handle);
            let (length, wait) = (packet.length(), packet.arrived.ticks_old(now));
            let cost = if IS_PLAIN { wire.uncoded_cost(length) } else { wire.cost(length) };
            link_cost += if IS_PLAIN { 0 } else { order.link_wire.cost(length) };
            outbox.set(place, packet.handle);
            outbox.waits.set(place, wait, is_ahead);
            (place, left) = (place + 1, left - i64::from(cost));
            (bytes, ticks) = (bytes + length, ticks + u64::from(wait));
            Sent { cost, wants_more: (left > 0) & (place < BURST) }
        },
    );
    let sent = Volume { packets: (place - first) as u64, bytes: bytes.into() };
    outbox.extend(sent);
    home.count_sent(sent, store);
    let (cost, delay) = ((i64::from(order.budget) - left) as u32, Nanos(ticks << Ticks::SHIFT));
    Visit { sent, cost, link_cost: if IS_PLAIN { cost } else { link_cost }, delay }
}
