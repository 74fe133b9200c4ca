//! Limits how fast tokens can be guessed, in bounded memory, and refuses no right one.
//!
//! A billing system may share its address with a stranger, behind a proxy or NAT. So an address that
//! has failed too often is not shut out. Its tokens wait in one slow line to be checked, unless they
//! were right before.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::lock;

/// An address may fail this often at once, and then once in each [`FAILURE_INTERVAL`].
const FAILURES_AT_ONCE: u32 = 20;
const FAILURE_INTERVAL: Duration = Duration::from_secs(1);
/// The slow line's pace. A full server's clients all pass it in under two seconds.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// Addresses that hash alike share a bucket, which costs a right token one wait at most.
const BUCKETS: usize = 1024;
const MAX_KNOWN_TOKENS: usize = 4096;

pub(super) struct Throttle {
    hasher: RandomState,
    /// For each leaky bucket of failures, when it will be empty.
    buckets: Mutex<Vec<Instant>>,
    /// Hashes of the tokens that were right when last checked. They skip the line, never the check.
    known: Mutex<HashSet<u64>>,
    line: tokio::sync::Mutex<()>,
}

impl Throttle {
    pub(super) fn new() -> Self {
        Self {
            hasher: RandomState::new(),
            buckets: vec![Instant::now(); BUCKETS].into(),
            known: Mutex::default(),
            line: tokio::sync::Mutex::default(),
        }
    }

    /// Returns when the token may be checked.
    pub(super) async fn wait(&self, address: IpAddr, token: &str) {
        let is_limited = is_full(lock(&self.buckets)[self.bucket_of(address)]);
        if is_limited && !lock(&self.known).contains(&self.hasher.hash_one(token)) {
            let _turn = self.line.lock().await;
            sleep(CHECK_INTERVAL).await;
        }
    }

    pub(super) fn note_right(&self, token: &str) {
        let mut known = lock(&self.known);
        if known.len() == MAX_KNOWN_TOKENS {
            known.clear();
        }
        known.insert(self.hasher.hash_one(token));
    }

    /// True if the address is past its limit.
    pub(super) fn note_wrong(&self, address: IpAddr, token: &str) -> bool {
        lock(&self.known).remove(&self.hasher.hash_one(token));
        let empty_at = &mut lock(&self.buckets)[self.bucket_of(address)];
        let is_limited = is_full(*empty_at);
        if !is_limited {
            *empty_at = Instant::now().max(*empty_at) + FAILURE_INTERVAL;
        }
        is_limited
    }

    fn bucket_of(&self, address: IpAddr) -> usize {
        self.hasher.hash_one(address) as usize % BUCKETS
    }
}

fn is_full(empty_at: Instant) -> bool {
    empty_at > Instant::now() + FAILURE_INTERVAL * (FAILURES_AT_ONCE - 1)
}

#[cfg(test)]
mod tests {
    use futures_util::future::join;

    use super::*;

    #[test]
    fn guesses_are_slowed_and_known_tokens_and_other_addresses_are_not() {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let (throttle, guesser) = (Throttle::new(), IpAddr::from([192, 0, 2, 0]));
            let mut others = (1..=255).map(|host| IpAddr::from([192, 0, 2, host]));
            let other = others.find(|&it| throttle.bucket_of(it) != throttle.bucket_of(guesser));
            let allowed = || (0..100).filter(|_| !throttle.note_wrong(guesser, "guess")).count();
            assert_eq!(allowed(), 20);

            let began = Instant::now();
            throttle.note_right("right");
            throttle.wait(guesser, "right").await;
            throttle.wait(other.unwrap(), "new").await;
            assert_eq!(began.elapsed(), Duration::ZERO);
            throttle.note_wrong(guesser, "right");
            join(throttle.wait(guesser, "guess"), throttle.wait(guesser, "right")).await;
            assert_eq!(began.elapsed().as_millis(), 20, "one after the other");

            sleep(Duration::from_secs(3)).await;
            assert_eq!(allowed(), 3);
            sleep(Duration::from_secs(3600)).await;
            assert_eq!(allowed(), 20);
        });
    }
}
