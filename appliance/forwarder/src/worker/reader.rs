//! A receive queue at work on a core, with the ingress of each link that reads its port.

use std::sync::Arc;

use weir_pipeline::{BURST, Burst, Frames, Handle, Ingress, MemberInput, Nanos, VlanId};

use super::writer::TxQueues;
use super::{BurstSender, Tap, Writer};
use crate::dpdk::{Mbufs, RxQueue};

/// The way to one of a link's egresses.
pub(crate) enum EgressPath {
    /// Among this core's writers.
    Local(usize),
    Remote(BurstSender),
}

impl EgressPath {
    /// False if the egress cannot take the burst.
    #[inline(always)]
    fn deliver(
        &mut self,
        burst: &Burst,
        now: Nanos,
        writers: &mut [Writer],
        tx: &mut TxQueues,
        mbufs: &mut Mbufs,
    ) -> bool {
        match self {
            Self::Local(writer) => {
                writers[*writer].take(burst, now, tx, mbufs);
                true
            }
            Self::Remote(ring) => ring.send(burst),
        }
    }
}

pub(crate) struct LinkInput {
    pub(crate) link: usize,
    /// `None` takes the frames that no other input does.
    pub(crate) vlan: Option<VlanId>,
    pub(crate) ingress: Ingress,
    pub(crate) paths: Vec<EgressPath>,
}

pub(crate) struct Reader {
    pub(crate) port: usize,
    pub(crate) inputs: Vec<LinkInput>,
    /// Frames of a VLAN that no link takes.
    pub(crate) unclaimed: u64,
    pub(super) tap: Option<Arc<Tap>>,
    pub(super) member: Option<Box<Member>>,
    queue: RxQueue,
    received: [Handle; BURST],
}

/// What a reader has if its port is a member of a bond.
pub(crate) struct Member {
    /// Its place in the links' `from`.
    pub(super) number: u16,
    /// The port by which its frames leave.
    pub(super) partner: usize,
    pub(super) is_partner_down: bool,
    input: MemberInput,
}

impl Member {
    pub(crate) fn new(number: usize, partner: usize) -> Self {
        let input = MemberInput::new(number);
        Self { number: number as u16, partner, is_partner_down: false, input }
    }

    /// Returns the frames that are left for the links. The first link counts link-local ones.
    #[inline(never)]
    fn sort<'a>(
        &mut self,
        (received, inputs): (&'a mut [Handle], &mut [LinkInput]),
        now: Nanos,
        writers: &mut [Writer],
        tx: &mut TxQueues,
        mbufs: &mut Mbufs,
    ) -> &'a mut [Handle] {
        let Some(LinkInput { ingress, paths, .. }) = inputs.first_mut() else { return received };
        let mut rest = self.input.sort(received, ingress, now, mbufs, |egress, burst, mbufs| {
            paths[egress].deliver(burst, now, writers, tx, mbufs)
        });
        for input in inputs.iter_mut().filter(|_| self.is_partner_down) {
            let frames;
            (frames, rest) = input.claim(rest, mbufs);
            input.ingress.discard(frames, mbufs);
        }
        rest
    }
}

impl LinkInput {
    /// Parts the link's own frames from the rest.
    #[inline(always)]
    fn claim<'a>(
        &self,
        frames: &'a mut [Handle],
        mbufs: &Mbufs,
    ) -> (&'a mut [Handle], &'a mut [Handle]) {
        let own = self.vlan.map_or(frames.len(), |vlan| move_to_front(frames, vlan, mbufs));
        frames.split_at_mut(own)
    }

    #[inline(always)]
    pub(super) fn process(
        &mut self,
        frames: &[Handle],
        now: Nanos,
        writers: &mut [Writer],
        tx: &mut TxQueues,
        mbufs: &mut Mbufs,
    ) {
        self.ingress.process(frames, now, mbufs, |egress, burst, mbufs| {
            self.paths[egress].deliver(burst, now, writers, tx, mbufs)
        });
    }
}

impl Reader {
    /// An input without a VLAN must come last.
    pub(crate) fn new(
        port: usize,
        member: Option<Member>,
        queue: RxQueue,
        inputs: Vec<LinkInput>,
    ) -> Self {
        let (member, received) = (member.map(Box::new), [Handle::default(); BURST]);
        Self { port, inputs, unclaimed: 0, tap: None, member, queue, received }
    }

    /// Receives one burst and hands it on. False if there was none.
    #[inline]
    pub(super) fn poll(
        &mut self,
        now: Nanos,
        writers: &mut [Writer],
        tx: &mut TxQueues,
        mbufs: &mut Mbufs,
    ) -> bool {
        let count = self.queue.receive(&mut self.received);
        if count == 0 {
            return false;
        }
        let mut rest = &mut self.received[..count];
        if let Some(member) = &mut self.member {
            rest = member.sort((rest, &mut self.inputs), now, writers, tx, mbufs);
        }
        for input in &mut self.inputs {
            let mut frames;
            (frames, rest) = input.claim(rest, mbufs);
            if let Some(tap) = &self.tap {
                frames = tap.take((input.link, self.port), frames, mbufs);
            }
            if !frames.is_empty() {
                input.process(frames, now, writers, tx, mbufs);
            }
        }
        self.unclaimed += rest.len() as u64;
        mbufs.free(rest);
        true
    }
}

/// Puts the frames of one VLAN first, keeps the order within both parts, and says how many.
fn move_to_front(frames: &mut [Handle], vlan: VlanId, mbufs: &Mbufs) -> usize {
    let (mut others, mut chosen) = ([Handle::default(); BURST], 0);
    for index in 0..frames.len() {
        if VlanId::of(mbufs.head(frames[index])) == Some(vlan) {
            frames[chosen] = frames[index];
            chosen += 1;
        } else {
            others[index - chosen] = frames[index];
        }
    }
    let behind = &mut frames[chosen..];
    behind.copy_from_slice(&others[..behind.len()]);
    chosen
}
