//! The poll loop of a packet core. Everything here runs per burst.

mod bond;
mod burst_ring;
mod mailbox;
mod reader;
mod tap;
mod tx_arbiter;
mod writer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use weir_files::config::Idle;
use weir_pipeline::{Frames, Handle, Nanos};

use crate::dpdk::{Clock, Mbufs, TxQueue};
pub(crate) use burst_ring::{BurstReceiver, BurstSender, burst_ring};
pub(crate) use mailbox::{CoreHandle, Mailbox, mailbox};
pub(crate) use reader::{EgressPath, LinkInput, Member, Reader};
pub(crate) use tap::{Tap, TapRing};
use tx_arbiter::TxArbiter;
use writer::TxQueues;
pub(crate) use writer::Writer;

/// A core that may sleep does so after this long without a packet. The kernel's timer slack
/// makes each sleep about 50 µs longer.
const SLEEP_AFTER: Nanos = Nanos::from_micros(30);
const SLEEP_TIME: Duration = Duration::from_micros(20);

pub(crate) struct Core {
    pub(crate) readers: Vec<Reader>,
    pub(crate) writers: Vec<Writer>,
    pub(crate) queues: Vec<TxQueue>,
    /// One for each queue, once the core runs.
    arbiters: Vec<TxArbiter>,
    pub(crate) mbufs: Mbufs,
    /// As of the latest burst.
    pub(crate) now: Nanos,
    /// The time spent in polls that moved a packet.
    pub(crate) busy: Nanos,
    pub(crate) state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Forwarding,
    /// It receives no more, and only runs requests.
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

    pub(crate) fn run(mut self, mailbox: &Mailbox<Self>, clock: Clock, idle: Idle) {
        self.arbiters = writer::arbiters(&mut self.writers, self.queues.len());
        let may_sleep = idle == Idle::Sleep || !self.has_work();
        self.now = Nanos(clock.now());
        let mut last_work = self.now;
        while self.state != State::Stopped {
            let began = self.now;
            if self.state == State::Forwarding && self.poll(clock) {
                self.busy += self.now - began;
                last_work = self.now;
            } else if may_sleep && self.now - last_work > SLEEP_AFTER || self.state == State::Paused
            {
                thread::sleep(SLEEP_TIME);
                self.now = Nanos(clock.now());
            }
            if mailbox.has_request() {
                mailbox.serve(&mut self);
            }
        }
    }

    /// Polls every queue once. False if no packet moved.
    #[inline]
    fn poll(&mut self, clock: Clock) -> bool {
        let Self { readers, writers, queues, arbiters, mbufs, now, .. } = self;
        let mut tx = TxQueues::new(queues, arbiters);
        let mut received = false;
        for reader in readers {
            if received {
                *now = Nanos(clock.now());
            }
            received = reader.poll(*now, writers, &mut tx, mbufs);
            tx.worked |= received;
        }
        writers.iter_mut().for_each(|writer| writer.poll(*now, &mut tx, mbufs));
        tx.use_up_room(writers, *now, mbufs);
        *now = Nanos(clock.now());
        tx.worked
    }

    /// Drops everything that the core holds. Every core must have paused.
    pub(crate) fn discard_all(&mut self) {
        self.writers.iter_mut().for_each(|writer| writer.discard_all(self.now, &mut self.mbufs));
    }

    /// The caller holds the old one too, so that it is not freed here.
    pub(crate) fn set_tap(&mut self, tap: Option<&Arc<Tap>>) {
        self.readers.iter_mut().for_each(|reader| reader.tap = tap.cloned());
    }

    /// Names the ports of bonds that have no link.
    pub(crate) fn set_ports_down(&mut self, down: &BTreeSet<usize>) {
        for member in self.readers.iter_mut().flat_map(|reader| &mut reader.member) {
            member.is_partner_down = down.contains(&member.partner);
        }
    }

    /// Has a link take up to a burst of frames as if they had just arrived, untapped.
    pub(crate) fn inject(&mut self, input: usize, frames: &[Handle]) {
        let Self { readers, writers, queues, arbiters, mbufs, now, .. } = self;
        let mut tx = TxQueues::new(queues, arbiters);
        let mut inputs = readers.iter_mut().flat_map(|reader| {
            let member = reader.member.as_ref().map_or(0, |member| member.number);
            reader.inputs.iter_mut().map(move |input| (input, member))
        });
        match inputs.nth(input) {
            Some((input, member)) => {
                frames.iter().for_each(|&frame| mbufs.set_member(frame, member));
                input.process(frames, *now, writers, &mut tx, mbufs);
            }
            None => mbufs.free(frames),
        }
    }

    pub(crate) fn inputs(&mut self) -> impl Iterator<Item = &mut LinkInput> {
        self.readers.iter_mut().flat_map(|reader| &mut reader.inputs)
    }
}
