//! The two common kinds of arrival, each in a tight loop of its own over a burst: the packets of
//! idle subscribers with nothing congested above them, and those that join a flow's queue.
//! [`super::arrivals`] has the rules, and takes whatever these loops leave.
//!
//! Whether a loop leaves a packet does not depend on its size. So it leaves the rest of that flow's
//! packets too, and they keep their order.

use super::{Tree, buffer, record::idle_credit};
use crate::{
    aqm::Aqm,
    counters::Volume,
    outbox::Outbox,
    packet::{Burst, Selection},
    prefetch::prefetch,
    scheduler::Context,
    subscriber::{
        home::{descriptors::Descriptor, key::HomeKey},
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
        // An unknown address is beyond every slot.
        let records = burst.packets().iter().map(|packet| self.records.get(packet.node));
        let (mut unknown, mut busy) = (Selection::default(), Selection::default());
        for (index, record) in records.clone().enumerate() {
            record.map_or_else(|| unknown.insert(index), prefetch);
        }
        if self.free_numbers.len() < self.busy.len() {
            let last = self.busy.len() as u32 - 1;
            // From the last down, so that each packet's bit is shifted into its place.
            let mut bits = 0;
            for (record, number) in records.zip(&mut self.numbers).rev() {
                *number = record.map_or(NIL, |record| record.busy);
                self.busy[last.min(*number) as usize].home.prefetch();
                bits = 2 * bits + u64::from(*number != NIL);
            }
            busy = Selection::of_bits(bits);
        }
        (chosen.without(unknown).without(busy), chosen.within(busy))
    }

    /// Sends those of the `idle` subscribers' packets whose plans and sites are clear, and returns them.
    /// The outbox must be empty.
    #[inline(never)]
    pub(super) fn pass_clear(
        &mut self,
        burst: &Burst,
        idle: Selection,
        outbox: &mut Outbox,
        cx: &mut Context,
    ) -> Selection {
        if self.sites[LINK].is_congested || self.rules.burst.is_some() {
            return Selection::default();
        }
        let (now, wire, is_shard) = (cx.now, self.rules.wire, self.settings.shard.is_some());
        let (mut passed, mut sent) = (idle, Volume::default());
        'packets: for index in idle {
            let packet = &burst.packets[index];
            let (record, length) = (&mut self.records[packet.node], packet.length);
            if !record.plan.allows(now) {
                passed.remove(index);
                continue;
            }
            let (cost, mut above) = (wire.cost(length), record.site);
            while above != LINK {
                let site = &mut self.sites[above];
                if !site.is_clear(now) {
                    // Charging as it goes, and seldom taking that back, is faster than looking first.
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
            outbox.set(sent.packets as usize, packet.handle);
            sent.count(length);
        }
        outbox.extend(sent);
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
                (self.rules.wire.cost(packet.length), self.records[packet.node].site);
            while above != LINK {
                let site = &mut self.sites[above];
                site.share_charge(cost, &self.links);
                above = site.parent;
            }
        }
    }

    /// Takes those of the `busy` subscribers' packets whose flows are simply waiting their turn.
    /// Returns the ones that it has queued, and the ones for which there is no room.
    #[inline(never)]
    pub(super) fn queue_known(
        &mut self,
        burst: &Burst,
        busy: Selection,
        arrived: Ticks,
    ) -> (Selection, Selection) {
        let (mut queued, mut refused) = (busy, Selection::default());
        if self.rules.ack_filter || matches!(self.settings.aqm, Aqm::Wred(_)) {
            return (refused, refused);
        }
        let (limit, mut held) = (self.settings.limit, self.backlog());
        let ample =
            buffer::ample(held, Backlog { packets: burst.len as u32, bytes: burst.bytes }, limit);
        for index in busy {
            let (packet, home) =
                (&burst.packets[index], &mut self.busy[self.numbers[index] as usize].home);
            let arrival =
                (HomeKey::new(packet.flow, home.has_tins), Descriptor::new(packet, arrived));
            let fits =
                home.push_to_known_flow(arrival, &mut self.store.descriptors, |queue, home| {
                    buffer::surely_has_room(packet.length, home, ample)
                        || buffer::has_room(packet.length, queue, home, held, limit)
                });
            if fits == Some(true) {
                held.add(packet.length);
            } else {
                queued.remove(index);
                refused.insert_if(index, fits.is_some());
            }
        }
        self.store.descriptors.backlog = held;
        (queued, refused)
    }
}
