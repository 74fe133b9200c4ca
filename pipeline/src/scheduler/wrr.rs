//! Weighted Round Robin. In each round a backlogged queue sends as many packets as its weight,
//! whatever their sizes. It is built as Deficit Round Robin in which every packet costs one.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 3.3.

use super::{
    Entitlement,
    arbiter::{Arbiter, Head},
    drr::{self, Drr},
};
use crate::units::Bytes;

pub(super) struct Wrr(Drr);

impl Wrr {
    pub(super) fn new(queues: u32) -> Self {
        Self(Drr::new(&drr::Settings { quantum: Bytes(1) }, queues))
    }
}

#[inline]
fn counted(head: Head) -> Head {
    Head { cost: 1, ..head }
}

impl Arbiter for Wrr {
    fn remembers(&self) -> bool {
        false
    }

    #[inline]
    fn join(&mut self, queue: u32, entitlement: &Entitlement, head: Head) {
        self.0.join(queue, entitlement, counted(head));
    }

    #[inline]
    fn next(&mut self) -> Option<u32> {
        self.0.next()
    }

    #[inline]
    fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32] {
        self.0.load_ahead(queues)
    }

    #[inline]
    fn served(&mut self, queue: u32, _: u32, head: Option<Head>) {
        self.0.served(queue, 1, head.map(counted));
    }

    #[inline]
    fn head_dropped(&mut self, queue: u32, head: Option<Head>) {
        self.0.head_dropped(queue, head.map(counted));
    }
}
