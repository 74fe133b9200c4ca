//! The stages that find each packet's subscriber, and tell the egress its host and mark.

use super::Bench;
use crate::{
    counters::{DropReason, Event},
    frames::{BURST, Frames},
    packet::{Dscp, Selection, bytes_at, ip},
    reserved::ServiceClass,
    subscriber::{
        home::key::HostAndMark,
        plans::{Plans, UNKNOWN_ADDRESS},
    },
    table::NIL,
    tables::Tables,
    units::Nanos,
};

impl Bench {
    #[inline(never)]
    pub(super) fn find_subscribers(
        &mut self,
        plans: &Plans,
        tables: &Tables,
        now: Nanos,
        frames: &mut impl Frames,
    ) {
        let (packets, addresses) = (&mut self.burst.packets, &plans.addresses);
        let by_source = plans.end == ip::End::Source;
        let mut probes = [None; BURST];
        for index in self.ipv4 {
            let (frame, at) = (frames.head(packets[index].handle), packets[index].ip_offset);
            let Some(header) = bytes_at::<20>(frame, at.into()) else { continue };
            let [source, destination] =
                [12, 16].map(|at| bytes_at(&header, at).unwrap_or_default());
            let address = u32::from_be_bytes(if by_source { source } else { destination });
            probes[index] = Some(addresses.probe_ipv4(address));
            self.hosts[index] = HostAndMark::new(address.into(), Dscp(header[1] >> 2));
        }
        for index in self.ipv6 {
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
        for (index, (packet, probe)) in
            packets[..self.burst.len].iter_mut().zip(&probes).enumerate()
        {
            packet.node = probe.map_or(NIL, |probe| probe.slot());
            if packet.node == NIL {
                missed.insert(index);
            }
        }
        for index in missed {
            self.look_further(index, plans, tables, now, frames);
        }
    }

    #[inline(never)]
    fn look_further(
        &mut self,
        index: usize,
        plans: &Plans,
        tables: &Tables,
        now: Nanos,
        frames: &mut impl Frames,
    ) {
        let packet = &mut self.burst.packets[index];
        let frame = frames.head(packet.handle);
        let address = ip::address(frame, packet.ip_offset, plans.end);
        packet.node = plans.slot_of(address, || tables.headers(frame, packet.length, now));
        match address {
            None => self.hosts[index] = HostAndMark::default(),
            Some(address) if packet.node >= UNKNOWN_ADDRESS => {
                self.ledger.counters.count(Event::UnknownAddress);
                self.unknown_addresses.count(address, packet.node.into(), packet.length.into());
                if plans.drops_unknown {
                    self.drop(index, DropReason::SubscriberUnknown, frames);
                }
            }
            Some(_) => {}
        }
    }

    /// From here on, a packet's flow is its key within its home.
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
