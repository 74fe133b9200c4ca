//! Carries bursts from one core's ingress to another core's egress, and the emptied ones back.

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use weir_pipeline::Burst;

/// A quiet link's bursts are short, so the ring has a burst for every few packets.
const PACKETS_PER_BURST: u32 = 8;

/// Emptied bursts are fetched this many at a time, since each look waits for the other core's cache.
const RECLAIM_BATCH: usize = 16;

struct Ring {
    full: ArrayQueue<Box<Burst>>,
    emptied: ArrayQueue<Box<Burst>>,
}

pub(crate) struct BurstSender {
    ring: Arc<Ring>,
    /// A stack, so that the burst that is used next is the one most likely to be in the cache.
    #[expect(clippy::vec_box, reason = "the boxes are what travels")]
    spare: Vec<Box<Burst>>,
    /// How many more packets may be on their way. Each holds an mbuf.
    room: usize,
    /// The lengths of the bursts that have not come back, oldest first.
    lent: VecDeque<usize>,
}

pub(crate) struct BurstReceiver(Arc<Ring>);

pub(crate) fn burst_ring(packets: u32) -> (BurstSender, BurstReceiver) {
    let bursts = (packets / PACKETS_PER_BURST).max(1) as usize;
    let ring = Arc::new(Ring { full: ArrayQueue::new(bursts), emptied: ArrayQueue::new(bursts) });
    let spare = (0..bursts).map(|_| Box::default()).collect();
    let (room, lent) = (packets as usize, VecDeque::with_capacity(bursts));
    (BurstSender { ring: Arc::clone(&ring), spare, room, lent }, BurstReceiver(ring))
}

impl BurstSender {
    /// False if the other core is too far behind.
    #[inline]
    pub(super) fn send(&mut self, burst: &Burst) -> bool {
        if self.lent.len() >= RECLAIM_BATCH || self.room < burst.len() || self.spare.is_empty() {
            self.reclaim();
        }
        let Some(room) = self.room.checked_sub(burst.len()) else { return false };
        let Some(mut copy) = self.spare.pop() else { return false };
        copy.copy_from(burst);
        self.room = room;
        // Each queue has a place for every burst.
        self.lent.push_back(burst.len());
        self.ring.full.push(copy).is_ok()
    }

    fn reclaim(&mut self) {
        while let Some(emptied) = self.ring.emptied.pop() {
            self.room += self.lent.pop_front().unwrap_or(0);
            self.spare.push(emptied);
        }
    }
}

impl BurstReceiver {
    /// Shows the oldest burst. False if there is none.
    #[inline]
    pub(super) fn receive(&self, take: impl FnOnce(&Burst)) -> bool {
        // Popping from an empty queue costs a memory fence, and looking does not.
        if self.0.full.is_empty() {
            return false;
        }
        let Some(burst) = self.0.full.pop() else { return false };
        take(&burst);
        self.0.emptied.push(burst).is_ok()
    }
}
