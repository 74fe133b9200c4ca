//! Subscribers who come, go and change while the link runs.

use crate::support::*;
use weir_pipeline::{Change::*, *};

const LINKS: [&str; 2] = ["rate = '1gbit'", "rate = '1gbit'\nshards = 4"];

fn with_default_plan(mbps: u64) -> Subscribers {
    let unknown = Unknown::Plan(Rate(mbps * 1_000_000));
    Subscribers { unknown, ..subscribers(vec![], vec![]) }
}

#[test]
fn each_unknown_address_has_a_default_plan_of_its_own() {
    for keys in LINKS {
        // However many flows each has.
        let sources = (0..300).flat_map(|host| load(host, 1 + host % 2 * 2, 3.0));
        let reports = Testbed::new(tree(keys, &with_default_plan(2)), sources).measure(1.0, 2.5);
        for pair in reports.chunks(4) {
            assert_near(pair[0].mbps, 2.0, 0.02);
            assert_near(total_mbps(&pair[1..]), 2.0, 0.02);
        }
    }
}

#[test]
fn a_scan_of_unknown_addresses_leaves_a_busy_one_its_plan() {
    // Six times as many addresses as the table holds get one frame each.
    let scan = (0..100_000).map(|n| {
        let start = f64::from(n) * 20e-6;
        Source::new(flow_to(100 + n, 0), 60, 67.2).during(start, start + 10e-6)
    });
    let link = tree(LINKS[0], &with_default_plan(5));
    let reports = Testbed::new(link, load(1, 1, 10.0).chain(scan)).measure(0.5, 2.0);
    assert_near(reports[0].mbps, 5.0, 0.02);
    assert!(reports[1..].iter().all(|address| address.dropped == 0));
}

/// A time, a host and a frame's length.
type Arrival = (Nanos, u32, u32);

/// When each packet left, if it did, with the link replaced at `when`. No host's are reordered.
fn departures(
    link: Link,
    arrivals: &[Arrival],
    when: Nanos,
    next: impl FnOnce(&VirtualLink<usize>) -> Option<Link>,
) -> Vec<Option<Nanos>> {
    let (mut link, mut next) = (VirtualLink::new(link), Some(next));
    for (note, &(time, host, length)) in arrivals.iter().enumerate() {
        if let Some(next) = next.take_if(|_| time >= when) {
            link.advance(when);
            next(&link).into_iter().for_each(|next| link.reconfigure(next));
        }
        link.arrive(time, Frame { bytes: flow_to(host, 0).frame(60), length, note });
    }
    assert!(next.is_none(), "the arrivals end too soon");
    link.advance(Nanos::NEVER);
    let (mut times, mut last) = (vec![None; arrivals.len()], std::collections::HashMap::new());
    while let Some(Outcome { frame, fate, time }) = link.next_outcome() {
        if fate == Fate::Sent {
            let host = arrivals[frame.note].1;
            assert!(last.insert(host, frame.note) < Some(frame.note), "{host} was reordered");
            times[frame.note] = Some(time);
        }
    }
    times
}

/// The same subscribers, listed last to first.
fn reversed(mut plans: Subscribers) -> Subscribers {
    let last = plans.subscribers.len() as u32 - 1;
    plans.subscribers.reverse();
    plans.prefixes.iter_mut().for_each(|prefix| prefix.1 = last - prefix.1);
    plans
}

#[test]
fn a_reload_with_100_000_packets_queued_loses_none_and_holds_up_no_ping() {
    const IDLE: u32 = 1000;
    // Without CoDel, and with 44 kB of each one's 49, nothing has cause to be dropped.
    let member = Member { managed: false, ..plan(Some(0), 0.0, 1.0) };
    let before = subscribers(vec![plan(None, 0.0, 5000.0); 2], vec![member; 1001]);
    let mut after = before.clone();
    after.subscribers[..300].iter_mut().for_each(|one| one.ceiling = Some(Rate(2_000_000)));
    after.subscribers[200..500].iter_mut().for_each(|one| one.ceiling = Some(Rate(500_000)));
    after.subscribers[400..700].iter_mut().for_each(|one| one.site = Some(1));
    let after = reversed(after);

    let backlog = (0..110_000).map(|n| (Nanos(100 * u64::from(n)), n % IDLE, 400));
    let later = (0..IDLE).map(|host| (secs(0.1), host, 400));
    let pings = (0..200).map(|n| (Nanos::from_millis(12 + n), IDLE, 98));
    let mut arrivals = Vec::from_iter(backlog.chain(later).chain(pings));
    arrivals.sort();
    for shards in [1, 4] {
        let keys = format!("rate = '10gbit'\nbuffer = 200000\nshards = {shards}");
        let times = departures(tree(&keys, &before), &arrivals, secs(0.015), |link| {
            assert!(link.counters().queued() >= 100_000, "{}", link.counters().queued());
            Some(link.link().reconfigured(&settings(&keys), Some(&after)).unwrap())
        });
        assert_eq!(times.iter().filter(|time| time.is_none()).count(), 0);
        let pings = arrivals.iter().zip(times).filter(|(arrival, _)| arrival.1 == IDLE);
        let longest = pings.map(|(arrival, left)| left.unwrap() - arrival.0).max().unwrap();
        assert!(longest < secs(0.001), "{longest} on {shards} shards");
    }
}

/// Hosts 0 to 3 each offer 12.3 Mbit/s for three seconds.
fn four_busy_hosts() -> Vec<Arrival> {
    (0..12_000).map(|n| (Nanos::from_micros(250 * u64::from(n)), n % 4, 1514)).collect()
}

#[test]
fn an_unchanged_subscriber_sends_and_loses_the_same_packets_at_the_same_times() {
    // The link has no rate, so that nobody waits for another's frame.
    let before = subscribers(vec![], vec![plan(None, 0.0, 10.0); 4]);
    let mut after = before.clone();
    after.subscribers[1].ceiling = Some(Rate(3_000_000));
    let edit = [SetSubscriber { member: after.subscribers[1].clone(), has_tins: true }];
    let (after, arrivals) = (reversed(after), four_busy_hosts());
    let of = |host: usize, times: &[Option<Nanos>]| {
        Vec::from_iter(times.iter().copied().skip(host).step_by(4))
    };
    let undisturbed = departures(tree("", &before), &arrivals, Nanos::ZERO, |_| None);
    assert!(of(0, &undisturbed).contains(&None));
    // While CoDel's drops quicken, and once the flow is known to ignore them.
    for (when, is_reload) in [(0.6, true), (0.6, false), (2.0, true), (2.0, false)] {
        let times = departures(tree("", &before), &arrivals, secs(when), |link| {
            let next = if is_reload {
                link.link().reconfigured(&settings(""), Some(&after))
            } else {
                link.link().changed(&edit)
            };
            Some(next.unwrap())
        });
        let is_same = [0, 1, 2, 3].map(|host| of(host, &times) == of(host, &undisturbed));
        assert_eq!(is_same, [true, false, true, true], "at {when}, by reload: {is_reload}");
    }
}

#[test]
fn a_reload_that_changes_nothing_moves_no_departure_at_a_full_site_or_link() {
    let arrivals = four_busy_hosts();
    for (keys, site) in [("rate = '1gbit'", 30.0), ("rate = '30mbit'", 1000.0)] {
        let plans = subscribers(vec![plan(None, 0.0, site)], vec![plan(Some(0), 1.0, 10.0); 4]);
        let undisturbed = departures(tree(keys, &plans), &arrivals, Nanos::ZERO, |_| None);
        let reloaded = departures(tree(keys, &plans), &arrivals, secs(0.6001), |link| {
            Some(link.link().reconfigured(&settings(keys), Some(&plans)).unwrap())
        });
        let moved = undisturbed.iter().zip(&reloaded).enumerate().find(|(_, (a, b))| a != b);
        assert_eq!(moved, None, "{keys}");
    }
}

fn site(identity: u64, under: Option<u32>, mbps: f64) -> Member {
    Member { identity, ..plan(under, 0.0, mbps) }
}

fn set_subscriber(identity: u64, under: Option<u32>, mbps: f64) -> Change {
    SetSubscriber { member: site(identity, under, mbps), has_tins: true }
}

/// Site 1 has 100 Mbit/s, and in it subscribers 10 and 11 have 10 and 20. Strangers have 1.
fn small_isp() -> Subscribers {
    let members = vec![site(10, Some(0), 10.0), site(11, Some(0), 20.0)];
    let unknown = Unknown::Plan(Rate(1_000_000));
    Subscribers { unknown, ..subscribers(vec![site(1, None, 100.0)], members) }
}

/// Hosts 0 to 2 each offer 50 Mbit/s, and get these rates after each list of changes.
#[track_caller]
fn assert_rates_after(steps: &[(&[Change], [f64; 3])]) {
    for keys in LINKS {
        // A host whose address changes hands starts a new flow.
        let flows = |host: u32| {
            let moves = |change: &Change| matches!(change, Assign(net, _) if *net == prefix(host));
            let moved = steps.iter().zip(1..).filter(|(step, _)| step.0.iter().any(moves));
            let starts = moved.map(|(_, step)| 2.0 * f64::from(step));
            let times = Vec::from_iter([0.0].into_iter().chain(starts).chain([99.0]));
            let flow = |(span, n): (&[f64], u32)| {
                Source::new(flow_to(host, n), 1514, 50.0).during(span[0], span[1])
            };
            Vec::from_iter(times.windows(2).zip(0..).map(flow))
        };
        let mut testbed = Testbed::new(tree(keys, &small_isp()), (0..3).flat_map(flows));
        let busy = |reports: Vec<Report>| {
            let busy = Vec::from_iter(reports.into_iter().filter(|flow| flow.sent > 0));
            assert_eq!(busy.len(), 3, "{busy:?}");
            busy
        };
        assert_rates(&busy(testbed.measure(0.5, 2.0)), &[10.0, 20.0, 1.0], 0.02);
        for ((changes, rates), step) in steps.iter().zip(1..) {
            testbed.link.reconfigure(testbed.link.link().changed(changes).unwrap());
            let start = 2.0 * f64::from(step);
            assert_rates(&busy(testbed.measure(start + 0.5, start + 2.0)), rates, 0.02);
        }
    }
}

#[test]
fn a_subscriber_is_added_changed_and_removed() {
    assert_rates_after(&[
        (&[set_subscriber(12, Some(0), 30.0), Assign(prefix(2), Some(2))], [10.0, 20.0, 30.0]),
        (&[set_subscriber(10, Some(0), 40.0)], [40.0, 20.0, 30.0]),
        (&[set_subscriber(11, Some(0), 2.0)], [40.0, 2.0, 30.0]),
        (&[Assign(prefix(0), None), Remove(Place::Subscriber(0))], [1.0, 2.0, 30.0]),
        // Subscriber 12 now has index 0, and a newcomer gets index 2.
        (&[set_subscriber(13, None, 5.0), Assign(prefix(0), Some(2))], [5.0, 2.0, 30.0]),
        (&[Assign(prefix(1), Some(0))], [5.0, 15.0, 15.0]),
    ]);
}

#[test]
fn a_site_is_added_changed_moved_and_removed() {
    assert_rates_after(&[
        (&[SetSite(site(1, None, 16.0))], [8.0, 8.0, 1.0]),
        (&[SetSite(site(2, None, 12.0)), set_subscriber(11, Some(1), 20.0)], [10.0, 12.0, 1.0]),
        (&[SetSite(site(2, Some(0), 4.0))], [10.0, 4.0, 1.0]),
        (&[SetSite(site(2, None, 14.0)), SetSite(site(1, Some(1), 16.0))], [7.0, 7.0, 1.0]),
        (&[set_subscriber(10, None, 10.0), Remove(Place::Site(0))], [10.0, 14.0, 1.0]),
        // Site 2 now has index 0, and a newcomer gets index 1.
        (&[SetSite(site(3, Some(0), 3.0)), set_subscriber(10, Some(1), 10.0)], [3.0, 11.0, 1.0]),
    ]);
}

#[test]
fn a_guarantee_given_to_a_busy_subscriber_counts_until_it_is_taken_away() {
    let member = Member { identity: 11, ..plan(Some(0), 8.0, 20.0) };
    assert_rates_after(&[
        (&[SetSite(site(1, None, 16.0))], [8.0, 8.0, 1.0]),
        (&[SetSubscriber { member, has_tins: true }], [4.0, 12.0, 1.0]),
        (&[set_subscriber(11, Some(0), 20.0)], [8.0, 8.0, 1.0]),
    ]);
}

#[test]
fn a_bad_change_is_refused_with_all_that_came_with_it() {
    let running = tree(LINKS[0], &small_isp());
    let chain = (1..70).map(|n| SetSite(site(100 + u64::from(n), Some(n - 1), 100.0)));
    for (bad, cause) in [
        (vec![set_subscriber(12, Some(1), 5.0)], "does not exist"),
        (vec![SetSite(site(2, Some(1), 5.0))], "does not exist"),
        (vec![SetSite(site(1, Some(0), 5.0))], "under itself"),
        (vec![SetSite(site(2, Some(0), 5.0)), SetSite(site(1, Some(1), 5.0))], "under itself"),
        (chain.collect(), "levels deep"),
        (vec![Assign(prefix(2), Some(2))], "no such"),
        (vec![Remove(Place::Subscriber(2))], "no such"),
        (vec![Remove(Place::Site(1))], "no such"),
        (vec![Remove(Place::Subscriber(0))], "still has"),
        (vec![Remove(Place::Site(0))], "still has"),
        (vec![Remove(Place::Unknown)], "must stay"),
    ] {
        let good = vec![set_subscriber(10, Some(0), 3.0), Assign(prefix(1), None)];
        let error = running.changed(&[good, bad].concat()).err().expect(cause);
        assert!(error.contains(cause), "{error}");
    }
    let sources = (0..3).flat_map(|host| load(host, 1, 50.0));
    assert_rates(&Testbed::new(running, sources).measure(0.5, 2.0), &[10.0, 20.0, 1.0], 0.02);
    assert!(link(LINKS[0]).changed(&[set_subscriber(10, None, 3.0)]).is_err());
}

#[test]
fn moving_a_site_cannot_make_the_tree_deeper_than_a_reload_may() {
    // Two chains of 40 sites, side by side and then one below the other.
    let chains = |second: Option<u32>| {
        let under = |n: u32| if n == 40 { second } else { n.checked_sub(1) };
        let sites = (0..80).map(|n| site(1 + u64::from(n), under(n), 100.0));
        subscribers(sites.collect(), vec![plan(Some(79), 0.0, 10.0)])
    };
    let running = tree(LINKS[0], &chains(None));
    assert!(running.reconfigured(&settings(LINKS[0]), Some(&chains(Some(39)))).is_err());
    assert!(running.changed(&[SetSite(site(41, Some(39), 100.0))]).is_err());
}

#[test]
fn a_running_flow_is_its_addresss_new_owners_from_the_next_packet() {
    let (host, wider) = (prefix(0), prefix(0).supernet().unwrap());
    for (had, changes, expected) in [
        (host, vec![Assign(host, Some(1))], [20, 10]),
        (wider, vec![Assign(host, Some(1))], [20, 10]),
        (host, vec![Assign(wider, Some(1))], [30, 0]),
        (wider, vec![Assign(wider, None)], [20, 0]),
    ] {
        let plans = subscribers(vec![], vec![plan(None, 0.0, 100.0); 2]);
        let plans = Subscribers { prefixes: vec![(had, 0)], ..plans };
        let mut link = VirtualLink::new(tree(LINKS[0], &plans));
        for millis in 0..30 {
            if millis == 20 {
                link.reconfigure(link.link().changed(&changes).unwrap());
            }
            let frame = Frame { bytes: flow_to(0, 0).frame(60), length: 60, note: () };
            link.arrive(Nanos::from_millis(millis), frame);
        }
        link.advance(secs(1.0));
        let sent = [0, 1].map(|index| link.egress().usage(Place::Subscriber(index)).sent.packets);
        assert_eq!(sent, expected, "{changes:?}");
    }
}

#[test]
fn a_storm_of_logins_moves_no_packet_of_the_others_and_spoils_no_measurement() {
    // Three subscribers each offer 24 Mbit/s to a link of 30.
    let plans = subscribers(vec![], Vec::from_iter((10..13).map(|id| site(id, None, 20.0))));
    for shards in [1, 2] {
        // The default buffer would grow with each login.
        let keys = &format!("rate = '30mbit'\nbuffer = '100ms'\nshards = {shards}");
        let [calm, stormy] = [false, true].map(|has_storm| {
            let mut link = VirtualLink::new(tree(keys, &plans));
            for step in 0..6000 {
                let changes = match step % 60 {
                    0 => vec![set_subscriber(step.into(), None, 5.0), Assign(prefix(9), Some(3))],
                    _ => vec![Assign(prefix(9), None), Remove(Place::Subscriber(3))],
                };
                if has_storm && step % 30 == 0 {
                    link.reconfigure(link.link().changed(&changes).unwrap());
                }
                let frame = Frame { bytes: flow_to(step % 3, 0).frame(60), length: 1500, note: () };
                link.arrive(Nanos::from_micros(u64::from(step) * 167), frame);
            }
            let usage = [0, 1, 2].map(|index| link.egress().usage(Place::Subscriber(index)));
            (
                usage.map(|it| (it.sent.packets, it.total_delay)),
                link.egress().congestion().fair_rate,
            )
        });
        assert_eq!(stormy, calm, "{keys}");
        assert!(calm.1 < Rate(20_000_000), "the link is full, and has measured that");
    }
}
