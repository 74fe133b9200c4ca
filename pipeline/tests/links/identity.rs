//! Whose a frame is: multicast, the network's own traffic, and subscribers in VLANs.

use std::net::IpAddr;

use crate::support::*;
use weir_pipeline::{Encapsulation::*, *};

const LINK: &str = "rate = '100mbit'\n";
const DEFAULT_PLAN: Unknown = Unknown::Plan(Rate(2_000_000));

/// Two routers that are in no subscriber's row.
const IPV4: (&str, &str) = ("192.0.2.1", "198.51.100.1");
const IPV6: (&str, &str) = ("2001:db8:a::1", "2001:db8:b::1");

/// From keys of `[subscribers]`, and ties of a subscriber to tags such as "100.20".
fn policy(keys: &str, ties: &[(u32, &str)]) -> Policy {
    #[derive(serde::Deserialize)]
    struct NoKeys {}
    let (mut policy, NoKeys {}) =
        Policy::split_table(toml::from_str::<toml::Table>(keys).unwrap()).unwrap();
    for &(index, tags) in ties {
        let mut ids = tags.split('.').map(|id| id.parse().unwrap());
        policy.vlans.push((index, ids.next().unwrap(), ids.next()));
    }
    policy
}

fn build(toml: &str, plans: &Subscribers, policy: &Policy) -> Link {
    let mut driver = Driver::default();
    driver.name_flows = true;
    Link::with_policy(&settings(toml), Some((plans, policy)), driver).unwrap()
}

/// Subscribers with these plans in Mbit/s, and these prefixes.
fn homes(mbps: &[f64], prefixes: &[(&str, u32)], unknown: Unknown) -> Subscribers {
    let members = mbps.iter().map(|&mbps| plan(None, 0.0, mbps)).collect();
    let prefixes = prefixes.iter().map(|&(text, index)| (text.parse().unwrap(), index)).collect();
    Subscribers { prefixes, unknown, ..subscribers(vec![], members) }
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn udp((from, to): (&str, &str), port: u16) -> Datagram {
    Datagram::udp((address(from), 40_000).into(), (address(to), port).into())
}

fn tcp((from, to): (&str, &str), port: u16) -> Datagram {
    Datagram::tcp((address(from), 40_000).into(), (address(to), port).into())
}

/// An IP packet of any protocol, whose payload starts with two given bytes.
fn raw(ends: (&str, &str), protocol: u8, start: [u8; 2]) -> Vec<u8> {
    let mut frame = udp(ends, 0).frame(100);
    let (protocol_at, payload_at) = if ends.0.contains(':') { (20, 54) } else { (23, 34) };
    frame[protocol_at] = protocol;
    frame[payload_at..][..2].copy_from_slice(&start);
    frame
}

fn not_ip(destination: [u8; 6], ether_type: u16) -> Vec<u8> {
    [&destination[..], &[2, 0, 0, 0, 0, 1], &ether_type.to_be_bytes(), &[0; 86]].concat()
}

fn stream(head: Vec<u8>, mbps: f64) -> Source {
    Source { length: head.len() as u32, head, ..Source::new(flow(0), 100, mbps) }
}

/// Where each frame is counted: under a subscriber's index, under a name, or as "unknown". Each is
/// sent twice, so that the flow cache gives the second answer.
fn owners(link: &mut VirtualLink<()>, start: f64, frames: &[Vec<u8>]) -> Vec<String> {
    let counts = |link: &mut VirtualLink<()>| {
        let mut counts = vec![("unknown".into(), link.counters().events(Event::UnknownAddress))];
        let egress = link.egress();
        counts.extend(egress.other_usage().map(|(name, usage)| (name.into(), usage.sent.packets)));
        let sent = |index| egress.usage(Place::Subscriber(index)).sent.packets;
        counts.extend((0..10).map(|index: u32| index.to_string()).zip((0..10).map(sent)));
        counts
    };
    let mut now = secs(start);
    let owner = |bytes: &Vec<u8>| {
        let before = counts(link);
        for _ in 0..2 {
            link.arrive(now, frame(bytes.clone(), ()));
            now += secs(0.001);
            link.advance(now);
        }
        let mut grown = counts(link).into_iter().zip(before);
        grown.find(|(after, before)| after.1 == before.1 + 2).unwrap_or_default().0.0
    };
    frames.iter().map(owner).collect()
}

fn channels(mbps: f64) -> [Source; 2] {
    // The second has HSRP's port.
    [udp((IPV4.0, "239.1.1.1"), 5000), udp((IPV6.0, "ff3e::8000:1"), 2029)]
        .map(|datagram| Source::new(datagram, 1358, mbps))
}

#[test]
fn channels_pass_whole_under_every_policy_and_up_to_their_ceiling() {
    for (unknown, stranger) in [(Unknown::Forward, 4.0), (DEFAULT_PLAN, 2.0), (Unknown::Drop, 0.0)]
    {
        for (by_source, keys, each) in [
            (false, "", 30.0),
            (true, "", 30.0),
            (false, "multicast_rate = '10mbit'", 5.0),
            (true, "multicast_rate = '70mbit'", 30.0),
        ] {
            let plans = Subscribers { by_source, ..homes(&[], &[], unknown) };
            let sources = channels(30.0).into_iter().chain(load(9, 1, 4.0));
            let mut testbed = Testbed::new(build(LINK, &plans, &policy(keys, &[])), sources);
            let reports = testbed.measure(1.0, 3.0);
            assert_rates(&reports, &[each; 2], 0.02);
            assert_eq!(reports[0].dropped + reports[1].dropped == 0, each == 30.0);
            assert!((reports[2].mbps - stranger).abs() < 0.1, "{reports:?}");
            let mut listed = 0;
            testbed.link.ingress().drain_unknown_addresses(|_, _| listed += 1);
            assert_eq!(listed, 1);
        }
    }
}

#[test]
fn a_channel_that_starts_on_a_full_link_is_admitted_and_loses_nothing() {
    let plans = subscribers(vec![], vec![plan(None, 0.0, 50.0); 20]);
    let link = tree(&format!("{LINK}admission.min_fair_rate = '4mbit'"), &plans);
    let downloads = (0..20).flat_map(|host| load(host, 2, 10.0));
    let sources = channels(20.0).map(|it| it.during(2.0, 9.0)).into_iter().chain(downloads);
    let mut testbed = Testbed::new(link, sources);
    let all = [testbed.run(3.0), testbed.run(5.0)];
    assert!(all.iter().flat_map(|it| &it[..2]).all(|it| it.dropped + it.refused == 0), "{all:?}");
    assert_rates(&all[1], &[20.0; 2], 0.01);
    assert_near(total_mbps(&all[1][2..]), 60.0, 0.02);
}

#[test]
fn a_subscriber_gains_nothing_by_sending_to_a_group() {
    let prefixes = [("10.0.0.1/32", 0), ("2001:db8:1::/48", 0)];
    let plans = Subscribers { by_source: true, ..homes(&[10.0], &prefixes, Unknown::Drop) };
    let sources = [
        ("10.0.0.1", "239.1.1.1"),
        ("10.0.0.1", "224.0.0.251"),
        ("2001:db8:1::1", "ff3e::1"),
        // These sources are in nobody's prefixes, and get the allowance.
        ("fe80::1", "ff3e::1"),
        ("169.254.0.1", "239.1.1.1"),
    ];
    let sources = sources.map(|ends| Source::new(udp(ends, 5000), 1514, 15.0));
    let reports = Testbed::new(tree(LINK, &plans), sources).measure(1.0, 3.0);
    assert_near(total_mbps(&reports[..3]), 10.0, 0.02);
    assert_near(total_mbps(&reports[3..]), 5.0, 0.02);
}

#[test]
fn the_networks_own_protocols_are_no_strangers() {
    let mut own = vec![
        // Path MTU discovery: RFC 1191 and RFC 8201.
        raw(IPV4, 1, [3, 4]),
        raw(IPV6, 58, [2, 0]),
        // MLD and IGMP to a channel's group, and OSPFv3 under ESP.
        raw(("fe80::1", "ff3e::1"), 58, [131, 0]),
        raw((IPV4.0, "239.1.1.1"), 2, [0x16, 0]),
        raw(("fe80::1", "fe80::2"), 50, [0, 0]),
        udp((IPV4.0, "224.0.0.251"), 5353).frame(100),
        udp(("fe80::1", "ff02::fb"), 5353).frame(100),
        // LACP, then IS-IS on a LAN and between two routers.
        not_ip([1, 0x80, 0xc2, 0, 0, 2], 0x8809),
        not_ip([1, 0x80, 0xc2, 0, 0, 0x15], 86),
        not_ip([9, 0, 0x2b, 0, 0, 5], 86),
    ];
    own.extend([133, 134, 135, 136, 143].map(|kind| raw(IPV6, 58, [kind, 0])));
    let mut strangers = vec![raw(IPV4, 1, [8, 0]), raw(IPV4, 1, [3, 3]), raw(IPV6, 58, [128, 0])];
    for ends in [IPV4, IPV6] {
        // RSVP, EIGRP, OSPF, PIM and VRRP; BGP, MSDP and LDP.
        own.extend([46, 88, 89, 103, 112].map(|protocol| raw(ends, protocol, [0, 0])));
        own.extend([179, 639, 646].map(|port| tcp(ends, port).frame(100)));
        // DHCP, NTP, RIP, LDP, RADIUS, HSRP, GLBP, BFD and Babel.
        let ports = [67, 547, 123, 520, 521, 646, 1812, 1813, 3799, 1985, 3222, 3784, 4784, 6696];
        own.extend(ports.map(|port| udp(ends, port).frame(100)));
        strangers.extend([53, 179, 443].map(|port| udp(ends, port).frame(100)));
    }
    for (by_source, unknown) in
        [(false, Unknown::Drop), (true, Unknown::Drop), (true, DEFAULT_PLAN)]
    {
        let plans = Subscribers { by_source, ..homes(&[], &[], unknown) };
        let mut link = VirtualLink::new(tree(LINK, &plans));
        assert_eq!(owners(&mut link, 0.0, &own), vec!["infrastructure"; own.len()]);
        assert_eq!(owners(&mut link, 1.0, &strangers), vec!["unknown"; strangers.len()]);
    }
}

#[test]
fn floods_on_those_ports_share_one_allowance_and_leave_the_sessions_alone() {
    let mut bgp = tcp(IPV4, 179).frame(100);
    bgp[22] = 255;
    let sessions = [
        bgp,
        raw(IPV4, 89, [2, 1]),
        udp((IPV4.0, "224.0.0.2"), 1985).frame(100),
        udp(IPV4, 1812).frame(100),
        raw(IPV4, 1, [3, 4]),
        not_ip([1, 0x80, 0xc2, 0, 0, 2], 0x8809),
    ];
    // From afar, to 200 addresses each: the ports of BGP, BFD, NTP and DHCP.
    let floods = (0..800).map(|n| {
        let ends = (IPV4.0, &*format!("203.0.113.{}", n / 4));
        let datagram = [tcp(ends, 179), udp(ends, 3784), udp(ends, 123), udp(ends, 67)];
        Source::new(datagram[n % 4].clone(), 500, 0.05)
    });
    let sources = Vec::from_iter(sessions.map(|it| stream(it, 0.05)).into_iter().chain(floods));
    for (toml, unknown) in [("", Unknown::Drop), ("", DEFAULT_PLAN), ("shards = 2", Unknown::Drop)]
    {
        let link = tree(&format!("{LINK}{toml}"), &homes(&[], &[], unknown));
        let reports = Testbed::new(link, sources.clone()).measure(1.0, 3.0);
        assert_near(total_mbps(&reports), 100.0 / 20.0, 0.02);
        // No session may miss even one of BFD's common intervals of 50 ms (RFC 7419).
        let is_prompt = |it: &Report| it.dropped == 0 && it.longest_wait < secs(0.05);
        assert!(reports[..6].iter().all(is_prompt), "{:?}", &reports[..6]);
    }
}

#[test]
fn a_routing_session_keeps_its_hundredth_of_a_full_link() {
    let plans = subscribers(vec![], vec![plan(None, 0.0, 50.0); 400]);
    let downloads = (0..400).flat_map(|host| load(host, 1, 0.5));
    let sources = [Source::new(tcp(IPV4, 179), 1514, 0.9)].into_iter().chain(downloads);
    let link = tree(LINK, &Subscribers { unknown: Unknown::Drop, ..plans });
    assert_rates(&Testbed::new(link, sources).measure(1.0, 4.0), &[0.9], 0.02);
}

#[test]
fn the_pair_comes_before_the_outer_tag_and_that_before_the_untied() {
    let ties = [(1, "100"), (1, "101"), (2, "100.20"), (3, "100.30"), (4, "200"), (5, "200.20")];
    for (by_source, [net, own, other, far]) in [
        (false, ["10.0.0.0/24", "10.0.0.1", "10.0.1.1", IPV4.0]),
        (true, ["2001:db8:1::/48", "2001:db8:1::1", "2001:db8:2::1", IPV6.0]),
    ] {
        // The untied prefix is the longest, and still comes last. 3 and 4 have their tags alone.
        let host = ipnet::IpNet::from(address(own)).to_string();
        let prefixes = [(&*host, 0), (net, 1), (net, 2), (net, 5)];
        let plans = Subscribers { by_source, ..homes(&[10.0; 6], &prefixes, Unknown::Drop) };
        let of = |host, layers: &[Encapsulation]| {
            udp(if by_source { (host, far) } else { (far, host) }, 9000).under(layers).frame(100)
        };
        let arp = |tags: &[u8]| [&[0xff; 12], tags, &[8, 6], &[0; 46]].concat();
        let (frames, expected): (Vec<_>, Vec<_>) = [
            (of(own, &[]), "0"),
            (of(own, &[Vlan(100)]), "1"),
            (of(own, &[Vlan(5 << 13 | 101), Pppoe(1)]), "1"),
            (of(own, &[Vlan(100), Mpls(16)]), "1"),
            (of(own, &[Vlan(102)]), "0"),
            (of(own, &[Vlan(5 << 13)]), "0"),
            (of(own, &[ServiceVlan(100), Vlan(20)]), "2"),
            (of(own, &[Vlan(100), Vlan(21)]), "1"),
            (of(own, &[Vlan(20), Vlan(100)]), "0"),
            (of(own, &[ServiceVlan(100), Vlan(30)]), "3"),
            (of(own, &[ServiceVlan(200), Vlan(20)]), "5"),
            (of(other, &[ServiceVlan(200), Vlan(20)]), "4"),
            (of(other, &[Vlan(200)]), "4"),
            (of(other, &[Vlan(100)]), "unknown"),
            (arp(&[0x81, 0, 0, 200]), "4"),
            (arp(&[0x88, 0xa8, 0, 100, 0x81, 0, 0, 30]), "3"),
            (arp(&[0x81, 0, 0, 100]), "not_ip"),
        ]
        .into_iter()
        .unzip();
        let mut link = VirtualLink::new(build(LINK, &plans, &policy("", &ties)));
        assert_eq!(owners(&mut link, 0.0, &frames), expected);
        assert_eq!(owners(&mut link, 0.05, &frames), expected);
    }
}

fn in_vlan(vlan: u16, mbps: f64) -> Source {
    Source::new(flow_to(1, 0).under(&[Vlan(vlan)]), 1514, mbps)
}

const SAME_ADDRESS: [(&str, u32); 3] = [("10.0.0.1/32", 0), ("10.0.0.1/32", 1), ("10.0.0.1/32", 2)];

#[test]
fn one_five_tuple_is_a_flow_and_has_a_plan_in_each_vlan() {
    let toml = format!("{LINK}admission.min_fair_rate = '100kbit'");
    let plans = homes(&[5.0, 10.0, 15.0], &SAME_ADDRESS, Unknown::Drop);
    let link = build(&toml, &plans, &policy("", &[(1, "100"), (2, "200")]));
    let mut testbed = Testbed::new(link, [300, 100, 200].map(|vlan| in_vlan(vlan, 20.0)));
    assert_rates(&testbed.measure(1.0, 3.0), &[5.0, 10.0, 15.0], 0.02);
    let mut listed = Vec::from_iter(testbed.link.link().listed_flows(secs(3.0)).map(|flow| {
        assert_eq!(flow.key, FlowKey::of(&flow_to(1, 0).frame(100)));
        flow.subscriber
    }));
    listed.sort();
    assert_eq!(listed, [Some(0), Some(1), Some(2)]);
}

#[test]
fn an_unknown_address_has_the_default_plan_in_each_vlan() {
    let link = build(LINK, &homes(&[5.0], &[], DEFAULT_PLAN), &policy("", &[(0, "100")]));
    let mut testbed = Testbed::new(link, [100, 200, 300].map(|vlan| in_vlan(vlan, 20.0)));
    assert_rates(&testbed.measure(1.0, 3.0), &[5.0, 2.0, 2.0], 0.02);
}

#[test]
fn a_reload_moves_ties_and_leaves_the_untied_their_order_and_their_places() {
    let toml = format!("{LINK}admission.min_fair_rate = '100kbit'");
    let plans = homes(&[5.0, 10.0], &SAME_ADDRESS[..1], Unknown::Drop);
    let mut testbed = Testbed::new(tree(&toml, &plans), [in_vlan(300, 20.0)]);
    let reload = |testbed: &mut Testbed, ties| {
        let next = (&plans, &policy("", ties));
        let next = testbed.link.link().reconfigured_with_policy(&settings(&toml), Some(next));
        testbed.link.reconfigure(next.unwrap());
    };
    testbed.run(1.0);
    reload(&mut testbed, &[(1, "100")]);
    assert_rates(&testbed.run(2.0), &[5.0], 0.02);
    assert_eq!(testbed.link.counters().events(Event::FlowProtected), 1);

    let mut link = VirtualLink::new(tree(&toml, &plans));
    let frames = [100, 200].map(|vlan| flow_to(1, 0).under(&[Vlan(vlan)]).frame(100));
    for (step, (ties, expected)) in (0..).zip([
        (&[(1, "100")][..], ["1", "0"]),
        (&[(1, "200")], ["0", "1"]),
        (&[(0, "100")], ["0", "unknown"]),
        (&[], ["0", "0"]),
    ]) {
        let next = (&plans, &policy("", ties));
        let next = link.link().reconfigured_with_policy(&settings(&toml), Some(next));
        link.reconfigure(next.unwrap());
        assert_eq!(owners(&mut link, f64::from(step) * 0.01, &frames), expected);
    }
}

#[test]
fn packets_queued_before_there_were_subscribers_go_by_their_tags() {
    let sources = [in_vlan(100, 8.0), in_vlan(200, 8.0)].map(|mut source| {
        // The ports differ, so that the link without subscribers has two flows.
        source.head[39] = source.head[15];
        source
    });
    let mut testbed = Testbed::new(link("rate = '10mbit'"), sources);
    testbed.run(1.0);
    let (plans, policy) = (
        homes(&[3.0], &SAME_ADDRESS[..1], Unknown::Drop),
        policy("only_vlans = 100", &[(0, "100")]),
    );
    let next = (&settings("rate = '10mbit'"), Some((&plans, &policy)));
    testbed.link.reconfigure(testbed.link.link().reconfigured_with_policy(next.0, next.1).unwrap());
    let sent = testbed.run(2.0);
    let passed = testbed.link.egress().other_usage().find(|usage| usage.0 == "passed").unwrap().1;
    let own = testbed.link.egress().usage(Place::Subscriber(0));
    assert_eq!([own.sent.packets, passed.sent.packets], [sent[0].sent, sent[1].sent]);
}

#[test]
fn reports_name_the_owners_of_an_address_and_single_changes_spare_the_tied() {
    let mut prefixes = SAME_ADDRESS.to_vec();
    prefixes.extend([("10.0.0.2/32", 1), ("10.0.0.2/32", 2), ("10.0.0.3/32", 2)]);
    let ties = [(1, "100"), (2, "200.1"), (2, "200.2"), (9, "300")];
    let link = build(LINK, &homes(&[5.0; 3], &prefixes, Unknown::Drop), &policy("", &ties));
    let hosts = [1, 2, 3, 4].map(|host| prefix(host).addr());
    assert_eq!(hosts.map(|host| link.subscriber_at(host)), [Some(0), None, Some(2), None]);
    assert_eq!(hosts.map(|host| link.subscribers_at(host)), [&[0, 1, 2][..], &[1, 2], &[2], &[]]);

    assert!(link.changed(&[Change::Assign(prefix(4), Some(1))]).is_err());
    assert!(link.changed(&[Change::Remove(Place::Subscriber(2))]).is_err());
    // The last subscriber takes the index 0.
    let changes = [Change::Assign(prefix(1), None), Change::Remove(Place::Subscriber(0))];
    assert_eq!(link.changed(&changes).unwrap().subscriber_at(hosts[2]), Some(0));
}

#[test]
fn only_the_listed_vlans_and_labels_carry_subscribers() {
    let stacks = [
        &[][..],
        &[Vlan(5 << 13)],
        &[Vlan(100)],
        &[ServiceVlan(199), Vlan(7)],
        &[ServiceVlan(200), Vlan(100)],
        &[Mpls(16), Mpls(1000)],
        &[Vlan(100), Mpls(1000), Pseudowire],
        &[Vlan(100), Mpls(16), Mpls(7), Mpls(1000)],
    ];
    let frames = stacks.map(|layers| flow_to(1, 0).under(layers).frame(100));
    for (keys, covered) in [
        ("only_vlans = '100-199'", [0, 0, 1, 1, 0, 0, 1, 1]),
        ("only_vlans = [200, 'none']", [1, 1, 0, 0, 1, 1, 0, 0]),
        ("only_vlans = ['150-200, 7', '160-170']", [0, 0, 0, 1, 1, 0, 0, 0]),
        ("only_labels = 1000", [0, 0, 0, 0, 0, 1, 1, 0]),
        ("only_vlans = 100\nonly_labels = ['none', 16]", [0, 0, 1, 0, 0, 0, 0, 1]),
    ] {
        let plans = homes(&[10.0], &SAME_ADDRESS[..1], Unknown::Drop);
        let mut link = VirtualLink::new(build(LINK, &plans, &policy(keys, &[])));
        assert_eq!(
            owners(&mut link, 0.0, &frames),
            covered.map(|it| ["passed", "0"][it]),
            "{keys}"
        );
    }
    #[derive(serde::Deserialize)]
    struct NoKeys {}
    for value in ["[]", "0", "4095", "-1", "'9-5'", "'all'", "''", "1.5"] {
        let table = toml::from_str::<toml::Table>(&format!("only_vlans = {value}")).unwrap();
        assert!(Policy::split_table::<NoKeys, _>(table).is_err(), "{value}");
    }
}

#[test]
fn other_vlans_pass_unaltered_at_the_links_rate() {
    let toml = "rate = '1mbit'\nbuffer = '1MB'\nclear_dscp = true
        admission = { min_fair_rate = '1mbit', grace = '0s' }
        classes = [{ name = 'all', green = { dscp = 'cs1' } }]";
    let plans = homes(&[0.1], &SAME_ADDRESS[..1], Unknown::Drop);
    let link = build(toml, &plans, &policy("only_vlans = 100\nack_filter = true", &[]));
    // Rising acknowledgements with EF and ECT(0), to a subscriber's address and to unknown ones.
    let sent = Vec::from_iter((0..1000_u32).map(|n| {
        let datagram = tcp((IPV4.0, &format!("10.0.0.{}", n % 4)), 80).traffic_class(46 << 2 | 2);
        let mut frame = datagram.under(&[Vlan(200)]).frame(58);
        frame[46..50].copy_from_slice(&(n * 1000).to_be_bytes());
        (secs(f64::from(n) * 1e-4), frame)
    }));
    let outcomes = fates(link, sent.clone());
    for (outcome, (_, bytes)) in outcomes.iter().zip(&sent) {
        assert_eq!((outcome.fate, &outcome.frame.bytes), (Fate::Sent, bytes));
    }
    // Each takes 84 bytes of the wire.
    let last = outcomes.iter().map(|outcome| outcome.time).max().unwrap();
    assert_near(last.as_secs_f64(), 1000.0 * 84.0 * 8e-6, 0.02);
}

#[test]
fn other_vlans_keep_up_to_half_of_a_full_link() {
    let plans = subscribers(vec![], vec![plan(None, 0.0, 50.0); 20]);
    let downloads = (0..20).flat_map(|host| load(host, 1, 10.0));
    let link = build(LINK, &plans, &policy("only_vlans = 'none'", &[]));
    let reports =
        Testbed::new(link, [in_vlan(9, 45.0)].into_iter().chain(downloads)).measure(1.0, 3.0);
    assert_eq!(reports[0].dropped, 0);
    assert_rates(&reports, &[[45.0].as_slice(), &[55.0 / 20.0; 20]].concat(), 0.03);
}

#[test]
fn damaged_frames_are_all_accounted_for() {
    let policy =
        policy("only_vlans = '1-3000, none'\nonly_labels = '16, none'", &[(0, "1"), (1, "1.2")]);
    let link = build(LINK, &homes(&[50.0; 2], &SAME_ADDRESS[..1], Unknown::Drop), &policy);
    let stacks = [&[][..], &[Vlan(1)], &[Vlan(1), Vlan(2)], &[Vlan(1), Mpls(7), Mpls(16)]];
    let mut random = fastrand::Rng::with_seed(1);
    let damaged = (0..50_000).map(|n| {
        let ends = [IPV4, (IPV4.0, "10.0.0.1"), (IPV4.0, "239.1.1.1"), ("fe80::1", "ff02::1")];
        let mut frame = udp(ends[n % 4], 123).under(stacks[n / 4 % 4]).frame(90);
        for _ in 0..random.u8(..4) {
            frame[random.usize(12..70)] = random.u8(..) >> random.u8(..8);
        }
        frame.truncate(random.usize(..180));
        (Nanos::from_micros(20 * n as u64), frame)
    });
    assert_eq!(fates(link, damaged).len(), 50_000);
}
