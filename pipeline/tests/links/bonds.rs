//! Two member wires as one link, with ports that have speeds of their own.

use weir_pipeline::*;

use crate::support::*;

const POLL: Nanos = Nanos::from_micros(100);
const LACP: [u8; 6] = [1, 0x80, 0xc2, 0, 0, 2];
const LLDP: [u8; 6] = [1, 0x80, 0xc2, 0, 0, 0x0e];

fn bond_settings(keys: &str) -> LinkSettings {
    toml::from_str(&format!("from = ['a', 'b']\nto = ['c', 'd']\n{keys}")).unwrap()
}

fn bond(keys: &str, plans: Option<&Subscribers>) -> Link {
    let mut driver = Driver::default();
    driver.poll_slack = POLL;
    Link::new(&bond_settings(keys), plans, driver).unwrap()
}

/// Frames of 125 bytes on the wire, so that a kbit/s is a frame a second.
fn to_group(address: [u8; 6], per_second: f64) -> Source {
    let mut head = [&address[..], &[2, 0, 0, 0, 0, 1, 0x88, 0x09, 1, 1]].concat();
    head.resize(101, 0);
    Source { head, ..Source::new(flow(0), 101, per_second / 1000.0) }
}

fn micro_bfd(per_second: f64) -> Source {
    let ends = ["192.0.2.1:49152", "192.0.2.2:6784"].map(|end| end.parse().unwrap());
    let mut source = Source::new(Datagram::udp(ends[0], ends[1]), 101, per_second / 1000.0);
    source.head[22] = 255;
    source
}

struct Held {
    bytes: Vec<u8>,
    source: usize,
    arrived: Nanos,
    member: u16,
}

/// A handle is its frame's place in `held`, so handles rise with time.
struct Store {
    held: Vec<Option<Held>>,
    sources: Vec<(usize, Source)>,
    reports: Vec<Report>,
}

impl Store {
    fn get(&self, frame: Handle) -> &Held {
        self.held[frame.0 as usize].as_ref().unwrap()
    }
}

impl Frames for Store {
    fn length(&self, frame: Handle) -> u32 {
        self.sources[self.get(frame).source].1.length
    }

    fn head(&self, frame: Handle) -> &[u8] {
        &self.get(frame).bytes
    }

    fn head_mut(&mut self, frame: Handle) -> &mut [u8] {
        &mut self.held[frame.0 as usize].as_mut().unwrap().bytes
    }

    fn insert(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn remove(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn set_member(&mut self, frame: Handle, member: u16) {
        self.held[frame.0 as usize].as_mut().unwrap().member = member;
    }

    fn member(&self, frame: Handle) -> u16 {
        self.get(frame).member
    }

    fn discard(&mut self, frames: &[Handle], _: &[DropReason]) {
        for frame in frames {
            self.reports[self.held[frame.0 as usize].take().unwrap().source].dropped += 1;
        }
    }
}

/// Runs for three seconds, and reports on the last two. Each source comes by the member beside it,
/// and `ports` are the speeds of the ways out, in Mbit/s. It checks that each frame leaves by its
/// own member, unaltered and in order, and that all are accounted for.
fn run(link: &Link, ports: [f64; 2], sources: Vec<(usize, Source)>) -> (Vec<Report>, Counters) {
    let mut inputs = [0, 1].map(|member| (MemberInput::new(member), link.ingress(member)));
    let mut outputs =
        Vec::from_iter(link.egresses().into_iter().map(|egress| (egress, MemberQueues::new(2))));
    let blank = vec![Report::default(); sources.len()];
    let (mut offered, mut last_sent) = (vec![0.0; sources.len()], vec![None; sources.len()]);
    let mut store = Store { held: Vec::new(), sources, reports: blank.clone() };
    // The bits that each port may still take.
    let mut room = [0.0; 2];
    let bits = |source: &Source| f64::from(source.length + 24) * 8.0;
    for now in (0..30_000).map(|poll| Nanos(poll * POLL.0)) {
        if now == secs(1.0) {
            store.reports = blank.clone();
        }
        let mut received = [Vec::new(), Vec::new()];
        for (index, (member, source)) in store.sources.iter().enumerate() {
            let due = (now.as_secs_f64() - source.start) * source.mbps * 1e6 / bits(source);
            while offered[index] + 0.5 < due {
                offered[index] += 1.0;
                received[*member].push(Handle(store.held.len() as u64));
                let bytes = source.head.clone();
                store.held.push(Some(Held { bytes, source: index, arrived: now, member: 99 }));
            }
        }
        for ((member, ingress), received) in inputs.iter_mut().zip(&mut received) {
            let mut deliver = |egress: usize, burst: &Burst, store: &mut Store| {
                outputs[egress].0.accept(burst, now, store);
                true
            };
            let left = member.sort(received, ingress, now, &mut store, &mut deliver);
            if !left.is_empty() {
                ingress.process(left, now, &mut store, deliver);
            }
        }
        room =
            [0, 1].map(|port| f64::min(room[port], 0.0) + ports[port] * 1e6 * POLL.as_secs_f64());
        // Link-local frames first, as the driver of a full port must arrange.
        for (egress, members) in outputs.iter_mut().rev() {
            members.transmit(egress, now, &mut store, |port, store, frames| {
                let sent = frames.iter().take_while(|frame| {
                    if room[port] <= 0.0 {
                        return false;
                    }
                    let held = store.held[frame.0 as usize].take().unwrap();
                    let (member, source) = &store.sources[held.source];
                    assert_eq!((port, &held.bytes), (*member, &source.head));
                    let is_in_order = last_sent[held.source].replace(frame.0) < Some(frame.0);
                    assert!(is_in_order || source.head[0] == 1 && source.mbps > 0.512);
                    room[port] -= bits(source);
                    let report = &mut store.reports[held.source];
                    report.sent += 1;
                    report.mbps += bits(source) / 2e6;
                    report.longest_wait = report.longest_wait.max(now - held.arrived);
                    true
                });
                sent.count()
            });
        }
    }
    let (reports, mut counters) = (store.reports.clone(), Counters::default());
    for (egress, members) in &mut outputs {
        egress.discard_all(secs(3.0), &mut store);
        members.discard_all(egress, &mut store);
        counters.merge(egress.counters());
    }
    inputs.iter().for_each(|(_, ingress)| counters.merge(ingress.counters()));
    assert!(store.held.iter().all(Option::is_none));
    assert_eq!((counters.received().packets, counters.queued()), (store.held.len() as u64, 0));
    (reports, counters)
}

/// A flow of frames that cost 1,000 bytes.
fn bulk(member: usize, host: u32, nth: u32, mbps: f64) -> (usize, Source) {
    (member, Source::new(flow_to(host, nth), 976, mbps))
}

#[test]
fn flows_share_one_rate_whichever_member_they_are_on() {
    let sources = (0..4).map(|n| bulk(usize::from(n > 0), 1, n, 10.0));
    let (reports, _) = run(&bond("rate = '20mbit'", None), [100.0; 2], sources.collect());
    assert_rates(&reports, &[5.0; 4], 0.02);
}

#[test]
fn a_subscriber_on_both_members_has_one_plan() {
    let plans = subscribers(vec![], vec![plan(None, 0.0, 8.0); 2]);
    for shards in [1, 2] {
        let link = bond(&format!("rate = '100mbit'\nshards = {shards}"), Some(&plans));
        let sources = vec![bulk(0, 0, 0, 10.0), bulk(1, 0, 1, 10.0), bulk(1, 1, 2, 10.0)];
        assert_rates(&run(&link, [100.0; 2], sources).0, &[4.0, 4.0, 8.0], 0.02);
    }
}

#[test]
fn a_dead_or_slow_member_holds_up_nobody_else() {
    let plans = subscribers(vec![], vec![plan(None, 0.0, 50.0); 2]);
    for (keys, plans) in [("", None), ("rate = '50mbit'", None), ("", Some(&plans))] {
        for (speed, reason) in [(0.0, DropReason::PortStalled), (2.0, DropReason::MemberFull)] {
            let sources = vec![bulk(0, 0, 0, 20.0), bulk(1, 1, 1, 20.0)];
            let (reports, counters) = run(&bond(keys, plans), [speed, 100.0], sources);
            assert!((reports[0].mbps - speed).abs() < 0.01, "{keys}: {reports:?}");
            // One frame may be on its way at either end of the measured time.
            assert!(reports[1].sent.abs_diff(5000) <= 1 && reports[1].dropped == 0, "{keys}");
            assert!(reports[1].longest_wait <= Nanos::from_millis(1), "{keys}: {reports:?}");
            let dropped = counters.all_dropped() - counters.dropped(DropReason::Shutdown);
            assert!(dropped > 0 && counters.dropped(reason) == dropped, "{keys}: {counters:?}");
        }
    }
}

#[test]
fn when_every_member_is_full_the_queue_forms_in_the_scheduler() {
    let sources = [0, 1].into_iter().flat_map(|member| {
        [bulk(member, 1, 2 * member as u32, 15.0), bulk(member, 1, 2 * member as u32 + 1, 45.0)]
    });
    let (reports, counters) = run(&bond("buffer = '200kB'", None), [20.0; 2], sources.collect());
    // A burst leaves the scheduler at once: 64 frames, of the 2,500 that each flow sends.
    assert_rates(&reports, &[10.0; 4], 0.03);
    assert_eq!(counters.dropped(DropReason::MemberFull), 0);
}

#[test]
fn link_local_frames_pass_every_overload_at_once() {
    let mut plans = subscribers(vec![], vec![plan(None, 0.0, 50.0); 2]);
    plans.unknown = Unknown::Drop;
    let admission = "admission = { min_fair_rate = '4mbit', grace = '0s', control_rate = '1kbit'";
    for (keys, plans) in [
        ("scheduler = 'fifo'".into(), None),
        ("shards = 2\naggregate = 'dst'".into(), None),
        ("to_vlan = 7".into(), None),
        (format!("{admission}, divert = {{ vlan = 9 }} }}"), None),
        (format!("{admission}, mode = 'defer' }}"), Some(&plans)),
    ] {
        let control = [0, 1]
            .into_iter()
            .flat_map(|member| [(member, to_group(LACP, 10.0)), (member, micro_bfd(300.0))]);
        let floods = (0..8).map(|n| bulk(n as usize % 2, 1, n, 5.0));
        let link = bond(&format!("rate = '10mbit'\n{keys}"), plans);
        let (reports, _) = run(&link, [100.0; 2], control.chain(floods).collect());
        let fates = reports[..4].iter().map(|it| (it.sent, it.dropped, it.longest_wait.0));
        assert_eq!(Vec::from_iter(fates), [(20, 0, 0), (600, 0, 0)].repeat(2), "{keys}");
    }
}

#[test]
fn a_link_local_flood_gains_only_its_allowance_and_spares_other_kinds_and_members() {
    for (flooded, spared) in [((0, LLDP), (0, LACP)), ((0, LACP), (1, LACP))] {
        let sources =
            vec![(flooded.0, to_group(flooded.1, 5000.0)), (spared.0, to_group(spared.1, 10.0))];
        let (reports, _) =
            run(&bond("rate = '1mbit'\nscheduler = 'fifo'", None), [100.0; 2], sources);
        assert_near(reports[0].mbps, 1.0 + 0.512, 0.01);
        assert_eq!((reports[1].sent, reports[1].longest_wait), (20, Nanos::ZERO));
    }
}

#[test]
fn pause_frames_and_a_customers_lacp_get_no_favour() {
    let lacp = to_group(LACP, 1.0).head;
    let tagged = |vlan| [&lacp[..12], &[0x81, 0, 0xe0, vlan], &lacp[12..]].concat();
    let pause = [&[1, 0x80, 0xc2, 0, 0, 1], &lacp[6..12], &[0x88, 0x08], &lacp[14..]].concat();
    let mut from_afar = micro_bfd(1.0).head;
    from_afar[22] = 254;
    for (bytes, favours, sent) in
        [(tagged(0), 1, 1), (tagged(5), 0, 1), (pause, 0, 0), (from_afar, 0, 1), (vec![1], 0, 1)]
    {
        let mut link = VirtualLink::new(bond("", None));
        link.arrive(Nanos::ZERO, frame(bytes, ()));
        let counters = link.counters();
        assert_eq!(
            (counters.events(Event::LinkLocalPassed), counters.sent().packets),
            (favours, sent)
        );
    }
}

#[test]
fn the_rate_follows_the_members_that_are_up_only_with_member_rate() {
    for (keys, rates) in [
        ("rate = '15mbit'", [15, 15, 15]),
        ("member_rate = '9mbit'", [18, 9, 9]),
        ("rate = '15mbit'\nmember_rate = '9mbit'", [15, 9, 9]),
        ("rate = '5mbit'\nmember_rate = '9mbit'", [5, 5, 5]),
    ] {
        let mut settings = bond_settings(keys);
        let mut testbed = Testbed::new(bond(keys, None), [Source::new(flow(0), 976, 30.0)]);
        for (down, mbps) in rates.into_iter().enumerate() {
            settings.set_members_down(down);
            testbed.link.reconfigure(testbed.link.link().reconfigured(&settings, None).unwrap());
            let start = 2.0 * down as f64;
            assert_rates(&testbed.measure(start + 1.0, start + 2.0), &[mbps.into()], 0.002);
        }
    }
}
