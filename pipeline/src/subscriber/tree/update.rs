//! Applies new plans in place, a few slots between each two bursts. Only the sites and subscribers
//! that differ are touched. They keep their queues and pacers, and no queued packet moves.

use std::{mem, sync::Arc};

use super::{
    Tree,
    account::bytes_per_nano,
    record::{ColdRecord, Record, buffer_bytes},
};
use crate::{
    aqm::Aqm,
    packet::FULL_FRAME,
    subscriber::{
        model::Share,
        plans::{
            FIRST_SUBSCRIBER, LINK, Plans, UNKNOWN_SITE, built_in::INFRASTRUCTURE_SITE,
            members::MemberTable,
        },
    },
    units::{ByteTime, Nanos, Rate},
};

/// Each slot is a cache miss, so this many take a core some microseconds.
const SLOTS_PER_CALL: usize = 128;

/// Under `share = "plan"`, this plan has the weight 1. So has whatever has no plan.
const UNIT_PLAN: Rate = Rate(100_000_000);

/// Packets may wait in the priority queue for this much of the link's time, and two frames.
const PRIORITY_QUEUE: Nanos = Nanos::from_micros(250);

pub(super) struct Update {
    previous: Arc<Plans>,
    /// A rule has changed that bears on everybody.
    is_total: bool,
    /// The next slots to look at.
    site: usize,
    subscriber: usize,
}

impl Update {
    /// The first slot from `from` on that may need to change.
    fn next(&self, from: usize, new: &MemberTable, old: &MemberTable) -> Option<usize> {
        let all = Some(from).filter(|&from| from < new.plans.len());
        if self.is_total { all } else { new.plans.next_unshared(&old.plans, from) }
    }
}

impl Tree {
    pub(super) fn configure_all(&mut self) {
        self.configure_link();
        (0..self.plans.sites.plans.len() as u32).for_each(|slot| self.configure_site(slot));
        for slot in 0..self.plans.subscribers.plans.len() as u32 {
            self.configure_subscriber(slot, Nanos::ZERO);
        }
    }

    /// Starts on the plans and settings of `next`, and leaves it the old ones to be freed
    /// elsewhere. Arrivals may go by the new plans once [`Self::continue_update`] has returned
    /// false.
    pub(crate) fn take_over(&mut self, next: &mut Self) {
        while self.continue_update(Nanos::NEVER) {}
        mem::swap(&mut self.plans, &mut next.plans);
        mem::swap(&mut self.settings, &mut next.settings);
        self.sites.grow(self.plans.sites.plans.len(), &mut next.sites);
        self.records.grow(self.plans.subscribers.plans.len(), &mut next.records);
        self.cold.grow(self.plans.subscribers.plans.len(), &mut next.cold);
        // A driver with real packets has said how many it can hold, and the tree has room for
        // those.
        if self.settings.limit.packets > self.store.descriptors.capacity() {
            self.reserve(self.settings.limit.packets);
        }
        self.configure_link();
        let (previous, is_total) = (Arc::clone(&next.plans), self.plans.rules != next.plans.rules);
        self.update = Some(Update { previous, is_total, site: 0, subscriber: 0 });
    }

    /// Does a little of an update. False once there is no more to do.
    pub(crate) fn continue_update(&mut self, now: Nanos) -> bool {
        let Some(mut update) = self.update.take() else { return false };
        let plans = Arc::clone(&self.plans);
        for _ in 0..SLOTS_PER_CALL {
            if let Some(slot) = update.next(update.site, &plans.sites, &update.previous.sites) {
                // Update the sites above it too, or the old and the new parents could form a loop.
                plans.path(slot as u32).for_each(|site| self.configure_site(site));
                update.site = slot + 1;
                continue;
            }
            update.site = usize::MAX;
            let (new, old) = (&plans.subscribers, &update.previous.subscribers);
            let Some(slot) = update.next(update.subscriber, new, old) else { return false };
            let before = old.plans.get(slot);
            if before.is_some_and(|before| before.identity != new.plans[slot].identity) {
                self.reuse_slot(slot as u32);
            }
            if update.is_total || before != Some(&new.plans[slot]) {
                self.configure_subscriber(slot as u32, now);
            }
            update.subscriber = slot + 1;
        }
        self.update = Some(update);
        true
    }

    fn configure_link(&mut self) {
        self.rules = self.plans.rules;
        self.has_one_wire = self.rules.wire == self.settings.wire;
        self.codel = if let Aqm::Codel(codel) = self.settings.aqm { Some(codel) } else { None };
        self.store.priority_quantum = self.settings.priority_quantum as i32;
        let bytes = self.settings.rate.map_or(u64::MAX, |rate| rate.bytes_in(PRIORITY_QUEUE).0);
        self.priority_limit =
            u32::try_from(bytes).unwrap_or(u32::MAX).saturating_add(2 * FULL_FRAME);
        self.configure_site(LINK);
    }

    fn configure_site(&mut self, slot: u32) {
        // Unknown addresses count as one, or a scan of an empty pool would outweigh every
        // subscriber. So does the network's own traffic.
        let weighs_one = matches!(slot, UNKNOWN_SITE | INFRASTRUCTURE_SITE)
            || slot != LINK && self.plans.rules.share == Share::Site;
        let shared_shaper = self.plans.shared_shapers.get(slot as usize).and_then(Option::as_ref);
        let plan = &self.plans.sites.plans[slot as usize];
        self.sites[slot].configure(plan, weighs_one, shared_shaper.zip(self.settings.shard));
    }

    /// Resets a slot for a new subscriber. Any packets that the last one still has queued are sent
    /// as the new one's.
    fn reuse_slot(&mut self, slot: u32) {
        self.records[slot] = Record { busy: self.records[slot].busy, ..Record::default() };
        self.cold[slot] = ColdRecord::default();
    }

    fn configure_subscriber(&mut self, slot: u32, now: Nanos) {
        let (plan, rules) = (&self.plans.subscribers.plans[slot as usize], &self.plans.rules);
        let (record, cold) = (&mut self.records[slot], &mut self.cold[slot]);
        let byte_time = ByteTime::at(plan.ceiling());
        if byte_time < record.plan.byte_time {
            // A frame that the old plan was still paying for takes less time at the new one.
            record.plan.ready = record.plan.ready.min(now + byte_time.span(FULL_FRAME));
        }
        (record.plan.byte_time, record.site) = (byte_time, plan.parent);
        let burst = rules.burst.filter(|_| slot >= FIRST_SUBSCRIBER).zip(plan.ceiling());
        cold.peak.byte_time =
            ByteTime::at(burst.map(|((_, factor), plan)| Rate((plan.0 as f64 * factor) as u64)));
        (cold.managed, cold.has_tins) = (plan.managed, plan.has_tins);
        let weighed = plan.ceiling().filter(|_| rules.share == Share::Plan).unwrap_or(UNIT_PLAN);
        let entitlement = (weighed.0 as f32 / UNIT_PLAN.0 as f32, bytes_per_nano(plan.guarantee));
        (cold.account.weight, cold.account.guarantee) = entitlement;
        // A busy home keeps its tins until it runs empty, so that no flow changes queues.
        if let Some(busy) = self.busy.get_mut(record.busy as usize) {
            (busy.request.account.weight, busy.request.account.guarantee) = entitlement;
            (busy.home.managed, busy.home.limit) =
                (plan.managed, buffer_bytes(byte_time, rules.buffer));
        }
    }
}
