//! What only a polling driver meets: bursts, late polls, and ports that do not take everything.

use crate::support::*;
use weir_pipeline::*;

/// Frames are named by their index, and must each go exactly once.
#[derive(Default)]
struct Store {
    frames: Vec<Vec<u8>>,
    sent: Vec<u64>,
    dropped: Vec<u64>,
}

impl Frames for Store {
    fn length(&self, frame: Handle) -> u32 {
        self.head(frame).len() as u32
    }

    fn head(&self, frame: Handle) -> &[u8] {
        &self.frames[frame.0 as usize]
    }

    fn head_mut(&mut self, frame: Handle) -> &mut [u8] {
        &mut self.frames[frame.0 as usize]
    }

    fn insert(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn remove(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn discard(&mut self, frames: &[Handle], _: &[DropReason]) {
        self.dropped.extend(frames.iter().map(|frame| frame.0));
    }
}

struct Core {
    link: Link,
    ingress: Ingress,
    egress: Egress,
    store: Store,
}

impl Core {
    fn new(toml: &str, subscribers: Option<&Subscribers>) -> Self {
        let mut driver = Driver::default();
        (driver.poll_slack, driver.frame_sizes) =
            (Nanos::from_micros(20), FrameSizes::between(17, 1600));
        let link = Link::new(&settings(toml), subscribers, driver).unwrap();
        Self {
            ingress: link.ingress(0),
            egress: link.egresses().remove(0),
            link,
            store: Store::default(),
        }
    }

    /// One turn of the poll loop, with a port that takes at most `room` frames of each burst.
    fn poll(&mut self, now: Nanos, arrivals: impl IntoIterator<Item = Vec<u8>>, room: usize) {
        let first = self.store.frames.len() as u64;
        self.store.frames.extend(arrivals);
        let handles: Vec<_> = (first..self.store.frames.len() as u64).map(Handle).collect();
        self.ingress.process(&handles, now, &mut self.store, |_, burst, store| {
            self.egress.accept(burst, now, store);
            true
        });
        self.egress.transmit(now, &mut self.store, |store, frames| {
            store.sent.extend(frames.iter().take(room).map(|frame| frame.0));
            frames.len().min(room)
        });
    }

    fn counters(&self) -> Counters {
        let mut counters = *self.ingress.counters();
        counters.merge(self.egress.counters());
        counters
    }

    /// Shuts down, and checks that every frame went once, was counted, and kept its flow's order.
    fn finish(mut self) -> Counters {
        self.egress.discard_all(Nanos::NEVER, &mut self.store);
        let (counters, Store { frames, sent, dropped }) = (self.counters(), self.store);
        let bytes = sent.iter().map(|&frame| frames[frame as usize].len() as u64).sum();
        assert_eq!(counters.sent(), Volume { packets: sent.len() as u64, bytes });
        assert_eq!((counters.all_dropped(), counters.queued()), (dropped.len() as u64, 0));
        let mut last = std::collections::HashMap::new();
        for &frame in &sent {
            assert!(last.insert(FlowKey::of(&frames[frame as usize]), frame) < Some(frame));
        }
        let mut all = [sent, dropped].concat();
        all.sort_unstable();
        assert!(all.into_iter().eq(0..frames.len() as u64));
        counters
    }
}

fn some_frames(random: &mut fastrand::Rng) -> Vec<Vec<u8>> {
    let frame = |_| flow_to(random.u32(0..8), random.u32(0..4)).frame(random.usize(60..400));
    (0..BURST).map(frame).collect()
}

fn households(mbps: u64, order: impl Iterator<Item = u32>) -> Subscribers {
    let hosts: Vec<_> = order.collect();
    let member = |&host: &u32| Member {
        identity: 1 << 40 | u64::from(host),
        ..plan(None, 0.0, mbps as f64)
    };
    let mut subscribers = subscribers(Vec::new(), hosts.iter().map(member).collect());
    subscribers.prefixes =
        hosts.iter().zip(0..).map(|(&host, index)| (prefix(host), index)).collect();
    subscribers
}

#[test]
fn every_frame_is_accounted_for_whatever_the_port_takes() {
    let plans = households(200, 0..6);
    for (toml, subscribers) in
        [("", None), ("rate = '1gbit'", None), ("rate = '100gbit'", Some(&plans))]
    {
        for most_room in [0, 3, 2 * BURST] {
            let (mut core, mut random) =
                (Core::new(toml, subscribers), fastrand::Rng::with_seed(1));
            for poll in 0..2_000 {
                let mut arrivals = some_frames(&mut random);
                arrivals.truncate(random.usize(0..=BURST));
                core.poll(Nanos::from_micros(poll * 100), arrivals, random.usize(0..=most_room));
            }
            let counters = core.finish();
            assert_eq!(counters.dropped(DropReason::PortStalled) > 0, most_room == 0);
        }
    }
}

#[test]
fn forwarding_resumes_with_fresh_packets_after_a_port_stalls() {
    let mut core = Core::new("rate = '1gbit'", None);
    for millis in 0..600 {
        core.poll(
            Nanos::from_millis(millis),
            [flow(0).frame(60)],
            if millis < 500 { 0 } else { BURST },
        );
    }
    assert_eq!(core.store.sent, Vec::from_iter(500..600));
    assert_eq!(core.finish().dropped(DropReason::PortStalled), 500);
}

#[test]
fn after_a_stall_the_shaper_makes_up_one_millisecond() {
    let mut core = Core::new("rate = '100mbit'", None);
    (0..10).for_each(|_| core.poll(secs(1.0), vec![flow(0).frame(476); BURST], BURST));
    let before = core.store.sent.len();
    (0..10).for_each(|_| core.poll(secs(2.0), [], BURST));
    // A frame takes 40 µs: 25 of them, and the one whose time has just begun.
    assert_eq!(core.store.sent.len() - before, 26);
}

#[test]
fn packets_that_skip_the_queue_still_pay_for_the_link_and_their_plan() {
    let plans = households(2_000, 0..1);
    for (toml, subscribers) in [("rate = '2gbit'", None), ("rate = '100gbit'", Some(&plans))] {
        let mut core = Core::new(toml, subscribers);
        // 4 Gbit/s for 100 ms, after a pause.
        (0..100_000).for_each(|poll| {
            core.poll(secs(1.0) + Nanos::from_micros(poll), [flow_to(0, 0).frame(476)], BURST)
        });
        // The pause earns one millisecond more, which is 1%.
        assert_near(core.store.sent.len() as f64, 50_000.0, 0.011);
    }
}

#[test]
fn frames_that_the_port_cannot_send_are_counted() {
    let mut core = Core::new("", None);
    core.poll(
        Nanos::ZERO,
        [vec![], vec![0; 16], vec![0; 17], flow(0).frame(1600), flow(0).frame(1601)],
        BURST,
    );
    assert_eq!(core.store.sent, [2, 3]);
    assert_eq!(core.finish().dropped(DropReason::PortFrameSize), 3);
}

#[test]
fn reloads_under_a_standing_queue_lose_and_reorder_nothing() {
    let toml = |round: u64| {
        format!(
            "rate = '{}mbit'\nbuffer = 50000\n[codel]\ntarget = '9s'\ninterval = '9s'",
            900 + round
        )
    };
    let plans = |round: u64| {
        let renumbered = (0..8).map(|host| (host + round as u32) % 8);
        (round % 4 != 3)
            .then(|| Subscribers { buffer: secs(9.0), ..households(100 + round, renumbered) })
    };
    let (mut core, mut random) =
        (Core::new(&toml(0), plans(0).as_ref()), fastrand::Rng::with_seed(1));
    let mut polls = (0..).map(|poll| Nanos::from_micros(poll * 50));
    for round in 1..=12 {
        let mut poll =
            |core: &mut Core| core.poll(polls.next().unwrap(), some_frames(&mut random), BURST);
        (0..10).for_each(|_| poll(&mut core));
        core.link = core.link.reconfigured(&settings(&toml(round)), plans(round).as_ref()).unwrap();
        core.egress.reconfigure(Box::new(core.link.egresses().remove(0)));
        while core.egress.take_retired().is_none() {
            poll(&mut core);
        }
        poll(&mut core);
        core.ingress.reconfigure(&mut core.link.ingress(0));
    }
    assert!(core.counters().queued() > 5_000);
    let counters = core.finish();
    assert_eq!(counters.all_dropped(), counters.dropped(DropReason::Shutdown));
}

#[test]
fn short_packets_served_several_to_a_turn_still_keep_to_their_plans() {
    let mut core = Core::new("rate = '10gbit'", Some(&households(1, 0..4)));
    let frames = Vec::from_iter((0..4).map(|host| flow_to(host, 0).frame(101)));
    for poll in 0..200_000 {
        let arrivals = frames.iter().filter(|_| poll % 10 == 0).cloned();
        core.poll(Nanos::from_micros(20 * poll), arrivals, BURST);
    }
    // Four seconds at 1 Mbit/s, of frames that cost 1,000 bits.
    for subscriber in 0..4 {
        let usage = core.egress.usage(Place::Subscriber(subscriber));
        assert_near(usage.sent.packets as f64, 4000.0, 0.005);
    }
    core.finish();
}

/// Whole bursts of frames that cost 1,000 bits, at 320 Mbit/s for three seconds, to 200 hosts. The
/// even ones send far below a share of 100 Mbit/s, the odd ones twice that or more.
/// Returns each host's frames offered and sent.
fn flood(core: &mut Core) -> Vec<(f64, f64)> {
    let mut random = fastrand::Rng::with_seed(1);
    let weight = |host: u32| if host.is_multiple_of(2) { 1 } else { 40 + host as usize / 4 };
    let draws = Vec::from_iter((0..200).flat_map(|host| vec![host; weight(host)]));
    let frames = Vec::from_iter((0..200).map(|host| flow_to(host, 0).frame(101)));
    let hosts =
        Vec::from_iter((0..15_000 * BURST).map(|_| draws[random.usize(..draws.len())] as usize));
    for (poll, burst) in (0..).zip(hosts.chunks(BURST)) {
        core.poll(
            Nanos::from_micros(200 * poll),
            burst.iter().map(|&host| frames[host].clone()),
            BURST,
        );
    }
    (0..200).for_each(|poll| core.poll(secs(3.0) + Nanos::from_micros(200 * poll), [], BURST));
    let mut counts = vec![(0.0, 0.0); 200];
    hosts.iter().for_each(|&host| counts[host].0 += 1.0);
    core.store.sent.iter().for_each(|&frame| counts[hosts[frame as usize]].1 += 1.0);
    counts
}

#[test]
fn arrivals_that_are_dropped_a_burst_at_a_time_leave_max_min_shares() {
    let plans = households(1000, 0..200);
    let class = class_to(1000, "priority = 2");
    // There is room for the 1,500 bytes that each flow sends with priority at the start.
    for buffer in ["2000", "'250kB'"] {
        for (keys, subscribers) in [("", None), (&*class, None), ("", Some(&plans))] {
            let mut core =
                Core::new(&format!("rate = '100mbit'\nbuffer = {buffer}\n{keys}"), subscribers);
            let counts = flood(&mut core);
            let shares =
                max_min(300_000.0, &Vec::from_iter(counts.iter().map(|count| (0.0, count.0))));
            for (&(offered, sent), share) in counts.iter().zip(shares) {
                assert_near(sent, share, if offered == share { 0.0 } else { 0.02 });
            }
            core.finish();
        }
    }
}

#[test]
fn arrivals_that_are_dropped_a_burst_at_a_time_are_counted_against_their_subscribers() {
    let plans = Subscribers { buffer: Nanos::from_millis(1), ..households(1, 0..200) };
    for buffer in [2000, 100_000] {
        let mut core = Core::new(&format!("rate = '1gbit'\nbuffer = {buffer}"), Some(&plans));
        for (host, (offered, sent)) in (0..).zip(flood(&mut core)) {
            let usage = core.egress.usage(Place::Subscriber(host));
            assert_eq!((usage.dropped_packets + usage.queued_packets) as f64, offered - sent);
            // The plans allow 3,000 frames in the flood's time, and 40 while it drains.
            assert!(sent >= offered.min(2900.0) * 0.9 && sent <= 3040.0, "{sent} of {offered}");
        }
        core.finish();
    }
}

#[test]
fn a_buffer_that_is_full_of_new_flows_keeps_the_link_busy_and_each_flow_in_order() {
    let (mut core, mut random) =
        (Core::new("rate = '100mbit'\nbuffer = 300", None), fastrand::Rng::with_seed(1));
    for poll in 0..5_000 {
        let mut frame = || {
            let flows = if random.bool() { 8 } else { 20_000 };
            flow(random.u32(..flows)).frame(101)
        };
        core.poll(Nanos::from_micros(200 * poll), [(); BURST].map(|()| frame()), BURST);
    }
    assert_near(core.finish().sent().packets as f64, 100_000.0, 0.001);
}

#[test]
fn a_subscriber_stays_on_the_shard_where_rss_first_sent_them() {
    let plans = subscribers(vec![], vec![plan(None, 0.0, 10.0); 40]);
    let (link, mut store) = (tree("rate = '1gbit'\nshards = 4", &plans), Store::default());
    // Later they come by every queue, as when the NIC hashes their other addresses elsewhere.
    for (round, host) in (0..5).flat_map(|round| (0..40).map(move |host| (round, host))) {
        let (queue, mut exits) = ((host as usize / 3 + round) % 4, Vec::new());
        let mut ingress = link.ingress(queue);
        ingress.stay_on(queue);
        store.frames.push(flow_to(host, round as u32).frame(60));
        let handle = Handle(store.frames.len() as u64 - 1);
        ingress.process(&[handle], Nanos::ZERO, &mut store, |exit, _, _| {
            exits.push(exit);
            true
        });
        assert_eq!(exits, [host as usize / 3 % 4], "subscriber {host}");
    }
}
