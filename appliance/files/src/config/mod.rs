//! The configuration file. See docs/configuration.md.

pub mod bgp;
mod consistency;
mod device;
mod host;
mod last_good;
mod loading;
pub mod radius;
mod signalling;
mod subscribers;
mod syntax;
#[cfg(test)]
mod tests;
pub mod web;

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use serde::Deserialize;
use weir_pipeline::{Driver, Link, LinkSettings, Oversold};

use crate::libreqos::{Inventory, Site};
use crate::text::printable;
use bgp::BgpSettings;
pub use device::Device;
pub use host::{ControlSettings, DEFAULT_SOCKET, DpdkSettings, Idle, MetricsSettings, PortConfig};
pub use last_good::LastGood;
pub use loading::Loader;
use radius::RadiusSettings;
pub use subscribers::{
    Direction, LinkSubscribers, Start, SubscriberSettings, UnknownPolicy, new_link,
};
pub use syntax::{Document, suggest};
use web::WebSettings;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(default)]
    pub dpdk: DpdkSettings,
    #[serde(default)]
    pub metrics: MetricsSettings,
    #[serde(default)]
    pub control: ControlSettings,
    pub ports: BTreeMap<String, PortConfig>,
    pub links: BTreeMap<String, LinkSettings>,
    pub subscribers: Option<SubscriberSettings>,
    pub bgp: Option<BgpSettings>,
    pub web: Option<WebSettings>,
    pub radius: Option<RadiusSettings>,
}

/// The folder that paths in the file at `path` are relative to.
pub fn folder_of(path: &Path) -> Result<PathBuf> {
    let mut folder = std::path::absolute(path)?;
    folder.pop();
    Ok(folder)
}

/// Where weir keeps a file of its own, for the configuration at `config`.
fn state_file(config: &Path, extension: &str) -> PathBuf {
    let beside = config.with_extension(extension);
    // systemd lists the unit's writable folders, with colons between them.
    let state = env::var_os("STATE_DIRECTORY").and_then(|all| env::split_paths(&all).next());
    state.zip(beside.file_name()).map(|(folder, name)| folder.join(name)).unwrap_or(beside)
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        Self::from_document(&Document::read(path)?, &folder_of(path)?)
    }

    pub fn from_document(document: &Document, folder: &Path) -> Result<Self> {
        let mut config: Self = document.parse()?;
        consistency::check(&config, document)?;
        signalling::check(&config, document)?;
        web::check(&config, document)?;
        radius::check(&config, document)?;
        for port in config.ports.values_mut() {
            port.device = port.device.clone().relative_to(folder);
        }
        config.control.socket = config.control.socket.map(|socket| folder.join(socket));
        config.subscribers.iter_mut().for_each(|subscribers| subscribers.relative_to(folder));
        config.web.iter_mut().for_each(|web| web.relative_to(folder));
        config.radius.iter_mut().for_each(|radius| radius.relative_to(folder));
        Ok(config)
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let web = self.web.iter().flat_map(WebSettings::warnings);
        web.chain(self.radius.iter().flat_map(RadiusSettings::warnings))
    }

    /// `path` is this configuration's.
    pub fn store_path(&self, path: &Path) -> PathBuf {
        let given = self.subscribers.as_ref().and_then(|subscribers| subscribers.store.clone());
        given.unwrap_or_else(|| state_file(path, "store.sqlite"))
    }

    /// `None` if the link has no subscribers.
    pub fn direction_of(&self, link: &str) -> Option<Direction> {
        self.subscribers.as_ref()?.direction_of(link)
    }

    pub fn subscribers_of(&self, link: &str, inventory: &Inventory) -> Option<LinkSubscribers> {
        self.subscribers.as_ref()?.for_link(link, inventory)
    }

    pub fn build_link(&self, name: &str, inventory: &Inventory, driver: Driver) -> Result<Link> {
        let settings = self.links.get(name).ok_or_else(|| {
            let advice = suggest(name, &Vec::from_iter(self.links.keys().map(String::as_str)));
            anyhow!("{}", printable(&format!("there is no link `{name}`; {advice}")))
        })?;
        new_link(settings, self.subscribers_of(name, inventory), driver)
            .map_err(|cause| link_error(name, &cause))
    }
}

/// Warns of the link, and of the first few sites, whose guarantees add up to more than they have.
pub fn oversold_warnings(name: &str, link: &Link, sites: &[Site]) -> Vec<String> {
    const MOST_NAMED: usize = 20;
    let oversold = link.oversold();
    let named = oversold.iter().take(MOST_NAMED).map(|&Oversold { site, guaranteed, ceiling, .. }| {
        let place = site.map_or("the link".into(), |site| format!("site {:?}", sites[site as usize].name));
        format!(
            "{place} is oversold: the minimums under it add up to {guaranteed}, and it has {ceiling}; \
             they shrink in proportion whenever those of the busy subscribers do not fit"
        )
    });
    let rest = oversold.len().saturating_sub(MOST_NAMED);
    let warnings = named.chain((rest > 0).then(|| format!("{rest} more sites are oversold")));
    warnings.map(|warning| link_error(name, &warning).to_string()).collect()
}

pub fn link_error(name: &str, cause: &str) -> anyhow::Error {
    anyhow!("link {}: {}", printable(name), printable(cause))
}
