//! A receive queue at work on a core, with the ingress of each link that reads its port.

use std::sync::Arc;

use weir_pipeline::{BURST, Frames, Handle, Ingress, Nanos, VlanId};

use super::writer::TxQueues;
use super::{BurstSender, Tap, Writer};
use crate::dpdk::{Mbufs, RxQueue};

/// The way to one of a link's egresses.
pub(crate) enum EgressPath {
    /// Among this core's writers.
    Local(usize),
    Remote(BurstSender),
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
    queue: RxQueue,
    received: [Handle; BURST],
}

impl LinkInput {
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
            match &mut self.paths[egress] {
                EgressPath::Local(writer) => {
                    writers[*writer].take(burst, now, tx, mbufs);
                    true
                }
                EgressPath::Remote(ring) => ring.send(burst),
            }
        });
    }
}

impl Reader {
    pub(crate) fn new(port: usize, queue: RxQueue, mut inputs: Vec<LinkInput>) -> Self {
        inputs.sort_by_key(|input| input.vlan.is_none());
        Self { port, inputs, unclaimed: 0, tap: None, queue, received: [Handle::default(); BURST] }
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
        let mut rest = &mut self.received[..count];
        for input in &mut self.inputs {
            let own = input.vlan.map_or(rest.len(), |vlan| move_to_front(rest, vlan, mbufs));
            let mut frames;
            (frames, rest) = rest.split_at_mut(own);
            if let Some(tap) = &self.tap {
                frames = tap.take(input.link, frames, mbufs);
            }
            if !frames.is_empty() {
                input.process(frames, now, writers, tx, mbufs);
            }
        }
        self.unclaimed += rest.len() as u64;
        mbufs.free(rest);
        count > 0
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
