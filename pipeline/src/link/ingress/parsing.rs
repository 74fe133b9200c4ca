//! The stage that makes a descriptor for each frame.

use super::{BurstScratch, is_pause};
use crate::{
    base::prefetch::warm,
    counters::Volume,
    link::tables::Tables,
    packet::{
        BURST, Burst, Dscp, Family, FlowId, Frames, Handle, Packet, Selection,
        ip::{self, End},
        plain::{self, PlainIpv4, PlainIpv6},
    },
    units::Nanos,
};

impl BurstScratch {
    /// Makes the descriptors, and returns the IP bytes in them. `note` gets each packet's index,
    /// flow and (on the fast path) DSCP as soon as they are known, so that it can prefetch.
    ///
    /// The first loop parses untagged IPv4. With `EXPECTS_TAGS`, as on subscribers' links, it also
    /// locates the IP header of the other frames.
    #[inline(always)]
    pub(super) fn parse<const EXPECTS_TAGS: bool>(
        &mut self,
        received: &[Handle],
        tables: &Tables,
        now: Nanos,
        frames: &impl Frames,
        mut note: impl FnMut(usize, FlowId, Dscp),
    ) -> u64 {
        assert!(received.len() <= BURST);
        warm(received.iter().filter_map(|&handle| frames.head(handle).first().copied()));
        let hasher = tables.persistent.hasher;
        let (mut bytes, mut padded_bytes, mut ip_bytes, mut longest) = (0, 0, 0, 0);
        let (mut others, mut ipv6) = (Selection::default(), Selection::default());
        for (index, (packet, &handle)) in self.burst.packets.iter_mut().zip(received).enumerate() {
            let (frame, length) = (frames.head(handle), frames.length(handle));
            *packet = match PlainIpv4::untagged(frame, length) {
                Some(PlainIpv4 { addresses, ports, protocol, dscp, ip_length }) => {
                    let flow = hasher.finish(addresses, ports, protocol);
                    note(index, flow, dscp);
                    ip_bytes += u64::from(ip_length);
                    Packet {
                        handle,
                        flow,
                        length,
                        ip_length,
                        ip_offset: plain::UNTAGGED,
                        ..Packet::NONE
                    }
                }
                None => {
                    let (ip_offset, is_ipv6) =
                        if EXPECTS_TAGS { plain::locate_ip(frame) } else { (0, false) };
                    others.insert(index);
                    ipv6.insert_if(index, is_ipv6);
                    Packet { handle, length, ip_offset, ..Packet::NONE }
                }
            };
            bytes += u64::from(length);
            padded_bytes += u64::from(length.max(Burst::MIN_FRAME));
            longest = length.max(longest);
        }
        self.irregular = longest > tables.frame_sizes.longest;
        let burst = &mut self.burst;
        (burst.len, burst.bytes, burst.padded_bytes) = (received.len(), bytes, padded_bytes);
        (burst.arrived, burst.generation) = (now, tables.generation);
        self.kept = Selection::first(burst.len);
        (self.ipv4, self.ipv6, self.plain) = (self.kept.without(ipv6), ipv6, self.kept);
        self.accounting.counters.received.add(Volume { packets: burst.len as u64, bytes });
        if !others.is_empty() {
            if !EXPECTS_TAGS {
                self.locate_ip(others, frames);
            }
            ip_bytes += self.parse_others(others, tables, now, frames, note);
        }
        if !tables.settings.tunnel_endpoints.is_empty() {
            ip_bytes = self.parse_tunnels(tables, now, frames);
        }
        ip_bytes
    }

    /// The fast path takes a tunnel over UDP for one flow. This parses the operator's own again,
    /// and returns the IP bytes of the whole burst.
    #[inline(never)]
    fn parse_tunnels(&mut self, tables: &Tables, now: Nanos, frames: &impl Frames) -> u64 {
        for index in self.plain {
            let Packet { handle, ip_offset, .. } = self.burst.packets[index];
            let (frame, endpoints) = (frames.head(handle), &tables.settings.tunnel_endpoints);
            let is_endpoint = |end| {
                ip::address(frame, ip_offset, end)
                    .is_some_and(|(family, address)| endpoints.has(family, address))
            };
            if is_endpoint(End::Source) && is_endpoint(End::Destination) {
                self.plain.remove(index);
                self.parse_any(index, frame, tables, now);
            }
        }
        self.burst.packets().iter().map(|packet| u64::from(packet.ip_length)).sum()
    }

    #[inline(never)]
    fn locate_ip(&mut self, chosen: Selection, frames: &impl Frames) {
        let mut ipv6 = Selection::default();
        for index in chosen {
            let packet = &mut self.burst.packets[index];
            let (ip_offset, is_ipv6) = plain::locate_ip(frames.head(packet.handle));
            packet.ip_offset = ip_offset;
            ipv6.insert_if(index, is_ipv6);
        }
        (self.ipv4, self.ipv6) = (self.kept.without(ipv6), ipv6);
    }

    /// Takes one family at a time, since a branch on a mix of the two is often mispredicted.
    #[inline(never)]
    fn parse_others(
        &mut self,
        others: Selection,
        tables: &Tables,
        now: Nanos,
        frames: &impl Frames,
        mut note: impl FnMut(usize, FlowId, Dscp),
    ) -> u64 {
        let (hasher, ipv6) = (tables.persistent.hasher, self.ipv6);
        let ipv4 = self.parse_each(others.without(ipv6), frames, &mut note, |frame, packet| {
            let plain = PlainIpv4::at(frame, packet.ip_offset, packet.length)?;
            let flow = hasher.finish(plain.addresses, plain.ports, plain.protocol);
            Some((flow, plain.dscp, plain.ip_length))
        });
        let ipv6 = self.parse_each(ipv6, frames, &mut note, |frame, packet| {
            let plain = PlainIpv6::at(frame, packet.ip_offset, packet.length)?;
            Some((hasher.hash(&plain.key), plain.dscp, plain.ip_length))
        });
        let mut ip_bytes = ipv4 + ipv6;
        for index in others.without(self.plain) {
            self.parse_any(index, frames.head(self.burst.packets[index].handle), tables, now);
            note(index, self.burst.packets[index].flow, Dscp(0));
            ip_bytes += u64::from(self.burst.packets[index].ip_length);
        }
        ip_bytes
    }

    /// `plain` gives the flow, mark and IP length of the frames that it knows. Returns their IP
    /// bytes.
    #[inline(always)]
    fn parse_each(
        &mut self,
        chosen: Selection,
        frames: &impl Frames,
        note: &mut impl FnMut(usize, FlowId, Dscp),
        plain: impl Fn(&[u8], &Packet) -> Option<(FlowId, Dscp, u16)>,
    ) -> u64 {
        let mut ip_bytes = 0;
        for index in chosen {
            let packet = &mut self.burst.packets[index];
            let Some((flow, dscp, ip_length)) = plain(frames.head(packet.handle), packet) else {
                self.plain.remove(index);
                continue;
            };
            note(index, flow, dscp);
            (packet.flow, packet.ip_length) = (flow, ip_length);
            ip_bytes += u64::from(ip_length);
        }
        ip_bytes
    }

    #[inline(never)]
    fn parse_any(&mut self, index: usize, frame: &[u8], tables: &Tables, now: Nanos) {
        let packet = &mut self.burst.packets[index];
        let headers = tables.headers(frame, packet.length, now);
        packet.flow = self.encapsulated.flow_of(index, &headers, tables, now);
        (packet.ip_length, packet.ip_offset) = (headers.ip_length, headers.ip_offset);
        self.irregular |= packet.length < tables.frame_sizes.shortest || is_pause(frame);
        for (family, members) in [(Family::Ipv4, &mut self.ipv4), (Family::Ipv6, &mut self.ipv6)] {
            members.remove(index);
            members.insert_if(index, headers.key.family == family);
        }
    }
}
