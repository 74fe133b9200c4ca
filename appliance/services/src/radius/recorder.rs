//! Has the forwarder record events in batches, and says which requests may then be answered.
//!
//! Source: RFC 2866, section 2; RFC 5080, section 2.2.2, for duplicates.

use std::collections::HashSet;
use std::mem;
use std::time::{Duration, Instant};

use weir_protocol::services::radius::AccountingEvent;

use super::counters::{Answered, COUNTERS, Dropped};
use super::log_limit::LogLimit;
use super::reception::Accepted;

/// A request is known for between one and two generations.
const GENERATION: Duration = Duration::from_secs(15);
const REQUESTS_IN_A_GENERATION: usize = 50_000;

pub(super) struct Recorder {
    /// The fingerprints of the requests that were answered lately, and in the generation before.
    answered: [HashSet<u64>; 2],
    generation_began: Instant,
    failures_logged: LogLimit<()>,
}

impl Recorder {
    pub(super) fn new(now: Instant) -> Self {
        let (answered, failures_logged) = Default::default();
        Self { answered, generation_began: now, failures_logged }
    }

    /// Returns the responses to send, each with what came with its request.
    ///
    /// A retransmission is not recorded again: a second Accounting-On would end the new logins.
    pub(super) fn record<T>(
        &mut self,
        mut batch: Vec<(Accepted, T)>,
        now: Instant,
        store: impl FnOnce(Vec<AccountingEvent>) -> Result<(), String>,
    ) -> Vec<(Vec<u8>, T)> {
        self.forget_old_requests(now);
        let (mut events, mut in_doubt) = (Vec::new(), HashSet::new());
        for (request, _) in &mut batch {
            let is_known = |set: &HashSet<u64>| set.contains(&request.fingerprint);
            if self.answered.iter().any(is_known) || is_known(&in_doubt) {
                request.kind = Answered::Duplicate;
            } else if let Some(event) = request.event.take() {
                in_doubt.insert(request.fingerprint);
                events.push(event);
            }
        }
        if !events.is_empty() {
            match store(events) {
                Ok(()) => self.answered[0].extend(in_doubt.drain()),
                Err(cause) if self.failures_logged.allows((), now) => {
                    tracing::error!(cause, "RADIUS requests go unanswered, as they are not stored");
                }
                Err(_) => {}
            }
        }
        let answer = |(request, extra): (Accepted, T)| {
            if in_doubt.contains(&request.fingerprint) {
                COUNTERS.count_dropped(Dropped::NotStored);
                return None;
            }
            COUNTERS.count_answered(request.kind);
            Some((request.response, extra))
        };
        batch.into_iter().filter_map(answer).collect()
    }

    fn forget_old_requests(&mut self, now: Instant) {
        let age = now - self.generation_began;
        if age >= GENERATION || self.answered[0].len() >= REQUESTS_IN_A_GENERATION {
            let latest = mem::take(&mut self.answered[0]);
            self.answered[1] = if age < 2 * GENERATION { latest } else { HashSet::new() };
            self.generation_began = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use weir_protocol::services::radius::Status;

    use super::*;

    /// Returns how many events the store was given, and the requests that were answered.
    fn record(
        recorder: &mut Recorder,
        requests: &[u64],
        now: Instant,
        works: bool,
    ) -> (usize, Vec<u64>) {
        let batch = requests.iter().map(|&fingerprint| {
            let event =
                AccountingEvent { nas: "a".into(), delay_seconds: 0, status: Status::Restart };
            let (event, kind) = (Some(event), Answered::OnOrOff);
            (Accepted { event, kind, fingerprint, response: Vec::new() }, fingerprint)
        });
        let mut given = 0;
        let answered = recorder.record(batch.collect(), now, |events| {
            given = events.len();
            if works { Ok(()) } else { Err("the disk is full".into()) }
        });
        (given, answered.into_iter().map(|(_, fingerprint)| fingerprint).collect())
    }

    #[test]
    fn a_request_is_recorded_once_and_answered_only_once_recorded() {
        let now = Instant::now();
        let mut recorder = Recorder::new(now);
        assert_eq!(record(&mut recorder, &[1, 1], now, true), (1, vec![1, 1]));
        assert_eq!(record(&mut recorder, &[2, 1, 2], now, false), (1, vec![1]));
        assert_eq!(record(&mut recorder, &[2, 1], now + GENERATION, true), (1, vec![2, 1]));
        assert_eq!(record(&mut recorder, &[2, 1], now + 3 * GENERATION, true), (2, vec![2, 1]));
    }
}
