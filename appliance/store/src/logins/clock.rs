//! The wall clock, made safe to order events by: it never goes back, and it notices when it leaps.

use std::time::Duration;

use crate::time::UnixTime;

/// It is read many times a second. So after a longer gap, weir was down or the clock was set.
const LONGEST_GAP: Duration = Duration::from_secs(60);
/// Threads read the wall clock before they get the store's lock, so readings come out of order.
const LONGEST_DISORDER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Clock {
    wall: UnixTime,
    /// It is ahead of the wall clock if that was set back.
    time: UnixTime,
    /// It has run evenly since then.
    pub(super) steady_since: UnixTime,
}

impl Clock {
    pub(super) fn read(&mut self, wall: UnixTime) -> UnixTime {
        let step = wall.since(self.wall);
        if step > LONGEST_GAP {
            self.time = self.time.max(wall);
            self.steady_since = self.time;
        } else {
            self.time = self.time.plus(step).max(wall);
        }
        if wall > self.wall || self.wall.since(wall) > LONGEST_DISORDER {
            self.wall = wall;
        }
        self.time
    }

    /// A stored record shows that this time has been.
    pub(super) fn has_passed(&mut self, time: UnixTime) {
        if time > self.time {
            (self.time, self.steady_since) = (time, time);
        }
    }
}

pub(super) fn before(time: UnixTime, span: Duration) -> UnixTime {
    UnixTime(time.0.saturating_sub(UnixTime(0).plus(span).0))
}
