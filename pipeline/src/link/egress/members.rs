//! Sends what a bond's egress has scheduled, each frame by its own member.
//!
//! Each member has a short FIFO ahead of its port. The egress goes on scheduling while any of them
//! is empty, so a full or dead member loses its own frames and holds up nobody else's. Once all are
//! behind it stops, and the queue forms in the scheduler, as it does for one full port.

use std::collections::VecDeque;

use super::{BURSTS_PER_CALL, Egress, TxState};
use crate::{
    counters::{DropReason, Volume},
    packet::{BURST, Frames, Handle},
    port::{Accounting, STALL_TIMEOUT},
    units::Nanos,
};

struct MemberQueue {
    frames: VecDeque<Handle>,
    refused_since: Option<Nanos>,
}

/// One for each egress of a bond. It lasts through reloads.
pub struct MemberQueues(Box<[MemberQueue]>);

impl MemberQueues {
    /// The frames that each member may hold: about the millisecond that a shaper makes up at once,
    /// in full frames at 10 Gbit/s.
    pub const CAPACITY: usize = 1024;

    pub fn new(members: usize) -> Self {
        let queue = |_| MemberQueue {
            frames: VecDeque::with_capacity(Self::CAPACITY),
            refused_since: None,
        };
        Self((0..members.max(1)).map(queue).collect())
    }

    /// Stands in for [`Egress::transmit`]. `send` is also given the member.
    pub fn transmit<F: Frames>(
        &mut self,
        egress: &mut Egress,
        now: Nanos,
        frames: &mut F,
        mut send: impl FnMut(usize, &mut F, &[Handle]) -> usize,
    ) {
        egress.prepare(now, frames);
        for round in 0.. {
            let TxState { tx_buffer, accounting, .. } = &mut egress.tx_state;
            let has_room = self.0.iter().any(|queue| queue.frames.is_empty());
            tx_buffer.hand_over(has_room, |frame| self.push(frame, frames, accounting));
            for (member, queue) in self.0.iter_mut().enumerate() {
                queue.flush(now, frames, |frames, some| send(member, frames, some), accounting);
            }
            if !tx_buffer.is_empty() || round == BURSTS_PER_CALL || !egress.schedule(now, frames) {
                break;
            }
        }
        egress.tx_state.accounting.flush(frames);
    }

    /// Whether frames wait for this member's port.
    pub fn is_waiting(&self, member: usize) -> bool {
        !self.0[member].frames.is_empty()
    }

    /// Drops everything that is held, as at shutdown. `egress` counts it.
    pub fn discard_all(&mut self, egress: &mut Egress, frames: &mut impl Frames) {
        let accounting = &mut egress.tx_state.accounting;
        self.0.iter_mut().for_each(|queue| queue.discard(DropReason::Shutdown, frames, accounting));
        accounting.flush(frames);
    }

    #[inline]
    fn push(&mut self, frame: Handle, frames: &mut impl Frames, accounting: &mut Accounting) {
        let queue = &mut self.0[usize::from(frames.member(frame)).min(self.0.len() - 1)];
        if queue.frames.len() < Self::CAPACITY {
            queue.frames.push_back(frame);
        } else {
            accounting.drop(frame, DropReason::MemberFull, frames);
        }
    }
}

impl MemberQueue {
    /// Sends until the port is full.
    fn flush<F: Frames>(
        &mut self,
        now: Nanos,
        frames: &mut F,
        mut send: impl FnMut(&mut F, &[Handle]) -> usize,
        accounting: &mut Accounting,
    ) {
        let bytes = |frames: &F, some: &[Handle]| -> u64 {
            some.iter().map(|&frame| u64::from(frames.length(frame))).sum()
        };
        while let Some(offer) = self.frames.as_slices().0.chunks(BURST).next() {
            // A frame that the port has taken may be freed already, so it is measured first.
            let offered = bytes(frames, offer);
            let taken = send(frames, offer).min(offer.len());
            let (sent, is_full) = (offered - bytes(frames, &offer[taken..]), taken < offer.len());
            accounting.counters.sent.add(Volume { packets: taken as u64, bytes: sent });
            self.frames.drain(..taken);
            if taken > 0 {
                self.refused_since = None;
            } else if now - *self.refused_since.get_or_insert(now) >= STALL_TIMEOUT {
                self.discard(DropReason::PortStalled, frames, accounting);
            }
            if is_full {
                break;
            }
        }
    }

    fn discard(&mut self, why: DropReason, frames: &mut impl Frames, accounting: &mut Accounting) {
        self.frames.drain(..).for_each(|frame| accounting.drop(frame, why, frames));
    }
}
