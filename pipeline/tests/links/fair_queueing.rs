//! PFQ, the shaper and the congestion indicators, through a whole link.

use crate::support::*;
use weir_pipeline::{Encapsulation::*, *};

const METER_AND_WRED: &str = r#"
    [[classes]]
    name = "all"
    meter = { kind = "trtcm", cir = "25mbit", cbs = "50kB", pir = "50mbit", pbs = "50kB" }
    green = { dscp = "af11" }
    yellow = { dscp = "af12" }
    red = { dscp = "af13" }
    [wred]
    green = { min = "20ms", max = "40ms", probability = 0.02 }
    yellow = { min = "10ms", max = "30ms", probability = 0.1 }
    red = { min = "5ms", max = "20ms", probability = 0.5 }
"#;

#[test]
fn mixed_flows_get_their_max_min_shares() {
    let stacks = [&[][..], &[Vlan(7)], &[ServiceVlan(1), Vlan(2), Pppoe(3)], &[Mpls(16), Mpls(17)]];
    let sources: Vec<_> = (0..24u16)
        .map(|n| {
            let ipv6 = |host| ([0x2001, 0xdb8, 0, 0, 0, 0, n, host], 9000).into();
            let datagram =
                if n % 3 == 0 { Datagram::udp(ipv6(1), ipv6(2)) } else { flow(n.into()) };
            let length = [100, 300, 576, 1514, 9000][usize::from(n) % 5];
            Source::new(
                datagram.under(stacks[usize::from(n) % 4]),
                length,
                1.25f64.powi(n.into()) / 2.0,
            )
        })
        .collect();
    let demands: Vec<_> = sources.iter().map(|source| (0.0, source.mbps)).collect();
    for aqm in ["", "[codel]", "[wred]\ngreen = { min = '20ms', max = '40ms', probability = 0.1 }"]
    {
        let mut testbed = Testbed::new(link(&format!("rate = '100mbit'\n{aqm}")), sources.clone());
        for (report, share) in testbed.measure(1.0, 7.0).iter().zip(max_min(100.0, &demands)) {
            assert_near(report.mbps, share, 0.02);
        }
    }
}

#[test]
fn voice_is_untouched_by_threefold_overload() {
    let voice = (0..50).map(|n| Source::voice(flow(n)));
    let bulk = (50..70).map(|n| Source::new(flow(n), 1514, 5.0));
    let sources = voice.chain(bulk).chain([Source::new(flow(70), 700, 195.24)]);
    let mut testbed = Testbed::new(link(&format!("rate = '100mbit'\n{METER_AND_WRED}")), sources);
    let reports = testbed.measure(0.05, 5.0);
    for call in &reports[..50] {
        assert!(
            call.sent > 240 && call.dropped == 0 && call.longest_wait < secs(0.001),
            "{call:?}"
        );
    }
    assert_near(total_mbps(&reports), 100.0, 0.002);
    assert!(testbed.link.counters().dropped(DropReason::QueueWred) > 10_000);
}

#[test]
fn the_shaper_holds_its_rate_at_every_speed() {
    for mbps in [0.064, 1.0, 33.3, 1_000.0, 9_500.0, 100_000.0, 400_000.0] {
        for length in [60, 1514] {
            let link = link(&format!("rate = '{mbps}mbit'\nbuffer = 100"));
            let mut testbed = Testbed::new(link, [Source::new(flow(0), length, mbps * 1.5)]);
            let packets = |count: f64| count * f64::from(length + 24) * 8e-6 / mbps;
            assert_near(testbed.measure(packets(500.0), packets(10_000.0))[0].mbps, mbps, 0.002);
        }
    }
}

#[test]
fn the_indicators_are_the_papers() {
    // Four flows are backlogged beside 20 Mbit/s with priority: (100 - 20) / 4 each.
    let small = (0..40).map(|n| Source::new(flow(n), 200, 0.5));
    let bulk = (40..44).map(|n| Source::new(flow(n), 1514, 50.0).during(1.0, 2.0));
    let mut testbed = Testbed::new(link("rate = '100mbit'"), small.chain(bulk));
    for (until, fair_rate) in [(0.9, 80e6), (1.9, 20e6), (2.9, 80e6)] {
        testbed.run(until);
        let congestion = testbed.link.egress().congestion();
        assert_near(congestion.fair_rate.0 as f64, fair_rate, 0.02);
        assert_near(congestion.priority_load, 0.2, 0.02);
    }
    assert!(testbed.link.egress().congestion().active_flows < 10);
}

#[test]
fn fifo_makes_voice_wait_a_whole_buffer() {
    let sources = [Source::voice(flow(0)), Source::new(flow(1), 1514, 20.0)];
    let fifo = link("rate = '10mbit'\nbuffer = '50ms'\nscheduler = 'fifo'");
    let voice = &Testbed::new(fifo, sources).measure(1.0, 3.0)[0];
    // Within one full frame, which takes 1.23 ms.
    assert_near(voice.longest_wait.as_secs_f64(), 0.05, 0.025);
}

#[test]
fn a_short_queue_drops_from_the_head_of_the_longest_backlog() {
    // Of 14 at one instant, one goes out and ten fit.
    let arrivals = (0..14).map(|_| (Nanos::ZERO, flow(0).frame(1000)));
    let outcomes = fates(link("rate = '1mbit'\nbuffer = 10"), arrivals);
    let dropped = outcomes.iter().filter(|outcome| outcome.fate != Fate::Sent);
    let dropped = Vec::from_iter(dropped.map(|outcome| outcome.frame.note));
    assert_eq!(dropped.len(), 3);
    assert!(dropped.iter().all(|&number| number < 7), "{dropped:?}");
}

#[test]
fn a_pause_frame_is_not_passed_on() {
    let of_type = |last| {
        let mut frame = flow(0).frame(60);
        frame[12..14].copy_from_slice(&[0x88, last]);
        (Nanos::ZERO, frame)
    };
    let outcomes = fates(link(""), [0x08, 0x09].map(of_type));
    assert_eq!(
        [outcomes[0].fate, outcomes[1].fate],
        [Fate::Dropped(DropReason::PortPauseFrame), Fate::Sent]
    );
}
