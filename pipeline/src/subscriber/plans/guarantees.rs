//! What the guarantees come to if everybody is busy at once. The scheduler does not use this: it
//! is for telling the operator.

use super::{LINK, Plans, members::Plan};
use crate::{
    subscriber::model::{Oversold, Place},
    units::Rate,
};

/// What a site asks of its parent: its own guarantee or its children's, up to its ceiling.
fn asks(site: &Plan, below: f64) -> f64 {
    below.max(site.guarantee.0 as f64).min(site.ceiling().map_or(f64::MAX, |rate| rate.0 as f64))
}

impl Plans {
    /// By slot: what each site's children ask of it.
    fn asked_of_sites(&self) -> Vec<f64> {
        let mut asked = vec![0.0; self.sites.plans.len()];
        for plan in self.subscribers.slots().map(|slot| &self.subscribers.plans[slot as usize]) {
            asked[plan.parent as usize] += plan.guarantee.0 as f64;
        }
        let mut sites = Vec::from_iter(self.sites.slots());
        sites.sort_by_cached_key(|&site| self.path(site).count());
        for site in sites.into_iter().rev() {
            let plan = &self.sites.plans[site as usize];
            asked[plan.parent as usize] += asks(plan, asked[site as usize]);
        }
        asked
    }

    pub(crate) fn oversold(&self) -> Vec<Oversold> {
        let asked = self.asked_of_sites();
        let judge = |slot: u32| {
            let guaranteed = Rate(asked[slot as usize] as u64);
            let ceiling = self.sites.plans[slot as usize].ceiling()?;
            (guaranteed > ceiling).then(|| Oversold {
                site: self.sites.index(slot),
                guaranteed,
                ceiling,
            })
        };
        [LINK].into_iter().chain(self.sites.slots()).filter_map(judge).collect()
    }

    /// A member's guarantee, cut in proportion wherever a site above cannot meet them all.
    pub(crate) fn guarantee_when_all_are_busy(&self, place: Place) -> Option<Rate> {
        let asked = self.asked_of_sites();
        let (plan, below) = match place {
            Place::Site(index) => {
                let slot = self.sites.slot(index)? as usize;
                (self.sites.plans[slot], asked[slot])
            }
            Place::Subscriber(index) => {
                (self.subscribers.plans[self.subscribers.slot(index)? as usize], 0.0)
            }
            Place::Unknown => return Some(Rate(0)),
        };
        let mut granted = asks(&plan, below);
        for site in self.path(plan.parent).chain([LINK]).map(|site| site as usize) {
            granted *= f64::min(1.0, asks(&self.sites.plans[site], asked[site]) / asked[site]);
        }
        Some(plan.guarantee.min(Rate(granted.round() as u64)))
    }
}
