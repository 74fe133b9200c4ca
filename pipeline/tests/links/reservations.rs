//! Reserved flows beside floods, on the virtual clock.

use std::{net::SocketAddr, sync::Arc};

use crate::support::*;
use weir_pipeline::*;

const LINK: &str = "rate = '10mbit'\nreservations = {}\n";
const GUARANTEED: usize = 0;

/// These frames cost 1000 bytes on the wire, of which 962 are IP.
const LENGTH: u32 = 976;
/// How long one takes to send, in seconds.
const FRAME_TIME: f64 = 0.0008;

/// For all that goes to one host, at a rate on the wire.
fn reservation(host: u32, service: usize, mbps: f64, frames: u64) -> ReservedFlow {
    ReservedFlow {
        id: host.into(),
        destination: prefix(host).addr(),
        protocol: 17,
        port: None,
        senders: Vec::new(),
        service,
        rate: Rate((mbps * 962_000.0) as u64),
        depth: Bytes(962 * frames),
        min_packet: 0,
    }
}

fn enforce<T>(link: &mut VirtualLink<T>, reserved: &Arc<ReservedFlows>) {
    *link.ingress().signals_mut() = link.link().signals(None, Some(reserved));
}

fn reserve<T>(link: &mut VirtualLink<T>, flows: &[ReservedFlow]) -> Arc<ReservedFlows> {
    let reserved = Arc::new(link.link().reserve(flows, None, Nanos::ZERO));
    enforce(link, &reserved);
    reserved
}

/// The sources, and then 49 flows to host 0 that each send 1 Mbit/s.
fn flooded(link: Link, sources: &[Source]) -> Testbed {
    let flood = (0..49).map(|nth| Source::new(flow_to(0, nth), LENGTH, 1.0).poisson());
    Testbed::new(link, sources.iter().cloned().chain(flood))
}

#[test]
fn a_reservation_holds_under_every_kind_of_link_through_a_reload_and_until_it_ends() {
    let plans = subscribers(vec![], vec![plan(None, 0.0, 10.0), plan(None, 0.0, 1.0)]);
    for (keys, plans) in [
        ("", None),
        ("scheduler = 'fifo'", None),
        ("admission = { min_fair_rate = '1mbit', grace = '1ms' }", None),
        (&class_to(0, "priority = 9"), None),
        ("", Some(&plans)),
    ] {
        for service in [GUARANTEED, 2] {
            let settings = settings(&format!("{LINK}{keys}"));
            let link = Link::new(&settings, plans, Driver::default()).unwrap();
            let late = Source::new(flow_to(1, 0), LENGTH, 4.0).during(0.5, 9.0);
            let mut testbed = flooded(link, &[late]);
            let reserved = reserve(&mut testbed.link, &[reservation(1, service, 4.01, 2)]);
            for until in [2.0, 3.0] {
                let reports = testbed.measure(until - 1.0, until);
                assert_near(reports[0].mbps, 4.0, 0.005);
                assert!(reports[0].longest_wait <= secs(FRAME_TIME), "{keys}: {:?}", reports[0]);
                assert_eq!(reports[0].dropped + reports[0].refused, 0);
                let next = testbed.link.link().reconfigured(&settings, plans).unwrap();
                testbed.link.reconfigure(next);
                enforce(&mut testbed.link, &reserved);
            }
            reserve(&mut testbed.link, &[]);
            assert!(testbed.measure(4.0, 5.0)[0].mbps < 2.0, "{keys}");
        }
    }
}

#[test]
fn the_excess_is_best_effort() {
    let mut link = VirtualLink::new(link(LINK));
    reserve(&mut link, &[reservation(1, 1, 2.0, 2)]);
    // Each millisecond, the reserved flow sends 8 Mbit/s' worth and so do three others.
    for (tick, host) in (0..10_000).flat_map(|tick| (1..=4).map(move |host| (tick, host))) {
        link.arrive(Nanos::from_millis(tick), frame(flow_to(host, 0).frame(LENGTH as usize), host));
    }
    let outcomes = std::iter::from_fn(|| link.next_outcome());
    let sent = outcomes.filter(|it| it.fate == Fate::Sent && it.frame.note == 1).count();
    // Its 2 Mbit/s, and a quarter of the other 8.
    assert_near(sent as f64 * 8000.0 / 10.0, 4e6, 0.01);
    assert_near(link.counters().events(Event::ReservationUsed) as f64, 2500.0, 0.002);
    assert_near(link.link().take_service_usage()[1].bytes as f64, 2500.0 * 962.0, 0.002);
}

#[test]
fn a_deep_guaranteed_bucket_waits_for_its_own_rate_and_delays_nobody() {
    let burst = Source::new(flow_to(1, 0), LENGTH, 1000.0).during(1.0, 1.0 + 200.0 * 8e-6);
    let steady = |host| Source::new(flow_to(host, 0), LENGTH, 1.0);
    let mut testbed = flooded(link(LINK), &[burst, steady(2), steady(3)]);
    let flows = [(1, GUARANTEED, 2.0, 200), (2, GUARANTEED, 1.01, 2), (3, 1, 1.01, 2)];
    reserve(&mut testbed.link, &flows.map(|it| reservation(it.0, it.1, it.2, it.3)));
    let reports = testbed.run(3.0);
    assert_eq!((reports[0].sent, reports[0].dropped), (200, 0));
    // RFC 2212: the depth over the rate, here 0.8 s and 16 ms.
    assert!((secs(0.7)..secs(0.8)).contains(&reports[0].longest_wait), "{:?}", reports[0]);
    assert!(reports[1].longest_wait < secs(0.016), "{:?}", reports[1]);
    // Predictive service has no bound by arithmetic. This guards a measured figure.
    assert!(reports[2].longest_wait < secs(8.0 * FRAME_TIME), "{:?}", reports[2]);
    let usage = testbed.link.link().take_service_usage();
    assert_eq!([usage[0].max_delay, usage[1].max_delay], [0, 2].map(|n| reports[n].longest_wait));
}

#[test]
fn the_narrowest_filter_takes_a_packet() {
    let sender = SocketAddr::from(([198, 18, 0, 0], 10_000));
    let filters = [
        (None, vec![]),
        (Some(9000), vec![]),
        (Some(9000), vec![(sender.ip(), None)]),
        (Some(9000), vec![(sender.ip(), Some(sender.port()))]),
    ];
    let flows = filters.into_iter().zip(1..).map(|((port, senders), service)| ReservedFlow {
        id: service as u64,
        port,
        senders,
        ..reservation(1, service, 1.0, 9)
    });
    let mut link = VirtualLink::new(link(LINK));
    reserve(&mut link, &Vec::from_iter(flows));
    let other_port = Datagram::udp(sender, (prefix(1).addr(), 9001).into());
    for (datagram, service) in [
        (other_port, Some(1)),
        (flow(1 << 12), Some(2)),
        (flow(1), Some(3)),
        (flow(0), Some(4)),
        (flow_to(2, 0), None),
    ] {
        link.arrive(Nanos::ZERO, frame(datagram.frame(100), ()));
        link.advance(Nanos::NEVER);
        assert_eq!(link.link().take_service_usage().iter().position(|it| it.bytes > 0), service);
    }
}

#[test]
fn changing_the_table_refills_no_bucket() {
    let (mut link, mut reserved) = (VirtualLink::new(link(LINK)), None);
    for round in 0..20 {
        let flows = [reservation(1, GUARANTEED, 1.0, 5 + round / 2 % 2)];
        let next = Arc::new(link.link().reserve(&flows, reserved.as_deref(), secs(1.0)));
        enforce(&mut link, reserved.insert(next));
        link.arrive(secs(1.0), frame(flow(0).frame(LENGTH as usize), ()));
    }
    assert_eq!(link.counters().events(Event::ReservationUsed), 5);
}

/// How many of 30 frames that come at once, each with 86 bytes of IP, conform.
fn conforming(flows: &[ReservedFlow]) -> u64 {
    let mut link = VirtualLink::new(link(LINK));
    reserve(&mut link, flows);
    (0..30).for_each(|_| link.arrive(Nanos::ZERO, frame(flow(0).frame(100), ())));
    link.counters().events(Event::ReservationUsed)
}

#[test]
fn a_short_packet_is_policed_as_the_minimum_unit() {
    assert_eq!(conforming(&[reservation(1, 1, 1.0, 1)]), 962 / 86);
    assert_eq!(
        conforming(&[ReservedFlow { min_packet: 200, ..reservation(1, 1, 1.0, 1) }]),
        962 / 200
    );
}

#[test]
fn a_reservation_is_not_hidden_by_another_with_its_filter() {
    let flows = [1, 2].map(|id| ReservedFlow { id, ..reservation(1, 1, 1.0, 1) });
    assert_eq!(conforming(&flows), 2 * (962 / 86));
}
