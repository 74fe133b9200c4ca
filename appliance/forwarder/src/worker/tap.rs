//! Takes RSVP messages out of the wire, ahead of their link, for a control thread to examine. The
//! ring holds copies, so it keeps no mbuf. A message that does not fit goes on unexamined.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_queue::ArrayQueue;
use weir_pipeline::{Frames, Handle, rsvp_ip_offset};

use crate::dpdk::Mbufs;

const RING_MESSAGES: usize = 256;
const LONGEST_FRAME: usize = 1664;

pub(crate) struct Tapped {
    pub(crate) link: usize,
    /// The one that it came by.
    pub(crate) port: usize,
    pub(crate) ip_offset: usize,
    length: usize,
    bytes: [u8; LONGEST_FRAME],
}

impl Tapped {
    pub(crate) fn frame(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// From every core to the control thread.
pub(crate) struct TapRing {
    messages: ArrayQueue<Tapped>,
    /// For each link.
    unexamined: Box<[AtomicU64]>,
}

impl TapRing {
    pub(crate) fn new(links: usize) -> Self {
        let unexamined = (0..links).map(|_| AtomicU64::new(0)).collect();
        Self { messages: ArrayQueue::new(RING_MESSAGES), unexamined }
    }

    /// At most one ringful, however fast messages come.
    pub(crate) fn drain(&self) -> impl Iterator<Item = Tapped> {
        std::iter::from_fn(|| self.messages.pop()).take(RING_MESSAGES)
    }

    pub(crate) fn unexamined(&self, link: usize) -> u64 {
        self.unexamined[link].load(Relaxed)
    }

    fn offer(&self, (link, port): (usize, usize), frame: &[u8], ip_offset: usize) -> bool {
        if frame.len() > LONGEST_FRAME || self.messages.is_full() {
            return false;
        }
        let mut copy =
            Tapped { link, port, ip_offset, length: frame.len(), bytes: [0; LONGEST_FRAME] };
        copy.bytes[..frame.len()].copy_from_slice(frame);
        self.messages.push(copy).is_ok()
    }
}

pub(crate) struct Tap {
    pub(crate) ring: Arc<TapRing>,
    /// For each link, whether its messages are taken.
    pub(crate) links: Vec<bool>,
}

impl Tap {
    /// Returns the frames that stay, in their order.
    #[inline(never)]
    pub(super) fn take<'a>(
        &self,
        (link, port): (usize, usize),
        frames: &'a mut [Handle],
        mbufs: &mut Mbufs,
    ) -> &'a mut [Handle] {
        if !self.links[link] {
            return frames;
        }
        let (mut kept, mut unexamined) = (0, 0);
        for index in 0..frames.len() {
            let (handle, head) = (frames[index], mbufs.head(frames[index]));
            if let Some(ip_offset) = rsvp_ip_offset(head) {
                let is_whole = head.len() == mbufs.length(handle) as usize;
                if is_whole && self.ring.offer((link, port), head, ip_offset) {
                    mbufs.free(&[handle]);
                    continue;
                }
                unexamined += 1;
            }
            frames[kept] = handle;
            kept += 1;
        }
        if unexamined > 0 {
            self.ring.unexamined[link].fetch_add(unexamined, Relaxed);
        }
        &mut frames[..kept]
    }
}
