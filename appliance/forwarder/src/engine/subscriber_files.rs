//! Loads the subscriber files for a running weir, and falls back on their last good copy.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use tempfile::NamedTempFile;
use weir_files::config::{Config, LastGood, Loader};
use weir_files::libreqos::{Inventory, Sources};
use weir_files::text::first_faults;

use crate::dpdk::ReleaseHeap;

#[derive(Default)]
pub(super) struct SubscriberFiles {
    pub(super) inventory: Arc<Inventory>,
    pub(super) is_last_good: bool,
    /// A copy of the files as they were read, and where to keep them once they are in force.
    fresh: Option<(Result<NamedTempFile>, LastGood)>,
    /// Last, so that it is dropped after the files, and after the inventory that they replaced.
    _release: ReleaseHeap,
}

impl SubscriberFiles {
    /// For a reload. `path` is that of `config`. `force` takes files that lack most of `in_force`, or
    /// have many bad rows.
    pub(super) fn read(
        path: &Path,
        config: &Config,
        in_force: &Inventory,
        force: bool,
    ) -> Result<Self> {
        let Some(loader) = config.loader(path) else { return Ok(Self::default()) };
        Self::load(&loader, force, |next| {
            if force { Ok(()) } else { loader.check_against(in_force, next) }
        })
    }

    fn load(
        loader: &Loader,
        force: bool,
        check: impl FnOnce((&Sources, &Inventory)) -> Result<()>,
    ) -> Result<Self> {
        // Declared first, so that it is dropped last and returns the parser's memory, even on an error.
        let _release = ReleaseHeap;
        let (sources, inventory) = loader.load(force)?;
        check((&sources, &inventory))?;
        // A failed export can leave just the header, which a small network's reload accepts.
        let (copy, is_kept) = (
            loader.last_good.clone(),
            force || !loader.expects_rows() || !inventory.circuits.is_empty(),
        );
        let fresh = is_kept.then(|| (copy.stage(&sources), copy));
        Ok(Self {
            inventory: Arc::new(inventory),
            is_last_good: false,
            fresh,
            _release: ReleaseHeap,
        })
    }

    /// For a start.
    pub(super) fn read_or_last_good(path: &Path, config: &Config) -> Result<Self> {
        let Some(loader) = config.loader(path) else { return Ok(Self::default()) };
        Self::load(&loader, false, |next| loader.check_against_last_good(next)).or_else(|error| {
            let (Ok(inventory), copy) = (loader.load_last_good(), &loader.last_good) else {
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
