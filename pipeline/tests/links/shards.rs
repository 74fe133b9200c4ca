//! One link on several egresses gives what it gives on one. The testbed checks each flow's order.

use crate::support::*;
use weir_pipeline::*;

/// Compares the rates of groups of sources, and returns the sharded runs' reports.
fn same_as_one_shard(
    build: impl Fn(&str) -> Link,
    groups: &[Vec<Source>],
    mbps: f64,
) -> Vec<Vec<Report>> {
    let run = |shards| {
        Testbed::new(build(&format!("shards = {shards}")), groups.concat()).measure(0.3, 1.5)
    };
    let by_group = |mut reports: &[Report]| {
        Vec::from_iter(
            groups
                .iter()
                .map(|group| total_mbps(reports.split_off(..group.len()).unwrap_or_default())),
        )
    };
    let expected = by_group(&run(1));
    let sharded = [2, 4, 16].map(run);
    for reports in &sharded {
        assert_near(total_mbps(reports), mbps, 0.01);
        by_group(reports)
            .iter()
            .zip(&expected)
            .for_each(|(&share, &alone)| assert_near(share, alone, 0.05));
    }
    sharded.into()
}

#[test]
fn skewed_flows_share_one_fair_rate() {
    // So few heavy flows that most of 16 shards have none, and some have several.
    let heavy =
        (0..7).map(|n| Source::new(flow(n), [1514, 600][n as usize % 2], 60.0 * f64::from(n + 1)));
    let light = (10..30).map(|n| Source::new(flow(n), 1000, 0.7 * f64::from(n)));
    let voice = (30..50).map(|n| Source::voice(flow(n)));
    let groups = Vec::from_iter(voice.chain(light).chain(heavy).map(|source| vec![source]));
    for reports in
        same_as_one_shard(|shards| link(&format!("rate = '1gbit'\n{shards}")), &groups, 1000.0)
    {
        assert!(
            reports[..20].iter().all(|call| call.dropped == 0 && call.longest_wait < secs(0.001))
        );
    }
}

#[test]
fn split_sites_keep_their_ceilings_guarantees_and_shares() {
    // Site 0 is held by its share of the link, its child 1 by its ceiling, and 2 by a guarantee
    // of its own. Site 3 is small enough to stay on one shard.
    let sites = vec![
        plan(None, 0.0, 900.0),
        plan(Some(0), 0.0, 130.0),
        plan(None, 200.0, 900.0),
        plan(None, 0.0, 15.0),
    ];
    let members = [(Some(0), 3), (Some(1), 9), (Some(2), 12), (Some(3), 2), (None, 2)];
    let members = members
        .into_iter()
        .flat_map(|(site, count)| (0..count).map(move |n| plan(site, f64::from(n % 3), 300.0)));
    let plans = subscribers(sites, members.collect());
    let load = |host: u32| {
        let mbps = [200.0, 90.0, 6.0, 45.0][host as usize % 4];
        Vec::from_iter((0..=host % 3).map(|n| Source::new(flow_to(host, n), 1514, mbps)))
    };
    let groups = Vec::from_iter((0..28).map(load));
    same_as_one_shard(|shards| tree(&format!("rate = '1gbit'\n{shards}"), &plans), &groups, 1000.0);
}

#[test]
fn a_site_that_is_the_only_bottleneck_holds_its_rate() {
    let plans = subscribers(vec![plan(None, 0.0, 600.0)], vec![plan(Some(0), 1.0, 500.0); 5]);
    let groups = Vec::from_iter(
        (0..5).map(|host| vec![Source::new(flow_to(host, 0), 1514, 50.0 * f64::from(1 << host))]),
    );
    same_as_one_shard(|shards| tree(&format!("rate = '2gbit'\n{shards}"), &plans), &groups, 600.0);
}

#[test]
fn admission_sees_the_whole_link() {
    let link = link("rate = '100mbit'\nshards = 4\n[admission]\nmin_fair_rate = '2mbit'");
    let arrivals =
        (0..150).map(|n| Source::new(flow(n), 1514, 4.0).during(f64::from(n) * 0.04, 99.0));
    let mut testbed = Testbed::new(link, arrivals);
    let admitted =
        Vec::from_iter(testbed.measure(6.5, 8.0).into_iter().filter(|flow| flow.sent > 0));
    // Fifty fit, and the last of them may be refused. At 85% of the floor there could be 58.
    assert!(
        (49..=58).contains(&admitted.len()) && admitted.iter().all(|flow| flow.mbps >= 1.7),
        "{}",
        admitted.len()
    );
    assert_near(
        testbed.link.egress().congestion().fair_rate.0 as f64,
        1e8 / admitted.len() as f64,
        0.05,
    );
}
