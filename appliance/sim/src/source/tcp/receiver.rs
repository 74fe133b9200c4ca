//! Which segments have arrived.

use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Receiver {
    expected: u64,
    /// The unbroken runs beyond the first gap: each one's start, and the number after its end.
    runs: BTreeMap<u64, u64>,
}

impl Receiver {
    pub(super) fn expected(&self) -> u64 {
        self.expected
    }

    pub(super) fn has_gaps(&self) -> bool {
        !self.runs.is_empty()
    }

    /// Whether the segment is new, and where the run that holds it starts.
    pub(super) fn take(&mut self, number: u64) -> (bool, u64) {
        if number < self.expected {
            return (false, 0);
        }
        let start = match self.runs.range(..=number).next_back() {
            Some((&start, &end)) if number < end => return (false, start),
            Some((&start, &end)) if number == end => start,
            _ => number,
        };
        let end = self.runs.remove(&(number + 1)).unwrap_or(number + 1);
        if start == self.expected {
            self.expected = end;
        } else {
            self.runs.insert(start, end);
        }
        (true, start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_join_and_copies_are_not_new() {
        let mut receiver = Receiver::default();
        let taken = [0, 2, 4, 3, 3, 0].map(|number| receiver.take(number));
        assert_eq!(taken, [(true, 0), (true, 2), (true, 4), (true, 2), (false, 2), (false, 0)]);
        assert_eq!(receiver.expected(), 1);
        receiver.take(1);
        assert_eq!(receiver.expected(), 5);
    }
}
