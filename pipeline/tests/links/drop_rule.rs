//! What the fair schedulers drop when their buffer runs short.

use crate::support::*;
use weir_pipeline::*;

const FAIR_SCHEDULERS: [&str; 6] = ["pfq", "wrr", "drr", "virtual-clock", "wfq", "sfq"];

/// Each frame's head and length, by its handle, and the frames that were dropped.
struct Trace<'a> {
    frames: &'a [(Vec<u8>, u32)],
    dropped: Vec<(u64, DropReason)>,
}

impl Frames for Trace<'_> {
    fn length(&self, frame: Handle) -> u32 {
        self.frames[frame.0 as usize].1
    }

    fn head(&self, frame: Handle) -> &[u8] {
        &self.frames[frame.0 as usize].0
    }

    fn head_mut(&mut self, _: Handle) -> &mut [u8] {
        &mut []
    }

    fn insert(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn remove(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn discard(&mut self, frames: &[Handle], reasons: &[DropReason]) {
        self.dropped.extend(frames.iter().map(|frame| frame.0).zip(reasons.iter().copied()));
    }
}

/// The frames that were dropped, the order of the rest, and the priority load at each instant.
type History = (Vec<(u64, DropReason)>, Vec<Handle>, Vec<f64>);

/// 200 frames arrive in each millisecond, at one instant, in bursts of the sizes given.
fn history(toml: &str, frames: &[(Vec<u8>, u32)], mut size: impl FnMut() -> usize) -> History {
    let link = link(toml);
    let (mut ingress, mut egress) = (link.ingress(0), link.egresses().remove(0));
    let (mut trace, mut sent, mut loads) = (Trace { frames, dropped: vec![] }, vec![], vec![]);
    let handles = Vec::from_iter((0..frames.len() as u64).map(Handle));
    let (mut instants, mut now) = (handles.chunks(200), Nanos::ZERO);
    while instants.len() > 0 || egress.next_departure().is_some() {
        let mut waiting = instants.next().unwrap_or_default();
        while !waiting.is_empty() {
            let received = waiting.split_off(..size().min(waiting.len())).unwrap();
            ingress.process(received, now, &mut trace, |_, burst, trace| {
                egress.accept(burst, now, trace);
                true
            });
        }
        now += Nanos::from_millis(1);
        egress.transmit(now, &mut trace, |_, frames| {
            sent.extend_from_slice(frames);
            frames.len()
        });
        loads.push(egress.congestion().priority_load);
    }
    trace.dropped.sort_by_key(|&(frame, _)| frame);
    (trace.dropped, sent, loads)
}

#[test]
fn drops_and_departures_do_not_depend_on_how_arrivals_were_batched() {
    let wred = "[wred]\ngreen = { min = 2, max = 900, probability = 0.2 }";
    let mut random = fastrand::Rng::with_seed(1);
    for flows in [5, 300, 1500, 100_000] {
        let frames = Vec::from_iter((0..12_000).map(|_| {
            let flow = random.u32(..flows).min(random.u32(..flows));
            let length = [60, 60, random.u32(60..=1514), 1514][random.usize(..4)];
            (flow_to(1 + flow % 3, flow).frame(42), length)
        }));
        for (name, buffer) in FAIR_SCHEDULERS
            .iter()
            .flat_map(|name| ["30", "'50kB'", "1200", "'900kB'"].map(|buffer| (name, buffer)))
        {
            let own_queue = format!("scheduler = '{name}'\nbuffer = {buffer}");
            let classes = class_to(1, &own_queue) + &class_to(2, &own_queue);
            for keys in ["", wred, "[codel]", &classes, &format!("{classes}{wred}")] {
                let toml = format!("rate = '100mbit'\n{own_queue}\n{keys}");
                let singly = history(&toml, &frames, || 1);
                assert!(singly.0.iter().any(|&(_, reason)| reason == DropReason::QueueFull));
                for sizes in [1..=BURST, BURST..=BURST] {
                    let batched = history(&toml, &frames, || random.usize(sizes.clone()));
                    assert!(batched == singly, "{flows} flows in bursts of {sizes:?} under {toml}");
                }
            }
        }
    }
}

#[test]
fn a_call_loses_nothing_beside_nearly_as_many_flows_as_the_buffer_has_places() {
    for name in FAIR_SCHEDULERS {
        for (buffer, flows) in [(100, 80), (100, 98), (1200, 400), (1200, 1190)] {
            // Each flow's share is 1 Mbit/s, and it offers twice that.
            let toml = format!("rate = '{flows}mbit'\nbuffer = {buffer}\nscheduler = '{name}'");
            let bulk = (0..flows).map(|n| Source::new(flow(n), 1514, 2.0).poisson());
            let sources = [Source::voice(flow_to(2, 0))].into_iter().chain(bulk);
            let call = &Testbed::new(link(&toml), sources).measure(0.2, 1.2)[0];
            assert!(call.sent >= 49 && call.dropped == 0, "{call:?} under {toml}");
            // One of each other flow's packets takes 12 ms, and PFQ lets the call go before most.
            assert!(name != "pfq" || call.longest_wait < secs(0.003), "{call:?} under {toml}");
        }
    }
}

#[test]
fn a_call_loses_nothing_where_it_sends_more_packets_than_the_backlogged_flows() {
    // Their share is 200 kbit/s, or 16 packets a second. WRR would hold the call to as many.
    for name in FAIR_SCHEDULERS.iter().filter(|&&name| name != "wrr") {
        let toml = format!("rate = '200mbit'\nbuffer = 1500\nscheduler = '{name}'");
        let bulk = (0..1000).map(|n| Source::new(flow(n), 1514, 0.6).poisson());
        // Three packets at a time, as after a jittery hop.
        let mut testbed = Testbed::new(link(&toml), bulk);
        for nth in 0..90 {
            let now = 1.0 + f64::from(nth as u32 / 3) * 0.06;
            testbed.run(now);
            let note = (usize::MAX, nth, secs(now));
            testbed.link.arrive(secs(now), frame(flow_to(2, 0).frame(214), note));
        }
        assert_eq!(testbed.aside(3.5).len(), 90, "under {toml}");
    }
}

#[test]
fn a_lone_flow_may_fill_a_deep_buffer_and_a_flood_leaves_a_33rd_of_it_free() {
    for name in FAIR_SCHEDULERS {
        // Either buffer has 3300 places.
        for buffer in ["3300", "'3300kB'"] {
            for (mbps, places) in [(110.0, 3300.0), (200.0, 3200.0)] {
                let toml = format!("rate = '100mbit'\nbuffer = {buffer}\nscheduler = '{name}'");
                let mut testbed = Testbed::new(link(&toml), [Source::new(flow(0), 976, mbps)]);
                testbed.run(4.0);
                assert_near(testbed.link.counters().queued() as f64, places, 0.001);
            }
        }
    }
}

#[test]
fn a_new_flow_finds_room_for_its_part_of_a_buffer_that_others_have_filled() {
    for name in FAIR_SCHEDULERS {
        for (buffer, packets) in [(208, 4), (2600, 90)] {
            // A 26th of the buffer is 8 or 100 packets. The longest is found within a factor of two.
            let toml = format!("rate = '50mbit'\nbuffer = {buffer}\nscheduler = '{name}'");
            let end = 2.0 + f64::from(packets) * 1e-6;
            let page = Source::new(flow_to(2, 0), 1514, 12_304.0).during(2.0, end);
            let sources = [page].into_iter().chain(load(1, 25, 100.0));
            let page = &Testbed::new(link(&toml), sources).run(3.0)[0];
            assert!(page.sent + 1 >= packets as u64 && page.dropped == 0, "{page:?} under {toml}");
        }
    }
}

#[test]
fn weighted_shares_hold_in_a_deep_buffer() {
    for name in &FAIR_SCHEDULERS[1..] {
        let toml = format!("rate = '250mbit'\nbuffer = 1500\nscheduler = '{name}'");
        let sources = (1..=4).flat_map(|host| load(host, 25, 200.0));
        let reports =
            Testbed::new(link(&(toml + &weights("flow_weight"))), sources).measure(1.0, 4.0);
        assert_rates(&reports, &[[1.0; 25], [2.0; 25], [3.0; 25], [4.0; 25]].concat(), 0.02);
    }
}
