//! Keeps a flood of bad datagrams from flooding the log.

use std::collections::HashSet;
use std::hash::Hash;
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(60);
const SUBJECTS_IN_A_PERIOD: usize = 10;

/// Allows one line a minute about each subject, for a few subjects.
pub(super) struct LogLimit<Subject> {
    began: Option<Instant>,
    logged: HashSet<Subject>,
}

impl<Subject> Default for LogLimit<Subject> {
    fn default() -> Self {
        Self { began: None, logged: HashSet::new() }
    }
}

impl<Subject: Eq + Hash> LogLimit<Subject> {
    pub(super) fn allows(&mut self, subject: Subject, now: Instant) -> bool {
        if self.began.is_none_or(|began| now - began >= PERIOD) {
            self.began = Some(now);
            self.logged.clear();
        }
        self.logged.len() < SUBJECTS_IN_A_PERIOD && self.logged.insert(subject)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_ten_lines_a_minute() {
        let (mut limit, start) = (LogLimit::default(), Instant::now());
        for now in [start, start + PERIOD] {
            let logged = (0..1000).map(|n| n / 2).filter(|&subject| limit.allows(subject, now));
            assert_eq!(Vec::from_iter(logged), Vec::from_iter(0..10));
        }
    }
}
