//! The snapshot for the data path: each prefix's best route, put through the rules.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use ipnet::IpNet;
use weir_files::config::bgp::{By, Rule};

use super::path::Path;
use super::rib::{Rib, Route};

/// Each list is sorted, has a prefix once, and is meant for longest-prefix matching.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Routes {
    /// The class names that the two lists below index.
    pub(crate) classes: Vec<String>,
    /// `None` is a route that matches no rule but lies within one that does, and shadows it.
    /// Routes that match no rule and shadow nothing are left out.
    pub(crate) by_destination: Vec<(IpNet, Option<u16>)>,
    pub(crate) by_source: Vec<(IpNet, Option<u16>)>,
    /// Labels as announced, outermost first. Label 3, implicit null, means "push nothing".
    pub(crate) labelled: Vec<(IpNet, Arc<[u32]>)>,
}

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

    pub(super) fn into_routes(mut self, rules: &[Rule]) -> Routes {
        let mut labelled = Vec::with_capacity(self.labelled.len());
        for Route { prefix, stale, path, labels } in self.labelled {
            // Of the reserved labels, only implicit null and the family's explicit null can be pushed.
            let null = if prefix.addr().is_ipv4() { 0 } else { 2 };
            let is_usable = labels.iter().all(|&label| label > 15 || [3, null].contains(&label));
            labelled.push((prefix, if is_usable { labels } else { Arc::default() }));
            self.plain.push(Route { prefix, stale, path, labels: () });
        }
        keep_best(&mut self.plain);
        let mut classes: Vec<String> = rules.iter().map(|rule| rule.class.clone()).collect();
        classes.sort();
        classes.dedup();
        Routes {
            by_destination: classify(&self.plain, rules, By::Destination, &classes),
            by_source: classify(&self.plain, rules, By::Source, &classes),
            classes,
            labelled,
        }
    }
}

/// The sort is stable, so among equals the route that was added first stays.
fn keep_best<Labels>(routes: &mut Vec<Route<Labels>>) {
    let rank = |route: &Route<Labels>| {
        (route.stale, Reverse(route.path.local_preference), route.path.hops)
    };
    routes.sort_by(|a, b| a.prefix.cmp(&b.prefix).then_with(|| rank(a).cmp(&rank(b))));
    routes.dedup_by_key(|route| route.prefix);
}

fn classify(
    routes: &[Route],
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
    // In sorted order, a prefix comes straight before those that lie within it.
    let mut covering: Vec<(IpNet, Option<u16>)> = Vec::new();
    for route in routes {
        let class = *verdicts.entry(Arc::as_ptr(&route.path)).or_insert_with(|| {
            let Path { as_path, communities, large_communities, .. } = &*route.path;
            let rule =
                rules.iter().find(|rule| rule.matches(as_path, communities, large_communities))?;
            u16::try_from(classes.binary_search(&rule.class).ok()?).ok()
        });
        while covering.pop_if(|(outer, _)| !outer.contains(&route.prefix)).is_some() {}
        if class.is_some() || matches!(covering.last(), Some((_, Some(_)))) {
            listed.push((route.prefix, class));
            covering.push((route.prefix, class));
        }
    }
    listed
}
