//! Virtual Clock. Packets are served in order of the times at which they would leave a link of
//! their queue's guaranteed rate. So each queue gets its guarantee, if the guarantees fit the link.
//!
//! The queues without a guarantee have one clock between them, which runs at the rate that is left.
//! They share its service by weight, under [`Sfq`].
//!
//! Sources: Zhang, "Virtual Clock: A New Traffic Control Algorithm for Packet Switching Networks";
//! Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 3.4.

use super::{
    Entitlement,
    arbiter::{Arbiter, Forget, Head},
    pifo::{Pifo, Status},
    sfq::Sfq,
};
use crate::{
    packet::FULL_FRAME,
    units::{ByteTime, Rate},
};

pub(super) struct VirtualClock {
    reserved: Pifo,
    rate: Rate,
    /// The sum of the waiting queues' guarantees.
    guaranteed: u128,
    others: Sfq,
    others_clock: u64,
    others_byte: ByteTime,
}

impl VirtualClock {
    pub(super) fn new(rate: Option<Rate>, queues: u32) -> Self {
        Self {
            reserved: Pifo::new(queues),
            rate: rate.unwrap_or_default(),
            guaranteed: 0,
            others: Sfq::new(queues),
            others_clock: 0,
            others_byte: ByteTime::default(),
        }
    }

    #[inline]
    fn is_reserved(&self, queue: u32) -> bool {
        self.reserved[queue].status.is_some()
    }

    /// A reserved queue's clock after `cost` more bytes.
    #[inline]
    fn after(&self, queue: u32, cost: u32) -> u64 {
        let state = &self.reserved[queue];
        state.tag.saturating_add(state.entitlement.guaranteed_byte.span(cost).0)
    }

    /// No clock may fall behind real time, which would save up credit.
    #[inline]
    fn stamp(&mut self, queue: u32, clock: u64, head: Head) {
        self.reserved[queue].tag = clock.max(head.arrived.0);
        self.others_clock = self.others_clock.max(head.arrived.0);
        self.reserved.put(queue, Status::Waiting, self.after(queue, head.cost));
    }

    fn set_guaranteed(&mut self, guaranteed: u128) {
        self.guaranteed = guaranteed;
        // Overbooked guarantees still leave the others a hundredth.
        let left =
            (u128::from(self.rate.0).saturating_sub(guaranteed) as u64).max(self.rate.0 / 100);
        self.others_byte = ByteTime::at((guaranteed > 0 && left > 0).then_some(Rate(left)));
    }
}

impl Arbiter for VirtualClock {
    fn remembers(&self) -> bool {
        true
    }

    #[inline]
    fn join(&mut self, queue: u32, entitlement: &Entitlement, head: Head) {
        // A flow whose packets change class keeps its first entitlement until it is forgotten.
        if !self.is_reserved(queue) {
            if entitlement.guarantee.0 == 0 || self.others.knows(queue) {
                return self.others.join(queue, entitlement, head);
            }
            self.reserved[queue].entitlement = *entitlement;
        }
        self.set_guaranteed(
            self.guaranteed + u128::from(self.reserved[queue].entitlement.guarantee.0),
        );
        self.stamp(queue, self.reserved.last_tag(queue), head);
    }

    #[inline]
    fn next(&mut self) -> Option<u32> {
        let Some((stamp, reserved)) = self.reserved.first(Status::Waiting) else {
            return self.others.next();
        };
        let others_stamp = self.others_clock.saturating_add(self.others_byte.span(FULL_FRAME).0);
        self.others.next().filter(|_| others_stamp < stamp).or(Some(reserved))
    }

    #[inline]
    fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32] {
        if self.guaranteed > 0 {
            self.reserved.load_ahead(queues)
        } else {
            self.others.load_ahead(queues)
        }
    }

    #[inline]
    fn served(&mut self, queue: u32, cost: u32, head: Option<Head>) {
        if !self.is_reserved(queue) {
            self.others_clock = self.others_clock.saturating_add(self.others_byte.span(cost).0);
            return self.others.served(queue, cost, head);
        }
        self.reserved[queue].tag = self.after(queue, cost);
        match head {
            Some(head) => self.stamp(queue, self.reserved[queue].tag, head),
            None => self.head_dropped(queue, None),
        }
    }

    #[inline]
    fn head_dropped(&mut self, queue: u32, head: Option<Head>) {
        match head {
            _ if !self.is_reserved(queue) => self.others.head_dropped(queue, head),
            Some(head) => self.reserved.put(queue, Status::Waiting, self.after(queue, head.cost)),
            None => {
                let guarantee = self.reserved[queue].entitlement.guarantee;
                self.set_guaranteed(self.guaranteed - u128::from(guarantee.0));
                self.reserved.put(queue, Status::Ahead, self.reserved[queue].tag);
            }
        }
    }

    #[inline]
    fn forget(&mut self, which: Forget) -> Option<u32> {
        let until = if let Forget::Ended(now) = which { now.0 } else { u64::MAX };
        self.others.forget(which).or_else(|| self.reserved.take(Status::Ahead, until))
    }
}
