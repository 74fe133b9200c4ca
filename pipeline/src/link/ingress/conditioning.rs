//! The stages that give packets their classes, colours, marks and labels.

use super::{BurstScratch, encapsulated::Encapsulated, signals::classify_by_route};
use crate::{
    classify::{Aggregate, Fields},
    conditioning::{ClassBatch, ClassVolumes},
    counters::Event,
    link::tables::Tables,
    mpls::LabelTable,
    packet::{Dscp, FlowKey, Frames, Headers, Packet, Selection, ip},
    routing::Routing,
    units::Nanos,
};

impl BurstScratch {
    #[inline(never)]
    pub(super) fn clear_marks(&mut self, frames: &mut impl Frames) {
        for packet in self.kept.into_iter().map(|index| &self.burst.packets[index]) {
            if ip::dscp(frames.head(packet.handle), packet.ip_offset)
                .is_some_and(|dscp| dscp.0 != 0)
            {
                ip::set_dscp(frames.head_mut(packet.handle), packet.ip_offset, Dscp(0));
                self.accounting.counters.count(Event::DscpCleared);
            }
        }
    }

    /// From here on, a packet's flow is its aggregate.
    #[inline(never)]
    pub(super) fn aggregate(
        &mut self,
        aggregate: Aggregate,
        tables: &Tables,
        frames: &impl Frames,
    ) {
        // A sequenced wire stays one flow, whatever addresses it carries.
        let whole =
            if aggregate.is_by_address() { self.encapsulated.wires } else { Selection::default() };
        let ipv6_prefix = tables.settings.aggregate_ipv6_prefix;
        for index in self.kept.without(whole) {
            let packet = &mut self.burst.packets[index];
            packet.flow = aggregate.of(
                packet,
                frames.head(packet.handle),
                ipv6_prefix,
                &tables.persistent.hasher,
            );
        }
    }

    /// Classifies, then conditions each class's packets together.
    #[inline]
    pub(super) fn condition(
        &mut self,
        all_ip_bytes: u64,
        volumes: &mut [ClassVolumes],
        (tables, routing): (&Tables, Option<&Routing>),
        now: Nanos,
        frames: &mut impl Frames,
    ) {
        let (classes, packets) = (&tables.classes, &mut self.burst.packets);
        let routing = routing.filter(|routing| routing.chooses_classes);
        let Encapsulated { wires, classes_reorder, .. } = self.encapsulated;
        let opaque = if classes_reorder { wires } else { Selection::default() };
        if let Some(rules) = &classes.rules {
            for index in self.kept {
                let packet = &mut packets[index];
                let fields = fields(packet, opaque.contains(index), tables, now, frames);
                packet.class = rules.first_match(&fields);
            }
            if let Some(routing) = routing {
                let chosen = self.kept.without(opaque);
                classify_by_route((packets, chosen), (routing, rules, 0), tables, now, frames);
            }
        }
        let one_group = classes.rules.is_none() && self.kept == Selection::first(self.burst.len);
        let mut waiting = self.kept;
        while let Some(first) = waiting.into_iter().next() {
            let class = packets[first].class;
            let (mut chosen, mut ip_bytes) = (waiting, all_ip_bytes);
            if !one_group {
                (chosen, ip_bytes) = (Selection::default(), 0);
                for index in waiting.into_iter().filter(|&index| packets[index].class == class) {
                    chosen.insert(index);
                    ip_bytes += u64::from(packets[index].ip_length);
                }
            }
            waiting = waiting.without(chosen);
            let group =
                ClassBatch { packets, chosen, ip_bytes, volumes: &mut volumes[usize::from(class)] };
            let tools = (&mut self.accounting, &mut self.random);
            let verdicts = classes.all[usize::from(class)].condition(group, now, frames, tools);
            self.kept = self.kept.without(verdicts.dropped);
            if let (false, Some(rules)) = (verdicts.continued.is_empty(), &classes.rules) {
                for index in verdicts.continued {
                    let packet = &mut packets[index];
                    let fields = fields(packet, opaque.contains(index), tables, now, frames);
                    packet.class = rules.next_match(class, &fields);
                }
                if let Some(routing) = routing {
                    let among = (routing, rules, class + 1);
                    let chosen = verdicts.continued.without(opaque);
                    classify_by_route((packets, chosen), among, tables, now, frames);
                }
                waiting = waiting.union(verdicts.continued);
            }
        }
    }

    #[inline(never)]
    pub(super) fn switch_labels(
        &mut self,
        (tables, labels): (&Tables, &LabelTable),
        routing: Option<&Routing>,
        frames: &mut impl Frames,
    ) {
        self.irregular = true;
        let routed = |family, address| routing?.labels_to(family, address);
        for index in self.kept {
            let packet = &mut self.burst.packets[index];
            // Labels are about the outermost IP header, even that of one of the operator's tunnels.
            let (inner, length) = (packet.ip_offset, packet.length);
            if !tables.settings.tunnel_endpoints.is_empty() {
                packet.ip_offset = Headers::parse(frames.head(packet.handle), length).ip_offset;
            }
            let outcome = labels.apply(packet, routed, frames);
            let growth = packet.length.wrapping_sub(length) as u16;
            packet.ip_offset = if inner == 0 { 0 } else { inner.wrapping_add(growth) };
            if let Err(reason) = outcome {
                self.drop(index, reason, frames);
            }
        }
    }
}

/// An opaque frame shows only its tags and labels, so that all of its wire gets one class.
#[inline(always)]
fn fields(
    packet: &Packet,
    is_opaque: bool,
    tables: &Tables,
    now: Nanos,
    frames: &impl Frames,
) -> Fields {
    let mut headers = tables.headers(frames.head(packet.handle), packet.length, now);
    if is_opaque {
        headers.key = FlowKey::default();
    }
    Fields::of(&headers)
}
