//! An egress at work on a core, with the rings that feed it from other cores.

use std::mem;

use weir_pipeline::{BURST, Burst, Egress, Frames, Handle, Nanos};

use super::BurstReceiver;
use super::tx_arbiter::TxArbiter;
use crate::dpdk::{Mbufs, TxQueue};

/// The most bursts taken from one ring in a poll: more than arrive, so that a backlog clears.
const BURSTS_PER_POLL: usize = 4;
/// Enough for a burst of jumbo frames, which go one to a round.
const ROUNDS_PER_POLL: usize = BURST;

pub(crate) struct Writer {
    pub(crate) link: usize,
    pub(crate) egress: Egress,
    pub(crate) rings: Vec<BurstReceiver>,
    path: TxPath,
}

/// Where a writer sends.
#[derive(Clone, Copy)]
struct TxPath {
    /// Among its core's transmit queues.
    queue: usize,
    /// Among the writers of that queue.
    member: usize,
}

/// What a core's writers send with.
pub(super) struct TxQueues<'a> {
    queues: &'a mut [TxQueue],
    /// One for each queue.
    arbiters: &'a mut [TxArbiter],
    /// Whether any packet has moved in this poll.
    pub(super) worked: bool,
    /// A contended queue took all that it was offered.
    may_have_room: bool,
}

impl<'a> TxQueues<'a> {
    #[inline]
    pub(super) fn new(queues: &'a mut [TxQueue], arbiters: &'a mut [TxArbiter]) -> Self {
        Self { queues, arbiters, worked: false, may_have_room: false }
    }

    #[inline]
    fn transmit(&mut self, egress: &mut Egress, path: TxPath, now: Nanos, mbufs: &mut Mbufs) {
        if self.arbiters[path.queue].is_contended_for(path.member) {
            return self.transmit_contended(egress, path, now, mbufs);
        }
        let mut is_waiting = false;
        egress.transmit(now, mbufs, |mbufs, frames| {
            let taken = self.queues[path.queue].send(mbufs, frames);
            self.worked |= taken > 0;
            is_waiting = taken < frames.len();
            taken
        });
        if is_waiting || self.arbiters[path.queue].is_contended() {
            self.arbiters[path.queue].set_waiting(path.member, is_waiting);
        }
    }

    /// Sends no more than the arbiter permits.
    #[cold]
    fn transmit_contended(
        &mut self,
        egress: &mut Egress,
        path: TxPath,
        now: Nanos,
        mbufs: &mut Mbufs,
    ) {
        let (queue, arbiter) = (&mut self.queues[path.queue], &mut self.arbiters[path.queue]);
        let bytes = |mbufs: &Mbufs, frames: &[Handle]| -> u32 {
            frames.iter().map(|&frame| mbufs.length(frame)).sum()
        };
        let mut has_offered = false;
        egress.transmit(now, mbufs, |mbufs, frames| {
            has_offered = true;
            let lengths = frames.iter().map(|&frame| mbufs.length(frame));
            let permitted = &frames[..arbiter.permit(path.member, lengths)];
            if permitted.is_empty() {
                return 0;
            }
            // A frame that the port has taken may be freed already, so it is measured first.
            let offered = bytes(mbufs, permitted);
            let taken = queue.send(mbufs, permitted);
            arbiter.charge(path.member, offered - bytes(mbufs, &permitted[taken..]));
            self.worked |= taken > 0;
            self.may_have_room |= taken == permitted.len();
            taken
        });
        let is_waiting = has_offered && egress.next_departure().is_some_and(|due| due <= now);
        arbiter.set_waiting(path.member, is_waiting);
    }

    /// A quantum is less than a burst, so the writers of a contended queue go round again while
    /// it has room. Otherwise a port that was once full would never get a whole burst in a poll.
    #[inline]
    pub(super) fn use_up_room(&mut self, writers: &mut [Writer], now: Nanos, mbufs: &mut Mbufs) {
        for _ in 0..ROUNDS_PER_POLL {
            if !mem::take(&mut self.may_have_room) {
                break;
            }
            for Writer { egress, path, .. } in writers.iter_mut() {
                if self.arbiters[path.queue].is_contended() {
                    self.transmit_contended(egress, *path, now, mbufs);
                }
            }
        }
    }
}

/// Makes an arbiter for each of a core's transmit queues, and numbers the writers of each.
pub(super) fn arbiters(writers: &mut [Writer], queues: usize) -> Vec<TxArbiter> {
    let mut links = vec![Vec::new(); queues];
    for Writer { link, path, .. } in writers {
        path.member = links[path.queue].len();
        links[path.queue].push(*link);
    }
    links.iter().map(|links| TxArbiter::new(links)).collect()
}

impl Writer {
    /// `queue` is among its core's transmit queues.
    pub(crate) fn new(link: usize, egress: Egress, queue: usize) -> Self {
        Self { link, egress, rings: Vec::new(), path: TxPath { queue, member: 0 } }
    }

    #[inline]
    pub(super) fn take(&mut self, burst: &Burst, now: Nanos, tx: &mut TxQueues, mbufs: &mut Mbufs) {
        self.egress.accept(burst, now, mbufs);
        tx.transmit(&mut self.egress, self.path, now, mbufs);
    }

    /// Takes in what other cores have sent, and sends what is due.
    #[inline]
    pub(super) fn poll(&mut self, now: Nanos, tx: &mut TxQueues, mbufs: &mut Mbufs) {
        for ring in &self.rings {
            for _ in 0..BURSTS_PER_POLL {
                if !ring.receive(|burst| self.egress.accept(burst, now, mbufs)) {
                    break;
                }
                tx.worked = true;
                tx.transmit(&mut self.egress, self.path, now, mbufs);
            }
        }
        tx.transmit(&mut self.egress, self.path, now, mbufs);
    }

    /// Drops all that is queued or on its way here. No core may be receiving any more.
    pub(super) fn discard_all(&mut self, now: Nanos, mbufs: &mut Mbufs) {
        self.egress.discard_all(now, mbufs);
        for ring in &self.rings {
            while ring.receive(|burst| self.egress.accept(burst, now, mbufs)) {
                self.egress.discard_all(now, mbufs);
            }
        }
    }
}
