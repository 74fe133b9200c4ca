//! What a discipline must offer to be one of several that share a link. See [`crate::shard`].

use super::{Context, Discipline};
use crate::{
    port::{Pacer, TxBuffer},
    shard::{NextPacket, PeerView, SPARE, priority_lead},
    units::Nanos,
};

/// When a shard may send its next packet, given the link's pacer and the other shards' tags.
#[inline]
pub(crate) fn due(next_packet: NextPacket, view: PeerView, shaper: &Pacer) -> Nanos {
    match next_packet {
        NextPacket::Priority => shaper.ready - priority_lead(shaper),
        NextPacket::Backlogged(next_packet) if view.is_ahead(next_packet) => shaper.ready + SPARE,
        NextPacket::Backlogged(_) => shaper.ready,
    }
}

pub(crate) trait Shard: Discipline {
    /// Keeps up with the other shards.
    fn follow(&mut self, view: PeerView);

    /// The virtual time of the next backlogged packet, if there is one.
    fn backlog_tag(&self) -> Option<u64>;

    fn has_priority_packet(&self) -> bool;

    #[inline]
    fn next_packet(&self) -> Option<NextPacket> {
        if self.has_priority_packet() {
            Some(NextPacket::Priority)
        } else {
            self.backlog_tag().map(NextPacket::Backlogged)
        }
    }

    /// Dequeues while this shard's next packet is [`due`]. Returns the bytes charged.
    fn dequeue_due(
        &mut self,
        view: PeerView,
        shaper: &mut Pacer,
        tx_buffer: &mut TxBuffer,
        cx: &mut Context,
    ) -> u32 {
        let mut charged = 0;
        while tx_buffer.has_room()
            && self
                .next_packet()
                .is_some_and(|next_packet| due(next_packet, view, shaper) <= cx.now)
            && let Some(bytes) = self.send_next(shaper, tx_buffer, cx)
        {
            charged += bytes;
        }
        charged
    }
}
