//! Makes the flows of one `[flows.NAME]` table, each with its own addresses and frames.

use std::net::SocketAddr;

use anyhow::Result;
use fastrand::Rng;
use weir_pipeline::{Datagram, Encapsulation, Nanos};

use super::scenario::{Flow, Model};
use super::source::{self, Content, Packet, PacketBytes, Source, exponential};

/// Clear of the ports that admission exempts.
const FIRST_PORT: u64 = 10_000;
const PORTS: u64 = 50_000;

const CONGESTION_EXPERIENCED: u8 = 0b11;

pub(super) struct Population {
    rng: Rng,
    born: u64,
}

impl Population {
    /// The random numbers depend on the table's name alone, so that a table's traffic is the same in every variant.
    pub(super) fn new(flow: &Flow, seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed_for(&flow.name, seed)), born: 0 }
    }

    /// For one of the flows that `count` asks for.
    pub(super) fn start(&mut self, flow: &Flow) -> Nanos {
        flow.start + Nanos(self.rng.u64(..=flow.start_spread.0))
    }

    pub(super) fn next_arrival(&mut self, flow: &Flow, after: Nanos) -> Option<Nanos> {
        let time = after + exponential(1e9 / flow.arrival_rate?, &mut self.rng);
        (time < flow.stop).then_some(time)
    }

    /// `serial` counts the flows of all tables, and keeps their five-tuples apart.
    pub(super) fn bear<'a>(
        &mut self,
        (table, flow): (usize, &'a Flow),
        start: Nanos,
        serial: u64,
    ) -> Result<Member<'a>> {
        let number = self.born;
        self.born += 1;
        let port = |count: u64| (FIRST_PORT + count % PORTS) as u16;
        let dst_port = flow.dst_port.unwrap_or(port(serial / PORTS));
        let lap = flow.dst_port.map_or(0, |_| serial / PORTS);
        let lifetime = flow.lifetime.map(|mean| exponential(mean.0 as f64, &mut self.rng));
        let source = source::open(flow, start, self.rng.fork())?;
        let patience = flow.transfer().and_then(|tcp| {
            let deadline =
                tcp.deadline.map(|deadline| deadline.time + deadline.earned_by(source.size()));
            deadline.or(tcp.patience.map(|patience| patience.time))
        });
        Ok(Member {
            flow,
            table,
            number,
            source,
            start,
            end: flow.stop.min(start + lifetime.or(patience).unwrap_or(Nanos::NEVER)),
            alarm: Nanos::NEVER,
            packets_in_flight: 0,
            was_refused: false,
            sender: SocketAddr::new(flow.src.nth_in_lap(number, lap), port(serial)),
            receiver: SocketAddr::new(flow.dst.nth(number), dst_port),
            last_heads: Default::default(),
            last_ack: Nanos::ZERO,
            rng: self.rng.fork(),
        })
    }
}

/// FNV-1a, which unlike the standard library's hash stays the same from release to release.
pub(super) fn seed_for(name: &str, seed: u64) -> u64 {
    let bytes = seed.to_le_bytes().into_iter().chain(name.bytes());
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

/// One flow in progress.
pub(super) struct Member<'a> {
    pub(super) flow: &'a Flow,
    pub(super) table: usize,
    /// Its place among the table's flows.
    pub(super) number: u64,
    pub(super) source: Box<dyn Source + 'a>,
    pub(super) start: Nanos,
    /// It sends nothing from then on.
    pub(super) end: Nanos,
    /// The time of the earliest event that will wake it.
    pub(super) alarm: Nanos,
    pub(super) packets_in_flight: u32,
    pub(super) was_refused: bool,
    sender: SocketAddr,
    receiver: SocketAddr,
    /// For each direction, the length, traffic class and headers of the last frame.
    last_heads: [(u32, u8, Vec<u8>); 2],
    last_ack: Nanos,
    rng: Rng,
}

impl Member<'_> {
    /// Whether it is one of those that `load` brings.
    pub(super) fn is_arrival(&self) -> bool {
        self.number >= self.flow.count as u64
    }

    /// Whether it gives up at its first refusal, as a caller does at a busy signal.
    pub(super) fn ends_when_refused(&self) -> bool {
        self.is_arrival()
            && self.flow.transfer().is_none_or(|tcp| tcp.patience.or(tcp.deadline).is_none())
    }

    /// Its user has got so many more bytes, and so will wait a little longer.
    pub(super) fn note_progress(&mut self, bytes: u64, now: Nanos) {
        let patience = self.flow.transfer().and_then(|tcp| tcp.patience);
        if let Some(patience) = patience.filter(|_| now < self.end) {
            self.end =
                (self.end + patience.earned_by(bytes)).min(now + patience.time).min(self.flow.stop);
        }
    }

    /// When an acknowledgement leaves: up to one frame's time late, but never out of order. With
    /// exact clocks, a full FIFO would favour flows by their phase (Floyd and Jacobson, "On Traffic
    /// Phase Effects in Packet-Switched Gateways").
    pub(super) fn ack_time(&mut self, now: Nanos) -> Nanos {
        self.last_ack = self.last_ack.max(now + Nanos(self.rng.u64(..=self.flow.frame_time.0)));
        self.last_ack
    }

    /// The frame's headers. Its payload is zeros, which no link reads, so only its length travels.
    pub(super) fn head(&mut self, packet: Packet) -> Vec<u8> {
        let traffic_class = match packet.bytes {
            PacketBytes::Made { traffic_class } => traffic_class,
            PacketBytes::Captured(bytes) => return bytes,
        };
        let is_ack = matches!(packet.content, Content::Ack(_));
        let last = &mut self.last_heads[usize::from(is_ack)];
        if (last.0, last.1) != (packet.length, traffic_class) {
            let (from, to) =
                if is_ack { (self.receiver, self.sender) } else { (self.sender, self.receiver) };
            let datagram = match self.flow.model {
                Model::Tcp(_) => Datagram::tcp(from, to),
                _ => Datagram::udp(from, to),
            };
            let tag = self.flow.vlan.map(Encapsulation::Vlan);
            let datagram = datagram.traffic_class(traffic_class).under(tag.as_slice());
            let frame = datagram.frame(packet.length as usize);
            *last =
                (packet.length, traffic_class, frame[..self.flow.header_size as usize].to_vec());
        }
        last.2.clone()
    }

    /// Reads the ECN field of a TCP frame's headers, from their end: links add and remove tags
    /// and labels before it.
    pub(super) fn is_marked(&self, head: &[u8]) -> bool {
        let (from_end, shift) = if self.sender.is_ipv4() { (39, 0) } else { (59, 4) };
        let byte = head.len().checked_sub(from_end).map_or(0, |at| head[at]);
        byte >> shift & 0b11 == CONGESTION_EXPERIENCED
    }
}
