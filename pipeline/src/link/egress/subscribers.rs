//! The egress of a link with subscribers. Its tree holds their packets and the link's clock,
//! and its discipline only those of reserved flows, which go first.

use super::Egress;
use crate::{
    packet::{Burst, Frames, Selection},
    reserved::ServiceClass,
    units::Nanos,
};

/// The packets that keep within a reservation.
pub(super) fn reserved(burst: &Burst) -> Selection {
    let mut reserved = Selection::default();
    for (index, packet) in burst.packets().iter().enumerate() {
        reserved.insert_if(index, ServiceClass::of(packet).is_some());
    }
    reserved
}

impl Egress {
    #[inline(never)]
    pub(super) fn accept_for_subscribers(
        &mut self,
        burst: &Burst,
        mut chosen: Selection,
        now: Nanos,
        frames: &mut dyn Frames,
    ) {
        let Some(tree) = &mut self.tree else { return };
        let has_reservations = self.queue.tables.settings.reservations().is_some();
        let (discipline, mut cx, tx_buffer) = self.queue.open(now, frames, &mut self.tx_state);
        if has_reservations {
            let reserved = reserved(burst).within(chosen);
            discipline.enqueue_burst(burst, reserved, &mut cx);
            chosen = chosen.without(reserved);
        }
        let tx_buffer = Some(tx_buffer).filter(|_| cx.pool.backlog().is_empty());
        self.indicators.sent_bytes += u64::from(tree.accept((burst, chosen), tx_buffer, &mut cx));
        self.indicators.priority_bytes += cx.priority_bytes;
        self.report_tree();
    }

    /// Fills the TX buffer. False if nothing is due.
    #[inline(never)]
    pub(super) fn schedule_subscribers<F: Frames>(&mut self, now: Nanos, frames: &mut F) -> bool {
        let Some(tree) = &mut self.tree else { return false };
        let (discipline, mut cx, tx_buffer) = self.queue.open(now, frames, &mut self.tx_state);
        let mut sent = 0;
        if !cx.pool.backlog().is_empty() {
            sent += discipline.dequeue_reserved(tree.link_clock(now), tx_buffer, &mut cx);
        }
        let (charged, ran_out) = tree.dequeue(&mut tree.output::<F>(tx_buffer), &mut cx);
        if ran_out && !cx.pool.backlog().is_empty() {
            sent += discipline.dequeue_burst(tree.link_clock(now), tx_buffer, &mut cx).0;
        }
        self.indicators.sent_bytes += sent + u64::from(charged);
        let scheduled = !tx_buffer.is_empty();
        self.report_tree();
        scheduled
    }

    #[inline]
    fn report_tree(&self) {
        if let (Some(tree), Some(_)) = (&self.tree, &self.shard_state) {
            self.report(0, tree.active_flows());
        }
    }
}
