//! Takes up a new configuration while forwarding. Tables are built and freed here, off the cores.

use std::path::Path;
use std::sync::{Arc, PoisonError};
use std::time::SystemTime;

use anyhow::Result;
use weir_files::config::{Config, LinkSubscribers, link_error, oversold_warnings};
use weir_files::libreqos::Inventory;
use weir_files::text::{first_faults, printable};
use weir_pipeline::{Egress, Ingress, Link};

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
struct Successor {
    index: usize,
    link: Link,
    egresses: Vec<Egress>,
    ingresses: Vec<Ingress>,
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
                let subscribers = self.running().inventory.circuits.len();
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
        let in_force = Arc::clone(&self.running().inventory);
        let files = SubscriberFiles::read(path, &config, &in_force, force)?;
        drop(in_force);
        self.apply(config, Arc::clone(&files.inventory))?;
        let mut warnings = files.keep();
        warnings.extend(self.running().warnings());
        Ok(warnings)
    }

    /// The caller holds the lock on reloading.
    fn apply(&self, config: Arc<Config>, inventory: Arc<Inventory>) -> Result<()> {
        prefer_numa_node(layout::numa_node(&config));
        let successors = self.running().successors(&config, &inventory)?;
        // The last steps that can fail.
        let listeners = self.services.listeners();
        self.services.configure_listeners(listeners.next(&config)?)?;
        let undo = |_: &_| _ = self.services.configure_listeners(listeners);
        self.services.configure_bgp(config.bgp.clone()).inspect_err(undo)?;
        let mut running = self.running.write().unwrap_or_else(PoisonError::into_inner);
        let mut signalling = lock(&self.signalling);
        signalling.reconfigure(&config, &running)?;
        successors.into_iter().for_each(|successor| running.hand_over(successor, &signalling));
        (running.config, running.inventory) = (config, inventory);
        Ok(())
    }
}

impl Running {
    fn successors(&self, config: &Config, inventory: &Inventory) -> Result<Vec<Successor>> {
        let mut successors = Vec::new();
        for (index, (old, settings)) in self.links.iter().zip(config.links.values()).enumerate() {
            let subscribers = config.subscribers_of(&old.name, inventory);
            let had_subscribers = self.config.direction_of(&old.name).is_some();
            if settings == old.link.settings() && subscribers.is_none() && !had_subscribers {
                continue;
            }
            let link = old.link.reconfigured_with_policy(
                settings,
                subscribers.as_ref().map(LinkSubscribers::parts),
            );
            let link = link.map_err(|cause| link_error(&old.name, &cause))?;
            let ingresses = old.ingresses.iter().map(|_| link.ingress_successor()).collect();
            successors.push(Successor { index, egresses: link.successors(), ingresses, link });
        }
        Ok(successors)
    }

    /// Egresses go first, so that none is sent a packet that it cannot yet understand.
    fn hand_over(&mut self, next: Successor, signalling: &Signalling) {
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
            .flat_map(|link| oversold_warnings(&link.name, &link.link, &self.inventory));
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
