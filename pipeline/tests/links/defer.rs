//! `defer`, on a link, across shards and within a subscriber.

use crate::support::*;
use weir_pipeline::*;

const ADMISSION: &str = "[admission]\nmode = 'defer'\nmin_fair_rate = '2mbit'\ngrace = '1ms'\n";
const FLOOR: f64 = 2.0;

/// Each gives host 1 so many Mbit/s, and comes with the traffic that makes it so.
fn bottlenecks(mbps: f64) -> [(&'static str, Link, Vec<Source>); 5] {
    let flat = |keys: &str| link(&format!("rate = '{mbps}mbit'\n{keys}\n{ADMISSION}"));
    let site =
        subscribers(vec![plan(None, 0.0, 2.0 * mbps)], vec![plan(Some(0), 0.0, 2.0 * mbps); 2]);
    let home = |keys: &str| tree(&format!("rate = '10gbit'\n{keys}\n{ADMISSION}"), &site);
    let neighbour = Vec::from_iter(load(0, 1, 1.4 * mbps));
    [
        ("a link", flat(""), vec![]),
        ("drr", flat("scheduler = 'drr'"), vec![]),
        ("four shards", flat("shards = 4"), vec![]),
        ("a subscriber", home(""), neighbour.clone()),
        ("a subscriber on shards", home("shards = 2"), neighbour),
    ]
}

/// Only PFQ gives thin flows priority, and knows its fair rate exactly among a crowd of them.
fn bottlenecks_with_pfq(mbps: f64) -> impl Iterator<Item = (&'static str, Link, Vec<Source>)> {
    bottlenecks(mbps).into_iter().filter(|(name, ..)| *name != "drr")
}

fn downloads(numbers: std::ops::Range<u32>, mbps: f64, gap: f64) -> impl Iterator<Item = Source> {
    numbers.map(move |n| Source::new(flow(n), 1514, mbps).during(0.1 + gap * f64::from(n), 999.0))
}

#[test]
fn running_flows_keep_nine_tenths_of_the_floor_under_any_crowd_and_the_link_stays_full() {
    // The running flows, and the crowd's number, frame length and rate.
    for (running, crowd, length, mbps) in [
        (10, 300, 200, 3.0),
        (20, 500, 1514, 3.0),
        (5, 400, 600, 0.7),
        (15, 2000, 214, 0.1),
        (10, 40, 1514, 200.0),
    ] {
        for (name, link, others) in bottlenecks_with_pfq(50.0) {
            let start = |n| 3.0 + 0.005 * f64::from(n) / f64::from(crowd);
            let crowd =
                (0..crowd).map(|n| Source::new(flow(100 + n), length, mbps).during(start(n), 9.0));
            let sources = Vec::from_iter(downloads(0..running, 4.0, 0.1).chain(crowd));
            // What a subscriber leaves of their share goes to the neighbour.
            let capacity = if others.is_empty() { 50.0 } else { 100.0 };
            let mut testbed = Testbed::new(link, sources.into_iter().chain(others));
            for (from, until) in [(3.3, 3.8), (3.8, 4.8)] {
                let reports = &testbed.measure(from, until);
                let slowest =
                    reports[..running as usize].iter().map(|flow| flow.mbps).fold(9.0, f64::min);
                let case = format!("{name}, {length} B at {mbps} Mbit/s, from {from} s");
                assert!(slowest >= 0.9 * FLOOR, "{case}: {slowest} Mbit/s");
                assert!(total_mbps(reports) >= 0.95 * capacity, "{case}: {}", total_mbps(reports));
                assert!(reports.iter().all(|flow| flow.refused == 0));
            }
        }
    }
}

#[test]
fn calls_that_begin_in_overload_lose_nothing_and_wait_under_5_ms() {
    for (name, link, others) in bottlenecks_with_pfq(50.0) {
        let calls =
            (0..20).map(|n| Source::voice(flow(200 + n)).during(7.0 + 0.1 * f64::from(n), 99.0));
        let mut testbed = Testbed::new(link, calls.chain(downloads(0..60, 3.0, 0.1)).chain(others));
        let reports = testbed.measure(7.0, 11.0);
        for call in &reports[..20] {
            assert!(call.sent > 100 && call.dropped == 0, "{name}: {call:?}");
            assert!(call.longest_wait < secs(0.005), "{name}: {call:?}");
        }
        // A twentieth is kept, and a place is 2.2 Mbit/s: 21.6 before the calls, and 20.7 with them.
        let protected = reports[20..80].iter().filter(|flow| flow.mbps >= 0.9 * FLOOR).count();
        assert!((20..=21).contains(&protected), "{name}: {protected}");
        let waiting = testbed.link.link().sweep_waiting_flows(secs(11.0));
        assert_eq!(waiting.flows, 60 - protected as u64, "{name}");
    }
}

#[test]
fn waiting_flows_share_a_twentieth_and_get_places_in_order_of_arrival() {
    for (name, link, others) in bottlenecks(50.0) {
        // The first twelve end one by one.
        let end = |n| if n < 12 { 11.0 + f64::from(n) } else { 99.0 };
        let flows = (0..40)
            .map(|n| Source::new(flow(n), 1514, 4.0).during(0.1 + 0.2 * f64::from(n), end(n)));
        let mut testbed = Testbed::new(link, flows.chain(others));
        let reports = testbed.measure(9.0, 11.0);
        let mut places = reports[..40].iter().filter(|flow| flow.mbps >= 0.9 * FLOOR).count();
        let (first, waiting) = (places, &reports[places..40]);
        assert_near(total_mbps(waiting), 2.5, 0.02);
        // Each sends 21 frames in the two seconds, give or take one.
        waiting.iter().for_each(|flow| assert_near(flow.mbps, 2.5 / waiting.len() as f64, 0.05));

        let last =
            testbed.link.link().listed_flows(secs(11.0)).filter_map(|flow| flow.waited).min();
        // The last began at 7.9 s, and took 100 kB at 3 Mbit/s above the thin rate to prove heavy.
        assert_near(last.unwrap().as_secs_f64(), 11.0 - 7.9 - 0.27, 0.02);

        for ended in 1..=12 {
            let second = 11.0 + ended as f64;
            let reports = testbed.measure(second - 0.2, second);
            let has_place =
                Vec::from_iter(reports[ended..40].iter().map(|flow| flow.mbps > 0.75 * FLOOR));
            assert!(
                has_place.is_sorted_by(|earlier, later| earlier >= later),
                "{name}: {has_place:?}"
            );
            places = has_place.iter().filter(|&&has_place| has_place).count();
        }
        assert!(places.abs_diff(first) <= 1, "{name}: {first} places, and then {places}");
    }
}

#[test]
fn flows_that_gave_up_waiting_hold_up_nobody() {
    for (name, link, others) in bottlenecks(50.0) {
        // Only the last 40 of 640 stay.
        let end = |n| if n < 600 { 6.0 } else { 99.0 };
        let flows =
            (0..640).map(|n| Source::new(flow(n), 1514, 3.0).during(0.005 * f64::from(n), end(n)));
        let reports = Testbed::new(link, flows.chain(others)).measure(7.5, 8.5);
        let protected = reports[600..640].iter().filter(|flow| flow.mbps >= 0.9 * FLOOR).count();
        // 95% of 50 Mbit/s has 21.6 places, which may round either way.
        assert!((21..=22).contains(&protected), "{name}: {protected}");
    }
}

#[test]
fn nothing_is_held_back_while_the_flows_fit() {
    for (name, link, others) in bottlenecks(50.0) {
        // Transfers of 200 kB at 100 Mbit/s, at random times, make 60% load.
        let (mut random, mut start) = (fastrand::Rng::with_seed(1), 0.0);
        let transfers = (0..200).map(|n| {
            start -= (1.0 - random.f64()).ln() * 1.6 / 30.0;
            Source::new(flow(n), 1514, 100.0).during(start, start + 0.016)
        });
        let mut testbed = Testbed::new(link, transfers.chain(others));
        testbed.run(15.0);
        let counters = testbed.link.counters();
        let held = [DropReason::AdmissionDeferred, DropReason::AdmissionCrowd];
        assert_eq!(held.map(|reason| counters.dropped(reason)), [0, 0], "{name}");
    }
}

#[test]
fn time_that_a_slow_core_loses_is_not_taken_for_room() {
    // It comes round every 2 ms and makes up 1, so the link carries about half of its rate.
    let link = link(&format!("rate = '50mbit'\n{ADMISSION}"));
    let reports =
        Testbed::new(link, downloads(0..40, 3.0, 0.1)).polled(secs(0.002)).measure(6.0, 8.0);
    // Four frames fit in that millisecond, and one more may begin.
    assert_near(total_mbps(&reports), 5.0 * 1538.0 * 8e-6 / 0.002, 0.02);
    assert!(reports[..8].iter().all(|flow| flow.mbps >= 0.9 * FLOOR), "{:?}", &reports[..8]);
}

#[test]
fn a_subscribers_flows_stop_waiting_once_the_site_has_room() {
    let [_, _, _, (_, link, neighbour), _] = bottlenecks(50.0);
    let neighbour = neighbour.into_iter().map(|source| source.during(0.0, 5.0));
    let mut testbed = Testbed::new(link, downloads(0..30, 3.0, 0.1).chain(neighbour));
    testbed.run(5.0);
    assert!(testbed.link.link().sweep_waiting_flows(secs(5.0)).flows >= 5);
    assert_rates(&testbed.measure(7.0, 8.0), &[3.0; 30], 0.01);
    assert_eq!(testbed.link.link().sweep_waiting_flows(secs(8.0)), WaitingFlows::default());
}

#[test]
fn a_call_that_begins_during_a_flood_loses_only_its_first_packet() {
    for (name, link, others) in bottlenecks_with_pfq(50.0) {
        let calls =
            (0..10).map(|n| Source::voice(flow(200 + n)).during(3.5 + 0.02 * f64::from(n), 99.0));
        let mut testbed = Testbed::new(link, calls.chain(downloads(0..15, 4.0, 0.1)).chain(others));
        testbed.run(3.0);
        let (mut spoofed, mut lost, mut kept) = (flow(100).frame(60), [0; 10], [0.0; 15]);
        // 200,000 a second, which is 134 Mbit/s.
        for slice in 0..15_000u32 {
            let time = 3.0 + f64::from(slice) * 1e-4;
            for n in 0..20 {
                spoofed[26..30].copy_from_slice(&(slice * 20 + n).to_be_bytes());
                testbed.link.arrive(secs(time), frame(spoofed.clone(), (99, 0, Nanos::ZERO)));
            }
            let reports = testbed.run(time + 1e-4);
            for (call, lost) in reports.iter().zip(&mut lost) {
                assert!(call.longest_wait < secs(0.005), "{name}: {call:?}");
                *lost += call.dropped;
            }
            for (flow, kept) in reports[10..].iter().zip(&mut kept).filter(|_| slice >= 5000) {
                *kept += flow.mbps / 10_000.0;
            }
        }
        assert!(lost.iter().all(|&lost| lost <= 1), "{name}: {lost:?}");
        assert!(kept.iter().all(|&mbps| mbps >= 0.9 * FLOOR), "{name}: {kept:?}");
    }
}

#[test]
fn a_reload_keeps_the_waiting_flows_waiting_and_another_mode_judges_them_afresh() {
    let keys = |rate, mode| format!("rate = '{rate}'\n{}", ADMISSION.replace("defer", mode));
    let mut testbed = Testbed::new(link(&keys("50mbit", "defer")), downloads(0..40, 3.0, 0.1));
    testbed.run(6.0);
    let protected = testbed.link.link().sweep_flows(secs(6.0));
    for (step, rate) in (1..=20).zip(["49mbit", "50mbit"].iter().cycle()) {
        let next = testbed.link.link().reconfigured(&settings(&keys(rate, "defer")), None).unwrap();
        testbed.link.reconfigure(next);
        testbed.run(6.0 + 0.05 * f64::from(step));
    }
    assert_eq!(testbed.link.link().sweep_flows(secs(7.0)), protected);
    assert_eq!(testbed.link.link().sweep_waiting_flows(secs(7.0)).flows, 40 - protected);

    let next =
        testbed.link.link().reconfigured(&settings(&keys("50mbit", "observe")), None).unwrap();
    testbed.link.reconfigure(next);
    testbed.run(7.1);
    assert_eq!(testbed.link.link().sweep_flows(secs(7.1)), 40);
    assert!(testbed.link.link().listed_flows(secs(7.1)).all(|flow| flow.waited.is_none()));
}

#[test]
fn settings_that_cannot_work_name_their_cause() {
    for (keys, admission, cause) in [
        ("scheduler = 'fifo'", "", "a queue for each flow"),
        ("scheduler = 'csfq'", "", "a queue for each flow"),
        ("", "divert = { vlan = 9 }", "none to `divert`"),
        ("", "thin_rate = '3mbit'", "at most `min_fair_rate`"),
        ("", "page_size = '1kB'", "`page_size` must be from"),
        ("", "exempt = [{}]", "would exempt everything"),
        ("", "exempt = [{ bgp = true }]", "cannot match by `bgp`"),
    ] {
        let settings = settings(&format!("rate = '50mbit'\n{keys}\n{ADMISSION}{admission}"));
        let error = Link::check(&settings, false).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
