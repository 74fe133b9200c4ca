//! The egress of a link with subscribers. Its [`Tree`] holds their packets and the link's clock,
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
        let (discipline, mut cx, outbox) = self.queue.open(now, frames, &mut self.station);
        if has_reservations {
            let reserved = reserved(burst).within(chosen);
            discipline.enqueue_burst(burst, reserved, &mut cx);
            chosen = chosen.without(reserved);
        }
        let outbox = Some(outbox).filter(|_| cx.pool.backlog().is_empty());
        self.indicators.sent_bytes += u64::from(tree.accept((burst, chosen), outbox, &mut cx));
        self.indicators.priority_bytes += cx.priority_bytes;
        self.report_tree();
    }

    /// Fills the outbox. False if nothing is due.
    #[inline(never)]
    pub(super) fn schedule_subscribers<F: Frames>(&mut self, now: Nanos, frames: &mut F) -> bool {
        let Some(tree) = &mut self.tree else { return false };
        let (discipline, mut cx, outbox) = self.queue.open(now, frames, &mut self.station);
        let mut sent = 0;
        if !cx.pool.backlog().is_empty() {
            sent += discipline.dequeue_reserved(tree.link_clock(now), outbox, &mut cx);
        }
        let (charged, ran_out) = tree.dequeue(&mut tree.output::<F>(outbox), &mut cx);
        if ran_out && !cx.pool.backlog().is_empty() {
            sent += discipline.dequeue_burst(tree.link_clock(now), outbox, &mut cx).0;
        }
        self.indicators.sent_bytes += sent + u64::from(charged);
        let scheduled = !outbox.is_empty();
        self.report_tree();
        scheduled
    }

    #[inline]
    fn report_tree(&self) {
        if let (Some(tree), Some(_)) = (&self.tree, &self.sharing) {
            self.report(0, tree.active_flows());
        }
    }
}
