//! An egress at work on a core, with the rings that feed it from other cores.

use std::{mem, slice};

use weir_pipeline::{BURST, Burst, Egress, Frames, Handle, MemberQueues, Nanos};

use super::BurstReceiver;
use super::bond::BondOutput;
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
    output: Output,
}

enum Output {
    Port(TxPath),
    Bond(Box<BondOutput>),
}

impl Output {
    fn paths(&mut self) -> &mut [TxPath] {
        match self {
            Self::Port(path) => slice::from_mut(path),
            Self::Bond(bond) => &mut bond.paths,
        }
    }

    #[inline(always)]
    fn transmit(&mut self, egress: &mut Egress, now: Nanos, tx: &mut TxQueues, mbufs: &mut Mbufs) {
        match self {
            Self::Port(path) => tx.transmit(egress, *path, now, mbufs),
            Self::Bond(bond) => bond.transmit(egress, now, tx, mbufs),
        }
    }
}

/// Where a writer sends.
#[derive(Clone, Copy)]
pub(super) struct TxPath {
    /// Among its core's transmit queues.
    queue: usize,
    /// Among the writers of that queue.
    sender: usize,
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
        if self.arbiters[path.queue].is_contended_for(path.sender) {
            return self.transmit_contended(egress, path, now, mbufs);
        }
        let mut is_waiting = false;
        egress.transmit(now, mbufs, |mbufs, frames| {
            let taken = self.queues[path.queue].send(mbufs, frames);
            self.worked |= taken > 0;
            is_waiting = taken < frames.len();
            taken
        });
        self.set_waiting(path, is_waiting);
    }

    #[cold]
    fn transmit_contended(
        &mut self,
        egress: &mut Egress,
        path: TxPath,
        now: Nanos,
        mbufs: &mut Mbufs,
    ) {
        let mut has_offered = false;
        egress.transmit(now, mbufs, |mbufs, frames| {
            has_offered = true;
            self.send_contended(path, frames, mbufs)
        });
        let is_waiting = has_offered && egress.next_departure().is_some_and(|due| due <= now);
        self.arbiters[path.queue].set_waiting(path.sender, is_waiting);
    }

    /// Says how many frames the port took. Follow it with [`Self::set_waiting`].
    #[inline]
    pub(super) fn send(&mut self, path: TxPath, frames: &[Handle], mbufs: &mut Mbufs) -> usize {
        if self.arbiters[path.queue].is_contended_for(path.sender) {
            return self.send_contended(path, frames, mbufs);
        }
        let taken = self.queues[path.queue].send(mbufs, frames);
        self.worked |= taken > 0;
        taken
    }

    /// Sends no more than the arbiter permits.
    fn send_contended(&mut self, path: TxPath, frames: &[Handle], mbufs: &mut Mbufs) -> usize {
        let (queue, arbiter) = (&mut self.queues[path.queue], &mut self.arbiters[path.queue]);
        let bytes = |mbufs: &Mbufs, frames: &[Handle]| -> u32 {
            frames.iter().map(|&frame| mbufs.length(frame)).sum()
        };
        let lengths = frames.iter().map(|&frame| mbufs.length(frame));
        let permitted = &frames[..arbiter.permit(path.sender, lengths)];
        if permitted.is_empty() {
            return 0;
        }
        // A frame that the port has taken may be freed already, so it is measured first.
        let offered = bytes(mbufs, permitted);
        let taken = queue.send(mbufs, permitted);
        arbiter.charge(path.sender, offered - bytes(mbufs, &permitted[taken..]));
        self.worked |= taken > 0;
        self.may_have_room |= taken == permitted.len();
        taken
    }

    #[inline]
    pub(super) fn set_waiting(&mut self, path: TxPath, is_waiting: bool) {
        if is_waiting || self.arbiters[path.queue].is_contended() {
            self.arbiters[path.queue].set_waiting(path.sender, is_waiting);
        }
    }

    /// A quantum is less than a burst, so the writers of a contended queue go round again while
    /// it has room. Otherwise a port that was once full would never get a whole burst in a poll.
    #[inline]
    pub(super) fn use_up_room(&mut self, writers: &mut [Writer], now: Nanos, mbufs: &mut Mbufs) {
        for _ in 0..ROUNDS_PER_POLL {
            if !mem::take(&mut self.may_have_room) {
                break;
            }
            for Writer { egress, output, .. } in writers.iter_mut() {
                if output.paths().iter().any(|path| self.arbiters[path.queue].is_contended()) {
                    match output {
                        Output::Port(path) => self.transmit_contended(egress, *path, now, mbufs),
                        Output::Bond(bond) => bond.transmit(egress, now, self, mbufs),
                    }
                }
            }
        }
    }
}

/// Makes an arbiter for each of a core's transmit queues, and numbers the writers of each.
pub(super) fn arbiters(writers: &mut [Writer], queues: usize) -> Vec<TxArbiter> {
    let mut links = vec![Vec::new(); queues];
    for Writer { link, output, .. } in writers {
        for path in output.paths() {
            path.sender = links[path.queue].len();
            links[path.queue].push(*link);
        }
    }
    links.iter().map(|links| TxArbiter::new(links)).collect()
}

impl Writer {
    /// `queues` are among its core's transmit queues: one, or one for each member of a bond.
    pub(crate) fn new(link: usize, egress: Egress, queues: &[usize]) -> Self {
        let paths = Vec::from_iter(queues.iter().map(|&queue| TxPath { queue, sender: 0 }));
        let output = match paths[..] {
            [path] => Output::Port(path),
            _ => {
                Output::Bond(Box::new(BondOutput { queues: MemberQueues::new(paths.len()), paths }))
            }
        };
        Self { link, egress, rings: Vec::new(), output }
    }

    #[inline]
    pub(super) fn take(&mut self, burst: &Burst, now: Nanos, tx: &mut TxQueues, mbufs: &mut Mbufs) {
        self.egress.accept(burst, now, mbufs);
        self.output.transmit(&mut self.egress, now, tx, mbufs);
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
                self.output.transmit(&mut self.egress, now, tx, mbufs);
            }
        }
        self.output.transmit(&mut self.egress, now, tx, mbufs);
    }

    /// Drops all that is queued or on its way here. No core may be receiving any more.
    pub(super) fn discard_all(&mut self, now: Nanos, mbufs: &mut Mbufs) {
        self.egress.discard_all(now, mbufs);
        for ring in &self.rings {
            while ring.receive(|burst| self.egress.accept(burst, now, mbufs)) {
                self.egress.discard_all(now, mbufs);
            }
        }
        if let Output::Bond(bond) = &mut self.output {
            bond.queues.discard_all(&mut self.egress, mbufs);
        }
    }
}
