//! The trace queue of [`super::fair_tc`], which cores share without a lock. It is a ring with a
//! record of each packet whose tokens the bucket has not yet regained, and a table of each flow's
//! bytes in the ring. Every trace is taken out exactly once.

use crate::{
    base::sync::{AtomicI32, AtomicU8, AtomicU64, Relaxed},
    packet::FlowId,
    units::Bytes,
};

/// Flows are hashed to this many entries. Those that collide share one flow's part.
const FLOW_BITS: u32 = 10;

/// The ring has room for a bucket of packets this short, within bounds.
const SHORT_PACKET: u64 = 40;
const MAX_TRACES: u64 = 1 << 16;

/// A trace is one word, so that it needs no ordering: from the top, the ring's lap, the flow's
/// entry, the length, and the low bits of the virtual time at which it leaves.
const TIME_BITS: u32 = 28;
const FLOW_SHIFT: u32 = TIME_BITS + 16;
const LAP_SHIFT: u32 = FLOW_SHIFT + FLOW_BITS;

/// Well within what [`TIME_BITS`] can tell apart.
pub(super) const MAX_DEPTH: Bytes = Bytes(1 << 26);

pub(crate) struct FlowEntry {
    /// It may be below zero for a moment, as another core sees it.
    bytes: AtomicI32,
    pub(super) strikes: AtomicU8,
}

impl FlowEntry {
    #[inline]
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed).max(0) as u64
    }
}

pub(crate) struct TraceQueue {
    ring: Box<[AtomicU64]>,
    head: AtomicU64,
    tail: AtomicU64,
    flows: Box<[FlowEntry]>,
    active: AtomicI32,
}

impl TraceQueue {
    pub(crate) fn new(depth: Bytes) -> Self {
        let traces = (depth.0 / SHORT_PACKET).clamp(2, MAX_TRACES).next_power_of_two();
        let entry = |_| FlowEntry { bytes: AtomicI32::new(0), strikes: AtomicU8::new(0) };
        Self {
            // Every slot starts as if from the lap before the first.
            ring: (0..traces).map(|_| AtomicU64::new(u64::MAX)).collect(),
            head: AtomicU64::new(0),
            tail: AtomicU64::new(0),
            flows: (0..1 << FLOW_BITS).map(entry).collect(),
            active: AtomicI32::new(0),
        }
    }

    #[inline]
    pub(crate) fn flow(&self, id: FlowId) -> &FlowEntry {
        &self.flows[(id.0 >> (64 - FLOW_BITS)) as usize]
    }

    #[inline]
    pub(crate) fn active_flows(&self) -> u32 {
        self.active.load(Relaxed).max(0) as u32
    }

    /// The slot for the nth trace, and the top bits that mark it as written for this lap.
    #[inline]
    fn slot(&self, nth: u64) -> (&AtomicU64, u64) {
        let lap = nth >> self.ring.len().trailing_zeros();
        (&self.ring[nth as usize & (self.ring.len() - 1)], lap << LAP_SHIFT)
    }

    /// Records a packet that leaves at virtual time `end`. A full ring leaves it unrecorded.
    #[inline]
    pub(crate) fn push(&self, id: FlowId, length: u16, end: u64) {
        if length == 0 {
            return;
        }
        self.change(self.flow(id), length.into());
        let (flow, end) = (id.0 >> (64 - FLOW_BITS), end & ((1 << TIME_BITS) - 1));
        let trace = flow << FLOW_SHIFT | u64::from(length) << TIME_BITS | end;
        // The slot is claimed by writing it, and any core moves the tail past it, so that a core
        // that stalls here holds up no other.
        loop {
            let nth = self.tail.load(Relaxed);
            if nth >= self.head.load(Relaxed) + self.ring.len() as u64 {
                return self.change(self.flow(id), -i32::from(length));
            }
            let (slot, lap) = self.slot(nth);
            let last_lap = lap.wrapping_sub(1) >> LAP_SHIFT;
            let write = |old: u64| (old >> LAP_SHIFT == last_lap).then_some(lap | trace);
            let written = slot.fetch_update(Relaxed, Relaxed, write).is_ok();
            let _ = self.tail.compare_exchange(nth, nth + 1, Relaxed, Relaxed);
            if written {
                return;
            }
        }
    }

    /// Takes out the oldest trace, if it has left by `real_time` or the bucket `is_full`.
    #[inline]
    pub(crate) fn pop(&self, real_time: u64, is_full: bool) -> bool {
        let nth = self.head.load(Relaxed);
        let (slot, lap) = self.slot(nth);
        let trace = slot.load(Relaxed);
        let has_left = is_full || (trace.wrapping_sub(real_time) << (64 - TIME_BITS)) as i64 <= 0;
        if trace >> LAP_SHIFT != lap >> LAP_SHIFT
            || !has_left
            || self.head.compare_exchange(nth, nth + 1, Relaxed, Relaxed).is_err()
        {
            return false;
        }
        let flow = &self.flows[(trace >> FLOW_SHIFT) as usize % (1 << FLOW_BITS)];
        self.change(flow, -i32::from((trace >> TIME_BITS) as u16));
        true
    }

    #[inline]
    fn change(&self, flow: &FlowEntry, bytes: i32) {
        let before = flow.bytes.fetch_add(bytes, Relaxed);
        if before == 0 {
            self.active.fetch_add(1, Relaxed);
        } else if before + bytes == 0 {
            self.active.fetch_sub(1, Relaxed);
            flow.strikes.store(0, Relaxed);
        }
    }
}
