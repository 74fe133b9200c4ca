//! Guarantees rates in one FIFO, by sharing its buffer. Each flow has a threshold: its guarantee's
//! part of the buffer. Free space is split into *headroom*, which only flows below their thresholds
//! may use, and *holes*, which any flow may.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 3.1.

use super::Queueing;

/// Everything is in bytes.
pub(super) struct FlowThresholds {
    /// For a flow of each class: its guarantee's part of the buffer.
    thresholds: Box<[u64]>,
    buffer: u64,
    /// The free space that is kept for flows below their thresholds. The rest of it is holes.
    headroom: u64,
    full_headroom: u64,
}

impl FlowThresholds {
    pub(super) fn new(headroom: u64, queueing: &Queueing) -> Self {
        let (buffer, rate) = (queueing.limit.bytes, queueing.rate.map_or(1, |rate| rate.0));
        let part =
            |of: u64| (u128::from(buffer) * u128::from(of.min(rate)) / u128::from(rate)) as u64;
        let thresholds =
            queueing.entitlements.iter().map(|entitlement| part(entitlement.guarantee.0)).collect();
        Self { thresholds, buffer, headroom, full_headroom: headroom }
    }

    #[inline]
    fn holes(&self, queued: u64) -> u64 {
        self.buffer.saturating_sub(queued + self.headroom)
    }

    /// Whether a flow that has `own` of the `queued` bytes may add a packet that fits the buffer.
    #[inline]
    pub(super) fn admits(&self, class: u16, cost: u32, own: u64, queued: u64) -> bool {
        let holes = self.holes(queued);
        let excess = own.checked_sub(self.thresholds[usize::from(class)]);
        queued == 0 || excess.is_none_or(|excess| excess < holes && u64::from(cost) <= holes)
    }

    /// A packet takes holes first.
    #[inline]
    pub(super) fn entered(&mut self, cost: u32, queued: u64) {
        let beyond_holes = u64::from(cost).saturating_sub(self.holes(queued));
        self.headroom = self.headroom.saturating_sub(beyond_holes);
    }

    /// Freed space restores the headroom first.
    #[inline]
    pub(super) fn left(&mut self, cost: u32) {
        self.headroom = (self.headroom + u64::from(cost)).min(self.full_headroom);
    }
}
