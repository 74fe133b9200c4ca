//! The poll loop of a packet core. Everything here runs per burst.

mod burst_ring;
mod errand;
mod reader;
mod tap;
mod tx_arbiter;
mod writer;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use weir_files::config::Idle;
use weir_pipeline::{Handle, Nanos};

use crate::dpdk::{Clock, Mbufs, TxQueue};
pub(crate) use burst_ring::{BurstReceiver, BurstSender, burst_ring};
pub(crate) use errand::{Courier, Inbox, errands};
pub(crate) use reader::{Exit, Inlet, Reader};
pub(crate) use tap::{Tap, TapRing};
use tx_arbiter::TxArbiter;
use writer::Outlets;
pub(crate) use writer::Writer;

/// A core that may sleep does so after this long without a packet. The kernel's timer slack
/// makes each nap about 50 µs longer.
const DROWSY_AFTER: Nanos = Nanos::from_micros(30);
const NAP: Duration = Duration::from_micros(20);

pub(crate) struct Core {
    pub(crate) readers: Vec<Reader>,
    pub(crate) writers: Vec<Writer>,
    pub(crate) queues: Vec<TxQueue>,
    /// One for each queue, once the core runs.
    arbiters: Vec<TxArbiter>,
    pub(crate) mbufs: Mbufs,
    /// As of the latest burst.
    pub(crate) now: Nanos,
    /// The time spent in turns that moved a packet.
    pub(crate) busy: Nanos,
    pub(crate) state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Forwarding,
    /// It receives no more, and only runs errands.
    Paused,
    Stopped,
}

impl Core {
    pub(crate) fn new() -> Self {
        Self {
            readers: Vec::new(),
            writers: Vec::new(),
            queues: Vec::new(),
            arbiters: Vec::new(),
            // SAFETY: the pipeline gives back each handle once and makes none up. Handles come
            // only from receive queues, which keep their pool alive.
            #[allow(unsafe_code)]
            mbufs: unsafe { Mbufs::new() },
            now: Nanos::ZERO,
            busy: Nanos::ZERO,
            state: State::Forwarding,
        }
    }

    pub(crate) fn has_work(&self) -> bool {
        !(self.readers.is_empty() && self.writers.is_empty())
    }

    pub(crate) fn run(mut self, inbox: &Inbox<Self>, clock: Clock, idle: Idle) {
        self.arbiters = writer::arbiters(&mut self.writers, self.queues.len());
        let may_sleep = idle == Idle::Sleep || !self.has_work();
        self.now = Nanos(clock.now());
        let mut last_work = self.now;
        while self.state != State::Stopped {
            let began = self.now;
            if self.state == State::Forwarding && self.turn(clock) {
                self.busy += self.now - began;
                last_work = self.now;
            } else if may_sleep && self.now - last_work > DROWSY_AFTER
                || self.state == State::Paused
            {
                thread::sleep(NAP);
                self.now = Nanos(clock.now());
            }
            if inbox.has_errand() {
                inbox.serve(&mut self);
            }
        }
    }

    /// Polls every queue once. False if no packet moved.
    #[inline]
    fn turn(&mut self, clock: Clock) -> bool {
        let Self { readers, writers, queues, arbiters, mbufs, now, .. } = self;
        let mut outlets = Outlets::new(queues, arbiters);
        let mut received = false;
        for reader in readers {
            if received {
                *now = Nanos(clock.now());
            }
            received = reader.poll(*now, writers, &mut outlets, mbufs);
            outlets.worked |= received;
        }
        writers.iter_mut().for_each(|writer| writer.poll(*now, &mut outlets, mbufs));
        outlets.use_up_room(writers, *now, mbufs);
        *now = Nanos(clock.now());
        outlets.worked
    }

    /// Drops everything that the core holds. Every core must have paused.
    pub(crate) fn discard_all(&mut self) {
        self.writers.iter_mut().for_each(|writer| writer.discard_all(self.now, &mut self.mbufs));
    }

    /// The caller holds the old one too, so that it is not freed here.
    pub(crate) fn set_tap(&mut self, tap: Option<&Arc<Tap>>) {
        self.readers.iter_mut().for_each(|reader| reader.tap = tap.cloned());
    }

    /// Has an inlet take up to a burst of frames as if they had just arrived, untapped.
    pub(crate) fn inject(&mut self, inlet: usize, frames: &[Handle]) {
        let Self { readers, writers, queues, arbiters, mbufs, now, .. } = self;
        let mut outlets = Outlets::new(queues, arbiters);
        match readers.iter_mut().flat_map(|reader| &mut reader.inlets).nth(inlet) {
            Some(inlet) => inlet.process(frames, *now, writers, &mut outlets, mbufs),
            None => mbufs.free(frames),
        }
    }

    pub(crate) fn inlets(&mut self) -> impl Iterator<Item = &mut Inlet> {
        self.readers.iter_mut().flat_map(|reader| &mut reader.inlets)
    }
}
