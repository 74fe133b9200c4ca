//! What a discipline must offer to be one of several that share a link. See [`crate::shard`].

use super::{Context, Discipline};
use crate::{
    port::{Outbox, Pacer},
    shard::{SPARE, Turn, View, urgent_lead},
    units::Nanos,
};

/// When a shard may take its turn, given when the link may next send.
#[inline]
pub(crate) fn due(turn: Turn, view: View, shaper: &Pacer) -> Nanos {
    match turn {
        Turn::Urgent => shaper.ready - urgent_lead(shaper),
        Turn::At(turn) if view.is_ahead(turn) => shaper.ready + SPARE,
        Turn::At(_) => shaper.ready,
    }
}

pub(crate) trait Shard: Discipline {
    /// Keeps up with the other shards.
    fn follow(&mut self, view: View);

    /// The virtual time of the next backlogged packet, if there is one.
    fn backlog_turn(&self) -> Option<u64>;

    fn is_urgent(&self) -> bool;

    #[inline]
    fn turn(&self) -> Option<Turn> {
        if self.is_urgent() { Some(Turn::Urgent) } else { self.backlog_turn().map(Turn::At) }
    }

    /// Dequeues while it is this shard's turn. Returns the bytes charged.
    fn dequeue_turns(
        &mut self,
        view: View,
        shaper: &mut Pacer,
        outbox: &mut Outbox,
        cx: &mut Context,
    ) -> u32 {
        let mut charged = 0;
        while outbox.has_room()
            && self.turn().is_some_and(|turn| due(turn, view, shaper) <= cx.now)
            && let Some(bytes) = self.send_next(shaper, outbox, cx)
        {
            charged += bytes;
        }
        charged
    }
}
