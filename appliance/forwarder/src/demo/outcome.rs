//! What came out of one link, as its receiver measures it.

use serde::Serialize;
use weir_pipeline::{Nanos, Rate};

use super::traffic::{CROWD_ARRIVES, DURATION, Flow, Kind, read_stamp};

/// Rates are measured from here to the end, once the crowd has settled.
const STEADY: Nanos = Nanos(CROWD_ARRIVES.1.0 + Nanos::from_secs(1).0);

#[derive(Clone, Copy, Default)]
struct Count {
    offered: u64,
    delivered: u64,
    steady_bytes: u64,
    is_waiting: bool,
}

pub(super) struct Receiver {
    flows: Vec<(Kind, Count)>,
    voice_delays: Vec<Nanos>,
}

#[derive(Serialize)]
pub(super) struct Outcome {
    pub(super) voice_delay_median_seconds: f64,
    pub(super) voice_delay_p99_seconds: f64,
    pub(super) voice_loss_ratio: f64,
    /// Of the calls that began in overload.
    pub(super) late_voice_loss_ratio: f64,
    pub(super) flood_bps: u64,
    pub(super) slowest_admitted_bps: u64,
    /// Jain's index over the admitted flows other than voice.
    pub(super) fairness: f64,
    pub(super) throughput_bps: u64,
    /// Flows other than voice of which no packet came through.
    pub(super) refused_flows: usize,
    /// At the end. They do not count as admitted.
    pub(super) waiting_flows: usize,
}

impl Receiver {
    pub(super) fn new(flows: &[Flow]) -> Self {
        Self {
            flows: flows.iter().map(|flow| (flow.kind, Count::default())).collect(),
            voice_delays: Vec::new(),
        }
    }

    pub(super) fn expect(&mut self, flow: usize) {
        self.flows[flow].1.offered += 1;
    }

    pub(super) fn note_waiting(&mut self, flow: usize) {
        self.flows[flow].1.is_waiting = true;
    }

    pub(super) fn receive(&mut self, frame: &[u8], now: Nanos) {
        let Some((number, sent)) = read_stamp(frame) else { return };
        let Some((kind, count)) = self.flows.get_mut(number) else { return };
        count.delivered += 1;
        if (STEADY..DURATION).contains(&now) {
            count.steady_bytes += frame.len() as u64;
        }
        if *kind == Kind::Voice {
            self.voice_delays.push(now - sent);
        }
    }

    pub(super) fn outcome(mut self) -> Outcome {
        self.voice_delays.sort_unstable();
        let delay = |percent: usize| {
            self.voice_delays
                .get(self.voice_delays.len() * percent / 100)
                .map_or(f64::NAN, |delay| delay.as_secs_f64())
        };
        let counts = |chosen: fn(Kind) -> bool| {
            self.flows.iter().filter(move |flow| chosen(flow.0)).map(|flow| flow.1)
        };
        let rate = |count: Count| Rate::of(count.steady_bytes, DURATION - STEADY).0;
        let loss = |calls: fn(Kind) -> bool| {
            let sum = |packets: fn(Count) -> u64| counts(calls).map(packets).sum::<u64>() as f64;
            1.0 - sum(|count| count.delivered) / sum(|count| count.offered)
        };
        let greedy = || counts(|kind| !kind.is_voice());
        let admitted = greedy().filter(|count| count.delivered > 0 && !count.is_waiting);
        let rates = Vec::from_iter(admitted.map(rate));
        let sum_of_powers =
            |power| rates.iter().map(|&rate| (rate as f64).powi(power)).sum::<f64>();
        Outcome {
            voice_delay_median_seconds: delay(50),
            voice_delay_p99_seconds: delay(99),
            voice_loss_ratio: loss(|kind| kind == Kind::Voice),
            late_voice_loss_ratio: loss(|kind| kind == Kind::LateVoice),
            flood_bps: counts(|kind| kind == Kind::Flood).map(rate).sum(),
            slowest_admitted_bps: rates.iter().copied().min().unwrap_or(0),
            fairness: sum_of_powers(1).powi(2) / (rates.len() as f64 * sum_of_powers(2)),
            throughput_bps: counts(|_| true).map(rate).sum(),
            refused_flows: greedy().filter(|count| count.delivered == 0).count(),
            waiting_flows: greedy().filter(|count| count.is_waiting).count(),
        }
    }
}
