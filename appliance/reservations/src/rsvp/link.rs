//! The sessions whose data one link carries, and what each message does to them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use weir_pipeline::Nanos;

use super::message::{Body, FlowDescriptor, Hops, Message, SessionId, Style};
use super::refusal::{ErrorCode, RefusedDescriptor};
use super::session::{Demand, PathState, Session};
use crate::{Reservations, Sender};

/// Senders may announce themselves without anyone reserving.
const PATHS_PER_RESERVATION: usize = 4;
/// Expiry looks at every session, so it runs no more often than this.
const SWEEP_INTERVAL: Nanos = Nanos::from_millis(100);

/// Messages about one link's data, whichever way they travel. All but `paths` only grow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RsvpCounters {
    /// The senders that have path state now.
    pub paths: usize,
    pub path_messages: u64,
    pub resv_messages: u64,
    pub tear_messages: u64,
    /// PathErr and ResvErr from other nodes.
    pub error_messages: u64,
    /// Flow descriptors that weir refused.
    pub refused: u64,
    /// Path messages passed on without state, for want of room.
    pub paths_not_kept: u64,
    /// Flow descriptors passed on unreserved, for want of path state.
    pub without_path: u64,
    /// Passed on unexamined, beyond `message_rate`.
    pub rate_limited: u64,
    /// Passed on unexamined: malformed, or of a kind that weir does not follow.
    pub not_understood: u64,
}

/// A token bucket of messages, one second deep, kept as the time by which they are paid for.
#[derive(Default)]
struct Allowance(Nanos);

impl Allowance {
    fn take(&mut self, now: Nanos, messages: u64, rate: u32) -> bool {
        let second = Nanos::from_secs(1);
        let allowed = self.0 < now + second;
        if allowed {
            self.0 = self.0.max(now) + Nanos((messages * second.0).div_ceil(rate.into()));
        }
        allowed
    }
}

pub(super) struct LinkState {
    pub(super) table: Reservations,
    pub(super) counters: RsvpCounters,
    sessions: BTreeMap<SessionId, Session>,
    /// Kept apart, so that a flood of new sessions cannot starve the refreshes of reserved ones.
    for_reserved: Allowance,
    for_others: Allowance,
    next_expiry: Nanos,
    next_sweep: Nanos,
}

impl LinkState {
    pub(super) fn new(table: Reservations) -> Self {
        Self {
            table,
            counters: RsvpCounters::default(),
            sessions: BTreeMap::new(),
            for_reserved: Allowance::default(),
            for_others: Allowance::default(),
            next_expiry: Nanos::NEVER,
            next_sweep: Nanos::ZERO,
        }
    }

    pub(super) fn expire(&mut self, now: Nanos) {
        if now >= self.next_expiry.max(self.next_sweep) {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.sweep(now);
        }
    }

    /// Drops all state that expires by `time`.
    pub(super) fn sweep(&mut self, time: Nanos) {
        (self.next_expiry, self.counters.paths) = (Nanos::NEVER, 0);
        self.sessions.retain(|_, session| {
            self.next_expiry = self.next_expiry.min(session.prune(time, &mut self.table));
            self.counters.paths += session.paths.len();
            !session.paths.is_empty()
        });
    }

    /// Returns what it refuses. None if the message is not understood, and then nothing has changed.
    pub(super) fn follow(
        &mut self,
        now: Nanos,
        message: Message,
    ) -> Option<Vec<RefusedDescriptor>> {
        self.expire(now);
        let id = message.session?;
        let allowance = match self.sessions.get(&id) {
            Some(session) if session.is_reserved() => &mut self.for_reserved,
            _ => &mut self.for_others,
        };
        // Each filter can cost an admission and a ResvErr.
        if !allowance.take(now, message.filters.max(1).into(), self.table.settings().message_rate) {
            self.counters.rate_limited += 1;
            return Some(Vec::new());
        }
        match message.body? {
            Body::Resv { hops, style, refresh, descriptors } => {
                return Some(self.resv(
                    now,
                    id,
                    (hops, style),
                    now + refresh.lifetime(),
                    descriptors,
                ));
            }
            Body::Path { sender, hop, tspec, refresh } => {
                let expires = now + refresh.lifetime();
                self.path(id, sender, PathState { previous_hop: hop, tspec, expires });
            }
            Body::PathTear { sender, hop } => self.path_tear(now, id, sender, hop),
            Body::ResvTear { hops, style, senders } => {
                self.counters.tear_messages += 1;
                if let Some(session) = self.sessions.get_mut(&id) {
                    for senders in senders {
                        session.tear(now, &mut self.table, (hops, style), &senders);
                    }
                }
            }
            // Errors change no state (sections 2.5 and 3.1.7).
            Body::Error => self.counters.error_messages += 1,
        }
        Some(Vec::new())
    }

    fn path(&mut self, id: SessionId, sender: Sender, state: PathState) {
        self.counters.path_messages += 1;
        if !self.sessions.get(&id).is_some_and(|session| session.paths.contains_key(&sender)) {
            if self.counters.paths >= self.table.settings().max_reservations * PATHS_PER_RESERVATION
            {
                self.counters.paths_not_kept += 1;
                return;
            }
            self.counters.paths += 1;
        }
        self.next_expiry = self.next_expiry.min(state.expires);
        self.sessions.entry(id).or_insert_with(|| Session::new(id)).paths.insert(sender, state);
    }

    fn path_tear(&mut self, now: Nanos, id: SessionId, sender: Sender, hop: IpAddr) {
        self.counters.tear_messages += 1;
        if let Some(session) = self.sessions.get_mut(&id)
            && session.paths.get(&sender).is_some_and(|path| path.previous_hop == hop)
        {
            self.counters.paths -= session.paths.len();
            session.paths.remove(&sender);
            session.prune(now, &mut self.table);
            self.counters.paths += session.paths.len();
            if session.paths.is_empty() {
                self.sessions.remove(&id);
            }
        }
    }

    fn resv(
        &mut self,
        now: Nanos,
        id: SessionId,
        (hops, style): (Hops, Style),
        expires: Nanos,
        descriptors: Vec<FlowDescriptor>,
    ) -> Vec<RefusedDescriptor> {
        self.counters.resv_messages += 1;
        let mut refused = Vec::new();
        for (index, FlowDescriptor { flowspec, senders }) in descriptors.into_iter().enumerate() {
            // The Path may have reached the router unseen. If it has not, the router will say so.
            let session = self.sessions.get_mut(&id).filter(|it| it.has_path_from(&senders));
            let Some(session) = session else {
                self.counters.without_path += 1;
                continue;
            };
            let in_place = session.has_reservation(style, &senders);
            let outcome = flowspec.ok_or(ErrorCode::BAD_FLOWSPEC).and_then(|flowspec| {
                let demand = Demand { hops, flowspec, senders, expires };
                session.reserve(now, &mut self.table, style, demand)
            });
            match outcome {
                Ok(()) => self.next_expiry = self.next_expiry.min(expires),
                Err(error) => refused.push(RefusedDescriptor { index, error, in_place }),
            }
        }
        self.counters.refused += refused.len() as u64;
        refused
    }
}
