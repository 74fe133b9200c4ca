//! What is known of each NAS apart from its logins.

use std::collections::BTreeMap;

use compact_str::CompactString;

use super::records::{NAS, Nas};
use crate::journal::Journal;

/// Beyond these, the one that restarted longest ago is forgotten. Its logins stay.
pub(super) const MAX_NASES: usize = 10_000;

#[derive(Default)]
pub(super) struct Nases(BTreeMap<CompactString, Nas>);

impl Nases {
    pub(super) fn get(&self, name: &str) -> Nas {
        self.0.get(name).copied().unwrap_or_default()
    }

    pub(super) fn write(&mut self, name: &str, next: Nas, journal: &mut Journal) {
        if self.0.len() >= MAX_NASES
            && !self.0.contains_key(name)
            && let Some((oldest, nas)) = self.0.iter().min_by_key(|(_, nas)| nas.restarted)
        {
            journal.record(NAS, oldest, Some(nas), None);
            self.set(&oldest.clone(), None);
        }
        journal.record(NAS, name, self.0.get(name), Some(&next));
        self.set(name, Some(next));
    }

    pub(super) fn set(&mut self, name: &str, next: Option<Nas>) {
        match next {
            Some(nas) => self.0.insert(name.into(), nas),
            None => self.0.remove(name),
        };
    }
}
