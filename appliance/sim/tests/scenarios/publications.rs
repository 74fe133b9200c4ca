//! Each built-in scenario against its publication. docs/publications.md explains the tolerances,
//! and the places where we differ.
//!
//! A bound called a guard follows from neither the publication nor arithmetic. It keeps a
//! difference that the page lists from growing, or puts a number to a publication's words.

use std::ops::Range;

use crate::{Json, assert_near, built_in};

/// For a figure from somebody else's simulation, whose settings and random numbers are not ours.
const PUBLISHED: f64 = 0.1;

#[track_caller]
fn assert_in(ours: f64, range: Range<f64>) {
    assert!(range.contains(&ours), "{ours} is not in {range:?}");
}

#[test]
fn cross_protect_keeps_voice_clear_and_scales() {
    let run = Json::of_built_in("cross-protect");
    let fair_kbit = |run: &Json| run.link("bottleneck").number("mean_fair_rate_bps") / 1e3;
    for name in ["load-90", "load-110-admission"] {
        let run = run.variant(name);
        assert_near(run.flow("voice").wait_ms("mean"), 0.48, PUBLISHED);
        assert_eq!(run.flow("voice").number("dropped_packets"), 0.0, "{name}");
        assert!(fair_kbit(&run) > 100.0, "{name}");
    }

    let overload = run.variant("load-110");
    assert!(fair_kbit(&overload) < 100.0);
    // No less than the excess load, one part in eleven.
    assert_in(overload.number("loss"), 1.0 / 11.0..0.11 * (1.0 + PUBLISHED));
    // A guard.
    assert_near(overload.flow("voice").wait_ms("max"), 122.0, 0.2);

    let (slow, fast) = (run.link("bottleneck"), Json::of_built_in("cross-protect-100m"));
    let fast = fast.link("bottleneck");
    assert_near(
        fast.number("mean_protected_flows") / slow.number("mean_protected_flows"),
        10.0,
        PUBLISHED,
    );
    // Section III-E's bound.
    assert_in(fast.number("max_active_flows"), 10.0..480.0);
}

/// To carry 10 of 11 Mbit/s, one flow in eleven must go. But the load of one run is random: its
/// 19,500 Pareto sizes give it a standard deviation of 1.3%, and its 470 calls as much again. That
/// is 1.7 points in the share refused.
#[test]
fn cross_protect_refuses_the_excess_load() {
    const RUNS: u32 = 5;
    let mut scenario = built_in("cross-protect");
    scenario.keep_variants(&["load-110-admission".into()]).unwrap();
    let refused = (1..=RUNS).map(|seed| {
        scenario.reseed(seed.into());
        let elastic = Json::run(&scenario).flow("elastic");
        elastic.number("refused_flows") / elastic.number("started_flows")
    });
    let margin = 3.0 * 0.017 / f64::from(RUNS).sqrt();
    assert_in(refused.sum::<f64>() / f64::from(RUNS), 1.0 / 11.0 - margin..1.0 / 11.0 + margin);
}

#[test]
fn mcsfq_lets_tcp_take_what_udp_leaves_and_csfq_does_not() {
    let run = Json::of_built_in("mcsfq");
    let tcp = |variant| run.variant(variant).flow("tcp").mbit();
    for variant in ["mcsfq-0.1s", "mcsfq-0.6s", "tail-drop"] {
        assert_near(tcp(variant), 2.25, 0.02);
    }
    assert_eq!(run.variant("mcsfq-0.1s").flow("udp").number("dropped_packets"), 0.0);
    assert!(run.variant("tail-drop").flow("udp").number("dropped_packets") > 0.0);
    // Two guards.
    assert_near(tcp("csfq-0.1s"), 0.5, 0.5);
    assert_in(tcp("csfq-0.6s"), tcp("csfq-0.1s")..0.9 * tcp("mcsfq-0.6s"));
}

#[test]
fn gfc_gives_each_flow_its_guarantee_and_its_share() {
    let run = Json::of_built_in("gfc");
    assert_eq!(run.0["variant"], "mcsfq");
    for (source, ideal) in [("A", 5.7), ("B", 3.9), ("C", 8.4), ("X", 3.9), ("Y", 5.7)] {
        for name in ["short", "long"].map(|delay| format!("{source}-{delay}")) {
            for flow in [run.flow(&name), run.variant("csfq").flow(&name)] {
                // A design target. The paper has only a graph.
                assert_near(flow.mbit(), ideal, 0.15);
                assert!(flow.number("goodput_bps") > 3e6, "{name}");
            }
        }
    }
    for name in ["A-long", "B-short", "B-long"] {
        assert!(run.variant("tail-drop").flow(name).mbit() < 3.0, "{name}");
    }
}

/// The root mean square of the 32 flows' errors, each as a part of the flow's `share`.
fn error(run: &Json, variant: &str, share: impl Fn(usize) -> f64) -> f64 {
    let flows = run.variant(variant).all("flows");
    let errors = flows.iter().enumerate().map(|(index, flow)| flow.mbit() / share(index) - 1.0);
    (errors.map(|error| error * error).sum::<f64>() / 32.0).sqrt()
}

#[test]
fn rfq_shares_among_32_flows_evenly_and_by_weight() {
    let (even, weighted) = (Json::of_built_in("rfq-32-flows"), Json::of_built_in("rfq-weights"));
    // With random drops, a share of 390 packets has a standard deviation of 5%. Twice that is allowed.
    for (variant, most) in [("drr", 0.02), ("csfq", 0.1), ("rfq", 0.1)] {
        assert_in(error(&even, variant, |_| 0.3125), 0.0..most);
        assert_in(error(&weighted, variant, |index| 0.125 * (index / 8 + 1) as f64), 0.0..most);
    }
    // Shares in proportion to the rates sent would give 0.56. Random drops move that by 2%
    // (one standard deviation).
    assert_near(error(&even, "red", |_| 0.3125), 0.56, 0.05);
}

#[test]
fn rfq_protects_tcp_from_udp() {
    let run = Json::of_built_in("rfq-tcp");
    for flows in [2, 10, 20, 32] {
        let share = |kind| {
            run.variant(&format!("{kind}-{flows}")).flow("tcp").mbit() * f64::from(flows) / 10.0
        };
        assert_near(share("drr"), 1.0, 0.02);
        // Three guards.
        assert_near(share("rfq"), 1.0, 0.4);
        assert_near(share("csfq"), 1.0, 0.4);
        assert_in(share("red"), 0.0..0.25);
    }
}

#[test]
fn rfq_holds_across_the_parking_lot() {
    let run = Json::of_built_in("rfq-parking-lot");
    let share = |protocol, kind| {
        let flow = run.variant(&format!("{protocol}-{kind}")).flow(&format!("{protocol}-0"));
        flow.mbit() / (10.0 / 26.0)
    };
    for kind in ["rfq", "csfq", "drr"] {
        // Two standard deviations of 480 packets.
        assert_near(share("udp", kind), 1.0, 0.1);
        // A guard, as are RED's below.
        assert_in(share("tcp", kind), 0.3..1.0);
    }
    assert!(share("tcp", "rfq") > share("tcp", "csfq"));
    assert!(share("udp", "red") < 0.1 && share("tcp", "red") < 0.1);
}

#[test]
fn rfq_and_csfq_follow_a_step() {
    for run in Json::of_built_in("rfq-step").all("variants") {
        // A second is 20 points.
        let mbit = |flow, second: usize| {
            let points = run.flow(flow).all("series/throughput_bps");
            points[20 * second..][..20].iter().filter_map(|point| point.0.as_f64()).sum::<f64>()
                / 20e6
        };
        for (second, stepped) in [(1, 1.0), (3, 3.0), (4, 3.0), (5, 3.0), (7, 1.0), (9, 1.0)] {
            // The stepped flow keeps 375 of 1,000 packets, with a standard deviation of 4%.
            assert_near(mbit("udp-8", second), stepped, 0.1);
            assert_near(mbit("udp-1", second), 1.0, 0.1);
        }
    }
}

#[test]
fn rfq_gives_layered_video_the_most_goodput() {
    let run = Json::of_built_in("rfq-video");
    let goodput = |kind: &str, flows: u32| {
        run.variant(&format!("{kind}-{flows}")).flow("video").number("goodput_bps")
    };
    for flows in [15, 20, 25, 30] {
        // The paper gives the order. The factor is a guard.
        assert!(goodput("rfq", flows) > 2.0 * goodput("csfq", flows));
        assert!(goodput("csfq", flows) > goodput("drr", flows));
    }
    for flows in [20, 25, 30] {
        assert!(goodput("rfq", flows) > goodput("csfq-1s", flows));
    }
}

#[test]
fn fairtc_makes_a_lan_fairer_and_the_lans_stay_even() {
    let run = Json::of_built_in("fairtc");
    for variant in run.all("variants") {
        assert!(variant.number("jain_index") >= 0.999);
    }
    for lan in ["groups/0/jain_index", "groups/1/jain_index"] {
        let within = |variant| run.variant(variant).number(lan);
        // UDP takes it all, and one host of four has an index of a quarter. The rest are guards.
        assert_near(within("trtcm-mred"), 0.25, 0.02);
        assert!(within("fairtc-mred") > 2.0 * within("trtcm-mred"));
        // The paper has a further rise here. We find it only if FMRED tells connections apart.
        assert_near(within("fairtc-fmred"), within("fairtc-mred"), 0.05);
        assert!(within("fairtc-fmred-by-flow") > 1.2 * within("fairtc-mred"));
    }

    // FairTC shares the committed rate fairly, and the excess less so. Its bounds are guards.
    let by_colour = |variant, colour| {
        let tally = run.variant(variant).link("tally");
        let packets = ["tcp-1a", "tcp-1b", "tcp-1c", "udp-1"]
            .map(|host| tally.number(&format!("counters/classes/{host}-{colour}/green")));
        packets.iter().sum::<f64>().powi(2) / (4.0 * packets.iter().map(|n| n * n).sum::<f64>())
    };
    assert_near(by_colour("trtcm-mred", "green"), 0.25, 0.02);
    assert!(by_colour("fairtc-mred", "green") > 0.95);
    assert_in(by_colour("fairtc-mred", "yellow"), 0.3..0.95);
}

#[test]
fn goodput_collapses_under_fifo_and_not_under_fair_queueing() {
    let run = Json::of_built_in("congestion-collapse");
    // The table counts the headers of useful packets too.
    let percent = |variant: &Json| {
        let useful =
            |flow, payload: f64| variant.flow(flow).number("goodput_bps") * 1500.0 / payload;
        (useful("tcp", 1446.0) + useful("udp", 1458.0)) / 15_440.0
    };
    let table = [
        99.2, 99.1, 98.6, 97.9, 95.5, 93.2, 89.8, 85.7, 72.8, 46.4, 41.2, 36.8, 28.1, 19.7, 11.8,
        10.7,
    ];
    for (variant, published) in run.all("variants").iter().zip(table) {
        // TCP fills what UDP leaves of the T1, and UDP's goodput ends at its 128 kbit/s line. That
        // holds within 2% of the T1.
        let udp = variant.flow("udp").number("offered_bps") / 15_440.0;
        let expected = (100.0 - udp).max(0.0) + udp.min(8.3);
        assert_in(percent(variant), expected - 2.0..expected + 2.0);
        // A guard: the table's TCP does not fill the link.
        let points = if (20.0..90.0).contains(&published) { 10.0 } else { 5.0 };
        assert_near(percent(variant), published, points / published);
    }
    for variant in ["pfq-26.3", "pfq-65.7", "pfq-131.5"] {
        // TCP's three quarters, and the 128 kbit/s line.
        assert_near(percent(&run.variant(variant)), 75.0 + 8.3, 0.02);
    }
}

#[test]
fn the_sample_network_keeps_its_promises_under_a_flood() {
    let run = Json::of_built_in("sample-network");
    let voice = run.flow("voice");
    assert_near(voice.mbit(), 0.256, 0.005);
    assert_eq!(voice.number("dropped_packets"), 0.0);
    // At worst a data frame on the access link and on each of two E1s, and the three other calls'
    // packets on the slowest line. With overhead and labels, those are at most 1,032 and 206 bytes.
    let worst_ms = 8e3 * (1032.0 / 1e6 + 2.0 * 1032.0 / 2.048e6 + 3.0 * 206.0 / 512e3);
    assert_in(voice.wait_ms("max"), 0.0..worst_ms);
    assert_near(run.link("p1-p2").number("utilisation"), 1.0, 0.001);
    assert_near(run.number("groups/0/throughput_bps"), 2e6 / 3.0, 0.02);
    assert_near(run.flow("internet").mbit(), 1.0 / 3.0, 0.02);

    // Each pop is of a label that only the swap before it can have put there.
    let frame = |link, way| {
        let count = |unit| run.link(link).number(&format!("counters/{way}_{unit}"));
        count("bytes") / count("packets")
    };
    assert_eq!([frame("p2-pe4", "received"), frame("p2-pe4", "sent")], [178.0, 174.0]);
    // Two labels on the VPN's two thirds, and one on the rest.
    assert_near(frame("p2-pe2", "received") - 1000.0, 8.0 * 2.0 / 3.0 + 4.0 / 3.0, 0.02);
    assert_near(frame("p2-pe2", "sent") - 1000.0, 4.0 * 2.0 / 3.0, 0.02);
    assert_eq!(frame("pe2-b2", "sent"), 1000.0);

    let vpn = run.variant("vpn-within-guarantee").flow("vpn-1");
    assert_near(vpn.mbit(), 0.512, 0.02);
    assert_eq!(vpn.number("dropped_packets"), 0.0);

    // The policer counts the 160 IP bytes of each 174.
    assert_near(run.variant("six-calls").flow("voice").mbit(), 0.256 * 174.0 / 160.0, 0.01);
}

/// The figures are ns-2.35's in kbit/s, from scripts/check-tcp.
#[test]
fn tcp_agrees_with_ns_2() {
    let run = Json::of_built_in("tcp-check");
    for (variant, near, far) in
        [("newreno", 6850, 1810), ("reno", 6500, 2260), ("cubic", 6280, 2720)]
    {
        assert_near(run.variant(variant).flow("near").mbit() * 1e3, near.into(), PUBLISHED);
        // With SACK, a guard.
        let tolerance = if variant == "newreno" { PUBLISHED } else { 0.25 };
        assert_near(run.variant(variant).flow("far").mbit() * 1e3, far.into(), tolerance);
    }
}
