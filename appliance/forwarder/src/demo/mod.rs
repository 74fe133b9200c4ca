//! The demonstration: the same traffic through a FIFO, Cross-protect and `defer`, on DPDK ring ports.

mod outcome;
mod traffic;

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use weir_files::config::{Config, Document, Idle};
use weir_files::output::{print, print_json, progress_bar, row, table};
use weir_pipeline::{BURST, Frames, Handle, Nanos, Rate};

use crate::dpdk::{self, Mbufs, Pool, Port, RxQueue, TxQueue};
use crate::engine::{Engine, FirstSubscribers, Hardware, Plan};
use outcome::{Outcome, Receiver};
use traffic::{CROWD_ARRIVES, DURATION, Kind, LATE_CALLS_ARRIVE, MIX, Traffic, number_of};

/// Long enough for the queues to empty.
const DRAIN: Nanos = Nanos::from_millis(300);

/// The far end of one link's port: it sends the traffic in, and measures what comes back.
struct Tester {
    into_link: Vec<TxQueue>,
    out_of_link: Vec<RxQueue>,
    receiver: Receiver,
}

pub fn run(as_json: bool) -> Result<()> {
    let document = Document::new("the demonstration", include_str!("demo.toml"));
    let mut config = Config::from_document(&document, Path::new(""))?;
    if dpdk::allowed_cpus().len() < 2 {
        tracing::warn!("the traffic and weir must share the one CPU, which adds delay");
        config.dpdk.idle = Idle::Sleep;
    }
    let (plan, traffic) = (Plan::new(&config)?, Traffic::new());
    let mut hardware = Hardware::without_ports(&config, &plan, Vec::new())?;
    let (pool, mut testers) = (hardware.pool.clone(), Vec::new());
    for (name, port) in &config.ports {
        let (near, mut far) = Port::ring_pair(name, port.rx_descriptors.into(), &pool)?;
        hardware.ports.push(near);
        let receiver = Receiver::new(&traffic.flows);
        testers.push(Tester {
            into_link: far.take_tx_queues(),
            out_of_link: far.take_rx_queues(),
            receiver,
        });
    }
    let rate = config.links.values().find_map(|link| link.rate()).unwrap_or_default();
    if !as_json {
        print(&introduction(rate))?;
    }
    let names = Vec::from_iter(config.ports.keys().map(|name| name.replace('-', "_")));
    let engine = Engine::start(config, FirstSubscribers::nobody(), plan, hardware)?;
    exchange(traffic, &mut testers, &pool, &engine);
    // Each link has its port's name, so they are in the same order.
    for (tester, counts) in testers.iter_mut().zip(engine.flow_counts()) {
        let waiting = counts.longest_waiting.iter().filter_map(|(_, key)| number_of(key));
        waiting.for_each(|flow| tester.receiver.note_waiting(flow));
    }
    engine.stop();

    let outcomes = Vec::from_iter(testers.into_iter().map(|tester| tester.receiver.outcome()));
    if outcomes.iter().any(|outcome| outcome.throughput_bps < rate.0 / 100 * 95) {
        tracing::warn!("the links were not kept full: this machine was busy, which adds delay");
    }
    if as_json {
        let outcomes = outcomes.iter().map(|outcome| json!(outcome));
        return print_json(&serde_json::Map::from_iter(names.into_iter().zip(outcomes)));
    }
    print(&format!("\n{}", comparison([2, 0, 1].map(|port| &outcomes[port]))))
}

fn exchange(mut traffic: Traffic, testers: &mut [Tester], pool: &Pool, engine: &Engine) {
    #[allow(unsafe_code)]
    // SAFETY: each handle comes from the pool or a receive queue, and is sent or freed once.
    let mut mbufs = unsafe { Mbufs::new() };
    let (began, progress) = (engine.now(), progress_bar(100));
    let mut received = [Handle::default(); BURST];
    while let now = engine.now() - began
        && now < DURATION + DRAIN
    {
        for _ in 0..BURST {
            let Some((flow, bytes)) = traffic.next_due(now) else { break };
            for tester in testers.iter_mut() {
                let Some(frame) = pool.frame(bytes) else { continue };
                match tester.into_link[0].send(&mut mbufs, &[frame]) {
                    0 => mbufs.free(&[frame]),
                    _ => tester.receiver.expect(flow),
                }
            }
        }
        for tester in testers.iter_mut() {
            let count = tester.out_of_link[0].receive(&mut received);
            let now = engine.now() - began;
            received[..count]
                .iter()
                .for_each(|&frame| tester.receiver.receive(mbufs.head(frame), now));
            mbufs.free(&received[..count]);
        }
        let percent = 100 * now.0 / DURATION.0;
        if percent > progress.position() {
            progress.set_position(percent);
        }
        std::thread::yield_now();
    }
    progress.finish_and_clear();
}

fn introduction(rate: Rate) -> String {
    let flows = MIX.map(|(kind, count, rate, _)| match kind {
        Kind::Voice => format!("  {count:2} voice calls"),
        Kind::Bulk => format!("  {count:2} bulk flows of {rate}"),
        Kind::Flood => format!("  {count:2} flood of {rate}"),
        Kind::Crowd => {
            format!("  {count:2} new flows of {rate}, arriving after {}", CROWD_ARRIVES.0)
        }
        Kind::LateVoice => {
            format!("  {count:2} more calls, beginning after {}", LATE_CALLS_ARRIVE.0)
        }
    });
    format!(
        "For {DURATION}, three {rate} links each get the same unmarked UDP traffic:\n{}",
        flows.join("\n")
    )
}

fn comparison([fifo, cross_protect, defer]: [&Outcome; 3]) -> String {
    fn milliseconds(seconds: f64) -> String {
        format!("{:.2} ms", seconds * 1e3)
    }
    let each = |label: &str, figure: fn(&Outcome) -> String| {
        row![label, figure(fifo), figure(cross_protect), figure(defer)]
    };
    let rows = [
        row!["", "FIFO", "Cross-protect", "defer"],
        each("voice delay, median", |outcome| milliseconds(outcome.voice_delay_median_seconds)),
        each("voice delay, 99th percentile", |outcome| {
            milliseconds(outcome.voice_delay_p99_seconds)
        }),
        each("voice loss", |outcome| format!("{:.1}%", 100.0 * outcome.voice_loss_ratio)),
        each("loss of the later calls", |outcome| {
            format!("{:.1}%", 100.0 * outcome.late_voice_loss_ratio)
        }),
        each("the flood gets", |outcome| Rate(outcome.flood_bps).to_string()),
        each("the slowest admitted flow gets", |outcome| {
            Rate(outcome.slowest_admitted_bps).to_string()
        }),
        each("fairness (Jain's index)", |outcome| format!("{:.3}", outcome.fairness)),
        each("bulk flows refused", |outcome| outcome.refused_flows.to_string()),
        each("bulk flows waiting", |outcome| outcome.waiting_flows.to_string()),
        each("the link carries", |outcome| Rate(outcome.throughput_bps).to_string()),
    ];
    table(&rows, 1)
}
