//! Start-time Fair Queueing: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing
//! Strategies", section 3.4, after Goyal, Vin and Cheng. The rank is the start tag, and virtual
//! time is the start tag of the packet in service.

use super::{
    Claim,
    arbiter::{Forget, Head, Turns},
    tag_board::{ORIGIN, Stage, TagBoard},
};

pub(super) struct Sfq {
    board: TagBoard,
    virtual_time: u64,
}

impl Sfq {
    pub(super) fn new(queues: u32) -> Self {
        Self { board: TagBoard::new(queues), virtual_time: ORIGIN }
    }

    #[inline]
    pub(super) fn knows(&self, queue: u32) -> bool {
        self.board[queue].stage.is_some()
    }
}

impl Turns for Sfq {
    fn remembers(&self) -> bool {
        true
    }

    #[inline]
    fn join(&mut self, queue: u32, claim: &Claim, _: Head) {
        let start = self.board.last_tag(queue).max(self.virtual_time);
        (self.board[queue].tag, self.board[queue].claim) = (start, *claim);
        self.board.put(queue, Stage::Waiting, start);
    }

    #[inline]
    fn next(&mut self) -> Option<u32> {
        self.board.first(Stage::Waiting).map(|(_, queue)| queue)
    }

    #[inline]
    fn load_ahead<'a>(&self, queues: &'a mut [u32]) -> &'a [u32] {
        self.board.load_ahead(queues)
    }

    #[inline]
    fn served(&mut self, queue: u32, cost: u32, head: Option<Head>) {
        let member = &mut self.board[queue];
        self.virtual_time = member.tag;
        member.tag += member.span(cost);
        self.head_dropped(queue, head);
        self.board.rewind_if_due(&mut self.virtual_time);
    }

    #[inline]
    fn head_dropped(&mut self, queue: u32, head: Option<Head>) {
        let stage = if head.is_some() { Stage::Waiting } else { Stage::Ahead };
        self.board.put(queue, stage, self.board[queue].tag);
    }

    #[inline]
    fn forget(&mut self, which: Forget) -> Option<u32> {
        let until = if matches!(which, Forget::Any) { u64::MAX } else { self.virtual_time };
        self.board.take(Stage::Ahead, until)
    }
}
