//! Flow admission, through a whole link.

use crate::support::*;
use weir_pipeline::*;

/// Fifty flows fit.
fn admitting(extra: &str) -> Link {
    link(&format!("rate = '100mbit'\n[admission]\nmin_fair_rate = '2mbit'\n{extra}"))
}

/// Sixty flows, let in during the grace, keep the gate shut for good.
fn congestion() -> impl Iterator<Item = Source> {
    (0..60).map(|n| Source::new(flow(n), 1514, 3.0))
}

fn assert_admitted_keep(reports: &[Report], mbps: f64) {
    let admitted: Vec<_> = reports.iter().filter(|report| report.sent > 0).collect();
    assert!(admitted.iter().all(|flow| flow.mbps >= mbps && flow.refused == 0), "{admitted:?}");
    assert_near(total_mbps(reports), 100.0, 0.01);
}

#[test]
fn lasting_overload_leaves_admitted_flows_their_rate() {
    let arrivals =
        (0..200).map(|n| Source::new(flow(n), 1514, 4.0).during(f64::from(n) * 0.04, 99.0));
    assert_admitted_keep(&Testbed::new(admitting(""), arrivals).measure(8.5, 10.0), 0.85 * 2.0);
}

#[test]
fn a_crowd_leaves_admitted_flows_half_their_rate() {
    for (running, spread, length) in
        [(1, 0.0, 1514), (1, 0.1, 1514), (30, 0.0, 1514), (30, 0.05, 400), (10, 0.005, 200)]
    {
        let before = (0..running).map(|n| Source::new(flow(n), 1514, 5.0));
        let start = |n| 2.0 + spread * f64::from(n) / 500.0;
        let crowd =
            (0..500).map(|n| Source::new(flow(100 + n), length, 2.5).during(start(n), 99.0));
        let mut testbed = Testbed::new(admitting(""), before.chain(crowd));
        assert_admitted_keep(&testbed.measure(2.6, 3.6), 1.0);
    }
}

#[test]
fn an_uncongested_link_refuses_nothing_however_fast_flows_arrive() {
    // 100,000 new flows a second, at random times, make 67% load.
    let (mut link, mut random) = (VirtualLink::new(admitting("")), fastrand::Rng::with_seed(1));
    let mut now = Nanos::ZERO;
    for n in 0..400_000 {
        now += secs(-(1.0 - random.f64()).ln() * 1e-5);
        link.arrive(now, frame(flow(n).frame(60), ()));
    }
    assert_eq!(link.counters().all_dropped(), 0);
    assert_eq!(link.link().sweep_flows(now), 400_000);
}

#[test]
fn at_80_percent_load_under_one_flow_in_a_thousand_is_refused_at_any_rate() {
    // A hundred flows fit. Each is so many full frames at ten times the link's rate.
    for (mbps, frames) in
        [5.0, 100.0, 10_000.0].into_iter().flat_map(|mbps| [(mbps, 1.0), (mbps, 20.0)])
    {
        let keys = format!(
            "rate = '{mbps}mbit'\nadmission = {{ min_fair_rate = '{}mbit', grace = '0s' }}",
            mbps / 100.0
        );
        let (mut random, mut start) = (fastrand::Rng::with_seed(1), 0.0);
        let length = frames * 12_304e-6 / mbps;
        let flows = Vec::from_iter((0..(400_000.0 / frames) as u32).map(|n| {
            start -= (1.0 - random.f64()).ln() * length / 0.8;
            Source::new(flow(n), 1514, 10.0 * mbps).during(start, start + length / 10.0)
        }));
        let reports = Testbed::new(link(&keys), flows).run(start + 1.0);
        let refused = reports.iter().filter(|flow| flow.refused > 0).count();
        assert!(1000 * refused < reports.len(), "{refused} at {mbps} Mbit/s, of {frames} frames");
    }
}

#[test]
fn bursts_that_come_and_go_on_an_uncongested_link_are_not_refused() {
    // Flows of ten full frames at 1 Gbit/s, at random times, make 65% load.
    let (mut random, mut start) = (fastrand::Rng::with_seed(1), 0.0);
    let bursts = (0..4000).map(|n| {
        start -= (1.0 - random.f64()).ln() * 123_040.0 / 65e6;
        Source::new(flow(n), 1514, 1000.0).during(start, start + 123e-6)
    });
    let reports = Testbed::new(admitting("grace = '1ms'"), bursts).run(9.0);
    assert!(reports.iter().all(|flow| flow.sent > 0 && flow.refused == 0));
}

#[test]
fn a_crowd_of_more_flows_than_the_buffer_has_packets_is_held_too() {
    let link = link("rate = '10mbit'\n[admission]\nmin_fair_rate = '64kbit'");
    let before = (0..15).map(|n| Source::new(flow(n), 1514, 0.096));
    let crowd = (0..1560).map(|n| Source::new(flow(100 + n), 1514, 0.128).during(2.0, 99.0));
    let reports = Testbed::new(link, before.chain(crowd)).measure(3.0, 8.0);
    // Twice the 156 that fit would leave each half of the rate.
    assert!(reports.iter().filter(|flow| flow.refused == 0).count() < 2 * 156);
}

#[test]
fn one_busy_class_refuses_nothing_to_the_others() {
    for keys in ["weight = 1", "phb = 'cs1'", "priority = 1\nshape = '10mbit'"] {
        let calls = (0..20).map(|n| Source::voice(flow(n)).during(2.0 + f64::from(n) / 10.0, 9.0));
        let flood = Source::new(flow_to(7, 0), 1514, 120.0);
        let reports = Testbed::new(admitting(&class_to(7, keys)), calls.chain([flood])).run(4.5);
        assert!(reports.iter().all(|flow| flow.sent > 0 && flow.refused == 0), "{keys}");
    }
}

#[test]
fn an_empty_queue_beside_a_busy_one_reads_the_share_of_its_weight() {
    let flood = Source::new(flow_to(7, 0), 1514, 120.0);
    let mut testbed = Testbed::new(admitting(&class_to(7, "weight = 3")), [flood]);
    testbed.run(1.0);
    assert_near(testbed.link.egress().congestion().fair_rate.0 as f64, 25e6, 0.02);
}

#[test]
fn too_much_priority_load_refuses_new_calls() {
    let calls = (0..1400).map(|n| Source::voice(flow(n)).during(f64::from(n) * 0.005, 99.0));
    let reports = Testbed::new(admitting(""), calls).measure(7.5, 8.0);
    // The default limit is 90%. The average is a quarter of a second behind, in which 50 calls
    // of 0.0952 Mbit/s begin.
    assert!((90.0..95.0).contains(&total_mbps(&reports)), "{}", total_mbps(&reports));
    assert!(
        reports.iter().all(|call| call.dropped == 0 && (call.sent == 0) != (call.refused == 0))
    );
}

#[test]
fn max_priority_load_holds_with_subscribers() {
    let plans = subscribers(vec![], vec![plan(None, 0.0, 50.0); 20]);
    let keys = "rate = '100mbit'\n[admission]\nmin_fair_rate = '2mbit'\nmax_priority_load = 0.5";
    let calls =
        (0..900).map(|n| Source::voice(flow_to(n % 20, n)).during(f64::from(n) * 0.01, 99.0));
    let reports = Testbed::new(tree(keys, &plans), calls).measure(9.5, 10.0);
    // The average is a quarter of a second behind, in which 25 calls begin.
    assert!((50.0..53.0).contains(&total_mbps(&reports)), "{}", total_mbps(&reports));
}

#[test]
fn a_reload_reopens_no_gate() {
    let site = subscribers(vec![plan(None, 0.0, 200.0)], vec![plan(Some(0), 0.0, 200.0); 2]);
    for (rate, shards, plans) in [(100, 1, None), (100, 4, None), (1000, 1, Some(&site))] {
        let keys = |step: u32| {
            let admission = format!("min_fair_rate = '2mbit'\nflow_timeout = '{}s'", 20 + step);
            settings(&format!(
                "rate = '{}mbit'\nshards = {shards}\n[admission]\n{admission}",
                rate - step % 2
            ))
        };
        let knocking = (100..300).map(|n| Source::voice(flow(n)).during(2.0, 99.0));
        let neighbour = load(0, 1, 150.0).filter(|_| plans.is_some());
        let link = Link::new(&keys(0), plans, Driver::default()).unwrap();
        let mut testbed = Testbed::new(link, knocking.chain(congestion()).chain(neighbour));
        for step in 1..=20 {
            let reports = testbed.run(2.0 + 0.03 * f64::from(step));
            assert!(reports[..200].iter().all(|call| call.sent == 0), "{shards}, step {step}");
            testbed.link.reconfigure(testbed.link.link().reconfigured(&keys(step), plans).unwrap());
        }
    }
}

#[test]
fn a_flow_is_protected_until_it_has_been_silent_for_the_time_out() {
    let again = |start: f64| Source::voice(flow(100)).during(start, start + 0.1);
    let sources = [again(0.1), again(2.0), again(4.3)].into_iter().chain(congestion());
    let reports = Testbed::new(admitting("flow_timeout = '2s'"), sources).run(5.0);
    assert_eq!([0, 1, 2].map(|n| (reports[n].sent, reports[n].refused)), [(5, 0), (5, 0), (0, 5)]);
}

#[test]
fn observe_counts_and_lists_but_drops_nothing() {
    let late = (100..110).map(|n| Source::voice(flow(n)).during(2.0, 99.0));
    let mut testbed = Testbed::new(admitting("mode = 'observe'"), congestion().chain(late));
    assert!(testbed.run(3.0).iter().all(|report| report.refused == 0));
    assert_eq!(testbed.link.counters().events(Event::FlowWouldBeRefused), 10);
    assert_eq!(testbed.link.link().sweep_flows(secs(3.0)), 70);
}

#[test]
fn flows_are_listed_with_the_given_probability() {
    let mut link = VirtualLink::new(admitting("protect_probability = 0.1"));
    (0..50_000).for_each(|n| link.arrive(secs(f64::from(n) * 1e-4), frame(flow(n).frame(60), ())));
    assert_eq!(link.counters().sent().packets, 50_000);
    // Three standard deviations of the binomial, which is 67.
    assert_near(link.link().sweep_flows(secs(5.0)) as f64, 5_000.0, 0.04);
}

fn to_port(
    datagram: fn(std::net::SocketAddr, std::net::SocketAddr) -> Datagram,
    port: u16,
) -> Source {
    Source::voice(datagram(([192, 0, 2, 1], 40_000).into(), ([192, 0, 2, 2], port).into()))
}

fn with_bytes(mut source: Source, at: usize, bytes: &[u8]) -> Source {
    source.head[at..at + bytes.len()].copy_from_slice(bytes);
    source
}

#[test]
fn control_traffic_passes_a_shut_gate_even_beside_a_flood_of_dns() {
    let ipv6 = Source::voice(Datagram::udp(
        "[fe80::1]:0".parse().unwrap(),
        "[ff02::1]:0".parse().unwrap(),
    ));
    let ordinary = to_port(Datagram::udp, 9000);
    let control = [
        with_bytes(ordinary.clone(), 12, &[0x08, 0x06]),
        with_bytes(ordinary.clone(), 12, &[0x88, 0x63]),
        with_bytes(ordinary.clone(), 12, &[0x88, 0x64, 0x11, 0, 0, 1, 0, 10, 0xc0, 0x21]),
        with_bytes(ordinary.clone(), 23, &[1]),
        with_bytes(ordinary.clone(), 23, &[89]),
        with_bytes(with_bytes(ipv6, 20, &[58]), 54, &[135]),
        to_port(Datagram::udp, 67),
        to_port(Datagram::udp, 3784),
        to_port(Datagram::tcp, 179),
        to_port(Datagram::udp, 1812),
        to_port(Datagram::udp, 123),
        with_bytes(to_port(Datagram::udp, 1701), 42, &[0xc8, 0x02]),
    ];
    let flood = Source { mbps: 50.0, ..to_port(Datagram::udp, 53) };
    let late = [ordinary, flood].into_iter().chain(control).map(|source| source.during(2.0, 99.0));
    let reports = Testbed::new(admitting(""), late.chain(congestion())).measure(2.5, 4.5);
    assert_eq!(reports[0].sent, 0);
    assert!(reports[2..14].iter().all(|report| report.sent == 100), "{:?}", &reports[2..14]);
    // Of the flood, a twentieth of the link is let in, and that is then queued fairly.
    assert_near((reports[1].sent + reports[1].dropped) as f64 * 214.0 * 8.0 / 2.0, 5e6, 0.02);
    assert_near(reports[1].mbps, reports[20].mbps, 0.02);
}

#[test]
fn a_download_gains_nothing_by_a_routing_port_and_costs_a_session_nothing() {
    let download = |n: u16| {
        let from = ([203, 0, 113, 9], [179, 646][usize::from(n % 2)]);
        Source::new(Datagram::tcp(from.into(), ([192, 0, 2, 2], 50_000 + n).into()), 1514, 3.0)
    };
    let l2tp_data = with_bytes(to_port(Datagram::udp, 1701), 42, &[0x40, 0x02]);
    let late = [to_port(Datagram::tcp, 179), l2tp_data].into_iter().chain((0..30).map(download));
    let late = late.map(|source| source.during(2.0, 99.0));
    let mut testbed = Testbed::new(admitting(""), late.chain(congestion()));
    let reports = testbed.measure(2.5, 4.5);
    assert_eq!(reports[0].sent, 100);
    assert!(reports[1..32].iter().all(|flow| flow.sent == 0), "{:?}", &reports[1..32]);
    assert_eq!(testbed.link.link().sweep_flows(secs(4.5)), 60);
}

#[test]
fn what_the_operator_exempts_passes_a_shut_gate_at_any_rate() {
    for mode in ["enforce", "defer"] {
        let keys = format!(
            "mode = '{mode}'\nexempt = [{{ dst = '10.0.0.7', protocol = 'udp' }}, {{ dst_port = 5060 }}]"
        );
        let late = [
            Source::new(flow_to(7, 0), 1514, 20.0),
            to_port(Datagram::udp, 5060),
            Source::new(flow_to(8, 0), 1514, 20.0),
        ];
        let late = late.map(|source| source.during(2.0, 99.0));
        let reports =
            Testbed::new(admitting(&keys), late.into_iter().chain(congestion())).measure(2.5, 4.5);
        assert_near(reports[0].mbps, reports[20].mbps, 0.02);
        assert_eq!(reports[1].sent, 100);
        // At most the thin rate.
        assert!(reports[2].mbps <= 1.0, "{mode}: {:?}", reports[2]);
    }
}

/// The three fragments of one datagram of `flow(nth)`, in order.
fn fragments(nth: u32, ipv6: bool, id: u8) -> [Vec<u8>; 3] {
    [(0, true), (100, true), (200, false)].map(|(offset, more): (u16, bool)| {
        let port = 10_000 + nth as u16;
        let mut bytes = flow(nth).frame(834);
        if ipv6 {
            let end = |host, port| ([0x2001, 0xdb8, 0, 0, 0, 0, 0, host], port).into();
            bytes = Datagram::udp(end(1, port), end(2, 9000)).frame(854);
            let [high, low] = (offset << 3 | u16::from(more)).to_be_bytes();
            bytes[20] = 44;
            bytes.splice(54..54, [17, 0, high, low, 0, 0, 0, id]);
        } else {
            bytes[19] = id;
            bytes[20..22].copy_from_slice(&(u16::from(more) << 13 | offset).to_be_bytes());
        }
        if offset > 0 {
            bytes[if ipv6 { 62 } else { 34 }..].fill(id);
        }
        bytes
    })
}

#[test]
fn fragments_keep_their_order_and_their_flows_verdict() {
    for ipv6 in [false, true] {
        let mut testbed = Testbed::new(admitting(""), congestion());
        let mut send = |time: f64, datagrams: Vec<[Vec<u8>; 3]>| {
            testbed.run(time);
            let frames = datagrams.into_iter().flatten().zip(0..);
            let count = frames
                .map(|(bytes, n)| {
                    testbed.link.arrive(secs(time), frame(bytes, (99, n, Nanos::ZERO)))
                })
                .count();
            (testbed.aside(time + 0.2), count as u64)
        };
        let reversed = |mut datagram: [Vec<u8>; 3]| {
            datagram.reverse();
            datagram
        };
        send(0.1, vec![fragments(100, ipv6, 1)]);
        let (sent, count) = send(2.0, vec![fragments(100, ipv6, 2), fragments(100, ipv6, 3)]);
        assert_eq!(sent, Vec::from_iter(0..count));
        assert_eq!(send(2.5, vec![reversed(fragments(100, ipv6, 4))]).0, [0, 1, 2]);
        assert_eq!(send(3.0, vec![fragments(101, ipv6, 5)]).0, []);
    }
}

#[test]
fn a_diverted_flow_stays_on_the_other_path() {
    let sources =
        [Source::voice(flow(100)).during(2.0, 99.0), Source::voice(flow(101)).during(4.0, 99.0)];
    let congestion = congestion().map(|source| source.during(0.0, 3.0));
    let mut testbed =
        Testbed::new(admitting("divert = { vlan = 99 }"), sources.into_iter().chain(congestion));
    let reports = testbed.run(5.0);
    assert_eq!([0, 1].map(|n| (reports[n].sent, reports[n].diverted)), [(0, 150), (50, 0)]);

    testbed.link.arrive(secs(5.0), frame(flow(100).frame(100), (0, 0, Nanos::ZERO)));
    let tagged = flow(100).under(&[Encapsulation::Vlan(99)]).frame(104);
    assert_eq!(testbed.link.next_outcome().unwrap().frame.bytes, tagged);
}

#[test]
fn a_flow_diverted_to_another_port_leaves_unchanged() {
    let mut testbed = Testbed::new(admitting("divert = { to = 'spare' }"), congestion());
    testbed.run(2.0);
    testbed.link.arrive(secs(2.0), frame(flow(100).frame(100), (0, 0, Nanos::ZERO)));
    let outcome = testbed.link.next_outcome().unwrap();
    assert_eq!((outcome.fate, outcome.frame.bytes), (Fate::Diverted, flow(100).frame(100)));
    assert_eq!(testbed.link.link().settings().diverts_to(), Some("spare"));
}

#[test]
fn ten_million_spoofed_flows_evict_nobody_and_leave_half_the_rate() {
    let mut testbed = Testbed::new(admitting(""), (0..20).map(|n| Source::new(flow(n), 1514, 6.0)));
    testbed.run(2.0);
    let (mut spoofed, mut kept) = (flow(100).frame(60), [0.0; 20]);
    // A million a second, which is 672 Mbit/s, in slices between the admitted flows' packets.
    for slice in 0..100_000u32 {
        let time = 2.0 + f64::from(slice) * 1e-4;
        for n in 0..100 {
            spoofed[26..30].copy_from_slice(&(slice * 100 + n).to_be_bytes());
            testbed.link.arrive(secs(time), frame(spoofed.clone(), (99, 0, Nanos::ZERO)));
        }
        for (report, kept) in testbed.run(time + 1e-4).iter().zip(&mut kept) {
            assert_eq!(report.refused, 0);
            *kept += report.mbps / 100_000.0;
        }
    }
    assert!(kept.iter().all(|&mbps| mbps >= 1.0), "{kept:?}");
}
