//! Gets the subscribers at a start. A long list is loaded while traffic already crosses, so that an
//! upgrade cuts the wire only for as long as the ports take to open.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use weir_files::config::{Config, PortConfig, Start, UnknownPolicy};
use weir_store::{Roster, Store, UnixTime};

use super::Engine;
use super::subscriber_files::SubscriberFiles;
use crate::lock;

/// Files and a store of this size load within about a tenth of a second, which is not worth a time
/// without plans.
const SHORT_LIST_BYTES: u64 = 1 << 20;

/// The subscribers that the links are first built with.
pub(crate) struct FirstSubscribers {
    pub(super) store: Store,
    pub(super) roster: Roster,
    /// `None` if they are yet to be loaded.
    pub(super) files: Option<SubscriberFiles>,
    pub(super) warnings: Vec<String>,
}

impl FirstSubscribers {
    pub(crate) fn nobody() -> Self {
        let store = Store::unusable(Path::new(""), "it is not open");
        Self { store, roster: Roster::new(Arc::default()), files: None, warnings: Vec::new() }
    }

    /// `path` is that of `config`.
    pub(crate) fn load(path: &Path, config: &Config) -> Result<Self> {
        let files = SubscriberFiles::read_or_last_good(path, config)?;
        let (mut store, empty) =
            (Store::open(&config.store_path(path), UnixTime::now()), Roster::new(Arc::default()));
        let mut transaction = store.begin(&empty, config, UnixTime::now());
        transaction.expire();
        // An expiry holds whether it is written or not.
        let _ = transaction.commit();
        let (roster, warnings) = store.over(Arc::clone(&files.inventory), &empty, config);
        Ok(Self { store, roster, files: Some(files), warnings })
    }

    /// Nobody, and a configuration that lets everybody through. `None` if weir is to load first.
    pub(crate) fn while_loading(path: &Path, config: &Config) -> Option<(Self, Config)> {
        let (mut open, store) = (config.clone(), config.store_path(path));
        let settings =
            open.subscribers.as_mut().filter(|settings| settings.start == Start::Open)?;
        let files = settings.file.iter().chain(&settings.network).chain([&store]);
        let bytes: u64 = files.filter_map(|file| Some(fs::metadata(file).ok()?.len())).sum();
        // A capture waits for weir, so nothing is lost by loading first. An endless one stands for a wire.
        let is_capture = |PortConfig { device, .. }: &PortConfig| {
            device.captures().next().is_some() && device.argument("infinite_rx") != Some("1")
        };
        if bytes <= SHORT_LIST_BYTES || config.ports.values().any(is_capture) {
            return None;
        }
        settings.unknown = UnknownPolicy::Forward;
        Some((Self::nobody(), open))
    }
}

impl Engine {
    /// Ends a start that began with [`FirstSubscribers::while_loading`].
    pub(crate) fn load_subscribers(&self, path: &Path, config: Config) -> Result<()> {
        tracing::info!("traffic crosses without plans until the subscribers are loaded");
        let FirstSubscribers { store, roster, files, warnings } =
            FirstSubscribers::load(path, &config)?;
        *lock(&self.store_status) = store.status();
        *lock(&self.store) = store;
        self.apply(Arc::new(config), roster)?;
        files.into_iter().for_each(|files| self.finish_start(files, &warnings));
        Ok(())
    }

    pub(super) fn finish_start(&self, files: SubscriberFiles, warnings: &[String]) {
        lock(&self.reloads).on_last_good = files.is_last_good;
        let of_files = files.keep();
        let running = self.running();
        running.roster.build_index();
        for warning in
            of_files.into_iter().chain(warnings.iter().cloned()).chain(running.warnings())
        {
            tracing::warn!("{warning}");
        }
    }
}
