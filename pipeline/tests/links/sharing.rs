//! How busy subscribers divide sites and the link, under each rule and with guarantees.

use crate::support::*;
use proptest::{prelude::*, test_runner::RngSeed};
use weir_pipeline::*;

const RULES: [Share; 3] = [Share::Equal, Share::Plan, Share::Site];

/// What each host gets of one flow that offers it so many Mbit/s.
fn shares(link: Link, offered: &[f64]) -> Vec<Report> {
    let sources = (0..)
        .zip(offered)
        .filter(|host| *host.1 > 0.0)
        .flat_map(|(host, &mbps)| load(host, 1, mbps));
    Testbed::new(link, sources).measure(1.0, 4.0)
}

#[test]
fn each_rule_gives_the_shares_worked_out_by_hand() {
    // The link has 100, and the guarantees take 30 and 10. Subscriber 1 asks for only 4, and
    // subscriber 3's site has only 12.
    let sites = vec![plan(None, 0.0, 80.0), plan(None, 0.0, 12.0)];
    let members = [
        (Some(0), 30.0, 100.0),
        (Some(0), 0.0, 100.0),
        (Some(0), 0.0, 50.0),
        (Some(1), 0.0, 100.0),
        (None, 10.0, 70.0),
    ];
    let plans =
        subscribers(sites, members.map(|(site, least, most)| plan(site, least, most)).to_vec());
    // That leaves 44 for subscribers 0, 2 and 4. By site, subscriber 1's 4 are part of what site 0
    // and subscriber 4 halve.
    for (rule, [first, third, last]) in
        RULES.into_iter().zip([[44.0 / 3.0; 3], [20.0, 10.0, 14.0], [10.0, 10.0, 24.0]])
    {
        let reports = shares(
            tree_with("rate = '100mbit'", &plans, |policy| policy.share = rule),
            &[90.0, 4.0, 90.0, 90.0, 90.0],
        );
        assert_rates(&reports, &[30.0 + first, 4.0, third, 12.0, 10.0 + last], 0.02);
    }
}

#[test]
fn a_guarantee_counts_only_while_its_owner_is_busy() {
    // A hundred homes' minimums oversell the site five times, but those of the eight busy ones fit.
    let members =
        [plan(Some(0), 50.0, 100.0)].into_iter().chain(vec![plan(Some(0), 5.0, 25.0); 100]);
    let plans = subscribers(vec![plan(None, 0.0, 100.0)], members.collect());
    for keys in ["rate = '500mbit'", "rate = '500mbit'\nshards = 4"] {
        let reports = shares(tree(keys, &plans), &[[75.0].as_slice(), &[25.0; 8]].concat());
        assert_rates(
            &reports,
            &[[50.0 + 10.0 / 9.0].as_slice(), &[5.0 + 10.0 / 9.0; 8]].concat(),
            0.02,
        );
    }
}

#[test]
fn a_guarantee_that_fits_is_met_however_many_others_are_busy() {
    let members = [plan(None, 90.0, 100.0)].into_iter().chain(vec![plan(None, 0.0, 25.0); 39]);
    let link = tree("rate = '100mbit'", &subscribers(vec![], members.collect()));
    let reports = shares(link, &[[100.0].as_slice(), &[2.0; 39]].concat());
    assert_near(reports[0].mbps, 90.25, 0.01);
    // An equal share of the rest is 0.25. This guards a measured figure.
    assert!(reports[1..].iter().all(|home| home.mbps > 0.2), "{reports:?}");
}

#[test]
fn guarantees_that_do_not_fit_shrink_in_proportion() {
    let members = vec![plan(Some(0), 60.0, 100.0), plan(Some(0), 20.0, 100.0)];
    let plans = subscribers(vec![plan(None, 0.0, 40.0)], members);
    for (rule, keys) in RULES.into_iter().flat_map(|rule| [(rule, ""), (rule, "shards = 3")]) {
        let link =
            tree_with(&format!("rate = '100mbit'\n{keys}"), &plans, |policy| policy.share = rule);
        assert_eq!(link.guarantee(Place::Subscriber(0)), Some(Rate(30_000_000)));
        let oversold =
            link.oversold().into_iter().map(|site| (site.site, site.guaranteed.0, site.ceiling.0));
        assert_eq!(Vec::from_iter(oversold), [(Some(0), 80_000_000, 40_000_000)]);
        assert_rates(&shares(link, &[60.0, 60.0]), &[30.0, 10.0], 0.02);
    }
}

#[test]
fn where_guarantees_do_not_fit_those_without_one_get_a_quarter_of_an_equal_share() {
    for (guaranteed, minimum, without) in
        [(10, 10.0, 1), (10, 5.0, 1), (2, 100.0, 18), (60, 2.0, 20)]
    {
        let members = [
            vec![plan(Some(0), minimum, 100.0); guaranteed],
            vec![plan(Some(0), 0.0, 100.0); without],
        ];
        let plans = subscribers(vec![plan(None, 0.0, 50.0)], members.concat());
        let quarter = 50.0 / (guaranteed + without) as f64 / 4.0;
        let offered = [vec![100.0 / guaranteed as f64; guaranteed], vec![8.0 * quarter; without]];
        for keys in ["rate = '200mbit'", "rate = '200mbit'\nshards = 4"] {
            let reports = shares(tree(keys, &plans), &offered.concat());
            assert_near(total_mbps(&reports), 50.0, 0.01);
            // The quarter is a target. The upper bound guards a measured figure.
            let is_fair = |home: &Report| (quarter..1.15 * quarter).contains(&home.mbps);
            assert!(
                reports[guaranteed..].iter().all(is_fair),
                "{quarter}: {:?}",
                &reports[guaranteed..]
            );
        }
    }
}

#[test]
fn a_sites_own_guarantee_is_shared_by_whoever_is_busy_in_it() {
    // Beyond the site's 60, four subscribers divide 40. One of the site's can use only 5 of its part.
    let members =
        [(Some(0), 100.0), (Some(0), 100.0), (None, 100.0), (None, 100.0), (Some(0), 5.0)];
    let plans = subscribers(
        vec![plan(None, 60.0, 100.0)],
        members.map(|(site, most)| plan(site, 0.0, most)).to_vec(),
    );
    for keys in ["rate = '100mbit'", "rate = '100mbit'\nshards = 4"] {
        assert_rates(&shares(tree(keys, &plans), &[60.0; 5]), &[37.5, 37.5, 10.0, 10.0, 5.0], 0.02);
    }
}

#[test]
fn a_light_subscriber_at_a_full_site_or_link_waits_for_no_round() {
    // A round of the 40 busy ones takes 4.9 ms, and one frame 0.12 ms.
    for (rule, (site, rate)) in
        RULES.into_iter().flat_map(|rule| [(rule, (100.0, 1000)), (rule, (1000.0, 100))])
    {
        let plans = subscribers(vec![plan(None, 0.0, site)], vec![plan(Some(0), 0.0, 50.0); 42]);
        let light = [Source::voice(flow_to(40, 0)), Source::new(flow_to(41, 0), 1514, 1.0)];
        let sources = light.into_iter().chain((0..40).flat_map(|host| load(host, 2, 5.0)));
        let link = tree_with(&format!("rate = '{rate}mbit'"), &plans, |policy| policy.share = rule);
        for report in &Testbed::new(link, sources).measure(1.0, 3.0)[..2] {
            assert!(
                report.dropped == 0 && report.longest_wait <= secs(2.0 * 123e-6),
                "{rule:?}: {report:?}"
            );
        }
    }
}

fn mbps(rate: Rate) -> f64 {
    rate.0 as f64 / 1e6
}

/// Water-filling, which has nothing in common with the scheduler.
struct Model<'a> {
    plans: &'a Subscribers,
    demands: &'a [f64],
}

impl Model<'_> {
    fn sites_under(&self, site: Option<u32>) -> impl Iterator<Item = u32> {
        (0..).zip(&self.plans.sites).filter(move |child| child.1.site == site).map(|child| child.0)
    }

    fn subscribers_under(&self, site: Option<u32>) -> impl Iterator<Item = usize> {
        (0..self.demands.len()).filter(move |&index| self.plans.subscribers[index].site == site)
    }

    fn ceiling(&self, site: u32) -> f64 {
        mbps(self.plans.sites[site as usize].ceiling.unwrap())
    }

    /// What a subscriber is owed, and what they could use.
    fn floor_and_demand(&self, index: usize) -> (f64, f64) {
        let member = &self.plans.subscribers[index];
        let demand = self.demands[index].min(mbps(member.ceiling.unwrap()));
        (mbps(member.guarantee).min(demand), demand)
    }

    /// Raises everybody's level together. A full site stops all those in it.
    fn by_subscriber(&self, capacity: f64, weight: impl Fn(&Member) -> f64) -> Vec<f64> {
        let members = &self.plans.subscribers;
        let above = |index: usize| {
            std::iter::successors(members[index].site, |&site| self.plans.sites[site as usize].site)
        };
        let mut shares =
            Vec::from_iter((0..members.len()).map(|index| self.floor_and_demand(index).0));
        let mut used = vec![0.0; self.plans.sites.len()];
        (0..members.len())
            .for_each(|index| above(index).for_each(|site| used[site as usize] += shares[index]));
        let (mut total, mut is_rising) = (shares.iter().sum::<f64>(), true);
        while std::mem::take(&mut is_rising) && total < capacity {
            for (index, member) in members.iter().enumerate() {
                let has_room = above(index).all(|site| used[site as usize] < self.ceiling(site));
                if has_room && shares[index] < self.floor_and_demand(index).1 {
                    let step = 0.002 * weight(member);
                    (shares[index], total, is_rising) = (shares[index] + step, total + step, true);
                    above(index).for_each(|site| used[site as usize] += step);
                }
            }
        }
        shares
    }

    fn claims_under(&self, site: Option<u32>) -> Vec<(f64, f64)> {
        let of_site = |child| {
            let (floor, demand) = self
                .claims_under(Some(child))
                .iter()
                .fold((0.0, 0.0), |sum, claim| (sum.0 + claim.0, sum.1 + claim.1));
            (floor, f64::min(demand, self.ceiling(child)))
        };
        self.sites_under(site)
            .map(of_site)
            .chain(self.subscribers_under(site).map(|index| self.floor_and_demand(index)))
            .collect()
    }

    /// Fills each level of the tree by itself, from the top down.
    fn by_site(&self, site: Option<u32>, capacity: f64, shares: &mut [f64]) {
        let mut parts = max_min(capacity, &self.claims_under(site)).into_iter();
        self.sites_under(site)
            .zip(parts.by_ref())
            .for_each(|(child, part)| self.by_site(Some(child), part, shares));
        self.subscribers_under(site).zip(parts).for_each(|(index, part)| shares[index] = part);
    }

    fn shares(&self, rule: Share, capacity: f64) -> Vec<f64> {
        match rule {
            Share::Equal => self.by_subscriber(capacity, |_| 1.0),
            Share::Plan => {
                self.by_subscriber(capacity, |member| mbps(member.ceiling.unwrap()) / 80.0)
            }
            _ => {
                let mut shares = vec![0.0; self.demands.len()];
                self.by_site(None, capacity, &mut shares);
                shares
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..Default::default() })]

    /// The guarantees are small enough always to fit: twelve of 2 Mbit/s under ceilings of 25.
    #[test]
    fn every_rule_matches_water_filling_on_one_shard_and_on_several(
        sites in prop::collection::vec((0..100u32, 25.0..120.0), 0..6),
        members in prop::collection::vec((0..100u32, -1.0..2.0, 3.0..80.0, 1.0..60.0, 1..6u32), 1..=12),
        shards in 2..=8,
        poll_micros in prop_oneof![Just(0), Just(20)],
    ) {
        let parent = |choice: u32, sites: usize| (choice % (sites as u32 + 1)).checked_sub(1);
        let plans = subscribers(
            sites.iter().enumerate().map(|(index, &(choice, most))| plan(parent(choice, index), 0.0, most)).collect(),
            members.iter().map(|&(choice, least, most, ..)| plan(parent(choice, sites.len()), least, most)).collect(),
        );
        let demands = Vec::from_iter(members.iter().map(|member| member.3));
        for (rule, shards) in RULES.into_iter().flat_map(|rule| [(rule, 1), (rule, shards)]) {
            let link = tree_with(&format!("rate = '100mbit'\nshards = {shards}"), &plans, |policy| policy.share = rule);
            let sources = members.iter().zip(0..).flat_map(|(member, host)| load(host, member.4, member.3));
            let mut reports = Testbed::new(link, sources).polled(Nanos::from_micros(poll_micros)).measure(1.0, 4.0).into_iter();
            let got = Vec::from_iter(members.iter().map(|member| total_mbps(&Vec::from_iter(reports.by_ref().take(member.4 as usize)))));
            let wanted = Model { plans: &plans, demands: &demands }.shares(rule, 100.0);
            let worst = got.iter().zip(&wanted).map(|(got, wanted)| (got / wanted - 1.0).abs()).fold(0.0, f64::max);
            prop_assert!(worst <= 0.03, "{rule:?} on {shards} shards: {got:.2?} is not {wanted:.2?}");
        }
    }
}
