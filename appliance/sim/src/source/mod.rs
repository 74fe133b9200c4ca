//! The two ends of one flow: what it sends and when, and what it makes of what arrives.

mod capture;
mod tcp;
mod udp;
mod video;

use anyhow::Result;
use fastrand::Rng;
use weir_pipeline::Nanos;

use super::scenario::{Flow, Model};

/// What a packet means to its flow. It travels beside the frame, and no link sees it.
#[derive(Clone, Copy)]
pub(super) enum Content {
    /// So many bytes, which are of use whatever becomes of the others.
    Datagram(u32),
    /// A part of the picture of this number.
    Picture(u64),
    Segment(tcp::Segment),
    /// The one content that goes from the receiver to the sender.
    Ack(tcp::Ack),
}

pub(super) struct Packet {
    pub(super) length: u32,
    pub(super) bytes: PacketBytes,
    pub(super) content: Content,
}

pub(super) enum PacketBytes {
    /// The flow's own headers, with this DSCP and ECN field.
    Made {
        traffic_class: u8,
    },
    Captured(Vec<u8>),
}

impl Packet {
    fn new(length: u32, traffic_class: u8, content: Content) -> Self {
        Self { length, bytes: PacketBytes::Made { traffic_class }, content }
    }
}

pub(super) trait Source {
    /// When [`Self::wake`] next has work.
    fn deadline(&self) -> Nanos;

    fn wake(&mut self, now: Nanos, out: &mut Vec<Packet>) -> Result<()>;

    /// A packet has reached the end of its path, `marked` with ECN's Congestion Experienced or
    /// not. Returns the bytes that the application gains by it.
    fn receive(
        &mut self,
        content: Content,
        marked: bool,
        now: Nanos,
        out: &mut Vec<Packet>,
    ) -> u64 {
        let _ = (marked, now, out);
        if let Content::Datagram(bytes) = content { bytes.into() } else { 0 }
    }

    /// A link has dropped a packet. This is for keeping accounts: no sender may act on it.
    /// Returns the bytes whose worth was waiting on it, and that the application now gains.
    fn lose(&mut self, _content: Content) -> u64 {
        0
    }

    /// The bytes of a transfer.
    fn size(&self) -> u64 {
        0
    }

    /// Whether a transfer of a set size has all been acknowledged.
    fn is_complete(&self) -> bool {
        false
    }
}

/// One of `flow`'s flows, which begins at `start`.
pub(super) fn open<'a>(flow: &'a Flow, start: Nanos, mut rng: Rng) -> Result<Box<dyn Source + 'a>> {
    Ok(match &flow.model {
        Model::Constant { rates, jitter } => {
            Box::new(udp::Stream::new(flow, rates, udp::Gaps::Even(*jitter), start, rng))
        }
        Model::Poisson { rates } => {
            Box::new(udp::Stream::new(flow, rates, udp::Gaps::Exponential, start, rng))
        }
        &Model::Voice { rate, on, off } => {
            Box::new(udp::OnOff::new(flow, rate, on, off, start, rng))
        }
        &Model::Video { dscps } => Box::new(video::Video::new(flow, dscps, start)),
        Model::Capture { file } => Box::new(capture::Capture::open(file, start)?),
        Model::Tcp(settings) => {
            let size = settings.size.map(|size| size.exceeded_by(1.0 - rng.f64()));
            Box::new(tcp::Connection::new(flow, settings, size, start))
        }
    })
}

/// A span from the exponential distribution with this mean, in nanoseconds.
pub(super) fn exponential(mean: f64, rng: &mut Rng) -> Nanos {
    Nanos((-mean * (1.0 - rng.f64()).ln()).round() as u64)
}
