//! Drives a link's ingress and egress on a virtual clock, with frames in plain memory.

use std::collections::VecDeque;

use super::{
    Link,
    egress::Egress,
    ingress::{Ingress, MemberInput},
};
use crate::{
    admission::Congestion,
    counters::{Counters, DropReason},
    packet::{BURST, Burst, Frames, Handle},
    units::Nanos,
};

/// A frame, with whatever its sender wants to know it by.
#[derive(Clone, Debug)]
pub struct Frame<T> {
    pub bytes: Vec<u8>,
    /// The length on the wire, which is more than `bytes` if only the start was kept.
    pub length: u32,
    pub note: T,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Sent,
    Diverted,
    Dropped(DropReason),
}

#[derive(Clone, Debug)]
pub struct Outcome<T> {
    pub frame: Frame<T>,
    pub fate: Fate,
    /// When its first bit left, or when it was dropped.
    pub time: Nanos,
}

struct Store<T> {
    frames: Vec<Option<Frame<T>>>,
    free: Vec<Handle>,
    outcomes: VecDeque<Outcome<T>>,
    now: Nanos,
}

impl<T> Store<T> {
    fn add(&mut self, frame: Frame<T>) -> Handle {
        let handle = self.free.pop().unwrap_or_else(|| {
            self.frames.push(None);
            Handle(self.frames.len() as u64 - 1)
        });
        self.frames[handle.0 as usize] = Some(frame);
        handle
    }

    fn get(&self, handle: Handle) -> &Frame<T> {
        self.frames[handle.0 as usize]
            .as_ref()
            .expect("a handle is not used after its frame has gone")
    }

    fn get_mut(&mut self, handle: Handle) -> &mut Frame<T> {
        self.frames[handle.0 as usize]
            .as_mut()
            .expect("a handle is not used after its frame has gone")
    }

    fn finish(&mut self, handle: Handle, fate: Fate) {
        let frame = self.frames[handle.0 as usize].take().expect("a frame goes only once");
        self.free.push(handle);
        self.outcomes.push_back(Outcome { frame, fate, time: self.now });
    }
}

impl<T> Frames for Store<T> {
    fn length(&self, frame: Handle) -> u32 {
        self.get(frame).length
    }

    fn head(&self, frame: Handle) -> &[u8] {
        &self.get(frame).bytes
    }

    fn head_mut(&mut self, frame: Handle) -> &mut [u8] {
        &mut self.get_mut(frame).bytes
    }

    fn insert(&mut self, frame: Handle, at: usize, bytes: usize) -> bool {
        let frame = self.get_mut(frame);
        let fits = at <= frame.bytes.len();
        if fits {
            frame.bytes.splice(at..at, std::iter::repeat_n(0, bytes));
            frame.length += bytes as u32;
        }
        fits
    }

    fn remove(&mut self, frame: Handle, at: usize, bytes: usize) -> bool {
        let frame = self.get_mut(frame);
        let fits = at + bytes <= frame.bytes.len();
        if fits {
            frame.bytes.drain(at..at + bytes);
            frame.length -= bytes as u32;
        }
        fits
    }

    fn discard(&mut self, frames: &[Handle], reasons: &[DropReason]) {
        for (&frame, &reason) in frames.iter().zip(reasons) {
            self.finish(frame, Fate::Dropped(reason));
        }
    }
}

pub struct VirtualLink<T> {
    link: Link,
    /// On a bond, every frame comes by the first member.
    member: Option<Box<MemberInput>>,
    ingress: Ingress,
    egresses: Vec<Egress>,
    store: Store<T>,
    /// Zero if each frame is taken as it arrives.
    poll_interval: Nanos,
    /// The frames that wait for the next poll.
    received: Vec<Handle>,
}

impl<T> VirtualLink<T> {
    /// It takes each frame as it arrives, and sends each when it is due.
    pub fn new(link: Link) -> Self {
        Self::polled(link, Nanos::ZERO)
    }

    /// It works as a packet core does: once in each `interval`, or when a whole burst has arrived.
    /// The link's [`super::Driver::poll_slack`] should be at least that long.
    pub fn polled(link: Link, interval: Nanos) -> Self {
        let store = Store {
            frames: Vec::new(),
            free: Vec::new(),
            outcomes: VecDeque::new(),
            now: Nanos::ZERO,
        };
        let (ingress, egresses) = (link.ingress(0), link.egresses());
        let member = link.settings().is_bond().then(|| Box::new(MemberInput::new(0)));
        Self {
            member,
            ingress,
            egresses,
            link,
            store,
            poll_interval: interval,
            received: Vec::new(),
        }
    }

    /// A frame arrives. A time in the past is taken as the present.
    pub fn arrive(&mut self, time: Nanos, mut frame: Frame<T>) {
        self.advance(time);
        frame.length = frame.length.max(frame.bytes.len() as u32);
        self.received.push(self.store.add(frame));
        if self.poll_interval == Nanos::ZERO || self.received.len() == BURST {
            self.poll();
        }
    }

    fn poll(&mut self) {
        self.transmit();
        if self.received.is_empty() {
            return;
        }
        let now = self.store.now;
        let mut deliver = |egress_index: usize, burst: &Burst, store: &mut Store<T>| {
            self.egresses[egress_index].accept(burst, now, store);
            true
        };
        let mut received = &mut self.received[..];
        if let Some(member) = &mut self.member {
            received = member.sort(received, &mut self.ingress, now, &mut self.store, &mut deliver);
        }
        if !received.is_empty() {
            self.ingress.process(received, now, &mut self.store, deliver);
        }
        self.received.clear();
        self.transmit();
    }

    /// Sends everything that is due by `time`. [`Nanos::NEVER`] empties the queue.
    pub fn advance(&mut self, time: Nanos) {
        while let Some(due) = self.next_departure().filter(|&due| due <= time) {
            self.store.now = due;
            self.poll();
        }
        if time != Nanos::NEVER {
            self.store.now = self.store.now.max(time);
        }
    }

    pub fn next_departure(&mut self) -> Option<Nanos> {
        let due = self.egresses.iter_mut().filter_map(Egress::next_departure).min();
        let arrival = (!self.received.is_empty()).then_some(self.store.now);
        let due = due.into_iter().chain(arrival).min()?.max(self.store.now);
        Some(Nanos(due.0.checked_next_multiple_of(self.poll_interval.0).unwrap_or(due.0)))
    }

    /// What has become of frames so far, oldest first, each reported once.
    pub fn next_outcome(&mut self) -> Option<Outcome<T>> {
        self.store.outcomes.pop_front()
    }

    /// Changes over to `next`, which came from [`Link::reconfigured`], and forgets any signals.
    pub fn reconfigure(&mut self, next: Link) {
        for (egress, successor) in self.egresses.iter_mut().zip(next.successors()) {
            egress.reconfigure(Box::new(successor));
        }
        for egress_index in 0..self.egresses.len() {
            while self.egresses[egress_index].take_retired().is_none() {
                self.transmit();
            }
        }
        self.ingress.reconfigure(&mut next.ingress_successor());
        self.link = next;
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn ingress(&mut self) -> &mut Ingress {
        &mut self.ingress
    }

    /// The first, which measures congestion for the whole link.
    pub fn egress(&mut self) -> &mut Egress {
        &mut self.egresses[0]
    }

    /// The first egress measures for the link, and each has its own flows.
    pub fn congestion(&self) -> Congestion {
        let active_flows =
            self.egresses.iter().map(|egress| egress.congestion().active_flows).sum();
        Congestion { active_flows, ..self.egresses[0].congestion() }
    }

    pub fn counters(&self) -> Counters {
        let mut counters = *self.ingress.counters();
        self.egresses.iter().for_each(|egress| counters.merge(egress.counters()));
        counters
    }

    fn transmit(&mut self) {
        let settings = self.link.settings();
        let diverting = settings.diverts_to().map(|_| settings.shards());
        for (egress_index, egress) in self.egresses.iter_mut().enumerate() {
            let fate = if diverting == Some(egress_index) { Fate::Diverted } else { Fate::Sent };
            egress.transmit(self.store.now, &mut self.store, |store, frames| {
                frames.iter().for_each(|&frame| store.finish(frame, fate));
                frames.len()
            });
        }
    }
}
