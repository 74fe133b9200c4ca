//! PFQ as one of a link's shards, which keeps its virtual time in step with the others'.

use super::Pfq;
use crate::{scheduler::Shard, shard::PeerView};

impl Pfq {
    /// Moves virtual time on by service that other shards gave, and forgets the flows that it
    /// passes. Nothing may be backlogged.
    fn advance(&mut self, bytes: u64) {
        self.virtual_time += bytes;
        while self.ring.first().is_some_and(|rank| rank <= self.virtual_time)
            && let Some((slot, _)) = self.ring.pop()
        {
            match self.flows[slot].tag {
                tag if tag > self.virtual_time => self.ring.push(slot, tag),
                _ => self.flows.remove(slot),
            }
        }
        self.ring.skip_to(self.virtual_time);
    }
}

impl Shard for Pfq {
    fn follow(&mut self, view: PeerView) {
        let backlogged = self.buffer.backlogged_flows > 0;
        let behind = view.floor(backlogged).saturating_sub(self.virtual_bytes);
        self.virtual_bytes += behind;
        if behind > 0 && !backlogged {
            self.advance(behind);
        }
    }

    #[inline]
    fn backlog_tag(&self) -> Option<u64> {
        (self.buffer.backlogged_flows > 0).then_some(self.virtual_bytes)
    }

    #[inline]
    fn has_priority_packet(&self) -> bool {
        !self.priority.is_empty()
    }
}
