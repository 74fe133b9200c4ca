//! Drives one discipline directly, with packets that have no bytes.

use super::{Context, PacketPool, Queued, Queueing};
use crate::{
    base::random::Random,
    counters::DropReason,
    packet::{FlowId, Frames, Handle, Packet, Wire},
    port::Accounting,
    units::{Backlog, Nanos, Rate},
};

/// With no overhead, a packet of 60 bytes or more costs its length.
const WIRE: Wire = Wire::plain(0);

pub(super) fn queueing(packets: u32) -> Queueing {
    let limit = Backlog { packets, bytes: u32::MAX.into() };
    Queueing::plain(Some(Rate(10_000_000)), WIRE, limit)
}

pub(super) fn arrival(number: u64, flow: u64, length: u32, now: Nanos) -> Queued {
    let packet = Packet { handle: Handle(number), flow: FlowId(flow), length, ..Packet::NONE };
    Queued::new(packet, now, WIRE)
}

#[derive(Default)]
struct NoBytes(Vec<Handle>);

impl Frames for NoBytes {
    fn length(&self, _: Handle) -> u32 {
        0
    }

    fn head(&self, _: Handle) -> &[u8] {
        &[]
    }

    fn head_mut(&mut self, _: Handle) -> &mut [u8] {
        &mut []
    }

    fn insert(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn remove(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn discard(&mut self, frames: &[Handle], _: &[DropReason]) {
        self.0.extend(frames);
    }
}

pub(super) struct Harness {
    pool: PacketPool,
    frames: NoBytes,
    accounting: Accounting,
    random: Random,
}

impl Harness {
    pub(super) fn new(packets: u32) -> Self {
        let (frames, accounting) = Default::default();
        Self { pool: PacketPool::new(packets), frames, accounting, random: Random::new(1) }
    }

    pub(super) fn at(&mut self, now: Nanos) -> Context<'_> {
        let Self { pool, frames, accounting, random } = self;
        Context {
            now,
            wire: WIRE,
            pool,
            frames,
            accounting,
            random,
            priority_bytes: 0,
            drops: 0,
            marks: 0,
        }
    }

    /// The packets dropped since the last call.
    pub(super) fn dropped(&mut self) -> Vec<Handle> {
        self.accounting.flush(&mut self.frames);
        std::mem::take(&mut self.frames.0)
    }
}
