//! Faults of a NIC that its driver does not report. Each is judged by a look once a second, and not
//! by the clock, so that a pause of the whole process counts for nothing.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Twice what Linux's own transmit watchdog allows by default.
const HUNG_AFTER_LOOKS: u32 = 10;
/// A PHY may take a second or two to report a lost link.
const STAYED_UP_AFTER_LOOKS: u32 = 3;

/// What has become of the offers to a full transmit queue. Only that queue's core writes it.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct TxProgress {
    refused: AtomicU64,
    taken: AtomicU64,
}

impl TxProgress {
    #[inline]
    pub(super) fn note(&self, frames_taken: usize) {
        let offers = if frames_taken == 0 { &self.refused } else { &self.taken };
        offers.store(offers.load(Relaxed) + 1, Relaxed);
    }
}

/// Finds a transmit queue that takes nothing though the link is up, as after a reset of the device.
pub(super) struct StallWatch {
    progress: Arc<TxProgress>,
    refused: u64,
    taken: u64,
    stalled_looks: u32,
}

impl StallWatch {
    pub(super) fn new(progress: Arc<TxProgress>) -> Self {
        Self { progress, refused: 0, taken: 0, stalled_looks: 0 }
    }

    pub(super) fn look(&mut self, is_up: bool) {
        let has_grown =
            |seen: &mut u64, now: &AtomicU64| mem::replace(seen, now.load(Relaxed)) != *seen;
        let has_refused = has_grown(&mut self.refused, &self.progress.refused);
        if has_grown(&mut self.taken, &self.progress.taken) || !is_up {
            self.stalled_looks = 0;
        } else {
            self.stalled_looks += u32::from(has_refused);
        }
    }

    pub(super) fn has_hung(&self) -> bool {
        self.stalled_looks >= HUNG_AFTER_LOOKS
    }
}

/// Finds a link that stays up though its driver said that it took it down.
#[derive(Default)]
pub(super) struct HeldLink {
    looks_up: u32,
}

impl HeldLink {
    /// True once for each time that the link is held.
    pub(super) fn has_stayed_up(&mut self, is_held_but_up: bool) -> bool {
        self.looks_up = if is_held_but_up { self.looks_up.saturating_add(1) } else { 0 };
        self.looks_up == STAYED_UP_AFTER_LOOKS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a second in which the queue refuses all (r), takes some (t) or is offered
    /// nothing (-), or refuses all while the link is down (d).
    fn hangs(seconds: &str) -> bool {
        let mut watch = StallWatch::new(Arc::default());
        seconds.chars().any(|second| {
            let offers: &[usize] = match second {
                '-' => &[],
                't' => &[0, 0, 8, 0],
                _ => &[0, 0],
            };
            offers.iter().for_each(|&taken| watch.progress.note(taken));
            watch.look(second != 'd');
            watch.has_hung()
        })
    }

    #[test]
    fn a_queue_has_hung_after_ten_seconds_of_nothing_but_refusals() {
        assert!(hangs("trrrrrrrrrr") && hangs("rrrrr-----rrrrr"));
        for sound in ["rrrrrrrrr", "rrrrrrrrrt", "rrrrrrrrrd", "t", "d", "t-"] {
            assert!(!hangs(&if sound.ends_with('r') { sound.into() } else { sound.repeat(20) }));
        }
        assert!(!hangs(&format!("r{}", "-".repeat(100))));
    }

    #[test]
    fn a_link_that_will_not_go_down_is_told_once_each_time() {
        let mut link = HeldLink::default();
        let told = "110111110111".chars().map(|up| u8::from(link.has_stayed_up(up == '1')));
        assert_eq!(Vec::from_iter(told), [0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1]);
    }
}
