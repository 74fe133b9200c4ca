//! `defer`: admission that refuses nothing. A first packet does not show whether a flow is a call
//! or a download, so each flow is left to show that.
//!
//! - A flow is *new* until it has offered a page more than the thin rate allows. A call stays new.
//!   In overload, new flows share what the protected ones can spare.
//! - Then it is *protected*, if there is a place.
//! - Otherwise it *waits*, at a trickle that keeps TCP alive, and gets a place in order of arrival.
//!
//! All of it is policing at the ingress. So it is the same on a link and within a subscriber, and a
//! flow that changes its state never changes queues.
//!
//! The scheme is weir's own, built on Kortebi, Oueslati and Roberts, "Cross-protect".

mod state;
mod table;
mod tickets;

use std::sync::Arc;

pub(crate) use state::DeferState;
use state::Rank;
use table::{Flow, State, Table};

use super::{
    Bottleneck, Settings, Thresholds,
    flow_list::{FlowClock, span_of_ticks},
    gate::UNMEASURED,
    measured_sum::{bytes_per_second, seconds},
};
use crate::{
    counters::DropReason,
    packet::{FULL_FRAME, FlowId, Packet, Selection},
    units::Nanos,
};

/// A new flow ranks as steady once it has run this long without a loss or a pause. After a loss it
/// gets no credit at the thin rate for this long, so that a crowd of slow flows ends up waiting
/// too.
const STEADY: Nanos = Nanos::from_secs(1);

/// A silence this long is a pause. It is TCP's shortest retransmission time-out, so a connection
/// that is backing off is not taken for a steady call.
const PAUSE: Nanos = Nanos::from_millis(200);

/// Calls and games send short packets, and transfers full ones.
const LONGEST_CALL_PACKET: u32 = FULL_FRAME / 2;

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
    /// It passes, and counts against the new flows' allowance.
    PassAsNew,
    /// It passes, and its flow is to be listed as protected. It may have been waiting.
    Protect {
        has_waited: bool,
    },
    /// It is dropped, and its flow begins to wait. Passing it would let a crowd send one more
    /// burst.
    Wait,
    /// It passes, and counts against the trickle.
    Trickle,
    Drop(DropReason),
}

/// A packet to be judged: its size, the bottleneck that it is bound for, and the time.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub(super) bytes: u32,
    pub(super) at: Bottleneck<'a>,
    pub(super) defer_state: &'a DeferState,
    pub(super) now: Nanos,
    pub(super) clock: FlowClock,
}

pub(super) struct Deferral {
    table: Arc<Table>,
    thresholds: Thresholds,
    /// In bytes a second.
    thin_rate: f32,
}

impl Deferral {
    /// Keeps the flow table of `previous`, so that a reload forgets no flow.
    pub(super) fn new(settings: &Settings, previous: Option<&Self>) -> Self {
        let new_table = || Arc::new(Table::new(settings.max_flows));
        Self {
            table: previous.map_or_else(new_table, |previous| Arc::clone(&previous.table)),
            thresholds: settings.thresholds(),
            thin_rate: bytes_per_second(settings.thin_rate()),
        }
    }

    /// Those of the `chosen` packets whose flows are in the table. Such a flow is not protected.
    #[inline(never)]
    pub(super) fn known(&self, packets: &[Packet], chosen: Selection) -> Selection {
        chosen.into_iter().for_each(|index| self.table.prefetch(packets[index].flow));
        let mut known = Selection::default();
        for index in chosen {
            known.insert_if(index, self.table.entry(packets[index].flow).is_some());
        }
        known
    }

    /// Judges a packet of the flow `id`. `is_protected` is asked only of an unknown flow, and
    /// `is_exempt` only if the packet would otherwise be held back.
    #[inline]
    pub(super) fn judge(
        &self,
        id: FlowId,
        candidate: Candidate,
        is_protected: impl FnOnce() -> bool,
        is_exempt: impl FnOnce() -> bool,
    ) -> Verdict {
        let Candidate { at, defer_state, now, clock, .. } = candidate;
        let entry = self.table.entry(id);
        let mut flow = entry.map(|entry| entry.read(clock)).unwrap_or_default();
        let verdict = match flow.state {
            State::Unknown if is_protected() => return Verdict::Pass,
            State::Waiting => self.judge_waiting(&mut flow, candidate, is_exempt),
            _ => self.judge_new(&mut flow, candidate, is_exempt),
        };
        if matches!(verdict, Verdict::Wait | Verdict::Drop(_)) {
            defer_state.note_overload(&at.average(), now);
        }
        match (verdict, entry.or_else(|| self.table.spare_entry(id, clock))) {
            (Verdict::Protect { .. }, Some(entry)) => entry.clear(),
            (_, Some(entry)) => entry.write(id, flow),
            (_, None) => {}
        }
        verdict
    }

    #[inline]
    fn judge_new(
        &self,
        flow: &mut Flow,
        Candidate { bytes, at, defer_state, now, clock }: Candidate,
        is_exempt: impl FnOnce() -> bool,
    ) -> Verdict {
        let starts_burst = flow.last != clock.tick;
        let rank = self.meter(flow, bytes, clock);
        let is_overloaded = defer_state.is_overloaded(now);
        // A flow gets no place until it is old enough to show in a sample, or a crowd could take
        // them all.
        let is_measured = is_overloaded || clock.since(flow.since) >= UNMEASURED;
        let is_heavy = flow.count > self.thresholds.page_bytes && is_measured;
        if is_heavy || is_overloaded {
            at.count_idle_time(&self.thresholds, now);
        }
        if is_heavy {
            if at.admit(true) {
                if flow.state == State::HeldBack {
                    defer_state.note_resumed_flow();
                }
            } else if is_exempt() {
                return Verdict::Pass;
            } else {
                (flow.state, flow.since, flow.count) =
                    (State::Waiting, flow.last, defer_state.tickets.take());
                return Verdict::Wait;
            }
            return Verdict::Protect { has_waited: false };
        }
        let passes = || {
            let (capacity, may_be_call) =
                (at.average().capacity, rank != Rank::Page && bytes <= LONGEST_CALL_PACKET);
            (may_be_call || !starts_burst || defer_state.pass_burst_start(bytes, capacity, now))
                && defer_state.pass_new((rank, bytes), capacity, &self.thresholds, now)
        };
        if !is_overloaded || passes() {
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

    /// Adds a packet to what its flow has sent above the thin rate, and ranks it.
    #[inline]
    fn meter(&self, flow: &mut Flow, bytes: u32, now: FlowClock) -> Rank {
        if flow.state == State::Unknown {
            *flow = Flow { state: State::Started, last: now.tick, since: now.tick, count: bytes };
            return Rank::First;
        }
        let pause = now.since(flow.last);
        let earned = (self.thin_rate * seconds(pause)) as u32;
        if flow.state != State::HeldBack || now.since(flow.since) >= STEADY {
            if flow.state == State::HeldBack || pause >= PAUSE {
                flow.since = now.tick;
            }
            (flow.state, flow.count) = (State::New, flow.count.saturating_sub(earned));
        }
        // Allow two packets of jitter. A flow that lost a packet is still thin if this one is short
        // and came no sooner than the thin rate allows.
        let is_like_call =
            flow.state == State::HeldBack && bytes <= earned.min(LONGEST_CALL_PACKET);
        let is_thin = flow.count <= 2 * bytes || is_like_call;
        let is_steady = now.since(flow.since) >= STEADY;
        (flow.last, flow.count) = (now.tick, flow.count.saturating_add(bytes));
        match (is_thin, is_steady) {
            (false, _) => Rank::Page,
            (true, false) => Rank::Thin,
            (true, true) => Rank::Steady,
        }
    }

    #[inline]
    fn judge_waiting(
        &self,
        flow: &mut Flow,
        Candidate { bytes, at, defer_state, now, clock }: Candidate,
        is_exempt: impl FnOnce() -> bool,
    ) -> Verdict {
        at.count_idle_time(&self.thresholds, now);
        if defer_state.tickets.redeem(flow.count) {
            defer_state.note_resumed_flow();
            return Verdict::Protect { has_waited: true };
        }
        let after = clock.since(flow.last);
        if self.thin_rate * seconds(after) >= bytes as f32
            && defer_state.pass_waiting((bytes, after), at.average().capacity, now)
        {
            flow.last = clock.tick;
            return Verdict::Trickle;
        }
        if is_exempt() { Verdict::Pass } else { Verdict::Drop(DropReason::AdmissionDeferred) }
    }

    /// For a waiting flow, the time from the start of its wait to the last packet that passed.
    pub(super) fn wait_of(&self, id: FlowId, now: FlowClock) -> Option<Nanos> {
        Some(self.table.entry(id)?.read(now)).filter(|flow| flow.state == State::Waiting).map(wait)
    }

    /// Counts the waiting flows. It reads the whole table, so it is not for a packet core.
    pub(super) fn sweep(&self, now: FlowClock) -> WaitingFlows {
        self.table.sweep(now).fold(WaitingFlows::default(), |all, flow| WaitingFlows {
            flows: all.flows + 1,
            longest_wait: all.longest_wait.max(wait(flow)),
        })
    }
}

fn wait(flow: Flow) -> Nanos {
    span_of_ticks(flow.last.wrapping_sub(flow.since))
}
