//! Start-time Fair Queueing. A packet's start tag is the later of virtual time and its queue's last
//! finish tag. The smallest start tag is served, and becomes the virtual time. Over any span, two
//! backlogged queues' service for each unit of weight differs by at most a packet of each.
//!
//! Sources: Goyal, Vin and Cheng, "Start-time Fair Queueing"; Kartvelishvili and Kartvelishvili,
//! "QoS and Packet Queueing Strategies", section 3.4.

use super::{
    Entitlement,
    arbiter::{Arbiter, Forget, Head},
    pifo::{ORIGIN, Pifo, Status},
};

pub(super) struct Sfq {
    pifo: Pifo,
    virtual_time: u64,
}

impl Sfq {
    pub(super) fn new(queues: u32) -> Self {
        Self { pifo: Pifo::new(queues), virtual_time: ORIGIN }
    }

    #[inline]
    pub(super) fn knows(&self, queue: u32) -> bool {
        self.pifo[queue].status.is_some()
    }
}

impl Arbiter for Sfq {
    fn remembers(&self) -> bool {
        true
    }

    #[inline]
    fn join(&mut self, queue: u32, entitlement: &Entitlement, _: Head) {
        let start = self.pifo.last_tag(queue).max(self.virtual_time);
        (self.pifo[queue].tag, self.pifo[queue].entitlement) = (start, *entitlement);
        self.pifo.put(queue, Status::Waiting, start);
    }

    #[inline]
    fn next(&mut self) -> Option<u32> {
        self.pifo.first(Status::Waiting).map(|(_, queue)| queue)
    }

    #[inline]
    fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32] {
        self.pifo.load_ahead(queues)
    }

    #[inline]
    fn served(&mut self, queue: u32, cost: u32, head: Option<Head>) {
        let state = &mut self.pifo[queue];
        self.virtual_time = state.tag;
        state.tag += state.span(cost);
        self.head_dropped(queue, head);
        self.pifo.rewind_if_due(&mut self.virtual_time);
    }

    #[inline]
    fn head_dropped(&mut self, queue: u32, head: Option<Head>) {
        let status = if head.is_some() { Status::Waiting } else { Status::Ahead };
        self.pifo.put(queue, status, self.pifo[queue].tag);
    }

    #[inline]
    fn forget(&mut self, which: Forget) -> Option<u32> {
        let until = if matches!(which, Forget::Any) { u64::MAX } else { self.virtual_time };
        self.pifo.take(Status::Ahead, until)
    }
}
