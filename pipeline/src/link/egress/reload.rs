//! Reloads an egress while it forwards. The new egress is built, and the old one freed, off the
//! packet core. In between, a little is done on each poll, and no flow is reordered.
//!
//! Subscribers' packets stay where they are, and their tree applies the differences. Any other
//! packets are moved from the old scheduler to the new.

use std::{mem, sync::Arc};

use super::{Egress, subscribers::reserved};
use crate::{
    packet::{BURST, Burst, Frames, Packet, Selection},
    reserved::ServiceClass,
    scheduler::{Context, Discipline, Queued},
    subscriber::tree::Tree,
    units::Nanos,
};

/// How many packets are moved between two bursts. It exceeds what can arrive meanwhile, so a reload
/// ends.
const PACKETS_MOVED_PER_CALL: usize = 4 * BURST;

/// How far a reload has come.
pub(super) enum Reload {
    None,
    /// The old egress is giving up its packets. Arrivals join it, to keep their order.
    Packets(Box<Egress>),
    /// The tree is applying the new plans.
    Plans(Box<Egress>),
    Done(Box<Egress>),
}

/// Takes out a packet that is first of its flow. `None` does not prove that the queues are empty.
pub(super) fn drain_one(
    (discipline, tree): (&mut dyn Discipline, &mut Option<Box<Tree>>),
    cx: &mut Context,
) -> Option<Queued> {
    discipline.drain_one(cx).or_else(|| {
        let (packet, arrived) = tree.as_mut()?.drain_one(cx)?;
        // A tree does not store classes. This number is no class's, so it is renumbered as
        // unmatched.
        Some(Queued::new(Packet { class: ServiceClass::FIRST - 1, ..packet }, arrived, cx.wire))
    })
}

impl Egress {
    /// Becomes `next`, which was built from the link's next configuration. Once
    /// [`Self::take_retired`] has given the old one back, the ingresses may follow.
    pub fn reconfigure(&mut self, mut next: Box<Self>) {
        let (old, new) = (&self.queue.tables, &next.queue.tables);
        if old.generation == new.generation && Arc::ptr_eq(&old.classes, &new.classes) {
            return self.change_subscribers(next);
        }
        mem::swap(self, &mut next);
        let mut old = next;
        mem::swap(&mut self.tx_state, &mut old.tx_state);
        self.indicators.inherit(&old.indicators, self.queue.tables.bottleneck());
        (self.shaper.ready, self.idle) = (old.shaper.ready, old.idle);
        let is_same_link = Arc::ptr_eq(&self.queue.tables.persistent, &old.queue.tables.persistent);
        match (&mut self.tree, &mut old.tree) {
            (Some(next), Some(running)) if is_same_link => {
                running.take_over(next);
                mem::swap(running, next);
            }
            (Some(tree), _) => tree.link_clock(Nanos::ZERO).ready = old.shaper.ready,
            (None, Some(tree)) => self.shaper.ready = tree.link_clock(Nanos::ZERO).ready,
            (None, None) => {}
        }
        self.reload = Reload::Packets(old);
    }

    /// Takes only `next`'s plans. Subscribers change many times a second, so every queue and
    /// measurement must go on as it was.
    fn change_subscribers(&mut self, mut next: Box<Self>) {
        mem::swap(&mut self.queue.tables, &mut next.queue.tables);
        if let (Some(running), Some(next)) = (&mut self.tree, &mut next.tree) {
            running.take_over(next);
        }
        self.reload = Reload::Plans(next);
    }

    /// The old egress, once the reload is done. Free it off the packet core.
    pub fn take_retired(&mut self) -> Option<Box<Self>> {
        match mem::replace(&mut self.reload, Reload::None) {
            Reload::Done(old) => Some(old),
            unfinished => {
                self.reload = unfinished;
                None
            }
        }
    }

    #[cold]
    pub(super) fn continue_reload(&mut self, now: Nanos, frames: &mut dyn Frames) {
        self.reload = match mem::replace(&mut self.reload, Reload::None) {
            Reload::Packets(mut old) => {
                for _ in 0..PACKETS_MOVED_PER_CALL {
                    let (discipline, mut cx, _) = old.queue.open(now, frames, &mut self.tx_state);
                    let Some(held) = drain_one((discipline, &mut old.tree), &mut cx) else { break };
                    self.requeue(Queued { moved: true, ..held }, now, frames);
                }
                if old.backlog().is_empty() { Reload::Plans(old) } else { Reload::Packets(old) }
            }
            Reload::Plans(old) => {
                let goes_on = self.tree.as_mut().is_some_and(|tree| tree.continue_update(now));
                if goes_on { Reload::Plans(old) } else { Reload::Done(old) }
            }
            other => other,
        };
    }

    /// For a burst whose classes and slots are those of an earlier configuration.
    #[cold]
    pub(super) fn accept_from_before_reload(
        &mut self,
        burst: &Burst,
        now: Nanos,
        frames: &mut dyn Frames,
    ) {
        let (tables, mut rest) = (&self.queue.tables, Selection::first(burst.len));
        if self.tree.is_some()
            && tables.generation.wrapping_sub(burst.generation) <= tables.plans_age
        {
            let subscribers = rest.without(reserved(burst));
            self.accept_for_subscribers(burst, subscribers, now, frames);
            rest = rest.without(subscribers);
        }
        match &mut self.reload {
            Reload::Packets(old) if old.queue.tables.generation == burst.generation => {
                let (discipline, mut cx, _) = old.queue.open(now, frames, &mut self.tx_state);
                let Some(tree) = &mut old.tree else {
                    return discipline.enqueue_burst(burst, rest, &mut cx);
                };
                discipline.enqueue_burst(burst, rest.within(reserved(burst)), &mut cx);
                for index in rest.without(reserved(burst)) {
                    tree.accept_while_draining(&burst.packets[index], burst.arrived, &mut cx);
                }
            }
            _ => rest.into_iter().for_each(|index| {
                self.requeue(
                    Queued::new(burst.packets[index], burst.arrived, self.queue.wire),
                    now,
                    frames,
                );
            }),
        }
    }

    /// Queues a packet from an earlier configuration under this one.
    fn requeue(&mut self, mut arrival: Queued, now: Nanos, frames: &mut dyn Frames) {
        let frame = frames.head(arrival.packet.handle);
        self.queue.tables.renumber(&mut arrival.packet, frame, now);
        arrival.cost = self.queue.wire.cost(arrival.packet.length);
        if mem::take(&mut self.idle) {
            self.shaper.catch_up(now, self.queue.tables.poll_slack);
        }
        let (discipline, mut cx, _) = self.queue.open(now, frames, &mut self.tx_state);
        match &mut self.tree {
            Some(tree) if ServiceClass::of(&arrival.packet).is_none() => {
                tree.requeue(&arrival.packet, arrival.arrived, &mut cx);
            }
            _ => discipline.enqueue(arrival, &mut cx),
        }
        self.indicators.priority_bytes += cx.priority_bytes;
    }
}
