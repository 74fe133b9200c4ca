//! The fairness bounds of "QoS and Packet Queueing Strategies", and WFQ against a fluid model.

use std::collections::VecDeque;

use super::*;
use crate::{
    base::random::Random,
    scheduler::{
        drr::{self, Drr},
        pifo::REWIND_AT,
        sfq::Sfq,
        wfq::{self, Wfq},
    },
    units::{Bytes, Weight},
};

const MAX_COST: u64 = 1538;

/// Queues of costs, and their arbiter.
struct Queues<T> {
    arbiter: T,
    packets: Vec<VecDeque<u32>>,
    weights: Vec<u32>,
}

impl<T: Arbiter> Queues<T> {
    fn new(arbiter: T, weights: Vec<u32>) -> Self {
        Self { arbiter, packets: vec![VecDeque::new(); weights.len()], weights }
    }

    fn push(&mut self, queue: usize, cost: u32) {
        if self.packets[queue].is_empty() {
            let entitlement = Entitlement::new(Some(Weight(self.weights[queue])), None, false);
            while self.arbiter.forget(Forget::Ended(Nanos::ZERO)).is_some() {}
            self.arbiter.join(queue as u32, &entitlement, Head { cost, ..Head::default() });
        }
        self.packets[queue].push_back(cost);
    }

    fn pop(&mut self) -> Option<(usize, u32)> {
        let queue = self.arbiter.next()?;
        let packets = &mut self.packets[queue as usize];
        let cost = packets.pop_front().unwrap();
        self.arbiter.served(
            queue,
            cost,
            packets.front().map(|&cost| Head { cost, ..Head::default() }),
        );
        Some((queue as usize, cost))
    }
}

/// With queues that fill and empty at random, checks every interval in which two are both
/// backlogged: their service for each unit of weight differs by at most `bound` of their weights.
fn keeps_bound<T: Arbiter>(make: impl Fn() -> T, bound: impl Fn(f64, f64) -> f64) {
    let mut nearest = 0f64;
    for seed in 0..100 {
        let mut random = Random::new(seed);
        let count = 2 + random.below(5) as usize;
        let weights: Vec<_> = (0..count).map(|_| 1 + random.below(8) as u32).collect();
        let mut queues = Queues::new(make(), weights.clone());
        // For each pair, the most by which the first has led in an interval that ends now.
        let mut leads = vec![vec![0f64; count]; count];
        for _ in 0..3000 {
            if random.below(12) == 0 {
                let queue = random.below(count as u64) as usize;
                (0..random.below(24))
                    .for_each(|_| queues.push(queue, 60 + random.below(MAX_COST - 59) as u32));
            }
            let backlogged: Vec<_> = queues.packets.iter().map(|queue| !queue.is_empty()).collect();
            let Some((served, cost)) = queues.pop() else { continue };
            let service = f64::from(cost) / f64::from(weights[served]);
            for (a, b) in (0..count).flat_map(|a| (0..count).map(move |b| (a, b))) {
                let change = service * (f64::from(a == served) - f64::from(b == served));
                let lead = (leads[a][b] + change).max(0.0);
                leads[a][b] = if backlogged[a] && backlogged[b] { lead } else { 0.0 };
                nearest = nearest.max(leads[a][b] / bound(weights[a].into(), weights[b].into()));
                if queues.packets[a].is_empty() || queues.packets[b].is_empty() {
                    leads[a][b] = 0.0;
                }
            }
        }
    }
    assert!((0.7..=1.0).contains(&nearest), "the worst lead is {nearest} of the bound");
}

fn two_packets(a: f64, b: f64) -> f64 {
    MAX_COST as f64 / a + MAX_COST as f64 / b
}

#[test]
fn drr_keeps_the_bound_of_equation_13() {
    for quantum in [256, 1538] {
        let make = || Drr::new(&drr::Settings { quantum: Bytes(quantum) }, 8);
        keeps_bound(make, |a, b| quantum as f64 + two_packets(a, b));
    }
}

#[test]
fn sfq_keeps_the_bound_of_equation_17() {
    keeps_bound(|| Sfq::new(8), two_packets);
}

/// Parekh and Gallager: no packet leaves more than one longest packet later than it would if the
/// queues were served bit by bit.
#[test]
fn wfq_stays_within_a_packet_of_bit_by_bit_round_robin() {
    let mut latest = 0f64;
    for seed in 0..100 {
        let mut random = Random::new(seed);
        let weights: Vec<_> = (0..6).map(|_| 1 + random.below(8) as u32).collect();
        let mut queues = Queues::new(Wfq::new(&wfq::Settings::default(), 8), weights.clone());
        // In bytes: what has come and gone, and what the fluid server has left of each queue.
        let (mut arrived, mut sent, mut fluid) = ([0.0; 6], [0.0; 6], [0f64; 6]);
        for _ in 0..3000 {
            if random.below(5) == 0 {
                let queue = random.below(6) as usize;
                for cost in (0..random.below(10)).map(|_| 60 + random.below(MAX_COST - 59) as u32) {
                    queues.push(queue, cost);
                    arrived[queue] += f64::from(cost);
                    fluid[queue] += f64::from(cost);
                }
            }
            let Some((served, cost)) = queues.pop() else { continue };
            sent[served] += f64::from(cost);
            let mut work = f64::from(cost);
            while work > 1e-6 {
                let active: Vec<_> = (0..6).filter(|&queue| fluid[queue] > 1e-9).collect();
                let total: f64 = active.iter().map(|&queue| f64::from(weights[queue])).sum();
                let to_end = |&queue: &usize| fluid[queue] / f64::from(weights[queue]);
                let rounds = active.iter().map(to_end).fold(work / total, f64::min);
                active.iter().for_each(|&queue| fluid[queue] -= rounds * f64::from(weights[queue]));
                work -= rounds * total;
            }
            latest = (0..6)
                .map(|queue| arrived[queue] - fluid[queue] - sent[queue])
                .fold(latest, f64::max);
        }
    }
    assert!((1000.0..=MAX_COST as f64).contains(&latest), "{latest} bytes behind");
}

#[test]
fn shares_hold_while_virtual_time_is_wound_back() {
    fn check(arbiter: impl Arbiter) {
        const COST: u32 = 1 << 26;
        let mut queues = Queues::new(arbiter, vec![1, 2]);
        (0..4).for_each(|packet| queues.push(packet % 2, COST));
        let mut lead = 0i32;
        // Far enough to overflow a tag that was never wound back.
        for _ in 0..15 * (REWIND_AT >> Entitlement::STRIDE_BITS) / u64::from(COST) {
            let (queue, _) = queues.pop().unwrap();
            queues.push(queue, COST);
            lead += [2, -1][queue];
            assert!(lead.abs() <= 3);
        }
    }
    check(Sfq::new(2));
    check(Wfq::new(&wfq::Settings::default(), 2));
}
