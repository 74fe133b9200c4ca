//! A port's queues. Each has one owner, and keeps its port open.

use std::mem::MaybeUninit;
use std::sync::Arc;

use weir_pipeline::{BURST, Handle};

use super::health::TxProgress;
use super::interrupts::guard_burst;
use super::mbufs::Mbufs;
use super::packet_ring::Cursor;
use super::queue_guard::QueueGuard;

pub(super) struct Queue {
    pub(super) port: u16,
    pub(super) index: u16,
    pub(super) is_memif: bool,
    /// On a kernel interface.
    pub(super) cursor: Option<Cursor>,
    pub(super) guard: Option<Arc<QueueGuard>>,
    pub(super) _keeps_port_open: Arc<dyn Send + Sync>,
}

pub(crate) struct RxQueue {
    pub(super) queue: Queue,
    pub(super) may_strip_tags: bool,
}

impl RxQueue {
    /// Fills a prefix of `frames`. A short burst does not mean that the queue is empty.
    #[inline]
    pub(crate) fn receive(&mut self, frames: &mut [Handle; BURST]) -> usize {
        if self.queue.guard.as_ref().is_some_and(|guard| !guard.may_receive()) {
            return 0;
        }
        let Queue { port, index, is_memif, .. } = self.queue;
        let driver = |frames: &mut [Handle]| {
            let (mbufs, count) = (frames.as_mut_ptr().cast(), frames.len() as u16);
            // SAFETY: the port is started, this queue has one owner, and a handle is a pointer.
            let burst = || unsafe { dpdk_sys::weir_rx_burst(port, index, mbufs, count) };
            usize::from(guard_burst(is_memif, burst))
        };
        // SAFETY: it sees only the frames just received.
        let mut mbufs = unsafe { Mbufs::new() };
        if let Some(cursor) = &mut self.queue.cursor {
            return cursor.receive(&mut mbufs, frames, driver);
        }
        let count = driver(frames).min(BURST);
        if self.may_strip_tags {
            frames[..count].iter().for_each(|&frame| mbufs.restore_stripped_tags(frame));
        }
        count
    }
}

pub(crate) struct TxQueue {
    pub(super) queue: Queue,
    /// The port refused a part of the last burst. Those frames come again, and are still in the cache.
    pub(super) was_full: bool,
    pub(super) progress: Arc<TxProgress>,
}

impl TxQueue {
    /// Makes one attempt, and says how long a prefix the port took. The rest are still the
    /// caller's. Every frame must be within the port's frame sizes.
    #[inline]
    pub(crate) fn send(&mut self, mbufs: &mut Mbufs, frames: &[Handle]) -> usize {
        if self.queue.guard.as_ref().is_some_and(|guard| !guard.may_send()) {
            return 0;
        }
        let Queue { port, index, is_memif, .. } = self.queue;
        let driver = |frames: &[Handle]| {
            // Some drivers write to the array, as vhost does, so each gets a copy.
            let (mut copy, count) = ([MaybeUninit::uninit(); BURST], frames.len().min(BURST));
            for (to, &frame) in copy.iter_mut().zip(frames) {
                to.write(frame);
            }
            // SAFETY: the port is started, this queue has one owner, the first `count` handles are
            // set, and `Mbufs` vouches for them.
            let burst = || unsafe {
                dpdk_sys::weir_tx_burst(port, index, copy.as_mut_ptr().cast(), count as u16)
            };
            usize::from(guard_burst(is_memif, burst))
        };
        if !self.was_full {
            mbufs.warm(frames);
        }
        let taken = match &mut self.queue.cursor {
            Some(cursor) => cursor.send(mbufs, frames, driver),
            None => driver(frames),
        };
        if self.was_full || taken < frames.len() {
            self.progress.note(taken);
        }
        self.was_full = taken < frames.len();
        taken
    }
}
