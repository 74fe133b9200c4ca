//! Plans, sites and admission among subscribers, through a whole link.

use crate::support::*;
use weir_pipeline::{Encapsulation::*, *};

#[test]
fn plans_hold_at_every_speed_and_depth() {
    for (mbps, seconds) in [(0.1, 30.0), (1.0, 5.0), (100.0, 1.0), (10_000.0, 0.2)] {
        let chain = |level: u32| {
            plan(level.checked_sub(1), 0.0, if level == 7 { 2.0 * mbps } else { 40_000.0 })
        };
        let members = vec![plan(Some(19), 0.0, mbps), plan(Some(19), 0.0, 40_000.0)];
        let link = tree("rate = '40gbit'", &subscribers((0..20).map(chain).collect(), members));
        let alone = load(0, 3, 1.5 * mbps).map(|source| source.during(0.0, seconds));
        let below_site = load(1, 1, 3.0 * mbps).map(|source| source.during(2.0 * seconds, 999.0));
        let mut testbed = Testbed::new(link, alone.chain(below_site));
        assert_near(total_mbps(&testbed.measure(seconds / 5.0, seconds)), mbps, 0.02);
        assert_near(total_mbps(&testbed.measure(2.2 * seconds, 3.0 * seconds)), 2.0 * mbps, 0.02);
    }
}

#[test]
fn a_burst_allowance_is_spent_at_its_own_rate_and_earned_again() {
    // Two seconds of 10 Mbit/s saved up last one second at 30.
    let plans = Subscribers {
        burst: Some((secs(2.0), 3.0)),
        ..subscribers(vec![], vec![plan(None, 0.0, 10.0)])
    };
    let bursts = [(5.0, 8.0), (11.0, 14.0)]
        .map(|(start, stop)| Source::new(flow_to(0, start as u32), 1514, 50.0).during(start, stop));
    let mut testbed = Testbed::new(tree("rate = '100mbit'", &plans), bursts);
    for start in [5.0, 11.0] {
        assert_near(total_mbps(&testbed.measure(start, start + 0.95)), 30.0, 0.02);
        assert_near(total_mbps(&testbed.measure(start + 1.05, start + 3.0)), 10.0, 0.02);
    }
}

#[test]
fn voice_waits_under_3_ms_in_a_household_that_fills_its_share() {
    // Its 15 Mbit/s is once its plan, and once its share of a site.
    for (site, own) in [(1000.0, 15.0), (60.0, 100.0)] {
        let plans = subscribers(vec![plan(None, 0.0, site)], vec![plan(Some(0), 2.0, own); 4]);
        let bulk = (0..4).flat_map(|host| load(host, 8, 40.0));
        let sources = [Source::voice(flow_to(0, 99))].into_iter().chain(bulk);
        let reports = Testbed::new(tree("rate = '1gbit'", &plans), sources).measure(0.5, 5.0);
        assert_near(total_mbps(&reports[..9]), 15.0, 0.02);
        assert!(
            reports[0].dropped == 0 && reports[0].longest_wait < secs(0.003),
            "{:?}",
            reports[0]
        );
    }
}

#[test]
fn the_longest_prefix_finds_the_subscriber_under_any_encapsulation() {
    let mut plans = subscribers(vec![], vec![plan(None, 0.0, 100.0); 2]);
    let prefixes =
        [("10.0.0.0/8", 0), ("10.0.0.5/32", 1), ("2001:db8::/32", 0), ("2001:db8:5::/48", 1)];
    plans.prefixes = prefixes.map(|(prefix, index)| (prefix.parse().unwrap(), index)).to_vec();
    for by_source in [false, true] {
        let mut link = VirtualLink::new(tree("", &Subscribers { by_source, ..plans.clone() }));
        for (own, far) in [
            ("10.0.0.5:1", "192.0.2.1:1"),
            ("[2001:db8:5::1]:1", "[3fff::1]:1"),
            ("10.0.0.4:1", "192.0.2.1:1"),
        ] {
            let (own, far) = (own.parse().unwrap(), far.parse().unwrap());
            let datagram =
                if by_source { Datagram::udp(own, far) } else { Datagram::udp(far, own) };
            for layers in [&[][..], &[ServiceVlan(1), Vlan(2), Pppoe(3)], &[Mpls(16), Pseudowire]] {
                link.arrive(Nanos::ZERO, frame(datagram.clone().under(layers).frame(200), ()));
            }
        }
        link.advance(Nanos::NEVER);
        assert_eq!([0, 1].map(|n| link.egress().usage(Place::Subscriber(n)).sent.packets), [3, 6]);
    }
}

#[test]
fn unknown_addresses_are_forwarded_held_or_dropped_and_always_listed() {
    for (unknown, mbps) in
        [(Unknown::Forward, 20.0), (Unknown::Plan(Rate(5_000_000)), 5.0), (Unknown::Drop, 0.0)]
    {
        let plans = Subscribers { unknown, ..subscribers(vec![], vec![plan(None, 0.0, 1.0)]) };
        let dhcp = Source::voice(Datagram::udp(([0; 4], 68).into(), ([255; 4], 67).into()));
        let mut testbed = Testbed::new(
            tree("rate = '100mbit'", &plans),
            load(7, 1, 20.0).chain(load(8, 1, 30.0)).chain([dhcp]),
        );
        let reports = testbed.measure(1.0, 3.0);
        assert!((reports[0].mbps - mbps).abs() < 0.1 && reports[2].sent == 100, "{reports:?}");

        let mut listed = Vec::new();
        testbed
            .link
            .ingress()
            .drain_unknown_addresses(|address, bytes| listed.push((bytes, address)));
        listed.sort();
        assert_eq!(
            Vec::from_iter(listed.iter().map(|entry| entry.1)),
            [prefix(7).addr(), prefix(8).addr()]
        );
        assert_eq!(
            testbed.link.counters().events(Event::UnknownAddress) * 1514,
            listed[0].0 + listed[1].0
        );
    }
}

#[test]
fn admission_follows_the_shared_bottleneck() {
    // Site 0 is congested, by subscribers 0 and 1; 2 is below its share there. On site 1,
    // subscriber 3 fills only its own plan. All but 2 have flows far below `min_fair_rate`.
    let sites = vec![plan(None, 0.0, 20.0), plan(None, 0.0, 100.0)];
    let members = [(0, 100.0), (0, 100.0), (0, 100.0), (1, 10.0)]
        .map(|(site, most)| plan(Some(site), 1.0, most));
    let link = tree(
        "rate = '1gbit'\n[admission]\nmin_fair_rate = '2mbit'",
        &subscribers(sites, members.to_vec()),
    );
    let newcomers = (0..4).flat_map(|host| {
        (100..110).map(move |n| {
            Source::voice(flow_to(host, n)).during(2.0 + f64::from(n - 100) / 10.0, 9.0)
        })
    });
    let running = [(0, 20, 30.0), (1, 20, 30.0), (2, 1, 3.0), (3, 20, 30.0)];
    let running = running
        .into_iter()
        .flat_map(|(host, flows, mbps)| load(host, flows, mbps))
        .map(|source| source.during(0.0, 4.0));
    let mut testbed = Testbed::new(link, newcomers.chain(running));
    let reports = testbed.run(4.0);
    let refused = |flows: &[Report]| flows.iter().filter(|flow| flow.refused > 0).count();
    assert_eq!(Vec::from_iter(reports[..40].chunks(10).map(refused)), [10, 10, 0, 0]);
    assert_eq!(refused(&reports[40..]), 0);
    assert_eq!(refused(&testbed.measure(4.5, 5.0)), 0);
}

#[test]
fn many_slow_plans_that_start_in_step_leave_a_faster_one_its_rate() {
    let members = [plan(None, 0.0, 15.0)].into_iter().chain(vec![plan(None, 0.0, 0.2); 199]);
    let link = tree("rate = '100mbit'", &subscribers(vec![], members.collect()));
    // Bursts of 16 frames at 1 Gbit/s make 24.6 Mbit/s.
    let bursts = (0..750).map(|n| {
        let start = f64::from(n) * 0.008;
        Source::new(flow_to(0, 0), 1514, 1000.0).during(start, start + 197e-6)
    });
    let sources = bursts.chain((1..200).flat_map(|host| load(host, 1, 0.4)));
    let reports = Testbed::new(link, sources).measure(3.0, 6.0);
    assert_near(total_mbps(&reports[..750]), 15.0, 0.02);
    assert_near(total_mbps(&reports[750..]), 199.0 * 0.2, 0.02);
}

#[test]
fn forty_subscribers_on_a_slow_full_link_keep_the_least_fair_rate() {
    let plans = subscribers(vec![], vec![plan(None, 0.1, 15.0); 40]);
    let link = tree("rate = '20mbit'\n[admission]\nmin_fair_rate = '250kbit'", &plans);
    let later = (0..400).map(|n| {
        Source::new(flow_to(n % 40, 1 + n), 1514, 0.5).during(2.0 + f64::from(n) * 0.01, 99.0)
    });
    let sources = (0..40).flat_map(|host| load(host, 1, 0.75)).chain(later);
    let reports = Testbed::new(link, sources).measure(7.0, 10.0);
    assert!(reports[..40].iter().all(|flow| flow.mbps > 0.85 * 0.25), "{:?}", &reports[..40]);
}

#[test]
fn filling_ones_own_plan_refuses_nothing_at_any_frame_length() {
    for (length, plan_mbps) in [(60, 2.0), (1514, 0.2), (1514, 2.0), (9000, 2.0), (9000, 15.0)] {
        let plans = subscribers(vec![], vec![plan(None, 0.1, plan_mbps)]);
        let link = tree("rate = '100mbit'\n[admission]\nmin_fair_rate = '1mbit'", &plans);
        let running = (0..20).map(|n| Source::new(flow_to(0, n), length, plan_mbps / 5.0));
        let brief = |n: u32| {
            let start = 1.5 + f64::from(n) / 50.0;
            Source::voice(flow_to(0, 100 + n)).during(start, start + 0.02)
        };
        let reports = Testbed::new(link, running.chain((0..100).map(brief))).run(4.0);
        assert!(reports.iter().all(|flow| flow.refused == 0), "{length} B at {plan_mbps}");
    }
}

#[test]
fn dhcps_port_gets_a_stranger_only_a_twentieth_of_the_link() {
    let plans = Subscribers { unknown: Unknown::Drop, ..subscribers(vec![], vec![]) };
    let dhcp = Datagram::udp(([192, 0, 2, 1], 67).into(), ([192, 0, 2, 2], 68).into());
    let mut not_ip = Source::new(flow(0), 1514, 40.0);
    not_ip.head[12..14].copy_from_slice(&[0x88, 0xb6]);
    let sources = [Source::new(dhcp, 1514, 90.0), not_ip];
    let reports = Testbed::new(tree("rate = '100mbit'", &plans), sources).measure(1.0, 3.0);
    assert_rates(&reports, &[5.0, 40.0], 0.02);
}

#[test]
fn a_reload_changes_the_plan_and_keeps_counters_and_protected_flows() {
    let toml = "rate = '100mbit'\n[admission]\nmin_fair_rate = '1mbit'";
    let plans = |mbps| subscribers(vec![], vec![plan(None, 0.0, mbps)]);
    let mut testbed = Testbed::new(tree(toml, &plans(10.0)), load(0, 4, 50.0));
    let before = testbed.run(2.0);
    let next = testbed.link.link().reconfigured(&settings(toml), Some(&plans(30.0))).unwrap();
    assert_eq!(next.sweep_flows(secs(2.0)), 4);
    testbed.link.reconfigure(next);
    let after = testbed.run(3.0);
    assert_near(total_mbps(&after), 30.0, 0.02);

    let usage = testbed.link.egress().usage(Place::Subscriber(0));
    let all = |count: fn(&Report) -> u64| before.iter().chain(&after).map(count).sum::<u64>();
    assert_eq!(
        (usage.sent.packets, usage.dropped_packets),
        (all(|flow| flow.sent), all(|flow| flow.dropped))
    );
}

#[test]
fn a_subscribers_flow_stays_protected_for_the_time_out_after_its_last_packet() {
    let keys = "rate = '1gbit'\nadmission = { min_fair_rate = '1mbit', flow_timeout = '20s' }";
    // Most of its packets do not reach the list. That may add a 64th, but must take nothing off.
    for last in (0..700).step_by(7) {
        let plans = subscribers(vec![], vec![plan(None, 0.0, 100.0)]);
        let mut link = VirtualLink::new(tree(keys, &plans));
        for millis in 0..=last {
            let frame = Frame { bytes: flow_to(0, 0).frame(60), length: 60, note: () };
            link.arrive(Nanos::from_millis(millis), frame);
        }
        let listed = |millis| link.link().sweep_flows(Nanos::from_millis(last + millis));
        assert_eq!([listed(20_000), listed(20_320)], [1, 0], "after {last} ms");
    }
}

#[test]
fn flows_of_mixed_sizes_keep_their_order_when_they_arrive_in_bursts() {
    let mut random = fastrand::Rng::with_seed(1);
    // A flow's packets go ahead or queue by their sizes, in homes that are sometimes crowded.
    for (flows, mbps) in [(2, 400.0), (4, 400.0), (4, 60.0), (6, 400.0)] {
        let plans = subscribers(vec![], vec![plan(None, 0.0, mbps); 2]);
        let mut link = VirtualLink::polled(tree("rate = '10gbit'", &plans), Nanos::from_micros(50));
        let (mut now, mut last) = (Nanos::ZERO, std::collections::HashMap::new());
        for number in 0..50_000 {
            now += Nanos(if random.u32(..20) == 0 { random.u64(..400_000) } else { 0 });
            let flow = (random.u32(..2), random.u32(..flows) * random.u32(..4).min(1));
            let (bytes, length) =
                (flow_to(flow.0, flow.1).frame(60), [60, 700, 1514][random.usize(..3)]);
            link.arrive(now, Frame { bytes, length, note: (flow, number) });
        }
        link.advance(Nanos::NEVER);
        while let Some(Outcome { frame: Frame { note: (flow, number), .. }, fate, .. }) =
            link.next_outcome()
        {
            assert!(fate != Fate::Sent || last.insert(flow, number) < Some(number), "{flow:?}");
        }
        assert_eq!(last.len(), 2 * flows as usize);
    }
}
