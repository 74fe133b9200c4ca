//! The sites in force: the network file's, with the operator's ceilings, and then those that the
//! operator has added.

use std::iter;

use compact_str::CompactString;
use hashbrown::HashMap;
use weir_files::config::Direction;
use weir_files::libreqos::{Inventory, Limits, MAX_DEPTH, Site, composed};
use weir_files::text::nearest;

use crate::overrides::Overrides;

#[derive(Clone)]
pub(crate) struct Sites {
    /// Parents come before their children.
    all: Vec<Site>,
    by_name: HashMap<CompactString, u32>,
}

/// The site that the operator has put a subscriber or a site under.
pub(crate) fn parent_name<'a>(overrides: &'a Overrides, key: &str) -> Option<&'a str> {
    overrides.get(key, |values| values.parent.as_deref()).map(|(name, _)| name)
}

impl Sites {
    pub(crate) fn of_file(file: &Inventory) -> Self {
        let names = file.sites.iter().map(|site| CompactString::from(composed(&site.name)));
        Self { all: file.sites.clone(), by_name: names.zip(0..).collect() }
    }

    /// Added sites stay in the order that they have in `self`, unless one has moved under a later one.
    pub(crate) fn next(&self, file: &Inventory, overrides: &Overrides) -> Self {
        let mut next = Self::of_file(file);
        let mut names = Vec::from_iter(overrides.keys());
        names.sort_by_cached_key(|&name| (self.index_of(name).unwrap_or(u32::MAX), name));
        for name in names {
            let is_missing =
                |name: &&str| next.index_of(name).is_none() && !overrides.of(name).is_empty();
            let upwards = iter::successors(Some(name), |name| parent_name(overrides, name));
            // The bound ends a loop, which the end of a timed move can close.
            let missing = Vec::from_iter(upwards.take_while(is_missing).take(2 * MAX_DEPTH));
            missing.into_iter().rev().for_each(|name| next.add(name, parent_name(overrides, name)));
            let Some(index) = next.index_of(name) else { continue };
            let site = &mut next.all[index as usize];
            [site.download, site.upload] = Direction::BOTH.map(|direction| {
                let (own, at) = (direction.choose(site.download, site.upload), direction as usize);
                let min = overrides.get(name, |values| values.min_bps[at]).map(|it| it.0);
                let max = overrides.get(name, |values| values.max_bps[at]).map(|it| it.0);
                own.with_rates(min.unwrap_or(own.min_bps), max.or(own.max_bps()))
            });
        }
        next
    }

    /// One whose parent has gone is under the link.
    fn add(&mut self, name: &str, parent: Option<&str>) {
        let parent = parent.and_then(|parent| self.index_of(parent));
        if self.by_name.try_insert(name.into(), self.all.len() as u32).is_ok() {
            self.all.push(Site {
                name: name.into(),
                parent,
                download: Limits::NONE,
                upload: Limits::NONE,
            });
        }
    }

    pub(crate) fn all(&self) -> &[Site] {
        &self.all
    }

    /// The name's accents must be composed.
    pub(crate) fn index_of(&self, name: &str) -> Option<u32> {
        self.by_name.get(name).copied()
    }

    /// Whether every site of `old` still has its index.
    pub(crate) fn extends(&self, old: &Self) -> bool {
        self.all.len() >= old.all.len()
            && iter::zip(&self.all, &old.all).all(|(new, old)| new.name == old.name)
    }

    pub(crate) fn no_such(&self, name: &str) -> String {
        let close = nearest(name, self.all.iter().map(|site| site.name.as_str()));
        let advice = close.map(|name| format!("; did you mean {name:?}?")).unwrap_or_default();
        format!("there is no site {name:?}{advice}")
    }
}
