//! Counts packets, and collects dropped frames so that the driver can free them in bulk. Every drop
//! goes through here, which keeps received = sent + dropped + queued.

use crate::{
    counters::{Counters, DropReason},
    packet::{BURST, Burst, Frames, Handle, Selection},
};

pub(crate) struct Accounting {
    pub(crate) counters: Counters,
    dropped: [Handle; BURST],
    reasons: [DropReason; BURST],
    waiting: usize,
}

impl Default for Accounting {
    fn default() -> Self {
        Self {
            counters: Counters::default(),
            dropped: [Handle::default(); BURST],
            reasons: [DropReason::Shutdown; BURST],
            waiting: 0,
        }
    }
}

impl Accounting {
    #[inline]
    pub(crate) fn drop<F: Frames + ?Sized>(
        &mut self,
        frame: Handle,
        why: DropReason,
        frames: &mut F,
    ) {
        if self.waiting >= BURST {
            self.flush(frames);
        }
        self.counters.count_drops(why, 1);
        self.dropped[self.waiting % BURST] = frame;
        self.reasons[self.waiting % BURST] = why;
        self.waiting += 1;
    }

    #[inline]
    pub(crate) fn drop_all<F: Frames + ?Sized>(
        &mut self,
        (burst, chosen): (&Burst, Selection),
        why: DropReason,
        frames: &mut F,
    ) {
        if self.waiting + chosen.len() > BURST {
            self.flush(frames);
        }
        let positions = self.waiting..self.waiting + chosen.len();
        for (frame, index) in self.dropped[positions.clone()].iter_mut().zip(chosen) {
            *frame = burst.packets[index % BURST].handle;
        }
        self.counters.count_drops(why, positions.len() as u64);
        self.waiting = positions.end;
        self.reasons[positions].fill(why);
    }

    #[inline]
    pub(crate) fn flush<F: Frames + ?Sized>(&mut self, frames: &mut F) {
        if self.waiting > 0 {
            frames.discard(&self.dropped[..self.waiting], &self.reasons[..self.waiting]);
            self.waiting = 0;
        }
    }
}
