//! The snapshot for the data path: each prefix's best route, put through the rules.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use ipnet::IpNet;
use itertools::Itertools;
use weir_files::config::bgp::{BgpSettings, By, Rule};
use weir_protocol::services::{RouteUpdate, Routes};

use super::path::Path;
use super::rib::{Rib, Route};

/// The best routes among the neighbours seen so far.
#[derive(Default)]
pub(super) struct Selection {
    plain: Vec<Route>,
    labelled: Vec<Route<Arc<[u32]>>>,
}

impl Selection {
    /// Only copies, so that the caller can soon unlock `rib`. Follow it with [`Self::choose`].
    pub(super) fn add(&mut self, rib: &Rib) {
        rib.copy_routes(&mut self.plain, &mut self.labelled);
    }

    pub(super) fn choose(&mut self) {
        keep_best(&mut self.plain);
        keep_best(&mut self.labelled);
    }

    /// A route in `stale` counts only if no neighbour has one to the same prefix.
    pub(super) fn into_update(
        mut self,
        settings: &BgpSettings,
        stale: Option<&Routes>,
    ) -> RouteUpdate {
        let BgpSettings { rules, keep_stale_labels, .. } = settings;
        let mut labelled = Vec::with_capacity(self.labelled.len());
        for Route { prefix, stale, path, labels } in self.labelled {
            // Of the reserved labels, only implicit null and the family's explicit null can be pushed.
            let null = if prefix.addr().is_ipv4() { 0 } else { 2 };
            let is_usable = labels.iter().all(|&label| label > 15 || [3, null].contains(&label));
            if !stale || *keep_stale_labels {
                labelled.push((prefix, if is_usable { labels } else { Arc::default() }));
            }
            self.plain.push(Route { prefix, stale, path, labels: () });
        }
        keep_best(&mut self.plain);
        let mut classes: Vec<String> = rules.iter().map(|rule| rule.class.clone()).collect();
        classes.sort();
        classes.dedup();
        let (plain, none) = (&self.plain, &Routes::default());
        let merged_with = |stale: &Routes, mut labelled: Vec<_>| {
            let is_replaced =
                |prefix: &IpNet| plain.binary_search_by_key(prefix, |route| route.prefix).is_ok();
            let by = |by, stale_list: &[(IpNet, Option<u16>)]| {
                // The rules may have changed since, so the classes are numbered anew.
                let kept = stale_list.iter().filter(|(prefix, _)| !is_replaced(prefix));
                let kept = kept.map(|&(prefix, class)| {
                    let name = class.and_then(|class| stale.classes.get(usize::from(class)));
                    (prefix, name.and_then(|name| number_of(name, &classes)))
                });
                classify(plain, kept, rules, by, &classes)
            };
            let stale_labels = stale.labelled.iter().filter(|_| *keep_stale_labels);
            labelled.extend(stale_labels.filter(|(prefix, _)| !is_replaced(prefix)).cloned());
            labelled.sort_by_key(|&(prefix, _)| prefix);
            Routes {
                by_destination: by(By::Destination, &stale.by_destination),
                by_source: by(By::Source, &stale.by_source),
                classes: classes.clone(),
                labelled,
            }
        };
        RouteUpdate {
            without_stale: stale.map(|_| merged_with(none, labelled.clone())),
            routes: merged_with(stale.unwrap_or(none), labelled),
        }
    }
}

fn number_of(class: &String, classes: &[String]) -> Option<u16> {
    u16::try_from(classes.binary_search(class).ok()?).ok()
}

/// The sort is stable, so among equals the route that was added first stays.
fn keep_best<Labels>(routes: &mut Vec<Route<Labels>>) {
    let rank = |route: &Route<Labels>| {
        (route.stale, Reverse(route.path.local_preference), route.path.hops)
    };
    routes.sort_by(|a, b| a.prefix.cmp(&b.prefix).then_with(|| rank(a).cmp(&rank(b))));
    routes.dedup_by_key(|route| route.prefix);
}

/// `stale` are further prefixes, in order, whose classes are known.
fn classify(
    routes: &[Route],
    stale: impl Iterator<Item = (IpNet, Option<u16>)>,
    rules: &[Rule],
    by: By,
    classes: &[String],
) -> Vec<(IpNet, Option<u16>)> {
    let rules: Vec<&Rule> = rules.iter().filter(|rule| rule.by == by).collect();
    let mut listed = Vec::new();
    if rules.is_empty() {
        return listed;
    }
    let mut verdicts = HashMap::new();
    let learnt = routes.iter().map(|route| {
        let class = *verdicts.entry(Arc::as_ptr(&route.path)).or_insert_with(|| {
            let Path { as_path, communities, large_communities, .. } = &*route.path;
            let rule =
                rules.iter().find(|rule| rule.matches(as_path, communities, large_communities))?;
            number_of(&rule.class, classes)
        });
        (route.prefix, class)
    });
    // In sorted order, a prefix comes straight before those that lie within it.
    let mut covering: Vec<(IpNet, Option<u16>)> = Vec::new();
    for (prefix, class) in learnt.merge(stale) {
        while covering.pop_if(|(outer, _)| !outer.contains(&prefix)).is_some() {}
        if class.is_some() || matches!(covering.last(), Some((_, Some(_)))) {
            listed.push((prefix, class));
            covering.push((prefix, class));
        }
    }
    listed
}
