//! The stages that find each packet's subscriber, and tell the egress its host and mark.

mod by_tags;

use super::{BurstScratch, flow_cache::FlowCache};
use crate::{
    admission::Admission,
    counters::{DropReason, Event},
    link::tables::Tables,
    packet::{BURST, Dscp, Frames, Handle, Selection, bytes_at, ip},
    reserved::ServiceClass,
    subscriber::{
        home::key::HostAndMark,
        plans::{FIRST_SUBSCRIBER, Plans, UNKNOWN_ADDRESS, built_in::MULTICAST, owners::Owner},
    },
    table::NIL,
    units::Nanos,
};

impl BurstScratch {
    /// Parses a burst, and finds each packet's subscriber and host. Returns the IP bytes, and the
    /// packets that are not known to be of protected flows.
    #[inline(never)]
    pub(super) fn identify(
        &mut self,
        received: &[Handle],
        cache: &mut FlowCache,
        (tables, plans): (&Tables, &Plans),
        now: Nanos,
        frames: &mut impl Frames,
    ) -> (u64, Selection) {
        let (admission, mut marks) = (tables.admission.as_deref(), [Dscp(0); BURST]);
        cache.set_time(now, admission.map_or(Nanos::NEVER, Admission::cache_life));
        let ip_bytes = self.parse::<true>(received, tables, now, frames, |index, flow, dscp| {
            cache.prefetch(flow);
            marks[index % BURST] = dscp;
        });
        self.sample(tables, now, frames);
        if plans.reads_tags() {
            return (
                ip_bytes,
                self.identify_by_tags((cache, &marks), (tables, plans), now, frames),
            );
        }

        let missed = self.kept.without(self.look_up_cache(cache, &marks).within(self.plain));
        if missed.is_empty() {
            return (ip_bytes, missed);
        }
        admission.inspect(|admission| admission.prefetch(&self.burst.packets, missed));
        let exempt = self.find_subscribers(missed, plans, tables, now, frames);
        let undecided = admission.map_or(Selection::default(), |admission| {
            admission.undecided_for_cache(&self.burst.packets, missed.without(exempt), now)
        });
        for index in missed.within(self.plain).without(undecided) {
            let packet = &self.burst.packets[index];
            if is_cached(packet.slot) {
                cache.insert(packet.flow, marks[index], packet.slot, self.hosts[index]);
            }
        }
        (ip_bytes, undecided)
    }

    /// Returns the packets that the cache knows.
    #[inline(never)]
    fn look_up_cache(&mut self, cache: &FlowCache, marks: &[Dscp; BURST]) -> Selection {
        let packets = self.burst.packets[..self.burst.len].iter_mut();
        // From the last down, so that each packet's bit is shifted into its place.
        let mut bits = 0;
        for ((packet, host), &dscp) in packets.zip(&mut self.hosts).zip(marks).rev() {
            let is_known;
            (is_known, packet.slot, *host) = cache.get(packet.flow, dscp);
            bits = 2 * bits + u64::from(is_known);
        }
        let mut known = Selection::of_bits(bits);
        if cache.may_be_stale() {
            for index in known {
                if cache.is_stale(self.burst.packets[index].slot) {
                    known.remove(index);
                }
            }
        }
        known
    }

    /// For packets whose tags do not count. Returns those that need no admission.
    #[inline(never)]
    fn find_subscribers(
        &mut self,
        chosen: Selection,
        plans: &Plans,
        tables: &Tables,
        now: Nanos,
        frames: &mut impl Frames,
    ) -> Selection {
        let (packets, addresses) = (&mut self.burst.packets, &plans.addresses);
        let by_source = plans.end == ip::End::Source;
        let mut probes = [None; BURST];
        for index in self.ipv4.within(chosen) {
            let (frame, at) = (frames.head(packets[index].handle), packets[index].ip_offset);
            let Some(header) = bytes_at::<20>(frame, at.into()) else { continue };
            let [source, destination] =
                [12, 16].map(|at| bytes_at(&header, at).unwrap_or_default());
            let address = u32::from_be_bytes(if by_source { source } else { destination });
            probes[index] = Some(addresses.probe_ipv4(address));
            self.hosts[index] = HostAndMark::new(address.into(), Dscp(header[1] >> 2));
        }
        for index in self.ipv6.within(chosen) {
            let (frame, at) =
                (frames.head(packets[index].handle), usize::from(packets[index].ip_offset));
            let Some(header) = frame.get(at..).and_then(<[u8]>::first_chunk::<40>) else {
                continue;
            };
            let address = u128::from_be_bytes(
                bytes_at(header, if by_source { 8 } else { 24 }).unwrap_or_default(),
            );
            probes[index] = Some(addresses.probe_ipv6(address));
            self.hosts[index] =
                HostAndMark::new(address, Dscp((header[0] & 15) << 2 | header[1] >> 6));
        }
        let mut missed = Selection::default();
        for index in chosen {
            packets[index].slot = probes[index].map_or(NIL, |probe| probe.slot());
            if packets[index].slot == NIL {
                missed.insert(index);
            }
        }
        let mut exempt = Selection::default();
        for index in missed {
            exempt.insert_if(index, self.find_owner(index, plans, tables, now, frames));
        }
        exempt
    }

    /// For a packet that one probe of the address table cannot place. True if it needs no
    /// admission: a channel has its guarantee, and a viewer who changes channels must not be
    /// refused.
    #[inline(never)]
    fn find_owner(
        &mut self,
        index: usize,
        plans: &Plans,
        tables: &Tables,
        now: Nanos,
        frames: &mut impl Frames,
    ) -> bool {
        let packet = &mut self.burst.packets[index];
        let frame = frames.head(packet.handle);
        let Owner { slot, tags, address, host } =
            plans.owner(frame, packet.ip_offset, || tables.headers(frame, packet.length, now));
        (packet.slot, packet.flow, self.hosts[index]) = (slot, packet.flow.in_domain(tags.0), host);
        if let Some(address) = address.filter(|_| slot >= UNKNOWN_ADDRESS) {
            self.accounting.counters.count(Event::UnknownAddress);
            self.unknown_addresses.count(address, slot.into(), packet.length.into());
            if plans.drops_unknown {
                self.drop(index, DropReason::SubscriberUnknown, frames);
            }
        }
        slot == MULTICAST
    }

    /// Packs each packet's host and tin into its `flow`, from which the egress makes a `HomeKey`.
    #[inline(never)]
    pub(super) fn make_home_keys(&mut self, tables: &Tables, frames: &impl Frames) {
        let packets = &mut self.burst.packets;
        if tables.settings.clear_dscp || tables.classes.may_mark || tables.labels.is_some() {
            for index in self.kept {
                let dscp = ip::dscp(frames.head(packets[index].handle), packets[index].ip_offset);
                self.hosts[index] = self.hosts[index].remarked(dscp.unwrap_or(Dscp(0)));
            }
        }
        let keeps_flows = tables.settings.reservations().is_some();
        for (packet, host) in packets[..self.burst.len].iter_mut().zip(&self.hosts) {
            if !(keeps_flows && ServiceClass::of(packet).is_some()) {
                packet.flow = host.with_flow(packet.flow);
            }
        }
    }
}

/// An unknown address is counted with each packet, and control traffic is known by more than its
/// five-tuple.
#[inline(always)]
fn is_cached(slot: u32) -> bool {
    (FIRST_SUBSCRIBER..UNKNOWN_ADDRESS).contains(&slot) || slot == MULTICAST
}
