//! Tells systemd how weir is, as sd_notify(3) describes. Without systemd it does nothing.

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

/// So that one late message does not have weir killed.
const FEEDS_PER_TIMEOUT: u32 = 4;

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!(%error, "systemd cannot be told");
    }
}

pub(crate) fn ready() {
    notify(&[NotifyState::Ready, NotifyState::Status("forwarding")]);
}

/// Follow it with [`ready`], whether or not the reload succeeds.
pub(crate) fn reloading() {
    let now = NotifyState::monotonic_usec_now().ok();
    notify(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(now)));
}

pub(crate) fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("stopping")]);
}

pub(crate) struct Watchdog {
    /// `None` if there is no watchdog.
    interval: Option<Duration>,
    fed: Option<Instant>,
}

impl Watchdog {
    pub(crate) fn from_environment() -> Self {
        let interval = sd_notify::watchdog_enabled().map(|timeout| timeout / FEEDS_PER_TIMEOUT);
        Self { interval, fed: None }
    }

    /// If it is time, feeds the watchdog, but not before `prove_alive` has returned.
    pub(crate) fn feed_after(&mut self, prove_alive: impl FnOnce()) {
        let is_due = |interval| self.fed.is_none_or(|fed| fed.elapsed() >= interval);
        if self.interval.is_some_and(is_due) {
            prove_alive();
            notify(&[NotifyState::Watchdog]);
            self.fed = Some(Instant::now());
        }
    }
}
