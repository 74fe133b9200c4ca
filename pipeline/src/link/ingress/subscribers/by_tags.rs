//! Finds each packet's subscriber on a link where tags or labels bear on it. Other links never come
//! here, and pay nothing for it.

use super::{BurstScratch, FlowCache, is_cached};
use crate::{
    link::tables::Tables,
    packet::{BURST, Dscp, FlowId, Frames, Selection},
    subscriber::{
        home::key::HostAndMark,
        plans::{Plans, built_in::PASSED},
    },
    units::Nanos,
};

/// Above a cached slot, this says that the flow is told apart by its tags.
const IN_DOMAIN: u32 = 1 << 30;

impl BurstScratch {
    /// Returns the packets that are not known to be of protected flows.
    #[inline(never)]
    pub(super) fn identify_by_tags(
        &mut self,
        (cache, marks): (&mut FlowCache, &[Dscp; BURST]),
        (tables, plans): (&Tables, &Plans),
        now: Nanos,
        frames: &mut impl Frames,
    ) -> Selection {
        // The cache goes by the tags even for an untied subscriber, since their five-tuple may be
        // somebody else's in another VLAN.
        let (mut keys, mut tagged) = ([FlowId::default(); BURST], Selection::default());
        for index in self.kept {
            let packet = &mut self.burst.packets[index];
            let frame = frames.head(packet.handle);
            if !plans.covers(frame) {
                (packet.slot, packet.class) = (PASSED, tables.classes.unmatched());
                self.hosts[index] = HostAndMark::default();
                self.set_aside.insert(index);
                continue;
            }
            keys[index] = packet.flow.in_domain(plans.tags_of(frame).0);
            tagged.insert_if(index, keys[index] != packet.flow);
            cache.prefetch(keys[index]);
        }
        self.kept = self.kept.without(self.set_aside);

        let mut missed = self.kept;
        for index in self.kept.within(self.plain) {
            if let (true, slot, host) = cache.get(keys[index], marks[index])
                && !(cache.may_be_stale() && cache.is_stale(slot & !IN_DOMAIN))
            {
                let packet = &mut self.burst.packets[index];
                (packet.slot, self.hosts[index]) = (slot & !IN_DOMAIN, host);
                packet.flow = if slot & IN_DOMAIN == 0 { packet.flow } else { keys[index] };
                missed.remove(index);
            }
        }
        if missed.is_empty() {
            return missed;
        }

        let mut exempt = self.find_subscribers(missed.without(tagged), plans, tables, now, frames);
        for index in missed.within(tagged) {
            exempt.insert_if(index, self.find_owner(index, plans, tables, now, frames));
        }
        let undecided = tables.admission.as_deref().map_or(Selection::default(), |admission| {
            admission.prefetch(&self.burst.packets, missed);
            admission.undecided_for_cache(&self.burst.packets, missed.without(exempt), now)
        });
        for index in missed.within(self.plain).without(undecided) {
            let packet = &self.burst.packets[index];
            if is_cached(packet.slot) {
                let slot = packet.slot | if packet.flow == keys[index] { IN_DOMAIN } else { 0 };
                cache.insert(keys[index], marks[index], slot, self.hosts[index]);
            }
        }
        undecided
    }
}
