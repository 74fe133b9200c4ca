//! Loads the subscriber files for a running weir, and falls back on their last good copy.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use tempfile::NamedTempFile;
use weir_files::config::{Config, LastGood};
use weir_files::libreqos::{self, Inventory};
use weir_files::text::first_faults;

use crate::dpdk::ReleaseHeap;

#[derive(Default)]
pub(crate) struct SubscriberFiles {
    pub(super) inventory: Arc<Inventory>,
    pub(super) is_last_good: bool,
    /// A copy of the files as they were read, and where to keep them once they are in force.
    fresh: Option<(Result<NamedTempFile>, LastGood)>,
    /// Last, so that it is dropped after the files, and after the inventory that they replaced.
    _release: ReleaseHeap,
}

impl SubscriberFiles {
    /// `path` is that of `config`.
    pub(super) fn read(path: &Path, config: &Config) -> Result<Self> {
        let Some(settings) = &config.subscribers else { return Ok(Self::default()) };
        // Made first, so that it follows the parser's memory, and files that fail.
        let _release = ReleaseHeap;
        let sources = settings.read_sources()?;
        let inventory = Arc::new(libreqos::parse(&sources)?);
        // A failed export can leave just the header.
        let copy = LastGood::of(path, settings);
        let fresh = (!inventory.circuits.is_empty()).then(|| (copy.stage(&sources), copy));
        Ok(Self { inventory, is_last_good: false, fresh, _release: ReleaseHeap })
    }

    pub(crate) fn read_or_last_good(path: &Path, config: &Config) -> Result<Self> {
        Self::read(path, config).or_else(|error| {
            let Some(settings) = &config.subscribers else { return Err(error) };
            let copy = LastGood::of(path, settings);
            let Ok(inventory) = copy.read().and_then(|sources| libreqos::parse(&sources)) else {
                return Err(error);
            };
            tracing::error!(
                last_good = copy.name(),
                "THE SUBSCRIBER FILES ARE BROKEN. Going on with the last good ones, from {}. Mend \
                 them and reload: {}",
                copy.name(),
                first_faults(&format!("{error:#}"))
            );
            Ok(Self { inventory: Arc::new(inventory), is_last_good: true, ..Self::default() })
        })
    }

    /// Stores the files as the last good ones, and returns every warning about them.
    pub(super) fn keep(self) -> Vec<String> {
        let stored = self.fresh.map_or(Ok(()), |(staged, copy)| copy.replace(staged?));
        let failure = stored.err().map(|error| format!("{error:#}"));
        self.inventory.warnings.iter().cloned().chain(failure).collect()
    }
}
