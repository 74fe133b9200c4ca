//! Holds PFQ against the paper's pseudocode on a plain sorted list.

use std::collections::HashMap;

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::scheduler::testing::{Harness, arrival, queueing};

const MTU: u64 = 1500;

#[derive(Clone, Copy, Debug)]
struct Entry {
    number: u64,
    flow: u64,
    length: u64,
    stamp: u64,
    priority: bool,
}

#[derive(Default)]
struct Plain {
    pifo: Vec<Entry>,
    /// Each active flow's `flow_time_stamp` and `bytes`.
    flows: HashMap<u64, (u64, u64)>,
    virtual_time: u64,
}

impl Plain {
    fn arrive(&mut self, number: u64, flow: u64, length: u64) {
        let (finish, bytes) = self.flows.entry(flow).or_insert((self.virtual_time, 0));
        let priority = *bytes < MTU;
        let stamp = if priority { self.virtual_time } else { *finish };
        self.pifo.push(Entry { number, flow, length, stamp, priority });
        (*finish, *bytes) = (*finish + length, *bytes + length);
        self.pifo.sort_by_key(|entry| (entry.stamp, !entry.priority));
    }

    fn take(&mut self, number: u64) -> Entry {
        self.pifo.remove(self.pifo.iter().position(|entry| entry.number == number).unwrap())
    }

    /// The paper leaves the order among backlogged packets of equal stamps open.
    fn send(&mut self, number: u64) -> Entry {
        let (head, sent) = (self.pifo[0], self.take(number));
        assert!(sent.number == head.number || (!head.priority && sent.stamp == head.stamp));
        self.virtual_time = sent.stamp;
        self.flows.retain(|_, (finish, _)| *finish > sent.stamp);
        sent
    }

    fn backlog(&self, flow: u64) -> u64 {
        self.pifo
            .iter()
            .filter(|entry| entry.flow == flow && !entry.priority)
            .map(|entry| entry.length)
            .sum()
    }

    /// A drop must be from a longest backlog, within a factor of two, and is refunded.
    fn drop(&mut self, number: u64, longest: u64) {
        let dropped = self.take(number);
        let backlog = self.backlog(dropped.flow) + dropped.length;
        assert!(if dropped.priority { longest == 0 } else { 2 * backlog > longest });
        let later = |entry: &&mut Entry| entry.flow == dropped.flow && entry.number > number;
        self.pifo.iter_mut().filter(later).for_each(|entry| entry.stamp -= dropped.length);
        self.pifo.sort_by_key(|entry| (entry.stamp, !entry.priority));
        let (finish, bytes) = self.flows.get_mut(&dropped.flow).unwrap();
        *finish -= dropped.length;
        if dropped.priority {
            *bytes -= dropped.length;
        }
        self.flows.retain(|_, (finish, _)| *finish > self.virtual_time);
    }
}

fn agree(steps: &[Option<(u64, u32)>], buffer: u32) {
    let (queueing, mut harness) = (queueing(buffer), Harness::new(buffer));
    let mut fast = Pfq::new(&Settings::default(), &queueing);
    let mut plain = Plain::default();
    for (number, &step) in (0..).zip(steps) {
        let cx = &mut harness.at(Nanos::ZERO);
        if let Some((flow, length)) = step {
            let longest = plain.flows.keys().map(|&flow| plain.backlog(flow)).max().unwrap_or(0);
            plain.arrive(number, flow, length.into());
            let packet = arrival(number, flow, length, Nanos::ZERO);
            fast.enqueue(packet, cx);
            harness.dropped().iter().for_each(|dropped| plain.drop(dropped.0, longest));
        } else if let Some(sent) = fast.dequeue(cx) {
            assert_eq!(plain.send(sent.packet.handle.0).priority, sent.lane == Lane::Priority);
        } else {
            assert!(plain.pifo.is_empty());
            plain.flows.clear();
            fast.link_went_idle(Nanos::ZERO);
            assert_eq!(fast.progress().active_flows, 0);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    /// A step is an arrival of a flow and a length, or a departure.
    #[test]
    fn serves_and_drops_as_the_sorted_list_does(
        steps in (0.45..0.7).prop_flat_map(|load| {
            let length = prop_oneof![4 => 60..300u32, 4 => Just(1500), 2 => 60..1500u32, 1 => 4000..20_000u32];
            prop::collection::vec(prop::option::weighted(load, (0..12u64, length)), 0..600)
        }),
        buffer in prop_oneof![4..40u32, Just(600)],
    ) {
        agree(&steps, buffer);
    }
}
