//! The RED family and per-flow thresholds, on one FIFO.

use crate::support::*;
use weir_pipeline::*;

fn fifo(toml: &str) -> Link {
    link(&format!("rate = '10mbit'\nbuffer = 400\nscheduler = 'fifo'\n{toml}"))
}

/// Holds the queue at `level` packets by replacing each one that leaves, and returns the part of
/// the arrivals that are dropped once the average has settled.
fn drop_rate_at(level: u64, length: u32, wred: &str) -> f64 {
    let mut link = VirtualLink::new(fifo(&format!("[wred]\n{wred}")));
    let (bytes, mut now, mut tally) = (flow(0).frame(42), Nanos::ZERO, [0.0; 2]);
    for offered in 0..60_000 {
        if link.counters().queued() > level {
            now = link.next_departure().expect("packets are queued");
            link.advance(now);
        }
        link.arrive(now, Frame { bytes: bytes.clone(), length, note: () });
        let outcomes = std::iter::from_fn(|| link.next_outcome());
        let dropped = outcomes.filter(|outcome| outcome.fate != Fate::Sent).count();
        if offered >= 5000 {
            tally[dropped] += 1.0;
        }
    }
    tally[1] / (tally[0] + tally[1])
}

const CURVE: &str = "green = { min = 20, max = 120, probability = 0.2 }";

#[test]
fn reds_drop_rate_follows_its_curve() {
    // By equation 26 of "QoS and Packet Queueing Strategies", drops are 1/(2p) + 1/2 packets apart.
    let rate_for = |p: f64| 1.0 / (0.5 / p + 0.5);
    for (level, p) in [(30, 0.02), (45, 0.05), (70, 0.1), (100, 0.16)] {
        let measured = drop_rate_at(level, 1514, CURVE);
        println!("at {level} packets: {:+.1}%", (measured / rate_for(p) - 1.0) * 100.0);
        // At least 2,150 gaps are counted, each spread evenly, so their mean is within 1.2% (one
        // standard deviation).
        assert_near(measured, rate_for(p), 3.0 * 0.012);
    }
    assert_eq!(drop_rate_at(19, 1514, CURVE), 0.0);
    assert_eq!(drop_rate_at(130, 1514, CURVE), 1.0);
    // Equation 29, for a packet of half the full size.
    assert_near(drop_rate_at(70, 745, &format!("byte_mode = true\n{CURVE}")), rate_for(0.05), 0.02);
}

#[test]
fn reds_average_decays_while_the_queue_is_idle() {
    // Overload holds the average near 100. It falls to 20 in ln(5) / 0.002 packets of 512 bytes,
    // which is 0.33 s, and the queue itself takes up to 0.1 s to drain.
    let dropped_after = |pause: f64| {
        let wred = "[wred]\ngreen = { min = 20, max = 100, probability = 0.3 }";
        let flood = Source::new(flow(0), 976, 18.0).during(0.0, 9.0);
        let burst = Source::new(flow(1), 976, 1000.0).during(9.0 + pause, 9.0004 + pause);
        Testbed::new(fifo(wred), [flood, burst]).run(11.0)[1].dropped
    };
    assert!(dropped_after(0.2) > 0);
    assert_eq!(dropped_after(0.5), 0);
}

#[test]
fn mred_spares_green_from_a_queue_of_red_where_wred_does_not() {
    let green_drops = |kind: &str| {
        let curves = "green = { min = 20, max = 120, probability = 0.1 }
            red = { min = 40, max = 80, probability = 0.5 }";
        let toml = format!("{}[wred]\nkind = '{kind}'\n{curves}", class_to(2, "colour = 'red'"));
        let sources =
            [(1, 1.0), (2, 15.0)].map(|(host, mbps)| Source::new(flow_to(host, 0), 976, mbps));
        Testbed::new(fifo(&toml), sources).measure(2.0, 12.0)[0].dropped
    };
    assert_eq!(["rio", "mred"].map(green_drops), [0, 0]);
    assert!(green_drops("wred") > 20);
}

#[test]
fn each_class_can_have_its_own_curves() {
    let curve = |min: u32| {
        format!("weight = 1\nwred.green = {{ min = {min}, max = {}, probability = 0.5 }}", min + 10)
    };
    let sources = [1, 2].map(|host| Source::new(flow_to(host, 0), 976, 7.0));
    let reports =
        Testbed::new(fifo(&(class_to(1, &curve(10)) + &class_to(2, &curve(50)))), sources)
            .measure(10.0, 20.0);
    for (report, min) in reports.iter().zip([10.0, 50.0]) {
        // At 5 Mbit/s each queued packet is 1.6 ms.
        let queue = report.total_wait.as_secs_f64() / report.sent as f64 / 0.0016;
        assert!((min..min + 10.0).contains(&queue), "{queue}");
    }
}

#[test]
fn fred_holds_a_flood_to_its_share_where_red_does_not() {
    let rates = |kind: &str| {
        let sources = [30.0, 2.0, 2.0, 2.0]
            .into_iter()
            .zip(0..)
            .map(|(mbps, n)| Source::new(flow(n), 976, mbps));
        Testbed::new(fifo(&format!("[wred]\nkind = '{kind}'\n{CURVE}")), sources).measure(2.0, 12.0)
    };
    assert_rates(&rates("fred"), &[4.0, 2.0, 2.0, 2.0], 0.02);
    // RED shares in proportion to what is offered.
    assert_near(rates("red")[0].mbps, 10.0 * 30.0 / 36.0, 0.02);
}

#[test]
fn fmred_shares_among_aggregates_however_many_flows_they_have() {
    let first_network = |kind: &str| {
        let classes = "[[classes]]\nname = 'all'\ncolour = 'yellow'";
        let toml = format!("aggregate = 'dst'\n{classes}\n[wred]\nkind = '{kind}'\n{CURVE}");
        let crowd = (0..10).map(|n| Source::new(flow_to(2, n), 976, 3.0).poisson());
        let sources = [Source::new(flow(0), 976, 7.5).poisson()].into_iter().chain(crowd);
        Testbed::new(fifo(&toml), sources).measure(2.0, 12.0)[0].mbps
    };
    // FRED only approximates equal shares. This guards a measured figure.
    assert_near(first_network("fmred"), 5.0, 0.1);
    // In proportion to what is offered: 2,500 packets, within three standard deviations.
    assert_near(first_network("mred"), 2.0, 0.06);
}

#[test]
fn a_flow_within_its_guarantee_loses_nothing_to_floods_which_share_the_holes() {
    let run = |scheduler: &str| {
        let floods = [20.0, 80.0]
            .into_iter()
            .zip(0..)
            .map(|(mbps, n)| Source::new(flow_to(2, n), 976, mbps).poisson());
        let sources = [Source::new(flow(0), 976, 4.0).during(0.5, 99.0)].into_iter().chain(floods);
        Testbed::new(link(&format!("rate = '10mbit'\nbuffer = '200kB'\n{scheduler}")), sources)
            .run(20.0)
    };
    let reports = run(&format!(
        "scheduler = {{ kind = 'fifo', headroom = 0.1 }}{}",
        class_to(1, "flow_guarantee = '4mbit'")
    ));
    assert_eq!(reports[0].dropped, 0);
    assert_rates(&reports, &[3.9, 3.05, 3.05], 0.02);
    assert!(run("scheduler = 'fifo'")[0].mbps < 1.0);
}
