//! Fast paths for the two common kinds of arrival, each a tight loop over a burst: packets of idle
//! subscribers with nothing congested above them, and packets that join a backlogged flow's queue.
//! [`super::arrivals`] has the general rule, and takes whatever these loops skip.
//!
//! A loop that skips a packet skips the rest of that flow's too, so no flow is reordered.

use super::{Tree, buffer, record::idle_credit};
use crate::{
    aqm::Aqm,
    base::prefetch::prefetch,
    counters::Volume,
    packet::{BURST, Burst, Selection},
    port::TxBuffer,
    scheduler::Context,
    subscriber::{
        home::{
            descriptors::{Descriptor, MAX_LENGTH},
            key::HomeKey,
        },
        plans::LINK,
    },
    table::NIL,
    units::{Backlog, Ticks},
};

impl Tree {
    /// Loads what the packets will need, in two stages. Returns those of known subscribers who have
    /// no queue, and of those who have one.
    #[inline(never)]
    pub(super) fn load_subscribers(
        &mut self,
        burst: &Burst,
        chosen: Selection,
    ) -> (Selection, Selection) {
        let (mut unknown, mut busy) = (Selection::default(), Selection::default());
        let mut numbers = [&NIL; BURST];
        for (index, (packet, number)) in burst.packets().iter().zip(&mut numbers).enumerate() {
            // An unknown address is beyond every slot.
            match self.records.get(packet.slot) {
                Some(record) => *number = &record.busy,
                None => unknown.insert(index),
            }
            prefetch(*number);
        }
        if self.free_numbers.len() < self.busy.len() {
            // From the last down, so that each packet's bit is shifted into its place.
            let (homes, mut bits) = (&self.busy[..], 0);
            for (&&found, number) in numbers[..burst.len].iter().zip(&mut self.numbers).rev() {
                *number = found;
                homes[(found as usize).min(homes.len() - 1)].home.prefetch();
                bits = 2 * bits + u64::from(found != NIL);
            }
            busy = Selection::of_bits(bits);
        }
        (chosen.without(unknown).without(busy), chosen.within(busy))
    }

    /// Sends those of the `idle` subscribers' packets whose plans and sites are clear, and returns
    /// them. The TX buffer must be empty.
    #[inline(never)]
    pub(super) fn pass_clear(
        &mut self,
        burst: &Burst,
        idle: Selection,
        tx_buffer: &mut TxBuffer,
        cx: &mut Context,
    ) -> Selection {
        if self.sites[LINK].is_congested || self.rules.burst.is_some() {
            return Selection::default();
        }
        let (now, wire, is_shard) = (cx.now, self.rules.wire, self.settings.shard.is_some());
        let (mut passed, mut sent) = (idle, Volume::default());
        'packets: for index in idle {
            let packet = &burst.packets[index];
            let (record, length) = (&mut self.records[packet.slot], packet.length);
            if !record.plan.allows(now) {
                passed.remove(index);
                continue;
            }
            let (cost, mut above) = (wire.cost(length), record.site);
            while above != LINK {
                let site = &mut self.sites[above];
                if !site.is_clear(now) {
                    // Undo the charges below. That is rare, so it is faster than checking every
                    // site first.
                    let mut below = record.site;
                    while below != above {
                        self.sites[below].refund_packet(length, cost);
                        below = self.sites[below].parent;
                    }
                    passed.remove(index);
                    continue 'packets;
                }
                site.charge_packet(length, cost, now);
                above = site.parent;
            }
            record.plan.catch_up(now, idle_credit(record.plan.byte_time));
            record.plan.charge(cost);
            record.sent.count(length);
            tx_buffer.set(sent.packets as usize, packet.handle);
            sent.count(length);
        }
        tx_buffer.extend(sent);
        cx.priority_bytes += u64::from(self.settings.wire.cost_of_some(burst, passed));
        if is_shard {
            self.share_charges(burst, passed);
        }
        passed
    }

    #[inline(never)]
    fn share_charges(&mut self, burst: &Burst, passed: Selection) {
        for packet in passed.into_iter().map(|index| &burst.packets[index]) {
            let (cost, mut above) =
                (self.rules.wire.cost(packet.length), self.records[packet.slot].site);
            while above != LINK {
                let site = &mut self.sites[above];
                site.share_charge(cost, &self.links);
                above = site.parent;
            }
        }
    }

    /// Handles the packets of `busy` subscribers whose flows are known and have no priority.
    /// Returns those that it has queued, and those for which there is no room.
    #[inline(always)]
    pub(super) fn queue_known(
        &mut self,
        burst: &Burst,
        busy: Selection,
        arrived: Ticks,
    ) -> (Selection, Selection) {
        if self.rules.ack_filter || matches!(self.settings.aqm, Aqm::Wred(_)) {
            return Default::default();
        }
        let (left, crowded) = self.queue_where_room_is_ample(burst, busy, arrived);
        let mut queued = busy.without(left).without(crowded);
        let (held, added) = (&mut self.store.descriptors.backlog, burst.backlog_of(queued));
        (held.packets, held.bytes) = (held.packets + added.packets, held.bytes + added.bytes);
        let mut refused = Selection::default();
        if !crowded.is_empty() {
            let fitting;
            (fitting, refused) = self.queue_where_room_is_short(burst, crowded, arrived);
            queued = queued.union(fitting);
        }
        (queued, refused)
    }

    /// Queues packets where there is surely room. Returns two sets that it skipped: packets of new
    /// or thin flows, and packets of nearly full homes. The caller adds the rest to the backlog.
    #[inline(never)]
    fn queue_where_room_is_ample(
        &mut self,
        burst: &Burst,
        busy: Selection,
        arrived: Ticks,
    ) -> (Selection, Selection) {
        let (mut left, mut crowded) = (Selection::default(), Selection::default());
        let whole = Backlog { packets: burst.len as u32, bytes: burst.bytes };
        let ample = buffer::ample(self.backlog(), whole, self.settings.limit);
        let mut overhead = self.rules.wire.least_overhead();
        for index in busy {
            let (packet, home) =
                (&burst.packets[index], &mut self.busy[self.numbers[index] as usize].home);
            if !buffer::surely_has_room(home, ample) {
                cold_path();
                crowded.insert(index);
                continue;
            }
            let (key, cost) =
                (HomeKey::new(packet.flow, home.has_tins), packet.length as i32 + overhead);
            if let Some(way) = home.find_waiting(key, cost) {
                home.push_to_way(
                    way,
                    Descriptor::new(packet, arrived),
                    &mut self.store.descriptors,
                );
            } else {
                cold_path();
                left.insert(index);
                // From here on every packet looks small enough for priority, so a longer one cannot
                // overtake this.
                overhead = -(MAX_LENGTH as i32);
            }
        }
        (left, crowded)
    }

    /// Returns the packets that it has queued, and those for which there is no room.
    #[inline(never)]
    fn queue_where_room_is_short(
        &mut self,
        burst: &Burst,
        crowded: Selection,
        arrived: Ticks,
    ) -> (Selection, Selection) {
        let (mut queued, mut refused) = (Selection::default(), Selection::default());
        let store = &mut self.store.descriptors;
        for index in crowded {
            let (packet, home) =
                (&burst.packets[index], &mut self.busy[self.numbers[index] as usize].home);
            let Some(way) = home.find_waiting(HomeKey::new(packet.flow, home.has_tins), 0) else {
                continue;
            };
            let (queue, limit) = (home.queue_of_way(way), self.settings.limit);
            if buffer::has_room(packet.length, queue, home, store.backlog, limit) {
                home.push_to_way(way, Descriptor::new(packet, arrived), store);
                store.backlog.add(packet.length);
                queued.insert(index);
            } else {
                refused.insert(index);
            }
        }
        (queued, refused)
    }
}

/// Tells the compiler that the branch which calls it is rare.
#[cold]
#[inline(always)]
fn cold_path() {}
