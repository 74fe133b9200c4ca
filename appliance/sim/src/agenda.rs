//! The events to come, in the order of their times and, at one time, of their making.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use weir_pipeline::Nanos;

pub(super) struct Agenda<E> {
    now: Nanos,
    /// Events made for the present moment, which need no sorting.
    immediate: VecDeque<E>,
    /// The time above a serial number, and the event's place in `events`.
    later: BinaryHeap<Reverse<(u128, usize)>>,
    events: Vec<Option<E>>,
    free: Vec<usize>,
    serial: u64,
}

impl<E> Agenda<E> {
    pub(super) fn new() -> Self {
        Self {
            now: Nanos::ZERO,
            immediate: VecDeque::new(),
            later: BinaryHeap::new(),
            events: Vec::new(),
            free: Vec::new(),
            serial: 0,
        }
    }

    pub(super) fn now(&self) -> Nanos {
        self.now
    }

    pub(super) fn add(&mut self, time: Nanos, event: E) {
        if time <= self.now {
            return self.immediate.push_back(event);
        }
        let place = self.free.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() - 1
        });
        self.events[place] = Some(event);
        self.serial += 1;
        self.later.push(Reverse((u128::from(time.0) << 64 | u128::from(self.serial), place)));
    }

    /// The next event that is due by `limit`. The clock moves to it, or else to `limit`.
    pub(super) fn next_until(&mut self, limit: Nanos) -> Option<E> {
        let first = self.later.peek().map_or(Nanos::NEVER, |key| Nanos((key.0.0 >> 64) as u64));
        if first > self.now && !self.immediate.is_empty() {
            return self.immediate.pop_front();
        }
        self.now = first.min(limit);
        if first > limit {
            return None;
        }
        let Reverse((_, place)) = self.later.pop()?;
        self.free.push(place);
        self.events[place].take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_come_by_time_and_then_as_they_were_made() {
        let mut agenda = Agenda::new();
        for (time, event) in [(9, 'e'), (5, 'b'), (0, 'a'), (5, 'c')] {
            agenda.add(Nanos(time), event);
        }
        assert_eq!([(); 2].map(|()| agenda.next_until(Nanos(8))), [Some('a'), Some('b')]);
        agenda.add(Nanos(5), 'd');
        assert_eq!([(); 3].map(|()| agenda.next_until(Nanos(8))), [Some('c'), Some('d'), None]);
        assert_eq!(agenda.now(), Nanos(8));
        assert_eq!(agenda.next_until(Nanos(9)), Some('e'));
    }
}
