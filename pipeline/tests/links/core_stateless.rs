//! CSFQ, MCSFQ and RFQ, alone and as edge, core and egress.

use crate::support::*;
use weir_pipeline::{Encapsulation::*, *};

/// Each with the root mean square error that it may have. All three drop at random, so the 390
/// packets of a 32nd share have a standard deviation of 5%. They may have twice that.
const SCHEMES: [(&str, f64); 3] = [("csfq", 0.10), ("mcsfq", 0.10), ("rfq", 0.10)];

fn in_role(kind: &str, role: &str) -> String {
    let peak = if kind == "rfq" { ", peak_rate = '10mbit'" } else { "" };
    format!("scheduler = {{ kind = '{kind}', role = '{role}'{peak} }}\n")
}

/// Passes timed frames through links in a row, and returns those that come out.
fn through(links: &[String], mut frames: Vec<(Nanos, Vec<u8>)>) -> Vec<(Nanos, Vec<u8>)> {
    for toml in links {
        let sent =
            fates(link(toml), frames).into_iter().filter(|outcome| outcome.fate == Fate::Sent);
        frames = sent.map(|outcome| (outcome.time, outcome.frame.bytes)).collect();
    }
    frames
}

/// Ten seconds of steady flows, in frames that cost 1000 bytes. The last byte names the flow.
fn steady(flows: impl IntoIterator<Item = (Vec<u8>, f64)>) -> Vec<(Nanos, Vec<u8>)> {
    let (mut frames, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
    for ((mut bytes, mbps), number) in flows.into_iter().zip(0..) {
        bytes[975] = number;
        let times = (0..).map({
            let phase = random.f64();
            move |n| (f64::from(n) + phase) * 0.008 / mbps
        });
        frames
            .extend(times.take_while(|&time| time < 10.0).map(|time| (secs(time), bytes.clone())));
    }
    frames.sort_by_key(|(time, _)| *time);
    frames
}

fn mbps_of(frames: &[(Nanos, Vec<u8>)], flow: u8) -> f64 {
    frames.iter().filter(|(_, bytes)| bytes.last() == Some(&flow)).count() as f64 * 0.0008
}

#[test]
fn thirty_two_flows_get_nearly_their_shares() {
    for (name, allowed) in SCHEMES {
        for classes in ["", &weights("flow_weight")] {
            let weighted = !classes.is_empty();
            let (_, error) = errors_under(&format!("scheduler = '{name}'{classes}"), weighted);
            println!("{name}, weighted {weighted}: {:.1}%", error * 100.0);
            assert!(error <= allowed);
        }
    }
}

#[test]
fn edge_core_and_egress_share_the_cores_link_and_deliver_the_original_bytes() {
    let stacks = [&[][..], &[Vlan(7)], &[ServiceVlan(1), Vlan(2), Pppoe(3)], &[Mpls(16)]];
    let datagram = |n: u16| {
        let ipv6 = |host| ([0x2001, 0xdb8, 0, 0, 0, 0, n, host], 9000).into();
        let datagram =
            if n.is_multiple_of(3) { Datagram::udp(ipv6(1), ipv6(2)) } else { flow(n.into()) };
        datagram.under(stacks[usize::from(n) % 4]).frame(976)
    };
    let offered = steady((0..32).map(|n| (datagram(n), f64::from(n + 1) * 10.0 / 32.0)));
    for (name, allowed) in SCHEMES {
        let core = format!("{SMALL_LINK}{}", in_role(name, "core"));
        let delivered =
            through(&[in_role(name, "edge"), core, in_role(name, "egress")], offered.clone());
        let (_, error) = share_errors((0..32).map(|n| mbps_of(&delivered, n)), false);
        println!("{name} in three boxes: {:.1}%", error * 100.0);
        assert!(error <= allowed);
        for (_, bytes) in delivered {
            assert_eq!(bytes[..975], datagram(bytes[975].into())[..975]);
        }
    }
}

#[test]
fn a_core_relabels_what_it_has_thinned_so_that_the_next_is_fair_too() {
    let offered = steady([(flow(0).frame(976), 40.0), (flow(1).frame(976), 4.0)]);
    for (name, allowed) in SCHEMES {
        let core =
            |mbit| format!("rate = '{mbit}mbit'\nbuffer = '64kB'\n{}", in_role(name, "core"));
        let delivered = through(&[in_role(name, "edge"), core(10), core(6)], offered.clone());
        [0, 1].into_iter().for_each(|flow| assert_near(mbps_of(&delivered, flow), 3.0, allowed));
    }
}

#[test]
fn the_label_is_the_documented_four_bytes() {
    let original = flow(0).under(&[Vlan(7)]).frame(972);
    let frames = (0..2000).map(|n| (Nanos::from_millis(n), original.clone())).collect();
    let (_, last) = through(&[in_role("csfq", "edge")], frames).pop().unwrap();
    // 8,000,000 bit/s is 2^22 times 1 + 464.56/512.
    let label = (22u16 << 9 | 465).to_be_bytes();
    assert_eq!(last, [&original[..16], &[0x88, 0xb5], &label, &original[16..]].concat());
}

#[test]
fn a_forged_label_gains_nothing_and_comes_out_as_it_went_in() {
    for (name, allowed) in SCHEMES {
        let best = [0x88, 0xb5, if name == "rfq" { 0x80 } else { 0 }, 0];
        let mut forged = flow(0).frame(972);
        forged.splice(12..12, best);
        let mut forged_without_ip = forged.clone();
        forged_without_ip[16..18].copy_from_slice(&[0x12, 0x34]);
        let flows = [(forged, 20.0), (forged_without_ip, 20.0), (flow(1).frame(976), 5.0)];
        let core = format!("{SMALL_LINK}{}", in_role(name, "core"));
        let delivered =
            through(&[in_role(name, "edge"), core, in_role(name, "egress")], steady(flows.clone()));
        (0..3).for_each(|flow| assert_near(mbps_of(&delivered, flow), 10.0 / 3.0, allowed));
        assert!(
            delivered
                .iter()
                .all(|(_, bytes)| bytes[..975] == flows[usize::from(bytes[975])].0[..975])
        );
    }
}

#[test]
fn frames_without_a_label_cross_a_core_unchanged_as_one_flow() {
    let edge = [in_role("mcsfq", "edge")];
    let mut frames = steady((0..5).map(|n| (flow(n).frame(976), 10.0)));
    let (own, strangers): (Vec<_>, Vec<_>) =
        frames.into_iter().partition(|(_, bytes)| bytes[975] == 0);
    frames = [through(&edge, own), strangers].concat();
    frames.sort_by_key(|(time, _)| *time);
    let delivered = through(&[format!("{SMALL_LINK}{}", in_role("mcsfq", "core"))], frames);
    // Three standard deviations of 6,250 packets.
    assert_near(mbps_of(&delivered, 0), 5.0, 0.04);
    assert!(delivered.iter().all(|(_, bytes)| (bytes.len() == 980) == (bytes.last() == Some(&0))));
}

#[test]
fn the_ports_longest_frame_counts_the_label_only_where_it_leaves_with_it() {
    let fate = |role, bytes| {
        let mut driver = Driver::default();
        driver.frame_sizes = FrameSizes::between(14, 1514);
        let link = Link::new(&settings(&in_role("csfq", role)), None, driver).unwrap();
        fates(link, [(Nanos::ZERO, bytes)])[0].fate
    };
    let too_long = Fate::Dropped(DropReason::PortFrameSize);
    let (_, labelled) =
        through(&[in_role("csfq", "edge")], vec![(Nanos::ZERO, flow(0).frame(1514))]).remove(0);
    assert_eq!(
        [1510, 1511].map(|length| fate("edge", flow(0).frame(length))),
        [Fate::Sent, too_long]
    );
    assert_eq!(
        [fate("egress", labelled), fate("egress", flow(0).frame(1518))],
        [Fate::Sent, too_long]
    );
}

#[test]
fn a_guarantee_comes_on_top_of_the_fair_share_by_either_marking() {
    for name in ["csfq", "mcsfq"] {
        for marking in ["probabilistic", "token-bucket"] {
            let classes =
                class_to(1, "flow_guarantee = '3mbit'") + &class_to(2, "flow_guarantee = '1mbit'");
            let toml = format!(
                "{SMALL_LINK}scheduler = {{ kind = '{name}', marking = '{marking}' }}{classes}"
            );
            let sources = (1..=4).map(|host| Source::new(flow_to(host, 0), 976, 8.0));
            // Three standard deviations of the smallest share's 3,750 packets.
            assert_rates(
                &Testbed::new(link(&toml), sources).measure(1.0, 21.0),
                &[4.5, 2.5, 1.5, 1.5],
                0.05,
            );
        }
    }
}

#[test]
fn a_link_that_was_never_congested_drops_nothing() {
    for (name, _) in SCHEMES {
        let sources = [
            Source::new(flow(0), 976, 0.004),
            Source::voice(flow(1)).during(1.0, 2.0),
            Source::new(flow(2), 976, 7.0).during(3.0, 9.0).poisson(),
        ];
        let reports =
            Testbed::new(link(&format!("{SMALL_LINK}scheduler = '{name}'")), sources).run(9.0);
        assert!(reports.iter().all(|report| report.sent > 0 && report.dropped == 0), "{name}");
    }
}

/// Section 3.1 of "Improvements to Core Stateless Fair Queueing".
#[test]
fn after_congestion_only_the_original_csfq_drops_on_a_quiet_link() {
    let dropped = |name: &str| {
        let sources = [
            Source::new(flow(0), 976, 1.0),
            Source::new(flow(1), 976, 20.0).during(0.0, 1.0),
            Source::new(flow(2), 976, 5.0).during(4.0, 9.0),
        ];
        let mut testbed = Testbed::new(link(&format!("{SMALL_LINK}scheduler = '{name}'")), sources);
        testbed.measure(3.0, 6.0)[2].dropped
    };
    assert!(dropped("csfq") > 0);
    assert_eq!(["mcsfq", "rfq"].map(dropped), [0, 0]);
}

/// Section IV-C of "Rainbow Fair Queueing".
#[test]
fn a_step_in_one_flow_leaves_the_others_their_rates() {
    for (name, allowed) in SCHEMES {
        let step = Source::new(flow(0), 976, 7.0).during(2.0, 6.0);
        let sources = [step].into_iter().chain((0..8).map(|n| Source::new(flow(n), 976, 1.0)));
        let mut testbed = Testbed::new(link(&format!("{SMALL_LINK}scheduler = '{name}'")), sources);
        let reports = testbed.measure(3.0, 6.0);
        assert_near(total_mbps(&reports[..2]), 3.0, allowed);
        assert_rates(&reports[2..], &[1.0; 7], 0.02);
    }
}

#[test]
fn rfq_cuts_an_applications_least_important_packets_first_and_gives_it_no_more() {
    let classes = "[[classes]]\nname = 'all'\ncolour = 'dscp'";
    let layer = |dscp: u8, mbps| Source::new(flow(0).traffic_class(dscp << 2), 976, mbps);
    let others = (1..4).map(|n| Source::new(flow(n), 976, 9.0));
    let sources = [layer(34, 1.5), layer(36, 2.0), layer(38, 2.0)].into_iter().chain(others);
    let mut testbed =
        Testbed::new(link(&format!("{SMALL_LINK}scheduler = 'rfq'\n{classes}")), sources);
    let reports = testbed.measure(1.0, 11.0);
    assert_near(reports[0].mbps, 1.5, 0.01);
    // Three standard deviations of 3,125 packets.
    assert_near(total_mbps(&reports[..3]), 2.5, 0.05);
    assert_eq!(reports[2].sent, 0);
}

#[test]
fn a_crowd_of_small_flows_does_not_make_an_edge_forget_the_fast_ones() {
    let toml = format!("{SMALL_LINK}scheduler = {{ kind = 'mcsfq', max_flows = 64 }}");
    let fast = [20.0, 5.0].into_iter().zip(0..).map(|(mbps, n)| Source::new(flow(n), 976, mbps));
    let sources = fast.chain((2..2002).map(|n| Source::new(flow(n), 76, 0.001)));
    // Three standard deviations of 5,000 packets.
    assert_rates(&Testbed::new(link(&toml), sources).measure(1.0, 11.0), &[4.0, 4.0], 0.04);
}
