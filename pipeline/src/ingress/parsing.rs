//! The stage that makes a descriptor for each frame.

use super::{Bench, is_pause};
use crate::{
    admission::Admission,
    counters::Volume,
    frames::{BURST, Frames, Handle},
    packet::{
        Burst, Family, FlowId, Packet, Selection,
        plain::{self, PlainIpv4, PlainIpv6},
    },
    prefetch::warm,
    tables::Tables,
    units::Nanos,
};

impl Bench {
    /// Makes the descriptors, and returns the IP bytes in them.
    #[inline(always)]
    pub(super) fn parse(
        &mut self,
        received: &[Handle],
        tables: &Tables,
        now: Nanos,
        frames: &impl Frames,
    ) -> u64 {
        assert!(received.len() <= BURST);
        warm(received.iter().filter_map(|&handle| frames.head(handle).first().copied()));
        let (hasher, list) =
            (tables.lasting.hasher, tables.admission.as_deref().map(Admission::list));
        let (mut bytes, mut padded_bytes, mut ip_bytes, mut longest) = (0, 0, 0, 0);
        let (mut others, mut ipv6) = (Selection::default(), Selection::default());
        for (index, (packet, &handle)) in self.burst.packets.iter_mut().zip(received).enumerate() {
            let (frame, length) = (frames.head(handle), frames.length(handle));
            *packet = match PlainIpv4::untagged(frame, length) {
                Some(PlainIpv4 { addresses, ports, protocol, ip_length }) => {
                    let flow = hasher.finish(addresses, ports, protocol);
                    list.inspect(|list| list.prefetch_home(flow));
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
                    let (ip_offset, is_ipv6) = plain::locate_ip(frame);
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
        (self.ipv4, self.ipv6) = (self.kept.without(ipv6), ipv6);
        self.ledger.counters.received.add(Volume { packets: burst.len as u64, bytes });
        if !others.is_empty() {
            ip_bytes += self.parse_others(others, tables, now, frames);
        }
        ip_bytes
    }

    /// Takes one family at a time, since a branch on a mix of the two is often mispredicted.
    #[inline(never)]
    fn parse_others(
        &mut self,
        others: Selection,
        tables: &Tables,
        now: Nanos,
        frames: &impl Frames,
    ) -> u64 {
        let (hasher, ipv6) = (&tables.lasting.hasher, self.ipv6);
        let ipv4 = self.parse_each(others.without(ipv6), tables, now, frames, |frame, packet| {
            let plain = PlainIpv4::at(frame, packet.ip_offset, packet.length)?;
            Some((hasher.finish(plain.addresses, plain.ports, plain.protocol), plain.ip_length))
        });
        let ipv6 = self.parse_each(ipv6, tables, now, frames, |frame, packet| {
            let plain = PlainIpv6::at(frame, packet.ip_offset, packet.length)?;
            Some((hasher.hash(&plain.key), plain.ip_length))
        });
        ipv4 + ipv6
    }

    /// `plain` gives the flow and IP length of the frames that it knows. Returns the IP bytes.
    #[inline(always)]
    fn parse_each(
        &mut self,
        chosen: Selection,
        tables: &Tables,
        now: Nanos,
        frames: &impl Frames,
        plain: impl Fn(&[u8], &Packet) -> Option<(FlowId, u16)>,
    ) -> u64 {
        let (list, mut ip_bytes) = (tables.admission.as_deref().map(Admission::list), 0);
        for index in chosen {
            let packet = &mut self.burst.packets[index];
            let frame = frames.head(packet.handle);
            match plain(frame, packet) {
                Some(found) => (packet.flow, packet.ip_length) = found,
                None => self.parse_any(index, frame, tables, now),
            }
            let packet = &self.burst.packets[index];
            list.inspect(|list| list.prefetch_home(packet.flow));
            ip_bytes += u64::from(packet.ip_length);
        }
        ip_bytes
    }

    #[inline(never)]
    fn parse_any(&mut self, index: usize, frame: &[u8], tables: &Tables, now: Nanos) {
        let packet = &mut self.burst.packets[index];
        let headers = tables.headers(frame, packet.length, now);
        packet.flow = tables.lasting.hasher.hash(&headers.key);
        (packet.ip_length, packet.ip_offset) = (headers.ip_length, headers.ip_offset);
        self.irregular |= packet.length < tables.frame_sizes.shortest || is_pause(frame);
        for (family, members) in [(Family::Ipv4, &mut self.ipv4), (Family::Ipv6, &mut self.ipv6)] {
            members.remove(index);
            members.insert_if(index, headers.key.family == family);
        }
    }
}
