//! Keeps the routes of a services process that has ended in force for `stale_time`.
//!
//! The end of a process counts as the loss of its sessions (RFC 4724, section 4.2). What it had
//! learnt goes stale, and is handed to its successor. Routes that were stale already are not
//! renewed, so no run of crashes keeps a withdrawn route for ever.

use std::sync::Arc;
use std::time::{Duration, Instant};

use weir_protocol::services::Routes;

#[derive(Default)]
pub(super) struct StaleRoutes {
    /// What the running process has learnt by itself. `None` until it has sent routes.
    learnt: Option<Routes>,
    /// With the time at which they expire.
    stale: Option<(Arc<Routes>, Instant)>,
    /// The table in force came from a process that has ended, so nobody else will take it away.
    table_is_orphaned: bool,
}

impl StaleRoutes {
    /// The running process has put a table into force, or with `None` taken it away.
    pub(super) fn note_table(&mut self, learnt: Option<Routes>) {
        (self.learnt, self.table_is_orphaned) = (learnt, false);
    }

    pub(super) fn note_end_of_process(&mut self, expiry: Instant) {
        let Some(learnt) = self.learnt.take() else { return };
        self.table_is_orphaned = true;
        if learnt.prefixes() > 0 {
            self.stale = Some((Arc::new(learnt), expiry));
        }
    }

    /// Without BGP, nothing is held. True if the table in force must be taken away now.
    pub(super) fn expire(&mut self, now: Instant, has_bgp: bool) -> bool {
        self.stale.take_if(|(_, expiry)| *expiry <= now || !has_bgp);
        self.stale.is_none() && std::mem::take(&mut self.table_is_orphaned)
    }

    /// With the time that they have left.
    pub(super) fn stale(&self, now: Instant) -> Option<(Arc<Routes>, Duration)> {
        let (routes, expiry) = self.stale.as_ref()?;
        Some((Arc::clone(routes), expiry.checked_duration_since(now)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routes(prefixes: &[&str]) -> Routes {
        let by_source = prefixes.iter().map(|prefix| (prefix.parse().unwrap(), Some(0))).collect();
        Routes { by_source, ..Routes::default() }
    }

    #[test]
    fn only_routes_that_were_learnt_again_get_more_time() {
        let (began, mut held) = (Instant::now(), StaleRoutes::default());
        let at = |seconds| began + Duration::from_secs(seconds);
        let stale = |held: &StaleRoutes, now| {
            held.stale(at(now)).map(|(it, left)| (it.prefixes(), left.as_secs()))
        };
        held.note_table(Some(routes(&["192.0.2.0/24", "198.51.100.0/24"])));
        held.note_end_of_process(at(30));
        // The second process ends before it sends routes, and the third before it has learnt any.
        held.note_end_of_process(at(31));
        held.note_table(Some(routes(&[])));
        held.note_end_of_process(at(32));
        assert_eq!(stale(&held, 10), Some((2, 20)));

        held.note_table(Some(routes(&["192.0.2.0/24"])));
        held.note_end_of_process(at(50));
        assert_eq!(stale(&held, 20), Some((1, 30)));
        assert_eq!([49, 50, 51].map(|now| held.expire(at(now), true)), [false, true, false]);
    }

    #[test]
    fn a_running_process_keeps_its_table_and_the_end_of_bgp_ends_the_hold() {
        let (now, mut held) = (Instant::now(), StaleRoutes::default());
        let later = now + Duration::from_secs(30);
        held.note_table(Some(routes(&["192.0.2.0/24"])));
        held.note_end_of_process(later);
        held.note_table(Some(routes(&["192.0.2.0/24"])));
        assert!(!held.expire(later, true) && held.stale(now).is_none());
        held.note_end_of_process(later);
        assert!(held.expire(now, false));
    }
}
