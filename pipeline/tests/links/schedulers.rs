//! The weighted schedulers and class queues, through a whole link. Sections are those of
//! Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies".

use crate::support::*;
use weir_pipeline::*;

/// One flow to each host from 1 up, at these rates.
fn to_hosts(mbps: &[f64]) -> Vec<Source> {
    mbps.iter().zip(1..).map(|(&mbps, host)| Source::new(flow_to(host, 0), 976, mbps)).collect()
}

fn measure(toml: &str, sources: Vec<Source>) -> Vec<Report> {
    Testbed::new(link(&format!("rate = '10mbit'\n{toml}")), sources).measure(1.0, 11.0)
}

#[test]
fn thirty_two_flows_get_their_shares_within_two_percent() {
    for name in ["drr", "wfq", "sfq", "pfq", "virtual-clock"] {
        // PFQ weighs classes, not flows.
        let weighted = weights(if name == "pfq" { "weight" } else { "flow_weight" });
        for classes in ["", &weighted] {
            let (worst, _) =
                errors_under(&format!("scheduler = '{name}'{classes}"), !classes.is_empty());
            println!("{name}, weighted {}: worst {:.2}%", !classes.is_empty(), worst * 100.0);
            assert!(worst <= 0.02);
        }
    }
}

#[test]
fn classes_share_by_weight_however_many_flows_they_have() {
    for name in ["drr", "wfq", "sfq", "wrr", "virtual-clock", "pfq", "fifo"] {
        for inner in ["fifo", "pfq"] {
            let own = format!("scheduler = '{inner}'\nweight");
            let mut sources = to_hosts(&[9.0, 9.0, 9.0, 1.0]);
            sources.extend((1..8).map(|n| Source::new(flow_to(1, n), 976, 3.0)));
            let mut reports = measure(&format!("scheduler = '{name}'{}", weights(&own)), sources);
            println!("{name} over {inner}");
            reports[0].mbps += total_mbps(&reports[4..]);
            assert_rates(&reports, &[1.5, 3.0, 4.5, 1.0], 0.01);
        }
    }
}

#[test]
fn a_class_that_keeps_emptying_gets_no_more_than_its_share() {
    for name in ["drr", "wfq", "sfq", "wrr", "virtual-clock"] {
        let toml = format!("scheduler = '{name}'{}", class_to(1, "scheduler = 'pfq'"));
        assert_rates(&measure(&toml, to_hosts(&[6.0, 20.0])), &[5.0, 5.0], 0.01);
    }
}

#[test]
fn wrr_counts_packets_where_drr_counts_bytes() {
    let sources = || vec![Source::new(flow(0), 976, 20.0), Source::new(flow(1), 226, 20.0)];
    assert_rates(&measure("scheduler = 'wrr'", sources()), &[8.0, 2.0], 0.01);
    assert_rates(&measure("scheduler = 'drr'", sources()), &[5.0, 5.0], 0.01);
}

#[test]
fn virtual_clock_gives_flows_and_classes_their_rates() {
    for key in ["flow_guarantee", "guarantee"] {
        let toml =
            format!("scheduler = 'virtual-clock'{}", class_to(1, &format!("{key} = '6mbit'")));
        assert_rates(&measure(&toml, to_hosts(&[9.0, 9.0, 9.0])), &[6.0, 2.0, 2.0], 0.01);
    }
}

#[test]
fn policed_voice_goes_first_and_weighted_classes_share_the_rest() {
    let toml = [
        "scheduler = 'wfq'",
        &class_to(1, "priority = 1\nred = 'drop'"),
        // With 38 bytes of each 1000 not IP, that is 1 Mbit/s on the wire.
        "meter = { kind = 'token-bucket', rate = '962kbit', burst = '3kB' }",
        &class_to(2, "weight = 2\nscheduler = 'pfq'"),
    ];
    let mut sources = to_hosts(&[5.0, 20.0, 20.0]);
    sources.extend([Source::new(flow_to(2, 1), 976, 8.0), Source::voice(flow_to(2, 2))]);
    let reports = measure(&toml.concat(), sources);
    let pfq_share = (6.0 - 0.0952) / 2.0;
    assert_rates(&reports, &[1.0, pfq_share, 3.0, pfq_share, 0.0952], 0.01);
    // One packet takes 0.8 ms. The call may meet that on the wire and one from each class.
    assert!(reports[0].longest_wait <= secs(0.0008) && reports[4].longest_wait <= secs(0.0032));
}

#[test]
fn a_shaped_class_gets_its_rate_and_leaves_the_rest() {
    for name in ["priority", "drr", "wrr", "wfq", "sfq", "virtual-clock", "pfq"] {
        let toml = format!("scheduler = '{name}'{}", class_to(1, "shape = '2mbit'"));
        assert_rates(&measure(&toml, to_hosts(&[9.0, 20.0])), &[2.0, 8.0], 0.005);
        assert_rates(&measure(&toml, to_hosts(&[9.0, 1.0])), &[2.0, 1.0], 0.005);
    }
}

#[test]
fn priority_follows_the_classes_order_or_else_ip_precedence() {
    let classes = [class_to(3, ""), class_to(1, ""), class_to(4, "queue = 'to-3'")].concat();
    let reports =
        measure(&format!("scheduler = 'priority'{classes}"), to_hosts(&[9.0, 9.0, 4.0, 3.0]));
    assert_eq!(reports[1].sent, 0);
    assert_rates(&[0, 2, 3].map(|host| reports[host].clone()), &[3.0, 4.0, 3.0], 0.005);

    let marked =
        |dscp: u8, mbps| Source::new(flow(dscp.into()).traffic_class(dscp << 2), 976, mbps);
    let reports =
        measure("scheduler = 'priority'", vec![marked(0, 9.0), marked(46, 4.0), marked(10, 5.0)]);
    assert_rates(&reports, &[1.0, 4.0, 5.0], 0.005);
}

#[test]
fn latency_critical_flows_wait_only_for_each_other_and_one_packet() {
    let policed = "meter = { kind = 'token-bucket', rate = '1mbit', burst = '5kB' }\nred = 'drop'";
    let longest_wait = |critical: bool| {
        let class = class_to(2, &format!("{policed}\nlatency_critical = {critical}"));
        let calls = (0..3).map(|n| Source::voice(flow_to(2, n)));
        let sources = calls.chain((0..20).map(|n| Source::new(flow(n), 1514, 2.0))).collect();
        let reports =
            measure(&format!("scheduler = {{ kind = 'drr', quantum = '1538B' }}{class}"), sources);
        reports[..3].iter().map(|call| call.longest_wait).max().unwrap()
    };
    // Section 3.3's bound, (n' b + Max) / C.
    assert!(longest_wait(true) <= Rate(10_000_000).time_for(3 * 238 + 1538));
    assert!(longest_wait(false) > secs(0.02));
}

#[test]
fn promptness_lets_an_idle_flow_bid_ahead() {
    let longest_wait = |promptness: &str| {
        let sources = [Source::new(flow(99), 976, 0.05)];
        let sources = sources.into_iter().chain((0..20).map(|n| Source::new(flow(n), 976, 2.0)));
        let toml = format!("scheduler = {{ kind = 'wfq', promptness = '{promptness}' }}");
        measure(&toml, sources.collect())[0].longest_wait
    };
    // A packet takes 0.8 ms, and a round of twenty 16 ms. Without promptness it waits most of one.
    assert!(longest_wait("3kB") <= secs(0.0008));
    assert!((secs(0.008)..=secs(0.0168)).contains(&longest_wait("0B")));
}

#[test]
fn ready_behaviours_protect_ef_and_drop_high_precedence_first() {
    let classes =
        ["ef", "af1", "af3"].map(|phb| format!("[[classes]]\nname = '{phb}'\nphb = '{phb}'\n"));
    let marked = |dscp: u8, mbps| {
        Source::new(flow(dscp.into()).traffic_class(dscp << 2), 976, mbps).poisson()
    };
    let sources =
        vec![marked(46, 8.0), marked(26, 9.0), marked(0, 9.0), marked(10, 1.0), marked(14, 4.0)];
    let reports = measure(&format!("scheduler = 'wfq'\n{}", classes.concat()), sources);
    // EF is held to 3 Mbit/s of IP. AF3, best effort and AF1 share the rest as 4, 1 and 2.
    let (ef, part) = (3.0 / 0.962, (10.0 - 3.0 / 0.962) / 7.0);
    assert_rates(&reports, &[ef, 4.0 * part, part], 0.02);
    assert_near(total_mbps(&reports[3..]), 2.0 * part, 0.02);
    assert_eq!(reports[3].dropped, 0);
}

/// Each class's mean wait in seconds, under Poisson arrivals at these loads with exponential
/// lengths, and the mean residual service time of section 3.2.
fn waits(scheduler: &str, loads: &[f64]) -> (Vec<f64>, f64) {
    const MEAN_BYTES: f64 = 5000.0;
    let classes: String = (1..=loads.len() as u32).map(|host| class_to(host, "")).collect();
    let toml =
        format!("rate = '8mbit'\noverhead = 0\nbuffer = '10s'\nscheduler = '{scheduler}'{classes}");
    let (mut link, mut random) = (VirtualLink::new(link(&toml)), fastrand::Rng::with_seed(1));
    let heads: Vec<_> = (1..=loads.len() as u32).map(|host| flow_to(host, 0).frame(42)).collect();
    let (total, service) = (loads.iter().sum::<f64>(), MEAN_BYTES * 1e-6);
    let (mut time, mut sums) = (0.0, vec![(0.0, 0.0); loads.len()]);
    for _ in 0..1_000_000 {
        time -= (1.0 - random.f64()).ln() * service / total;
        let pick = random.f64() * total;
        let class =
            (1..loads.len()).filter(|&class| loads[..class].iter().sum::<f64>() <= pick).count();
        let length = (-(1.0 - random.f64()).ln() * MEAN_BYTES) as u32;
        link.arrive(secs(time), Frame { bytes: heads[class].clone(), length, note: (class, time) });
        while let Some(Outcome { frame: Frame { note: (class, arrived), .. }, fate, time }) =
            link.next_outcome()
        {
            assert_eq!(fate, Fate::Sent);
            sums[class] = (sums[class].0 + time.as_secs_f64() - arrived, sums[class].1 + 1.0);
        }
    }
    (sums.iter().map(|(sum, count)| sum / count).collect(), total * service)
}

#[test]
fn fifo_and_priority_delays_follow_the_queueing_formulas() {
    let check = |what: &str, measured: f64, expected: f64| {
        println!("{what}: {:+.2}%", (measured / expected - 1.0) * 100.0);
        assert_near(measured, expected, 0.05);
    };
    for load in [0.5, 0.8] {
        // Section 3.1: W = ρ / (μ - λ).
        check("fifo", waits("fifo", &[load]).0[0], load / (200.0 - 200.0 * load));
    }
    let loads = [0.2, 0.3, 0.3];
    let ((measured, residual), mut above) = (waits("priority", &loads), 0.0);
    for (wait, load) in measured.into_iter().zip(loads) {
        // Equation 4.
        check("priority", wait, residual / ((1.0 - above) * (1.0 - above - load)));
        above += load;
    }
}

#[test]
fn a_reload_keeps_the_order_of_flows_whose_tags_are_rewritten() {
    let by_class = "[[classes]]\nname = 'five'\nmatch = { vlan = 5 }\nweight = 1";
    for keys in [by_class, "aggregate = 'vlan'"] {
        let toml = |mbps| format!("rate = '{mbps}mbit'\nto_vlan = 9\n{keys}");
        let tagged =
            |vlan| Source::new(flow(u32::from(vlan)).under(&[Encapsulation::Vlan(vlan)]), 500, 8.0);
        let mut testbed = Testbed::new(link(&toml(10)), [5, 6].map(tagged));
        testbed.run(1.0);
        let next = testbed.link.link().reconfigured(&settings(&toml(12)), None).unwrap();
        testbed.link.reconfigure(next);
        assert_rates(&testbed.run(3.0), &[6.0, 6.0], 0.02);
    }
}

#[test]
fn an_ipv6_customer_is_one_aggregate_however_many_addresses_it_picks() {
    // Two hosts of one /64, one of another /64 in the same /56, and one of another /56.
    let hosts = ["0:1::1", "0:1:8000::2", "0:2::1", "0:100::1"];
    let host = |host: &str| format!("[2001:db8:{host}]:9000").parse().unwrap();
    let server = host("ffff::1");
    for (prefix, shares) in [
        ("", [2.0, 2.0, 4.0, 4.0]),
        ("aggregate_ipv6_prefix = 56", [2.0, 2.0, 2.0, 6.0]),
        ("aggregate_ipv6_prefix = 128", [3.0; 4]),
    ] {
        for by in ["dst", "src", "src-dst"] {
            let sources = hosts.map(host).map(|own| {
                let (from, to) = if by == "src" { (own, server) } else { (server, own) };
                Source::new(Datagram::udp(from, to), 500, 10.0).poisson()
            });
            let link = link(&format!("rate = '12mbit'\naggregate = '{by}'\n{prefix}"));
            // Chance divides an aggregate's share. Of 3,300 frames, 7% is four deviations.
            assert_rates(&Testbed::new(link, sources).measure(1.0, 8.0), &shares, 0.07);
        }
    }
}

#[test]
fn drr_shares_a_buffer_that_has_under_two_packets_for_each_flow() {
    for length in [1042, 1200, 1514] {
        let sources = thirty_two_flows().into_iter().zip(0..);
        let sources = sources.map(|(source, n)| Source::new(flow(n), length, source.mbps));
        let reports =
            Testbed::new(link(&format!("{SMALL_LINK}scheduler = 'drr'")), sources).run(10.0);
        assert_rates(&reports, &[10.0 / 32.0; 32], 0.02);
    }
}
