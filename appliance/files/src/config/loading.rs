//! Loads the subscriber files, and judges them against those that were in force before.

use std::path::Path;

use anyhow::{Context, Result};

use super::{Config, LastGood, SubscriberSettings, UnknownPolicy};
use crate::libreqos::{self, Inventory, Options, Sources, Tolerance, check_gone};

/// The subscriber files of one configuration.
pub struct Loader<'a> {
    settings: &'a SubscriberSettings,
    options: Options,
    pub last_good: LastGood,
}

impl Config {
    /// `path` is this configuration's. `None` if it names no subscriber files.
    pub fn loader(&self, path: &Path) -> Option<Loader<'_>> {
        let settings =
            self.subscribers.as_ref().filter(|it| it.file.is_some() || it.network.is_some())?;
        let options = settings.options(|link| self.links.get(link)?.rate());
        Some(Loader { settings, options, last_good: LastGood::of(path, settings) })
    }
}

impl Loader<'_> {
    /// `force` takes the files however many rows are bad, unless the configuration is strict.
    pub fn load(&self, force: bool) -> Result<(Sources, Inventory)> {
        let sources = self.settings.read_sources()?;
        let mut inventory = libreqos::parse(&sources, self.options).or_else(|error| {
            // Files that were forced once need not be again, as after a restart.
            let was_taken = || self.last_good.read().is_ok_and(|kept| kept.has_same_text(&sources));
            if self.options.tolerance == Tolerance::Usual && (force || was_taken()) {
                self.parse_forced(&sources)
            } else {
                Err(error)
            }
        })?;
        if let Some((line, cause)) = self.settings.idle_tie(&inventory) {
            inventory.warnings.push(format!("{}:{line}: {cause}", sources.devices_name));
        }
        Ok((sources, inventory))
    }

    pub fn expects_rows(&self) -> bool {
        self.settings.file.is_some()
    }

    pub fn load_last_good(&self) -> Result<Inventory> {
        self.parse_forced(&self.last_good.read()?)
    }

    /// Refuses `next` if too many of those in `before` are gone.
    pub fn check_against(
        &self,
        before: &Inventory,
        (sources, next): (&Sources, &Inventory),
    ) -> Result<()> {
        let drops_unknown = self.settings.unknown == UnknownPolicy::Drop;
        check_gone(before, next, drops_unknown).with_context(|| sources.devices_name.clone())
    }

    /// The same, for when no weir runs: against the last good copy, if there is one.
    pub fn check_against_last_good(&self, next: (&Sources, &Inventory)) -> Result<()> {
        let kept = self.last_good.read().ok().filter(|kept| !kept.has_same_text(next.0));
        let before = kept.and_then(|kept| self.parse_forced(&kept).ok());
        before.map_or(Ok(()), |before| self.check_against(&before, next))
    }

    fn parse_forced(&self, sources: &Sources) -> Result<Inventory> {
        libreqos::parse(sources, Options { tolerance: Tolerance::Forced, ..self.options })
    }
}
