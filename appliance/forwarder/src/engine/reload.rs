//! Takes up a new configuration while forwarding. Tables are built and freed here, off the cores.

use std::path::Path;
use std::sync::{Arc, PoisonError};
use std::time::SystemTime;

use anyhow::{Result, ensure};
use weir_files::config::{Config, LinkSubscribers, link_error, oversold_warnings};
use weir_files::text::{first_faults, printable};
use weir_pipeline::{Egress, Ingress, Link};
use weir_protocol::control::StoreState;
use weir_store::{Roster, Store, UnixTime};

use super::budget::packets_needed;
use super::running::{Running, RunningLink};
use super::signalling::Signalling;
use super::subscriber_files::SubscriberFiles;
use super::{Engine, layout};
use crate::dpdk::prefer_numa_node;
use crate::lock;

#[derive(Clone, Debug)]
pub(crate) struct Reloads {
    pub(crate) succeeded: u64,
    pub(crate) failed: u64,
    /// When the configuration in force was loaded.
    pub(crate) loaded: SystemTime,
    /// Why the latest reload failed, if it did.
    pub(crate) error: Option<String>,
    /// The subscriber files were broken at the start, so their last good copy is in force.
    pub(crate) on_last_good: bool,
}

/// One link's next configuration, ready to be swapped in.
pub(super) struct Successor {
    index: usize,
    link: Link,
    egresses: Vec<Egress>,
    ingresses: Vec<Ingress>,
}

impl Successor {
    pub(super) fn new(index: usize, old: &RunningLink, link: Link) -> Self {
        let ingresses = old.ingresses.iter().map(|_| link.ingress_successor()).collect();
        Self { index, egresses: link.successors(), ingresses, link }
    }
}

impl Engine {
    /// Reads the configuration at `path` again and returns any warnings. An error changes nothing.
    pub(crate) fn reload(&self, path: &Path, force: bool) -> Result<Vec<String>, String> {
        let _one_at_a_time = lock(&self.reloading);
        let result =
            self.read_and_apply(path, force).map_err(|error| first_faults(&format!("{error:#}")));
        match &result {
            Ok(warnings) => {
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                let subscribers = self.running().roster.subscriber_count();
                tracing::info!(subscribers, "reloaded: {subscribers} subscribers");
            }
            Err(error) => tracing::error!("the reload failed and changed nothing: {error}"),
        }
        let mut reloads = lock(&self.reloads);
        reloads.error = result.clone().err();
        if result.is_ok() {
            (reloads.loaded, reloads.on_last_good) = (SystemTime::now(), false);
            reloads.succeeded += 1;
        } else {
            reloads.failed += 1;
        }
        result
    }

    fn read_and_apply(&self, path: &Path, force: bool) -> Result<Vec<String>> {
        let config = Arc::new(Config::load(path)?);
        self.running().config.check_reload(&config)?;
        let in_force = Arc::clone(self.running().roster.file());
        let files = SubscriberFiles::read(path, &config, &in_force, force)?;
        drop(in_force);
        let of_store = self.apply_with_store(&config.store_path(path), config, &files)?;
        let mut warnings = files.keep();
        let running = self.running();
        running.roster.build_index();
        warnings.extend(of_store.into_iter().chain(running.warnings()));
        Ok(warnings)
    }

    /// Other changes wait meanwhile. Returns warnings.
    fn apply_with_store(
        &self,
        store_path: &Path,
        config: Arc<Config>,
        files: &SubscriberFiles,
    ) -> Result<Vec<String>> {
        let (mut store, in_force, _) = self.store();
        let status = store.status();
        ensure!(
            store.path() == store_path || store.is_empty(),
            "a restart is needed to change subscribers.store"
        );
        // A store that could not be opened has refused every change, so nothing is lost with it.
        let reopens = store.path() != store_path || status.state == StoreState::Unusable;
        let reopened = reopens.then(|| Store::open(store_path, UnixTime::now()));
        let next = reopened.as_ref().unwrap_or(&store);
        let (roster, warnings) = next.over(Arc::clone(&files.inventory), &in_force, &config);
        self.apply(config, roster)?;
        reopened.into_iter().for_each(|reopened| *store = reopened);
        *lock(&self.store_status) = store.status();
        Ok(warnings)
    }

    /// The caller holds the store, unless weir is still starting.
    pub(super) fn apply(&self, config: Arc<Config>, roster: Roster) -> Result<()> {
        let config = self.at_members_rates(config);
        prefer_numa_node(layout::numa_node(&config));
        let successors = self.running().successors(&config, &roster)?;
        // The last steps that can fail.
        let listeners = self.services.listeners();
        self.services.configure_listeners(listeners.next(&config)?)?;
        let undo = |_: &_| _ = self.services.configure_listeners(listeners);
        self.services.configure_bgp(config.bgp.clone()).inspect_err(undo)?;
        let mut running = self.running.write().unwrap_or_else(PoisonError::into_inner);
        let mut signalling = lock(&self.signalling);
        signalling.reconfigure(&config, &running)?;
        successors.into_iter().for_each(|successor| running.hand_over(successor, &signalling));
        (running.config, running.roster) = (config, Arc::new(roster));
        Ok(())
    }
}

impl Running {
    pub(super) fn successors(&self, config: &Config, roster: &Roster) -> Result<Vec<Successor>> {
        let mut successors = Vec::new();
        for (index, (old, settings)) in self.links.iter().zip(config.links.values()).enumerate() {
            let subscribers = roster.for_link(config, &old.name);
            let had_subscribers = self.config.direction_of(&old.name).is_some();
            if settings == old.link.settings() && subscribers.is_none() && !had_subscribers {
                continue;
            }
            let link = old.link.reconfigured_with_policy(
                settings,
                subscribers.as_ref().map(LinkSubscribers::parts),
            );
            let link = link.map_err(|cause| link_error(&old.name, &cause))?;
            successors.push(Successor::new(index, old, link));
        }
        Ok(successors)
    }

    /// Egresses go first, so that none is sent a packet that it cannot yet understand.
    pub(super) fn hand_over(&mut self, next: Successor, signalling: &Signalling) {
        let RunningLink { egresses, ingresses, .. } = &self.links[next.index];
        for (&location, egress) in egresses.iter().zip(next.egresses) {
            self.call_egress(location, Some(Box::new(egress)), |next, egress| {
                next.take().into_iter().for_each(|next| egress.reconfigure(next));
            });
        }
        for &location in egresses {
            while self
                .call_egress(location, None, |old, egress| *old = egress.take_retired())
                .is_none()
            {}
        }
        for (&location, mut ingress) in ingresses.iter().zip(next.ingresses) {
            *ingress.signals_mut() = signalling.signals(next.index, &next.link);
            self.call_ingress(location, ingress, |next, ingress| ingress.reconfigure(next));
        }
        self.links[next.index].link = next.link;
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let oversold = self
            .links
            .iter()
            .flat_map(|link| oversold_warnings(&link.name, &link.link, self.roster.sites()));
        oversold.chain(self.buffer_warnings()).chain(self.config.warnings())
    }

    /// Names the links whose buffers are larger than their part of the pool.
    fn buffer_warnings(&self) -> impl Iterator<Item = String> {
        self.links.iter().filter_map(|link| {
            let (needed, most) =
                (packets_needed(&self.config, &link.name).ok()?, link.max_queued_packets);
            let advice =
                self.config.dpdk.mbufs.map_or("restart weir", |_| "raise mbufs under [dpdk]");
            (needed > most).then(|| {
                let name = printable(&link.name);
                format!(
                    "link {name} can queue only {most} packets of its buffer's {needed}; {advice}"
                )
            })
        })
    }
}
