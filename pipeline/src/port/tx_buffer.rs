//! The frames that have been scheduled and that the port has not yet taken, as in DPDK's
//! `rte_eth_dev_tx_buffer`. It holds one burst, in order.

use super::{Accounting, sojourn_times::SojournTimes};
use crate::{
    counters::{DropReason, Volume},
    packet::{BURST, Burst, Frames, Handle, Packet},
    units::Nanos,
};

/// A port that takes nothing for this long is treated as stalled until it takes something.
pub(crate) const STALL_TIMEOUT: Nanos = Nanos::from_millis(100);

/// A port that takes nothing this many times in a row is full. Fewer can happen within one poll,
/// before it has had time to send.
const FULL_PORT_REFUSALS: u32 = 4;

pub(crate) struct TxBuffer {
    frames: [Handle; BURST],
    /// How long each frame waited. Only the subscribers' tree fills it in.
    pub(crate) sojourn_times: SojournTimes,
    len: usize,
    bytes: u64,
    refused_since: Option<Nanos>,
    /// How many times in a row the port has taken nothing.
    refusals: u32,
    port_was_full: bool,
}

impl Default for TxBuffer {
    fn default() -> Self {
        Self {
            frames: [Handle::default(); BURST],
            sojourn_times: SojournTimes::default(),
            len: 0,
            bytes: 0,
            refused_since: None,
            refusals: 0,
            port_was_full: false,
        }
    }
}

impl TxBuffer {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.len < BURST
    }

    #[inline]
    pub(crate) fn frames(&self) -> &[Handle] {
        &self.frames[..self.len]
    }

    #[inline]
    pub(crate) fn push(&mut self, packet: &Packet) {
        self.frames[self.len] = packet.handle;
        self.len += 1;
        self.bytes += u64::from(packet.length);
    }

    /// Writes a frame beyond the end, where it counts only after [`Self::extend`].
    #[inline(always)]
    pub(crate) fn set(&mut self, position: usize, frame: Handle) {
        self.frames[position % BURST] = frame;
    }

    /// Appends the frames that [`Self::set`] has written just beyond the end.
    #[inline(always)]
    pub(crate) fn extend(&mut self, added: Volume) {
        self.len += added.packets as usize;
        self.bytes += added.bytes;
    }

    /// Whether the port has been full since the last call, so that it and not the core limits the
    /// rate.
    #[inline]
    pub(crate) fn take_port_was_full(&mut self) -> bool {
        std::mem::take(&mut self.port_was_full)
    }

    /// The TX buffer must be empty.
    #[inline]
    pub(crate) fn fill(&mut self, burst: &Burst) {
        for (frame, packet) in self.frames.iter_mut().zip(burst.packets()) {
            *frame = packet.handle;
        }
        (self.len, self.bytes) = (burst.len, burst.bytes);
    }

    /// Offers the packets to the port once. False if some remain.
    #[inline]
    pub(crate) fn flush<F: Frames>(
        &mut self,
        now: Nanos,
        frames: &mut F,
        send: &mut impl FnMut(&mut F, &[Handle]) -> usize,
        accounting: &mut Accounting,
    ) -> bool {
        if self.is_empty() {
            return true;
        }
        let taken = send(frames, self.frames()).min(self.len);
        self.note_offer(taken > 0);
        if taken > 0 {
            self.frames.copy_within(taken..self.len, 0);
            self.len -= taken;
            let left = self.frames().iter().map(|&frame| u64::from(frames.length(frame))).sum();
            let bytes = self.bytes.saturating_sub(left);
            accounting.counters.sent.add(Volume { packets: taken as u64, bytes });
            (self.bytes, self.refused_since) = (left, None);
        } else if now - *self.refused_since.get_or_insert(now) >= STALL_TIMEOUT {
            self.discard(DropReason::PortStalled, frames, accounting);
            return false;
        }
        self.is_empty()
    }

    /// Gives all the packets to a bond's members, which count them, or none if they have no room.
    #[inline]
    pub(crate) fn hand_over(&mut self, has_room: bool, take: impl FnMut(Handle)) {
        if self.is_empty() {
            return;
        }
        self.note_offer(has_room);
        if has_room {
            self.frames().iter().copied().for_each(take);
            (self.len, self.bytes) = (0, 0);
        }
    }

    #[inline(always)]
    fn note_offer(&mut self, took_some: bool) {
        self.refusals = if took_some { 0 } else { self.refusals.saturating_add(1) };
        self.port_was_full |= self.refusals >= FULL_PORT_REFUSALS;
    }

    pub(crate) fn discard(
        &mut self,
        reason: DropReason,
        frames: &mut impl Frames,
        accounting: &mut Accounting,
    ) {
        self.frames().iter().for_each(|&frame| accounting.drop(frame, reason, frames));
        (self.len, self.bytes) = (0, 0);
    }
}
