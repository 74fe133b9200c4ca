//! What one transaction has changed in memory, so that it can be written to the disk or undone.

use compact_str::CompactString;
use serde::Serialize;

/// One record that was added, changed or removed.
pub(crate) struct Entry {
    pub(crate) kind: &'static str,
    pub(crate) key: CompactString,
    /// As JSON.
    pub(crate) before: Option<String>,
    pub(crate) after: Option<String>,
}

#[derive(Default)]
pub(crate) struct Journal {
    /// In the order that they happened.
    pub(crate) entries: Vec<Entry>,
    /// The IDs of the subscribers whose values or addresses may differ now. Some come twice.
    pub(crate) subscribers: Vec<CompactString>,
}

impl Journal {
    /// `None` stands for no record. Kinds, keys and the JSON are the store's format on the disk.
    pub(crate) fn record<T: Serialize>(
        &mut self,
        kind: &'static str,
        key: &str,
        before: Option<&T>,
        after: Option<&T>,
    ) {
        // Only a map whose keys are not text fails, and no record has one.
        let json = |record: &T| serde_json::to_string(record).unwrap_or_default();
        let (before, after) = (before.map(json), after.map(json));
        if before != after {
            self.entries.push(Entry { kind, key: key.into(), before, after });
        }
    }

    pub(crate) fn touch(&mut self, subscriber: &str) {
        self.subscribers.push(subscriber.into());
    }
}
