//! Within one subscriber: hosts, tins, thin and unresponsive flows, ECN, ACKs and line overheads.

use std::net::SocketAddr;

use crate::support::*;
use weir_pipeline::*;

const LINK: &str = "rate = '10gbit'";
const CS1: u8 = 8;
const AF41: u8 = 34;
const EF: u8 = 46;
const ECT1: u8 = 0b01;
const ECT0: u8 = 0b10;
const CE: u8 = 0b11;

fn home(mbps: f64) -> Subscribers {
    subscribers(vec![], vec![plan(None, 0.0, mbps)])
}

/// In seconds.
fn frame_time(length: u32, mbps: f64) -> f64 {
    f64::from(length + 24) * 8e-6 / mbps
}

/// `flows` flows of full frames with one DSCP, `mbps` in all.
fn marked(dscp: u8, flows: u32, mbps: f64) -> impl Iterator<Item = Source> {
    (0..flows).map(move |n| {
        let datagram = flow_to(0, 64 * n + u32::from(dscp)).traffic_class(dscp << 2);
        Source::new(datagram, 1514, mbps / f64::from(flows))
    })
}

#[test]
fn a_host_with_one_flow_gets_as_much_as_a_host_with_eight() {
    for (own, [modest, greedy, far]) in [
        ("10.0.0.0/29", ["10.0.0.2:1", "10.0.0.3:1", "192.0.2.1:1"]),
        ("2001:db8::/56", ["[2001:db8::a]:1", "[2001:db8::b]:1", "[3fff::1]:1"]),
        ("2001:db8::/56", ["[2001:db8:0:1::a]:1", "[2001:db8:0:2::a]:1", "[3fff::1]:1"]),
    ] {
        // Its 10 Mbit/s is once its plan, and once all that its site has.
        for (by_source, site, most) in
            [(false, 99.0, 10.0), (true, 99.0, 10.0), (false, 10.0, 99.0), (true, 10.0, 99.0)]
        {
            let plans = Subscribers {
                prefixes: vec![(own.parse().unwrap(), 0)],
                by_source,
                ..subscribers(vec![plan(None, 0.0, site)], vec![plan(Some(0), 0.0, most)])
            };
            let source = |host: &str, port, mbps| {
                let [host, mut far] = [host, far].map(|end| end.parse::<SocketAddr>().unwrap());
                far.set_port(port);
                let (from, to) = if by_source { (host, far) } else { (far, host) };
                Source::new(Datagram::udp(from, to), 1514, mbps)
            };
            let eight = (2001..=2008).map(|port| source(greedy, port, 2.0));
            let sources = [source(modest, 2000, 10.0)].into_iter().chain(eight);
            let reports = Testbed::new(tree(LINK, &plans), sources).measure(2.0, 6.0);
            assert_rates(&reports, &[[5.0].as_slice(), &[5.0 / 8.0; 8]].concat(), 0.02);
        }
    }
}

#[test]
fn each_code_point_gets_its_tins_threshold_beside_best_effort() {
    for dscp in 1..64 {
        // The table of tc-cake(8). In best effort, it is one flow of five.
        let part = match dscp {
            1 | 8 => 1.0 / 16.0,
            4 | 16 | 18 | 20 | 22 | 24 | 26 | 28 | 30 | 34 | 36 | 38 => 1.0 / 2.0,
            32 | 40 | 44 | 46 | 48 | 56 => 1.0 / 4.0,
            _ => 1.0 / 5.0,
        };
        let sources = marked(dscp, 1, 20.0).chain(marked(0, 4, 30.0));
        let reports = Testbed::new(tree(LINK, &home(20.0)), sources).measure(1.0, 3.0);
        assert!((reports[0].mbps / 20.0 / part - 1.0).abs() < 0.02, "{dscp}: {:?}", reports[0]);
        assert_near(total_mbps(&reports), 20.0, 0.02);
    }
}

#[test]
fn many_marked_flows_get_no_more_than_their_tins_threshold() {
    for mbps in [2.0, 16.0, 200.0] {
        let floods = [EF, AF41, CS1].into_iter().flat_map(|dscp| marked(dscp, 8, mbps));
        let mut testbed = Testbed::new(tree(LINK, &home(mbps)), floods.chain(marked(0, 1, mbps)));
        let reports = testbed.measure(2.0, 2.0 + 50.0 / mbps);
        for (tin, sixteenths) in reports.chunks(8).zip([4.0, 8.0, 1.0, 3.0]) {
            assert_near(total_mbps(tin), mbps * sixteenths / 16.0, 0.02);
        }
    }
}

#[test]
fn a_tin_may_use_whatever_the_others_leave() {
    for dscp in [CS1, AF41, EF] {
        let sources = marked(0, 1, 2.0).chain(marked(dscp, 1, 20.0));
        let reports = Testbed::new(tree(LINK, &home(10.0)), sources).measure(1.0, 4.0);
        assert_rates(&reports, &[2.0, 8.0], 0.02);
        assert_eq!(reports[0].dropped, 0);
    }
}

#[test]
fn a_marked_call_below_its_threshold_goes_first() {
    // Both are far above a ninth of the plan. A round of the downloads takes eight frames' time.
    for (dscp, mbps) in [(AF41, 4.0), (EF, 2.0)] {
        let sources = marked(dscp, 1, mbps).chain(marked(0, 8, 20.0));
        let reports = Testbed::new(tree(LINK, &home(10.0)), sources).measure(1.0, 4.0);
        let call = &reports[0];
        let two_frames = secs(2.0 * frame_time(1514, 10.0));
        assert!(call.dropped == 0 && call.longest_wait <= two_frames, "{dscp}: {call:?}");
        assert_near(total_mbps(&reports[1..]), 10.0 - mbps, 0.02);
    }
}

#[test]
fn marks_count_for_nothing_under_fq_codel_or_without_queue_management() {
    let unmanaged = subscribers(vec![], vec![Member { managed: false, ..plan(None, 0.0, 12.0) }]);
    let fq_codel = tree_with(LINK, &home(12.0), |policy| policy.without_tins = vec![0]);
    for link in [fq_codel, tree(LINK, &unmanaged)] {
        let sources = [0, CS1, AF41, EF].into_iter().flat_map(|dscp| marked(dscp, 1, 8.0));
        assert_rates(&Testbed::new(link, sources).measure(1.0, 4.0), &[3.0; 4], 0.02);
    }
}

#[test]
fn an_unmarked_ping_goes_first_beside_200_unresponsive_flows() {
    // Two a second. A round takes up to 246 ms.
    let ping = Source::new(flow_to(0, 0), 98, 2.0 * 122.0 * 8e-6);
    for (mbps, length, overload) in
        [(10.0, 1514, 2.0), (25.0, 1514, 10.0), (25.0, 200, 2.0), (100.0, 1514, 2.0)]
    {
        let each = overload * mbps / 200.0;
        let flood = (1..=200).map(|n| Source::new(flow_to(0, n), length, each).poisson());
        let sources = [ping.clone()].into_iter().chain(flood);
        let reports = Testbed::new(tree(LINK, &home(mbps)), sources).measure(1.0, 6.0);
        assert!(
            reports[0].sent == 10 && reports[0].longest_wait < secs(0.003),
            "{overload} times {mbps} Mbit/s in {length} B: {:?}",
            reports[0]
        );
        assert_near(total_mbps(&reports), mbps, 0.02);
    }
}

/// The buffer holds 100 ms or more. The flow may keep 40 ms, or six frames where that is longer.
fn assert_no_long_queue(mbps: f64, lengths: &[u32], ecn: u8) {
    for (length, overload) in lengths.iter().flat_map(|&length| [(length, 1.05), (length, 2.0)]) {
        let source = Source::new(flow_to(0, 0).traffic_class(ecn), length, overload * mbps);
        let mut testbed = Testbed::new(tree(LINK, &home(mbps)), [source]);
        let report = &testbed.measure(2.0, 2.5 + 10.0 / mbps)[0];
        let most = secs(f64::max(0.04, 6.0 * frame_time(length.max(1514), mbps)));
        assert!(
            report.longest_wait <= most && (report.mbps / mbps - 1.0).abs() <= 0.02,
            "{overload} times {mbps} Mbit/s in {length} B: {report:?}"
        );
    }
}

fn assert_no_long_queue_at_any_plan(ecn: u8) {
    assert_no_long_queue(1.0, &[60, 200, 1514], ecn);
    assert_no_long_queue(10.0, &[60, 200, 1514, 9000], ecn);
    assert_no_long_queue(100.0, &[200, 1514, 9000], ecn);
    assert_no_long_queue(1000.0, &[1514, 9000], ecn);
}

#[test]
fn a_flow_that_ignores_drops_keeps_no_long_queue() {
    assert_no_long_queue_at_any_plan(0);
}

#[test]
fn a_flow_that_ignores_marks_keeps_no_long_queue() {
    assert_no_long_queue_at_any_plan(ECT0);
}

fn is_ce(outcome: &Outcome<usize>) -> bool {
    let header = &outcome.frame.bytes[14..];
    (if header[0] >> 4 == 4 { header[1] } else { header[1] >> 4 }) & CE == CE
}

#[test]
fn a_flow_with_ecn_is_marked_before_it_loses_anything() {
    let bytes = flow_to(0, 0).traffic_class(ECT0).frame(1514);
    let arrivals = (0..4000).map(|n| (secs(f64::from(n) * frame_time(1514, 10.5)), bytes.clone()));
    let outcomes = fates(tree(LINK, &home(10.0)), arrivals);
    let first_mark = outcomes.iter().position(|one| one.fate == Fate::Sent && is_ce(one));
    let first_loss = outcomes.iter().position(|one| one.fate != Fate::Sent);
    assert!(first_mark.unwrap() < first_loss.unwrap(), "{first_mark:?}, {first_loss:?}");
}

/// Each packet's wait and whether it left as CE, as its sender gets 4 ms ahead of the plan, stays
/// there and falls back. That is below CoDel's target.
fn marks_in_a_short_queue(keys: &str, to: &str, ecn: u8) -> Vec<(Nanos, bool)> {
    let to: SocketAddr = to.parse().unwrap();
    let plans = Subscribers { prefixes: vec![(to.ip().into(), 0)], ..home(50.0) };
    let from = if to.is_ipv4() { "192.0.2.1:2000" } else { "[3fff::1]:2000" };
    let bytes = Datagram::udp(from.parse().unwrap(), to).traffic_class(ecn).frame(1514);
    let time = |n: usize| {
        let quarters = n as f64 / 1000.0;
        secs(n as f64 * frame_time(1514, 50.0) - 0.004 * quarters.min(4.0 - quarters).min(1.0))
    };
    let link = tree(&format!("{LINK}\n{keys}"), &plans);
    let outcomes = fates(link, (0..4000).map(|n| (time(n), bytes.clone())));
    assert!(outcomes.iter().all(|outcome| outcome.fate == Fate::Sent));
    outcomes
        .iter()
        .map(|outcome| (outcome.time - time(outcome.frame.note), is_ce(outcome)))
        .collect()
}

#[test]
fn the_l4s_threshold_marks_only_ect1_and_only_if_it_is_set() {
    let key = "codel = { l4s_threshold = '1ms' }";
    for to in ["10.0.0.0:9000", "[2001:db8::1]:9000"] {
        for (keys, ecn, marks) in
            [(key, ECT1, true), (key, ECT0, false), (key, 0, false), ("", ECT1, false)]
        {
            let packets = marks_in_a_short_queue(keys, to, ecn);
            let over = Vec::from_iter(packets.iter().filter(|packet| packet.0 > secs(0.00125)));
            let under = Vec::from_iter(packets.iter().filter(|packet| packet.0 < secs(0.0005)));
            assert!(over.len() > 1000 && !under.is_empty());
            assert!(over.iter().all(|packet| packet.1 == marks), "{to} {keys} {ecn}");
            assert!(under.iter().all(|packet| !packet.1), "{to} {keys} {ecn}");
        }
    }
}

const ACK: u8 = 0x10;
const FIN: u8 = 0x01;

fn segment(port: u16, acknowledged: u32, flags: u8, data: usize) -> Vec<u8> {
    let (from, to) = (([10, 0, 0, 0], port).into(), ([192, 0, 2, 1], 443).into());
    let mut bytes = Datagram::tcp(from, to).frame(54 + data);
    bytes[42..46].copy_from_slice(&acknowledged.to_be_bytes());
    bytes[47] = flags;
    bytes
}

/// Which of 20 segments the filter drops, when they wait behind the data of ports 2000 and 2001.
fn filtered(is_on: bool, nth: impl Fn(u32) -> Vec<u8>) -> Vec<usize> {
    let plans = Subscribers { by_source: true, ..home(1.0) };
    let link = if is_on {
        tree_with(LINK, &plans, |policy| policy.ack_filter = true)
    } else {
        tree(LINK, &plans)
    };
    let uploads = [2000, 2001, 2000, 2001].map(|port| segment(port, 0, ACK, 1460)).into_iter();
    let arrivals = uploads.chain((0..20).map(nth)).map(|bytes| (secs(1.0), bytes));
    let lost = fates(link, arrivals).into_iter().filter(|outcome| outcome.fate != Fate::Sent);
    lost.inspect(|outcome| assert_eq!(outcome.fate, Fate::Dropped(DropReason::QueueAckFilter)))
        .map(|outcome| outcome.frame.note - 4)
        .collect()
}

#[test]
fn the_ack_filter_is_off_by_default_and_leaves_a_connection_its_last_two() {
    let rising = |n: u32| segment(2000, 1000 * n, ACK, 0);
    assert_eq!(filtered(false, rising), []);
    assert_eq!(filtered(true, rising), Vec::from_iter(0..18));
    let two_connections = |n: u32| segment(2000 + n as u16 % 2, 1000 * n, ACK, 0);
    assert_eq!(filtered(true, two_connections), Vec::from_iter(0..16));
}

#[test]
fn the_ack_filter_keeps_whatever_a_later_ack_does_not_say() {
    assert_eq!(filtered(true, |_| segment(2000, 1000, ACK, 0)), [], "duplicates");
    assert_eq!(filtered(true, |n| segment(2000, 1000 * (20 - n), ACK, 0)), [], "later numbers");
    assert_eq!(filtered(true, |n| segment(2000, 1000 * n, ACK, 1)), [], "data");
    assert_eq!(filtered(true, |n| segment(2000, 1000 * n, ACK | FIN, 0)), [], "flags");
    assert_eq!(filtered(true, |n| segment(2000 + n as u16, 1000 * n, ACK, 0)), [], "connections");
    let data_among_acks = |n: u32| segment(2000, 1000 * n, ACK, if n == 5 { 10 } else { 0 });
    assert_eq!(filtered(true, data_among_acks), Vec::from_iter((0..18).filter(|&n| n != 5)));
}

#[test]
fn a_named_overhead_sets_the_frames_a_second_of_a_plan_or_a_link() {
    // For IP packets of 40, 200 and 1500 bytes, by tc-cake(8).
    for (name, costs) in [
        ("docsis", [64, 218, 1518]),
        ("pppoe-ptm", [70 + 2, 230 + 4, 1530 + 24]),
        ("bridged-ptm", [62 + 1, 222 + 4, 1522 + 24]),
        ("ipoa-vcmux", [53, 5 * 53, 32 * 53]),
        ("pppoe-llcsnap", [2 * 53, 5 * 53, 33 * 53]),
        ("atm", [2 * 53, 6 * 53, 33 * 53]),
    ] {
        let overhead = Some(name.parse().unwrap());
        for (whose, link) in [
            ("plan", tree_with(LINK, &home(4.0), |policy| policy.overhead = overhead)),
            ("link's plan", tree(&format!("{LINK}\noverhead = '{name}'"), &home(4.0))),
            ("link", tree(&format!("rate = '4mbit'\noverhead = '{name}'"), &home(100.0))),
        ] {
            for (length, cost) in [54, 214, 1514].into_iter().zip(costs) {
                // The time for 6,000 frames, so that one visit's millisecond is well within 0.5%.
                let seconds = 6000.0 * f64::from(cost) * 8.0 / 4e6;
                let mut testbed =
                    Testbed::new(link.clone(), [Source::new(flow_to(0, 0), length, 8.0)]);
                let sent = testbed.measure(0.5, 0.5 + seconds)[0].sent;
                assert!(sent.abs_diff(6000) <= 30, "{name} on the {whose}, {length} B: {sent}");
            }
        }
    }
}

#[test]
fn an_unmarked_thin_flow_goes_first_beside_200_unresponsive_ones() {
    // The call is below a 201st of each plan. A round takes up to 98 ms.
    for (mbps, length, overload) in
        [(25.0, 1514, 2.0), (25.0, 1514, 10.0), (25.0, 200, 2.0), (100.0, 1514, 2.0)]
    {
        let each = overload * mbps / 200.0;
        let flood = (1..=200).map(|n| Source::new(flow_to(0, n), length, each).poisson());
        let sources = [Source::voice(flow_to(0, 0))].into_iter().chain(flood);
        let reports = Testbed::new(tree(LINK, &home(mbps)), sources).measure(1.0, 4.0);
        let call = &reports[0];
        assert!(
            call.dropped == 0 && call.longest_wait < secs(0.003),
            "{overload} times {mbps} Mbit/s in {length} B: {call:?}"
        );
        assert_near(total_mbps(&reports), mbps, 0.02);
    }
}
