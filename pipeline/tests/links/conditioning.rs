//! Meters, marks and cascades, through a whole link.

use crate::support::*;
use weir_pipeline::*;

/// A token bucket whose meter counts as the wire does for [`source`]s, which is 962 in 1000.
fn bucket(mbps: f64, more: &str) -> String {
    format!(
        "meter = {{ kind = 'token-bucket', rate = '{}kbit', burst = '10kB'{more} }}\n",
        mbps * 962.0
    )
}

fn source(host: u32, mbps: f64) -> Source {
    Source::new(flow_to(host, 0), 976, mbps)
}

fn families() -> [Datagram; 2] {
    let end = |host| ([0x2001, 0xdb8, 0, 0, 0, 0, 0, host], 9000).into();
    let ipv6 = Datagram::udp(end(1), end(2));
    [flow(0), ipv6.under(&[Encapsulation::Vlan(5), Encapsulation::Pppoe(1)])]
}

/// Checks that 1000-byte frames sent at once with these code points leave exactly as if they had
/// been built with the expected ones, for each value of the ECN bits.
#[track_caller]
fn assert_marks(toml: &str, sent: &[u8], expected: &[u8]) {
    for (datagram, ecn) in
        families().iter().flat_map(|datagram| (0..4).map(move |ecn| (datagram, ecn)))
    {
        let built = |dscp: &u8| datagram.clone().traffic_class(dscp << 2 | ecn).frame(1000);
        let outcomes = fates(link(toml), sent.iter().map(|dscp| (Nanos::ZERO, built(dscp))));
        let out = outcomes.into_iter().filter(|outcome| outcome.fate == Fate::Sent);
        assert!(out.map(|outcome| outcome.frame.bytes).eq(expected.iter().map(built)));
    }
}

const AF2: &str = "[[classes]]\nname = 'af'\nphb = 'af2'
    meter = { kind = 'srtcm', cir = '1kbit', cbs = '1kB', ebs = '2kB'";

#[test]
fn marks_follow_the_colours_and_leave_ecn_and_checksums_right() {
    assert_marks(&format!("{AF2} }}"), &[22, 18, 18, 18, 0], &[18, 20, 20, 22, 0]);
    assert_marks(
        &format!("{AF2}, colour_aware = true }}"),
        &[22, 20, 18, 18, 18],
        &[22, 20, 18, 20, 22],
    );
    assert_marks(
        "[[classes]]\nname = 'voice'\nphb = 'ef'\nmatch.protocol = 'udp'",
        &[0, 10],
        &[46, 46],
    );
}

#[test]
fn untrusted_marks_are_cleared_before_any_rule_sees_them() {
    let class = "[[classes]]\nname = 'ef'\nmatch.dscp = 'ef'\ngreen = 'drop'";
    assert_marks(&format!("clear_dscp = true\n{class}"), &[46, 0, 63], &[0, 0, 0]);
    assert_marks(class, &[46, 0, 63], &[0, 63]);
}

#[test]
fn a_later_class_sees_the_mark_of_an_earlier_one() {
    let toml = "[[classes]]\nname = 'all'\ngreen = { dscp = 'cs1', continue = true }
        [[classes]]\nname = 'unmarked'\nmatch.dscp = 0\ngreen = 'drop'
        [[classes]]\nname = 'marked'\nmatch.dscp = 'cs1'\nred = { dscp = 'le' }
        meter = { kind = 'virtual-clock', rate = '1kbit', burst = '1kB' }";
    assert_marks(toml, &[0, 0], &[8, 1]);
}

#[test]
fn a_cascade_polices_each_customer_and_then_all_of_them() {
    let each =
        |host| class_to(host, &format!("{}green = 'continue'\nred = 'drop'", bucket(3.0, "")));
    let toml =
        format!("{}{}[[classes]]\nname = 'all'\n{}red = 'drop'", each(1), each(2), bucket(5.0, ""));
    let run = |mbps: [f64; 2]| {
        Testbed::new(link(&toml), [source(1, mbps[0]), source(2, mbps[1])]).measure(1.0, 11.0)
    };
    assert_rates(&run([9.0, 1.0]), &[3.0, 1.0], 0.005);
    assert_near(total_mbps(&run([9.0, 9.0])), 5.0, 0.005);
}

#[test]
fn best_effort_gets_the_tokens_that_the_differentiated_class_leaves() {
    let class = |host, meter: String| class_to(host, &(meter + "red = 'drop'"));
    let toml = [
        class(1, bucket(2.0, "")),
        class(2, bucket(5.0, ", spare_to = 'to-3'")),
        class(3, bucket(3.0, "")),
    ];
    let sources = [
        source(1, 9.0).during(0.0, 5.0),
        source(2, 9.0).during(0.0, 5.0),
        source(2, 1.0).during(5.0, 10.0),
        source(3, 20.0),
    ];
    let mut testbed = Testbed::new(link(&toml.concat()), sources);
    // The guaranteed class's unused 2 Mbit/s goes to nobody.
    for (from, best_effort) in [(1.0, 3.0), (6.0, 7.0), (11.0, 8.0)] {
        assert_near(testbed.measure(from, from + 4.0)[3].mbps, best_effort, 0.005);
    }
}

#[test]
fn fairtc_shares_the_tokens_that_trtcm_gives_to_the_fastest() {
    let passed = |kind: &str, yellow: &str| {
        let toml = format!(
            "[[classes]]\nname = 'lan'\nred = 'drop'\nyellow = '{yellow}'
            meter = {{ kind = '{kind}', cir = '256kbit', cbs = '5kB', pir = '512kbit', pbs = '5kB' }}"
        );
        let sources = [4.0, 0.4, 0.4, 0.4]
            .into_iter()
            .zip(0..)
            .map(|(mbps, n)| Source::new(flow(n), 566, mbps).poisson());
        let reports = Testbed::new(link(&toml), sources).measure(5.0, 65.0);
        (total_mbps(&reports) * 552.0 / 590.0, reports[0].mbps / total_mbps(&reports))
    };
    for (yellow, rate) in [("drop", 0.256), ("transmit", 0.512)] {
        let (total, fastest) = passed("fairtc", yellow);
        println!("{yellow}: {total} Mbit/s, of which the fastest has {fastest}");
        assert_near(total, rate, 0.01);
        assert!(fastest < 0.4);
        assert_near(passed("trtcm", yellow).1, 4.0 / 5.2, 0.02);
    }
}

#[test]
fn keys_that_would_be_ignored_or_do_harm_are_refused() {
    let class =
        |scheduler: &str, keys: &str| format!("scheduler = '{scheduler}'{}", class_to(1, keys));
    let core = "scheduler = { kind = 'csfq', role = 'core' }\n";
    let many_queues: String = (0..64).map(|host| class_to(host, "")).collect();
    for (toml, cause) in [
        (class("pfq", "flow_weight = 2"), "`flow_weight` needs"),
        (class("drr", "weight = 2\nflow_weight = 2"), "`flow_weight` needs"),
        (class("wfq", "flow_guarantee = '1mbit'"), "`flow_guarantee` needs"),
        (class("csfq", "weight = 2"), "use `flow_weight`"),
        (class("drr", "guarantee = '1mbit'"), "`guarantee` needs"),
        (class("drr", "latency_critical = true"), "could starve"),
        (class("sfq", "latency_critical = true"), "`latency_critical` needs"),
        (class("drr", "scheduler = 'rfq'"), "add `shape`"),
        (class("drr", "shape = '0bit'"), "at least 1 kbit/s"),
        (class("drr", "buffer = 0"), "above zero"),
        (class("drr", "queue = 'gold'"), "needs a class \"gold\""),
        (class("drr", &bucket(1.0, ", spare_to = 'to-1'")), "`spare_to` needs"),
        (class("drr", &(bucket(1.0, "") + "colour = 'red'")), "colour_aware"),
        (format!("shards = 2\n{}", class("pfq", "priority = 1")), "rules out"),
        (format!("scheduler = 'priority'{many_queues}"), "more than 63"),
        (format!("{core}[admission]\nmin_fair_rate = '1mbit'"), "knows no flows"),
        (format!("{core}[wred]\nkind = 'fred'"), "keeps flow state"),
        ("[wred]\nkind = 'mred'".into(), "works on one queue"),
        ("buffer = 9\nscheduler = { kind = 'fifo', headroom = 0.1 }".into(), "`headroom` needs"),
        ("scheduler = { kind = 'drr', quantum = '0B' }".into(), "`quantum`"),
        ("scheduler = { kind = 'rfq', block = 0 }".into(), "`block`"),
    ] {
        let error = Link::check(&settings(&format!("rate = '10mbit'\n{toml}")), false).unwrap_err();
        assert!(error.contains(cause), "{toml}: {error}");
    }
}
