//! Counts a link's protected flows, and finds who waits for a place. It reads the whole flow list.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use weir_pipeline::{FlowKey, Nanos, WaitingFlows};

use super::running::{Running, RunningLink};

/// How many of the flows and subscribers that have waited longest are listed.
const MOST_NAMED: usize = 100;

#[derive(Clone, Default)]
pub(crate) struct FlowCounts {
    pub(crate) protected: u64,
    pub(crate) waiting: WaitingFlows,
    /// Both with the longest wait first. Subscribers go by their IDs.
    pub(crate) longest_waiting: Vec<(Nanos, FlowKey)>,
    pub(crate) waiting_subscribers: Vec<(String, WaitingFlows)>,
}

impl FlowCounts {
    pub(super) fn of(
        running: &Running,
        RunningLink { link, .. }: &RunningLink,
        now: Nanos,
    ) -> Self {
        let (protected, waiting) = (link.sweep_flows(now), link.sweep_waiting_flows(now));
        if waiting.flows == 0 {
            return Self { protected, ..Self::default() };
        }
        let (mut longest, mut subscribers) = (BinaryHeap::new(), HashMap::<_, WaitingFlows>::new());
        for (waited, key, subscriber) in link
            .listed_flows(now)
            .filter_map(|flow| Some((flow.waited?, flow.key, flow.subscriber)))
        {
            longest.push(Reverse((waited, key)));
            if longest.len() > MOST_NAMED {
                longest.pop();
            }
            if let Some(index) = subscriber {
                let own = subscribers.entry(index).or_default();
                (own.flows, own.longest_wait) = (own.flows + 1, own.longest_wait.max(waited));
            }
        }
        let mut subscribers = Vec::from_iter(subscribers);
        subscribers.sort_unstable_by_key(|&(index, own)| (Reverse(own.longest_wait), index));
        let named = subscribers
            .into_iter()
            .take(MOST_NAMED)
            .map(|(index, own)| (running.roster.circuit(index).id.to_string(), own));
        Self {
            protected,
            waiting,
            longest_waiting: longest.into_sorted_vec().into_iter().map(|flow| flow.0).collect(),
            waiting_subscribers: named.collect(),
        }
    }
}
