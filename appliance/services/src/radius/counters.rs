//! What became of the requests, for the metrics. They are counted for as long as the process runs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The type of a request that was answered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Answered {
    Start,
    Interim,
    Stop,
    OnOrOff,
    StatusServer,
    Other,
    Duplicate,
}

/// Why a datagram was not answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Dropped {
    UnknownClient,
    WrongAuthenticator,
    Malformed,
    NotAccounting,
    NotStored,
}

/// In the order of the variants.
const TYPES: [&str; 7] =
    ["start", "interim", "stop", "on_or_off", "status_server", "other", "duplicate"];
const REASONS: [&str; 5] =
    ["unknown_client", "wrong_authenticator", "malformed", "not_accounting", "not_stored"];

pub(crate) struct Counters {
    answered: [AtomicU64; TYPES.len()],
    dropped: [AtomicU64; REASONS.len()],
    /// Requests with something in them that weir could not use.
    pub(crate) unusable: AtomicU64,
    /// Calls to the forwarder.
    pub(crate) batches: AtomicU64,
    /// The services that are running. There are two for a moment when `listen` changes.
    pub(crate) running: AtomicU64,
}

pub(crate) static COUNTERS: Counters = Counters {
    answered: [const { AtomicU64::new(0) }; _],
    dropped: [const { AtomicU64::new(0) }; _],
    unusable: AtomicU64::new(0),
    batches: AtomicU64::new(0),
    running: AtomicU64::new(0),
};

impl Counters {
    pub(super) fn count_answered(&self, kind: Answered) {
        self.answered[kind as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn count_dropped(&self, reason: Dropped) {
        self.dropped[reason as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn answered(&self) -> impl Iterator<Item = (&'static str, u64)> {
        TYPES.into_iter().zip(self.answered.iter().map(|count| count.load(Relaxed)))
    }

    pub(crate) fn dropped(&self) -> impl Iterator<Item = (&'static str, u64)> {
        REASONS.into_iter().zip(self.dropped.iter().map(|count| count.load(Relaxed)))
    }
}
