//! The first half of a link: parse, find the subscriber, admit, classify, meter, mark and label.
//! Each RX core has its own, and works a burst one stage at a time so that memory loads overlap.

mod conditioning;
mod encapsulated;
mod flow_cache;
mod member;
mod parsing;
mod signals;
mod subscribers;
mod tunnel_fragments;
mod wire_owners;

use std::{mem, net::IpAddr, sync::Arc};

use encapsulated::Encapsulated;
use flow_cache::FlowCache;
pub use member::MemberInput;
pub use signals::Signals;

use super::tables::Tables;
use crate::{
    admission::{Admission, Arrival},
    base::random::Random,
    conditioning::ClassVolumes,
    counters::{Counters, DropReason, Event, Unparsed, Volume},
    packet::{
        BURST, Burst, Family, FlowKey, Frames, Handle, Packet, Selection, ether_type, u16_at,
    },
    port::Accounting,
    subscriber::home::key::HostAndMark,
    table::heavy_hitters::HeavyHitters,
    units::Nanos,
};

/// One packet in about this many is looked at closely, to find the busiest flows.
const SAMPLE_EVERY: u64 = 256;

/// The burst in progress, and what the stages note about it. It lasts through a reload.
struct BurstScratch {
    burst: Burst,
    /// The burst's packets that have not been dropped.
    kept: Selection,
    /// Those outside the VLANs and labels that carry subscribers. They are out of `kept` during
    /// the stages that admit, police and mark.
    set_aside: Selection,
    /// All its packets of each family, dropped or not.
    ipv4: Selection,
    ipv6: Selection,
    /// Those that did not need the whole parser.
    plain: Selection,
    /// Each packet's host and tin, on a link with subscribers.
    hosts: [HostAndMark; BURST],
    /// Those that conform to a reservation. They skip admission.
    within_reservation: Selection,
    /// The burst needs [`Self::finish_frames`]: some frame has changed length, has a length that
    /// the port may refuse, is a pause frame, or is diverted.
    irregular: bool,
    accounting: Accounting,
    random: Random,
    until_sample: usize,
    busiest_flows: HeavyHitters<FlowKey>,
    unknown_addresses: HeavyHitters<(Family, u128)>,
    encapsulated: Encapsulated,
}

/// Takes received frames through the stages, and delivers those that remain to an egress.
pub struct Ingress {
    tables: Arc<Tables>,
    signals: Signals,
    scratch: BurstScratch,
    flow_cache: FlowCache,
    class_volumes: Box<[ClassVolumes]>,
    /// The parts of a burst that are bound for each egress.
    parts: Box<[Burst]>,
    local_shard: Option<usize>,
}

impl Ingress {
    pub(crate) fn new(tables: Arc<Tables>, has_cache: bool, random: Random) -> Self {
        let encapsulated = Encapsulated::new(&tables, has_cache);
        Self {
            flow_cache: FlowCache::new(has_cache),
            class_volumes: vec![ClassVolumes::default(); tables.classes.all.len()].into(),
            parts: vec![Burst::default(); tables.settings.shards() + 1].into(),
            local_shard: None,
            tables,
            signals: Signals::default(),
            scratch: BurstScratch {
                burst: Burst::default(),
                kept: Selection::default(),
                set_aside: Selection::default(),
                ipv4: Selection::default(),
                ipv6: Selection::default(),
                plain: Selection::default(),
                hosts: [HostAndMark::default(); BURST],
                within_reservation: Selection::default(),
                irregular: false,
                accounting: Accounting::default(),
                random,
                until_sample: 0,
                busiest_flows: HeavyHitters::default(),
                unknown_addresses: HeavyHitters::default(),
                encapsulated,
            },
        }
    }

    /// Says that each shard's core has a receive queue, and that this ingress runs on `shard`'s.
    /// Flows and subscribers that RSS has spread then stay on their core, which is much cheaper
    /// than a hand-off.
    pub fn stay_on(&mut self, shard: usize) {
        self.local_shard = Some(shard).filter(|&shard| shard < self.tables.settings.shards());
    }

    /// Takes up to [`BURST`] frames. `deliver` gets the survivors, with the number of the egress
    /// that they are for, and answers false if that egress cannot take them.
    #[inline]
    pub fn process<F: Frames>(
        &mut self,
        received: &[Handle],
        now: Nanos,
        frames: &mut F,
        mut deliver: impl FnMut(usize, &Burst, &mut F) -> bool,
    ) {
        let (tables, scratch) = (&*self.tables, &mut self.scratch);
        let (ip_bytes, undecided) = match &tables.plans {
            Some(plans) => {
                scratch.identify(received, &mut self.flow_cache, (tables, plans), now, frames)
            }
            None => scratch.identify_flows(received, tables, now, frames),
        };
        let has_notes = !scratch.encapsulated.noted.is_empty();
        if has_notes {
            scratch.follow_notes(tables, now, frames);
        }
        let Signals { routing, reserved } = &self.signals;
        let conforming = reserved.as_ref().map(|reserved| {
            // A reservation would let some frames of a sequenced wire overtake the others.
            let kept = scratch.kept;
            scratch.kept = kept.without(scratch.encapsulated.wires);
            let conforming = scratch.police(reserved, tables, now, frames);
            scratch.kept = kept;
            conforming
        });
        if let Some(admission) = tables.admission.as_deref().filter(|_| !undecided.is_empty()) {
            scratch.admit((admission, undecided), tables, now, frames);
        }
        if tables.settings.clear_dscp {
            scratch.clear_marks(frames);
        }
        if !tables.classes.is_empty() {
            scratch.condition(
                ip_bytes,
                &mut self.class_volumes,
                (tables, routing.as_ref()),
                now,
                frames,
            );
        }
        if let Some(aggregate) = tables.settings.aggregate {
            scratch.aggregate(aggregate, tables, frames);
        }
        scratch.kept = scratch.kept.union(mem::take(&mut scratch.set_aside));
        if let Some(labels) = &tables.labels {
            scratch.switch_labels((tables, labels), routing.as_ref(), frames);
        }
        if let Some(conforming) = &conforming {
            scratch.give_services(conforming);
        }
        if tables.plans.is_some() {
            scratch.make_home_keys(tables, frames);
        }
        if has_notes {
            scratch.finish_notes(tables);
        }
        if scratch.irregular || tables.settings.to_vlan.is_some() {
            scratch.finish_frames(tables, frames);
        }
        if scratch.irregular || scratch.kept != Selection::first(scratch.burst.len) {
            scratch.burst.retain(scratch.kept);
        }

        let BurstScratch { burst, accounting, irregular, .. } = scratch;
        let mut hand_over = |egress_index, burst: &Burst, frames: &mut F| {
            if !burst.is_empty() && !deliver(egress_index, burst, frames) {
                for packet in burst.packets() {
                    accounting.drop(packet.handle, DropReason::CoreBehind, frames);
                }
            }
        };
        let (usual, egress_of) = (self.local_shard.unwrap_or(0), |packet: &Packet| {
            tables.egress_of(packet, self.local_shard)
        });
        let may_part = tables.settings.shards() > 1 || *irregular;
        if may_part && burst.packets().iter().any(|packet| egress_of(packet) != usual) {
            let parts = &mut *self.parts;
            burst.packets().iter().for_each(|packet| parts[egress_of(packet)].push(*packet));
            for (egress_index, part) in parts.iter_mut().enumerate() {
                (part.arrived, part.generation) = (burst.arrived, burst.generation);
                hand_over(egress_index, part, frames);
                part.clear();
            }
        } else {
            hand_over(usual, burst, frames);
        }
        accounting.flush(frames);
    }

    /// Becomes `next`, which was built from the link's next configuration, and leaves in its
    /// place the old one, to be freed elsewhere.
    pub fn reconfigure(&mut self, next: &mut Self) {
        mem::swap(&mut self.tables, &mut next.tables);
        self.flow_cache
            .reconfigure(&mut next.flow_cache, self.tables.displaced_since(&next.tables));
        self.scratch.encapsulated.reconfigure(&mut next.scratch.encapsulated);
        mem::swap(&mut self.signals, &mut next.signals);
        mem::swap(&mut self.class_volumes, &mut next.class_volumes);
        let (old, new) = (&next.tables.classes, &self.tables.classes);
        for (index, &number) in self.tables.renumbered_classes.iter().enumerate() {
            if old.all[index].name == new.all[usize::from(number)].name {
                self.class_volumes[usize::from(number)] = next.class_volumes[index];
            }
        }
    }

    /// They must come from the link's configuration that this ingress has.
    pub fn signals_mut(&mut self) -> &mut Signals {
        &mut self.signals
    }

    pub fn counters(&self) -> &Counters {
        &self.scratch.accounting.counters
    }

    /// The frames in which no subscriber's address could be read, by type, since the start.
    pub fn unparsed(&self) -> &[(Unparsed, Volume)] {
        self.scratch.encapsulated.unparsed.all()
    }

    /// In the order of [`crate::link::Link::class_names`].
    pub fn class_volumes(&self) -> &[ClassVolumes] {
        &self.class_volumes
    }

    /// Shows the flows with the most bytes since the last call, estimated from a sample.
    pub fn drain_busiest_flows(&mut self, show: impl FnMut(FlowKey, u64)) {
        self.scratch.busiest_flows.drain(show);
    }

    /// Shows the unknown addresses with the most bytes since the last call.
    pub fn drain_unknown_addresses(&mut self, mut show: impl FnMut(IpAddr, u64)) {
        self.scratch.unknown_addresses.drain(|(family, bits), bytes| {
            family.address(bits).into_iter().for_each(|address| show(address, bytes));
        });
    }
}

impl BurstScratch {
    #[inline]
    fn drop(&mut self, index: usize, reason: DropReason, frames: &mut impl Frames) {
        self.kept.remove(index);
        self.accounting.drop(self.burst.packets[index].handle, reason, frames);
    }

    /// For a link without subscribers. Returns what [`Self::identify`] does.
    #[inline(never)]
    fn identify_flows(
        &mut self,
        received: &[Handle],
        tables: &Tables,
        now: Nanos,
        frames: &impl Frames,
    ) -> (u64, Selection) {
        let admission = tables.admission.as_deref();
        let ip_bytes = match admission.map(|admission| admission.list().prefetcher()) {
            Some(prefetch) => {
                self.parse::<false>(received, tables, now, frames, move |_, flow, _| prefetch(flow))
            }
            None => self.parse::<false>(received, tables, now, frames, |_, _, _| {}),
        };
        self.sample(tables, now, frames);
        let undecided = admission.map(|admission| admission.undecided(self.burst.packets(), now));
        (ip_bytes, undecided.unwrap_or_default())
    }

    #[inline(always)]
    fn sample(&mut self, tables: &Tables, now: Nanos, frames: &impl Frames) {
        if self.until_sample < self.burst.len {
            self.take_samples(tables, now, frames);
        }
        self.until_sample -= self.burst.len;
    }

    #[inline(never)]
    fn take_samples(&mut self, tables: &Tables, now: Nanos, frames: &impl Frames) {
        while let Some(packet) = self.burst.packets().get(self.until_sample) {
            let key = tables.headers(frames.head(packet.handle), packet.length, now).key;
            self.busiest_flows.count(key, packet.flow.0, u64::from(packet.length) * SAMPLE_EVERY);
            // The gaps are random, so that periodic traffic is sampled fairly.
            self.until_sample += 1 + self.random.below(2 * SAMPLE_EVERY - 1) as usize;
        }
    }

    #[inline(never)]
    fn admit(
        &mut self,
        (admission, undecided): (&Admission, Selection),
        tables: &Tables,
        now: Nanos,
        frames: &mut impl Frames,
    ) {
        let decided =
            Selection::first(self.burst.len).without(self.kept).union(self.within_reservation);
        let (link, defers, mut new_bytes) = (tables.bottleneck(), tables.settings.defers(), 0);
        for index in undecided.without(decided) {
            let packet = &mut self.burst.packets[index];
            let (at, wire) = match &tables.plans {
                Some(plans) => (plans.bottleneck(packet.slot, defers), plans.rules.wire),
                None => (link, tables.settings.wire()),
            };
            let (frame, length) = (frames.head(packet.handle), packet.length);
            let (headers, cost) = (|| tables.headers(frame, length, now), wire.cost(length));
            let arrival =
                Arrival { packet, headers, cost, at, link, now, new_bytes: &mut new_bytes };
            match admission.decide(arrival, &mut self.random, &mut self.accounting.counters) {
                Ok(()) => self.irregular |= self.burst.packets[index].diverted,
                Err(reason) => self.drop(index, reason, frames),
            }
            if tables.plans.is_some() {
                at.count_new(mem::take(&mut new_bytes));
            }
        }
        // All cores share the link's counter, so it is written once a burst.
        link.count_new(new_bytes);
    }

    /// Tags the frames for their way out, and drops those that the port cannot send.
    fn finish_frames(&mut self, tables: &Tables, frames: &mut impl Frames) {
        self.irregular = true;
        let divert =
            tables.settings.admission.as_ref().and_then(|admission| admission.divert.as_ref());
        for index in self.kept {
            let packet = &mut self.burst.packets[index];
            if is_pause(frames.head(packet.handle)) {
                self.drop(index, DropReason::PortPauseFrame, frames);
                continue;
            }
            let mut vlan = tables.settings.to_vlan;
            if packet.diverted {
                self.accounting.counters.count(Event::PacketDiverted);
                vlan = divert.and_then(|divert| divert.vlan).or(vlan);
            }
            let tagged = vlan.is_none_or(|vlan| vlan.apply(packet, frames));
            if !tagged || !tables.frame_sizes.allow(frames.head(packet.handle), packet.length) {
                self.drop(index, DropReason::PortFrameSize, frames);
            }
        }
    }
}

#[inline]
fn is_pause(frame: &[u8]) -> bool {
    u16_at(frame, 12) == Some(ether_type::MAC_CONTROL)
}
