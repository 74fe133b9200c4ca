//! `defer`: admission that refuses nothing. A first packet does not show whether a flow is a call or
//! a download, so each flow is left to show that.
//!
//! - A flow is *new* until it has offered a page more than the thin rate allows. A call stays new.
//!   In overload, new flows share what the protected ones can spare.
//! - Then it is *protected*, if there is a place.
//! - Otherwise it *waits*, at a trickle that keeps TCP alive, and gets a place in order of arrival.
//!
//! All of it is policing at the ingress. So it is the same on a link and within a subscriber,
//! and a flow that changes its state never changes queues.

mod line;
mod table;
mod tickets;

use std::sync::Arc;

pub(crate) use line::Line;
use line::Rank;
use table::{Flow, State, Table};

use super::{
    Bottleneck, Settings, Thresholds,
    flow_list::{Moment, span_of_ticks},
    gate::UNMEASURED,
};
use crate::{
    counters::DropReason,
    packet::FlowId,
    units::{ByteTime, Nanos},
};

/// A new flow that has lost nothing for this long was not part of a crowd. One that has lost a
/// packet earns nothing at the thin rate until then, so a crowd of slow flows ends up waiting too.
const STEADY: Nanos = Nanos::from_secs(1);

/// The flows that wait for a place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitingFlows {
    pub flows: u64,
    pub longest_wait: Nanos,
}

/// What becomes of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Pass,
    /// It passes out of the new flows' allowance.
    PassAsNew,
    /// It passes, and its flow is to be listed as protected. It may have been waiting.
    Protect {
        has_waited: bool,
    },
    /// It passes, and is the last to do so before its flow waits.
    Defer,
    Drop(DropReason),
}

pub(super) struct Deferral {
    table: Arc<Table>,
    thresholds: Thresholds,
    thin_rate: ByteTime,
    page_bytes: u32,
}

impl Deferral {
    /// It goes on with the flows of the `previous` one.
    pub(super) fn new(settings: &Settings, previous: Option<&Self>) -> Self {
        let new_table = || Arc::new(Table::new(settings.max_flows));
        Self {
            table: previous.map_or_else(new_table, |previous| Arc::clone(&previous.table)),
            thresholds: settings.thresholds(),
            thin_rate: ByteTime::at(Some(settings.thin_rate())),
            page_bytes: settings.page_size.0 as u32,
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, id: FlowId) {
        self.table.prefetch(id);
    }

    /// Judges a packet of so many `bytes` whose flow is not protected. `is_exempt` is asked only if
    /// the packet would otherwise be held back.
    pub(super) fn judge(
        &self,
        (id, bytes): (FlowId, u32),
        (at, line): (Bottleneck, &Line),
        is_exempt: impl FnOnce() -> bool,
        (now, moment): (Nanos, Moment),
    ) -> Verdict {
        let (mut flow, entry) = self.table.find(id, moment);
        let verdict = if flow.state == State::Waiting {
            self.judge_waiting((&mut flow, bytes), (at, line), is_exempt, (now, moment))
        } else {
            self.judge_new((&mut flow, bytes), (at, line), is_exempt, (now, moment))
        };
        match verdict {
            Verdict::Protect { .. } => flow = Flow::default(),
            Verdict::Defer | Verdict::Drop(_) => line.note_overload(at.average().window(), now),
            Verdict::Pass | Verdict::PassAsNew => {}
        }
        entry.inspect(|entry| entry.write(id, flow));
        verdict
    }

    fn judge_new(
        &self,
        (flow, bytes): (&mut Flow, u32),
        (at, line): (Bottleneck, &Line),
        is_exempt: impl FnOnce() -> bool,
        (now, moment): (Nanos, Moment),
    ) -> Verdict {
        let rank = self.meter(flow, bytes, moment);
        let is_overloaded = line.is_overloaded(now);
        // A crowd of fast flows must not get its places before anybody has measured it.
        let is_measured = is_overloaded || moment.since(flow.since) >= UNMEASURED;
        let is_heavy = flow.count > self.page_bytes && is_measured;
        if is_heavy || is_overloaded {
            at.count_idle_time(&self.thresholds, now);
        }
        if is_heavy {
            if at.admit(true) {
                if flow.state == State::HeldBack {
                    line.note_resumed_flow();
                }
            } else if is_exempt() {
                return Verdict::Pass;
            } else {
                (flow.state, flow.since, flow.count) =
                    (State::Waiting, flow.last, line.tickets.take());
                return Verdict::Defer;
            }
            return Verdict::Protect { has_waited: false };
        }
        if !is_overloaded
            || line.pass_new((rank, bytes), at.average().capacity, &self.thresholds, now)
        {
            return Verdict::PassAsNew;
        }
        if is_exempt() {
            return Verdict::Pass;
        }
        if rank != Rank::First {
            (flow.state, flow.since) = (State::HeldBack, flow.last);
        }
        Verdict::Drop(DropReason::AdmissionCrowd)
    }

    /// Counts a packet against its flow's thin rate.
    fn meter(&self, flow: &mut Flow, bytes: u32, now: Moment) -> Rank {
        if flow.state == State::Unknown {
            *flow = Flow { state: State::Started, last: now.tick, since: now.tick, count: bytes };
            return Rank::First;
        }
        let is_steady = now.since(flow.since) >= STEADY;
        if flow.state != State::HeldBack || is_steady {
            let earned = self.thin_rate.bytes_in(now.since(flow.last));
            (flow.state, flow.count) =
                (State::New, u64::from(flow.count).saturating_sub(earned) as u32);
        }
        // Two packets' grace, for jitter.
        let is_thin = flow.count <= 2 * bytes;
        (flow.last, flow.count) = (now.tick, flow.count.saturating_add(bytes));
        match (is_thin, is_steady) {
            (false, _) => Rank::Page,
            (true, false) => Rank::Thin,
            (true, true) => Rank::Steady,
        }
    }

    fn judge_waiting(
        &self,
        (flow, bytes): (&mut Flow, u32),
        (at, line): (Bottleneck, &Line),
        is_exempt: impl FnOnce() -> bool,
        (now, moment): (Nanos, Moment),
    ) -> Verdict {
        at.count_idle_time(&self.thresholds, now);
        if line.tickets.answer(flow.count) {
            line.note_resumed_flow();
            return Verdict::Protect { has_waited: true };
        }
        let after = moment.since(flow.last);
        if after >= self.thin_rate.span(bytes)
            && line.pass_waiting((bytes, after), at.average().capacity, now)
        {
            flow.last = moment.tick;
        } else if !is_exempt() {
            return Verdict::Drop(DropReason::AdmissionDeferred);
        }
        Verdict::Pass
    }

    /// How long a flow had waited at its last packet that passed, if it waits.
    pub(super) fn wait_of(&self, id: FlowId, now: Moment) -> Option<Nanos> {
        Some(self.table.find(id, now).0).filter(|flow| flow.state == State::Waiting).map(wait)
    }

    /// Not for a packet core.
    pub(super) fn sweep(&self, now: Moment) -> WaitingFlows {
        self.table.sweep(now).fold(WaitingFlows::default(), |all, flow| WaitingFlows {
            flows: all.flows + 1,
            longest_wait: all.longest_wait.max(wait(flow)),
        })
    }
}

fn wait(flow: Flow) -> Nanos {
    span_of_ticks(flow.last.wrapping_sub(flow.since))
}
