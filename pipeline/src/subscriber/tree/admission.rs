//! Samples a busy subscriber for their admission gate.
//!
//! A subscriber who stays backlogged below their plan is held to their share of a congested site or
//! link. That share is then the capacity for their flows. One who fills only their own plan may
//! divide it as finely as they like, so only a flood of priority packets closes their gate.

use super::{Busy, Tree};
use crate::{
    admission::{SUBSCRIBER_SAMPLE, Sample},
    packet::FULL_FRAME,
    subscriber::home::HomeProgress,
    units::{Nanos, Ticks},
};

/// Most backlogs are gone sooner, and are not worth measuring.
pub(super) const BRIEF_BACKLOG: Nanos = Nanos::from_millis(1);

/// A subscriber who fills their own plan is looked at this often.
const AT_PLAN_SAMPLE: Nanos = Nanos::from_millis(50);

/// CoDel leaves a TCP flow without a queue for parts of each round trip. So flows are counted by
/// their peak, which falls by this much at each sample.
const PEAK_DECAY: f32 = 15.0 / 16.0;

/// What admission keeps of a subscriber who has a queue.
#[derive(Clone, Copy, Default)]
pub(super) struct Measurement {
    /// The slot by which the ingress finds their gate. For an unknown address it is the address's
    /// hash.
    pub(super) gate: u32,
    /// The time, the bytes sent and the home's counters at the last look.
    start: (Ticks, u32, HomeProgress),
    /// The recent peak of their backlogged flows.
    flows: f32,
}

impl Tree {
    /// Takes a sample. It is called at the end of a visit, once the request's `next_look` has come.
    #[inline(never)]
    pub(super) fn measure(&mut self, number: u32, now: Nanos) {
        let Busy { request, home } = &mut self.busy[number as usize];
        let has_waited_for_plan = std::mem::take(&mut request.account.has_waited_for_plan);
        request.next_look = Ticks::at(now + SUBSCRIBER_SAMPLE);
        let Some(thresholds) = self.settings.admission else {
            request.next_look = Ticks::at(now + AT_PLAN_SAMPLE);
            return self.stop_measuring(number);
        };
        let measurement = &mut self.measurements[number as usize];
        let end = (Ticks::at(now), home.sent_cost, home.progress());
        let (since, sent_before, before) = std::mem::replace(&mut measurement.start, end);
        if !std::mem::replace(&mut request.has_start, true) {
            measurement.flows = 0.0;
            return;
        }
        let (span, sent_bytes) = (since.age(now), home.sent_cost.wrapping_sub(sent_before));
        let (backlogged_bytes, priority_bytes) = home.progress_since(before, sent_bytes);
        // A new queue starts with little credit, so it can wait for a plan that it is far from
        // filling.
        let at_plan = self.records[request.slot]
            .plan
            .byte_time
            .span(sent_bytes.saturating_add(2 * FULL_FRAME));
        let is_at_plan = has_waited_for_plan && 4 * at_plan.0 >= 3 * span.0;
        let (sent_bytes, priority_bytes) = (sent_bytes.into(), priority_bytes.into());
        if is_at_plan
            && !request.is_measured
            && !thresholds.is_much_priority(priority_bytes, sent_bytes)
        {
            request.next_look = Ticks::at(now + AT_PLAN_SAMPLE);
            return;
        }
        request.is_measured = true;
        let at = self.plans.bottleneck(measurement.gate, self.settings.defers);
        let sample = Sample { span, priority_bytes, ..Sample::default() };
        let sample = if is_at_plan && !at.has_much_priority(&thresholds) {
            Sample { idle_bytes: sent_bytes, ..sample }
        } else {
            measurement.flows =
                (measurement.flows * PEAK_DECAY).max(home.backlogged_flows() as f32);
            let (backlogged_flows, queued_flows) =
                (measurement.flows.round() as u32, Some(home.flows()));
            Sample {
                sent_bytes,
                virtual_bytes: (backlogged_bytes / backlogged_flows.max(1)).into(),
                backlogged_flows,
                queued_flows,
                ..sample
            }
        };
        at.measure(&sample, &thresholds, now);
    }

    #[inline(always)]
    pub(super) fn stop_measuring(&mut self, number: u32) {
        let request = &mut self.busy[number as usize].request;
        request.has_start = false;
        if std::mem::take(&mut request.is_measured) {
            let gate = self.measurements[number as usize].gate;
            self.plans.bottleneck(gate, false).stop_measuring();
        }
    }
}
