//! All on a link of 8 Mbit/s, a million bytes a second, with bounds of 10 and 100 ms.

use weir_pipeline::{Nanos, Rate, ReservationSettings, ServiceUsage as Usage};

use super::Service::{Guaranteed, Predictive};
use super::*;

const LINK: Rate = Rate(8_000_000);

fn link(settings: &str) -> Reservations {
    Reservations::new(toml::from_str(settings).unwrap(), LINK).unwrap()
}

fn request(port: u16, service: Service, bytes_per_second: u64, depth_bytes: u64) -> Request {
    let destination = [192, 0, 2, 1].into();
    let filter = Filter { destination, protocol: 17, port: Some(port), senders: Vec::new() };
    Request { filter, service, rate_bps: bytes_per_second * 8, depth_bytes, min_packet_bytes: None }
}

fn at(seconds: u64) -> Nanos {
    Nanos::from_secs(seconds)
}

fn late(class: u8, millis: u64) -> Result<ReservationId, Refusal> {
    Err(Refusal::Delay { class, bound: Nanos::from_millis(millis) })
}

fn left(bytes_per_second: u64) -> Result<ReservationId, Refusal> {
    Err(Refusal::Bandwidth { available: Rate(bytes_per_second * 8) })
}

/// Has `service` send steadily through the given seconds.
fn run(link: &mut Reservations, (from, to): (u64, u64), service: Service, rate: u64, delay: u64) {
    let mut usage = [Usage::default(); 3];
    usage[service.index()] = Usage { bytes: rate / 20, max_delay: Nanos::from_millis(delay) };
    for step in from * 20..to * 20 {
        link.observe(Nanos::from_millis(step * 50 + 50), &usage);
    }
}

#[test]
fn declared_rates_fill_the_reservable_share_exactly() {
    let mut link = link("");
    let first = link.add(at(0), request(1, Guaranteed, 500_000, 1500)).unwrap();
    assert_eq!(link.add(at(0), request(2, Predictive(2), 250_001, 1500)), left(250_000));
    link.add(at(0), request(2, Predictive(2), 250_000, 1500)).unwrap();
    assert_eq!(link.add(at(0), request(3, Guaranteed, 1, 1500)), left(0));
    assert!(link.remove(first) && !link.remove(first));
    assert_eq!(link.add(at(0), request(3, Guaranteed, 1, 1500)), Ok(ReservationId(3)));
}

#[test]
fn declared_buckets_keep_every_occupied_class_within_its_bound() {
    let mut link = link("");
    // Alone, class 1 may hold 10 ms of the link: 10,000 bytes.
    assert_eq!(link.add(at(0), request(1, Predictive(1), 100_000, 10_001)), late(1, 10));
    link.add(at(0), request(1, Predictive(1), 100_000, 8000)).unwrap();
    // 8,000 bytes take 10 ms once 200,000 B/s are guaranteed to others.
    assert_eq!(link.add(at(0), request(2, Guaranteed, 200_001, 1)), late(1, 10));
    link.add(at(0), request(2, Guaranteed, 200_000, 1)).unwrap();
    // Class 2 is left 700,000 B/s, so 70,000 bytes less class 1's.
    assert_eq!(link.add(at(0), request(3, Predictive(2), 1, 62_001)), late(2, 100));
    link.add(at(0), request(3, Predictive(2), 1, 62_000)).unwrap();
    link.remove(ReservationId(1));
    // Class 2 now has 800,000 B/s: (62,000 + 8,000) / 0.1 s leaves 100,000 for class 1.
    assert_eq!(link.add(at(0), request(1, Predictive(1), 100_001, 8000)), late(2, 100));
}

#[test]
fn a_flow_counts_as_declared_until_it_is_measured() {
    let mut link = link("admission = 'measured'");
    run(&mut link, (0, 20), Predictive(2), 0, 0);
    link.add(at(20), request(1, Predictive(2), 700_000, 1500)).unwrap();
    let second = request(2, Predictive(2), 660_000, 1500);
    run(&mut link, (20, 29), Predictive(2), 100_000, 1);
    assert_eq!(link.add(at(29), second.clone()), left(50_000));
    run(&mut link, (29, 31), Predictive(2), 100_000, 1);
    assert_eq!(link.add(at(31), second.clone()), left(650_000));
    // Without observations it is back to what was declared.
    assert_eq!(link.add(at(50), second), left(50_000));
    link.add(at(31), request(2, Predictive(2), 600_000, 1500)).unwrap();
    assert_eq!(link.add(at(31), request(3, Predictive(2), 50_001, 1500)), left(50_000));
}

#[test]
fn the_worst_measured_delay_counts_for_one_window() {
    let mut link = link("admission = 'measured'");
    link.add(at(0), request(1, Predictive(1), 100_000, 10_000)).unwrap();
    run(&mut link, (0, 11), Predictive(1), 100_000, 7);
    run(&mut link, (11, 20), Predictive(1), 100_000, 1);
    assert_eq!(link.add(at(20), request(2, Predictive(1), 1000, 3001)), late(1, 10));
    run(&mut link, (20, 22), Predictive(1), 100_000, 1);
    assert_eq!(link.add(at(22), request(2, Predictive(1), 1000, 9001)), late(1, 10));
    link.add(at(22), request(2, Predictive(1), 1000, 9000)).unwrap();
}

#[test]
fn idle_guarantees_are_lent_to_predictive_flows_but_not_promised_twice() {
    let mut link = link("admission = 'measured'");
    link.add(at(0), request(1, Guaranteed, 700_000, 1500)).unwrap();
    run(&mut link, (0, 11), Guaranteed, 0, 0);
    assert_eq!(link.add(at(11), request(2, Guaranteed, 60_000, 1500)), left(50_000));
    link.add(at(11), request(2, Predictive(2), 750_000, 1500)).unwrap();
}

#[test]
fn only_a_change_moves_the_generation() {
    let mut link = link("");
    let id = link.reserve(at(0), None, request(1, Guaranteed, 700_000, 1), Some(at(9))).unwrap();
    let mut ask =
        |rate| link.reserve(at(1), Some(id), request(1, Guaranteed, rate, 1), Some(at(10)));
    assert_eq!((ask(700_000), ask(750_001)), (Ok(id), left(750_000)));
    assert_eq!((link.generation(), link.list(at(4))[0].expires_in_seconds), (1, Some(6.0)));
    link.reserve(at(1), Some(id), request(1, Guaranteed, 750_000, 1), Some(at(10))).unwrap();
    assert_eq!((link.generation(), link.enforced()[0].1.rate()), (2, Rate(6_000_000)));
}

#[test]
fn a_reload_keeps_what_was_admitted() {
    let mut link = link("");
    link.add(at(0), request(1, Predictive(2), 700_000, 1500)).unwrap();
    link.reconfigure(toml::from_str("delay_bounds = ['5ms']").unwrap(), Rate(1000)).unwrap();
    assert_eq!((link.generation(), link.enforced()[0].1.service), (2, Predictive(1)));
}

#[test]
fn narrow_filters_come_first() {
    let mut link = link("");
    let mut any_port = request(1, Guaranteed, 1, 1);
    any_port.filter.port = None;
    let mut one_sender = request(1, Guaranteed, 1, 1);
    one_sender.filter.senders.push(Sender { address: [192, 0, 2, 2].into(), port: None });
    for request in [any_port, request(1, Guaranteed, 1, 1), one_sender] {
        link.add(at(0), request).unwrap();
    }
    assert!(link.enforced().iter().map(|(id, _)| id.0).eq([3, 2, 1]));
}

#[test]
fn wrong_requests_and_settings_are_named() {
    let mut link = link("max_reservations = 1");
    link.add(at(0), request(1, Guaranteed, 1, 1)).unwrap();
    for (request, expected) in [
        (request(1, Guaranteed, 1, 1), "same filter"),
        (request(2, Guaranteed, 1, 1), "max_reservations"),
        (request(2, Guaranteed, 0, 1), "above zero"),
        (request(2, Guaranteed, 1, u64::MAX), "the limit"),
        (request(2, Predictive(0), 1, 1), "classes 1 to 2"),
        (request(2, Predictive(200), 1, 1), "classes 1 to 2"),
    ] {
        assert!(link.add(at(0), request).unwrap_err().to_string().contains(expected), "{expected}");
    }
    for line in ["reservable = nan", "delay_bounds = ['2s', '1s']", "controlled_load_class = 3"] {
        let error = toml::from_str::<ReservationSettings>(line).unwrap().validate().unwrap_err();
        assert_eq!(error.split(':').next(), line.split(' ').next());
    }
}

#[test]
fn a_listing_survives_the_control_socket() {
    let mut link = link("");
    let json = r#"{"filter": {"destination": "2001:db8::1", "protocol": 17},
        "service": {"predictive": 2}, "rate_bps": 64000, "depth_bytes": 1500}"#;
    link.add(at(0), serde_json::from_str(json).unwrap()).unwrap();
    let listed = link.list(at(1_000_000));
    assert_eq!((listed[0].origin, listed[0].expires_in_seconds), (Origin::Operator, None));
    let sent = serde_json::to_string(&listed).unwrap();
    assert_eq!(serde_json::from_str::<Vec<Listing>>(&sent).unwrap(), listed);
}
