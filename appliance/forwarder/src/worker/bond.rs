//! A bond's egress at work on a core: it sends on one transmit queue for each member.

use weir_pipeline::{Egress, MemberQueues, Nanos};

use super::writer::{TxPath, TxQueues};
use crate::dpdk::Mbufs;

pub(super) struct BondOutput {
    pub(super) queues: MemberQueues,
    /// One for each member.
    pub(super) paths: Vec<TxPath>,
}

impl BondOutput {
    #[inline(never)]
    pub(super) fn transmit(
        &mut self,
        egress: &mut Egress,
        now: Nanos,
        tx: &mut TxQueues,
        mbufs: &mut Mbufs,
    ) {
        self.queues.transmit(egress, now, mbufs, |member, mbufs, frames| {
            tx.send(self.paths[member], frames, mbufs)
        });
        for (member, &path) in self.paths.iter().enumerate() {
            tx.set_waiting(path, self.queues.is_waiting(member));
        }
    }
}
