//! What the operator has set, on subscribers or on sites.

use std::collections::BTreeSet;

use compact_str::CompactString;
use hashbrown::HashMap;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::journal::Journal;
use crate::time::UnixTime;
use crate::values::Values;

/// What is left of one edit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Setting {
    #[serde(flatten)]
    pub(crate) values: Values,
    pub(crate) by: CompactString,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) until: Option<UnixTime>,
}

pub(crate) struct Overrides {
    kind: &'static str,
    /// The first setting that has a value decides it. At most two have it: one that is for a time, and
    /// behind that a lasting one.
    settings: HashMap<CompactString, Box<[Setting]>>,
    /// Who has each prefix, now or once a timed setting has ended.
    claims: HashMap<IpNet, CompactString>,
    ends: BTreeSet<(UnixTime, CompactString)>,
}

fn prefixes(settings: &[Setting]) -> impl Iterator<Item = &IpNet> {
    settings.iter().flat_map(|setting| setting.values.addresses.iter().flatten())
}

impl Overrides {
    pub(crate) fn new(kind: &'static str) -> Self {
        Self { kind, settings: HashMap::new(), claims: HashMap::new(), ends: BTreeSet::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.settings.len()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.settings.keys().map(CompactString::as_str)
    }

    /// Empty if nothing is set.
    pub(crate) fn of(&self, key: &str) -> &[Setting] {
        self.settings.get(key).map_or(&[], |settings| settings)
    }

    /// The value in force, and the setting that has it.
    pub(crate) fn get<'a, T>(
        &'a self,
        key: &str,
        value: impl Fn(&'a Values) -> Option<T>,
    ) -> Option<(T, &'a Setting)> {
        self.of(key).iter().find_map(|setting| Some((value(&setting.values)?, setting)))
    }

    /// Every key with a parent that it names, even one that a timed setting hides.
    pub(crate) fn parents(&self) -> impl Iterator<Item = (&str, &str)> {
        self.settings.iter().flat_map(|(key, settings)| {
            settings.iter().filter_map(|it| Some((key.as_str(), it.values.parent.as_deref()?)))
        })
    }

    pub(crate) fn claimant(&self, prefix: IpNet) -> Option<&str> {
        self.claims.get(&prefix).map(CompactString::as_str)
    }

    /// Whoever has this very prefix now.
    pub(crate) fn holder(&self, prefix: IpNet) -> Option<&str> {
        self.claimant(prefix).filter(|key| {
            let in_force = self.get(key, |values| values.addresses.as_ref());
            in_force.is_some_and(|(all, _)| all.binary_search(&prefix).is_ok())
        })
    }

    /// A lasting value ends a timed one, so that the last word holds at once.
    pub(crate) fn set(&mut self, key: &str, new: Setting, journal: &mut Journal) {
        self.change(key, journal, |settings| {
            let replaced =
                settings.iter_mut().filter(|old| new.until.is_none() || old.until.is_some());
            replaced.for_each(|old| old.values.give_way_to(&new.values));
            settings.insert(0, new);
        });
    }

    pub(crate) fn remove(&mut self, key: &str, journal: &mut Journal) {
        self.change(key, journal, Vec::clear);
    }

    pub(crate) fn take_away(&mut self, key: &str, prefix: IpNet, journal: &mut Journal) {
        self.change(key, journal, |settings| {
            let lists = settings.iter_mut().filter_map(|setting| setting.values.addresses.as_mut());
            lists.for_each(|all| all.retain(|&own| own != prefix));
        });
    }

    /// Ends the timed settings that are due, and returns them.
    pub(crate) fn expire(
        &mut self,
        now: UnixTime,
        journal: &mut Journal,
    ) -> Vec<(CompactString, Setting)> {
        let mut ended = Vec::new();
        while let Some((_, key)) = self.ends.first().filter(|(end, _)| *end <= now).cloned() {
            self.change(&key, journal, |settings| {
                let due = settings.extract_if(.., |it| it.until.is_some_and(|end| end <= now));
                ended.extend(due.map(|setting| (key.clone(), setting)));
            });
        }
        ended
    }

    fn change(&mut self, key: &str, journal: &mut Journal, change: impl FnOnce(&mut Vec<Setting>)) {
        let mut settings = self.of(key).to_vec();
        change(&mut settings);
        settings.retain(|setting| !setting.values.is_empty());
        let after = Some(settings.into_boxed_slice()).filter(|settings| !settings.is_empty());
        journal.record(self.kind, key, self.settings.get(key), after.as_ref());
        self.restore(key, after);
    }

    /// Sets or removes a record, with no journal.
    pub(crate) fn restore(&mut self, key: &str, settings: Option<Box<[Setting]>>) {
        let before = self.settings.remove(key).unwrap_or_default();
        for prefix in prefixes(&before) {
            if self.claimant(*prefix) == Some(key) {
                self.claims.remove(prefix);
            }
        }
        for end in before.iter().filter_map(|setting| setting.until) {
            self.ends.remove(&(end, key.into()));
        }
        if let Some(settings) = settings {
            self.claims.extend(prefixes(&settings).map(|&prefix| (prefix, key.into())));
            self.ends.extend(settings.iter().filter_map(|it| Some((it.until?, key.into()))));
            self.settings.insert(key.into(), settings);
        }
    }
}
