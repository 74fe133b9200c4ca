//! The `[radius]` table. See docs/radius.md.

mod attribute;
mod clients;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_pipeline::{Nanos, Rate};

use super::{Config, Document, suggest};
pub use attribute::Attribute;
use clients::ClientSettings;
pub use clients::Secret;

const MAX_CLIENTS: usize = 10_000;
/// What an attribute can hold.
const MAX_PLAN_NAME_BYTES: usize = 253;
const MAX_LOGINS_PER_SUBSCRIBER: usize = 256;
const SLOWEST_PLAN: Rate = Rate(1000);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RadiusSettings {
    #[serde(default = "loopback")]
    pub listen: SocketAddr,
    clients: Vec<ClientSettings>,
    #[serde(default = "user_name_or_station")]
    subscriber_id: Vec<Attribute>,
    #[serde(default)]
    strip_realm: bool,
    #[serde(default)]
    lowercase: bool,
    #[serde(default)]
    ignore: BTreeSet<Attribute>,
    #[serde(default)]
    pub plans: BTreeMap<String, Plan>,
    default_plan: Option<String>,
    #[serde(default)]
    pub expiry: Expiry,
    #[serde(default = "plenty_of_logins")]
    pub logins_per_subscriber: usize,
}

fn plenty_of_logins() -> usize {
    64
}

fn loopback() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 1813).into()
}

fn user_name_or_station() -> Vec<Attribute> {
    vec![Attribute::UserName, Attribute::CallingStationId]
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    pub download: Option<Rate>,
    pub upload: Option<Rate>,
    pub download_min: Option<Rate>,
    pub upload_min: Option<Rate>,
}

/// When a login that nothing is heard of ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Expiry {
    /// After a day, if its NAS sends Interims.
    #[default]
    Auto,
    After(Duration),
    Never,
}

impl TryFrom<String> for Expiry {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.as_str() {
            "auto" => Ok(Self::Auto),
            "never" => Ok(Self::Never),
            _ => match text.parse::<Nanos>() {
                Ok(span) if span >= Nanos::from_secs(1) => {
                    Ok(Self::After(Duration::from_nanos(span.0)))
                }
                Ok(_) => Err("`expiry` must be at least a second, or \"never\"".into()),
                Err(cause) => Err(format!("{cause}; or write \"auto\" or \"never\"")),
            },
        }
    }
}

/// What the services process needs of the table, with the contents of the files that it names.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RadiusConfiguration {
    pub listen: SocketAddr,
    /// By prefix, without host bits.
    pub clients: BTreeMap<IpNet, Secret>,
    pub reading: Reading,
}

/// How a request's attributes are read.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    /// The first of these that a request has is its subscriber's ID.
    pub subscriber_id: Vec<Attribute>,
    pub strip_realm: bool,
    pub lowercase: bool,
    pub ignore: BTreeSet<Attribute>,
    pub plan_names: BTreeSet<String>,
}

pub(super) fn check(config: &Config, document: &Document) -> Result<()> {
    let Some(radius) = &config.radius else { return Ok(()) };
    if config.subscribers.is_none() {
        let cause = "[radius] needs a [subscribers] table, which names the links to shape on";
        return Err(document.error_at(&["radius"], cause));
    }
    let at = |key, cause| document.error_at(&["radius", key], cause);
    radius.check_clients().map_err(|cause| at("clients", cause))?;
    radius.check_subscriber_id().map_err(|cause| at("subscriber_id", cause))?;
    if !(1..=MAX_LOGINS_PER_SUBSCRIBER).contains(&radius.logins_per_subscriber) {
        let cause =
            format!("`logins_per_subscriber` must be from 1 to {MAX_LOGINS_PER_SUBSCRIBER}");
        return Err(at("logins_per_subscriber", cause));
    }
    for (name, plan) in &radius.plans {
        plan.check(name).map_err(|cause| document.error_at(&["radius", "plans", name], cause))?;
    }
    if let Some(name) = radius.default_plan.as_ref().filter(|_| radius.default_plan().is_none()) {
        let advice = suggest(name, &Vec::from_iter(radius.plans.keys().map(String::as_str)));
        let cause = format!("there is no plan `{name}` under [radius.plans]; {advice}");
        return Err(at("default_plan", cause));
    }
    Ok(())
}

impl Plan {
    fn check(&self, name: &str) -> Result<(), String> {
        if name.is_empty() || name.len() > MAX_PLAN_NAME_BYTES || name.trim() != name {
            return Err(format!(
                "a plan's name must have from 1 to {MAX_PLAN_NAME_BYTES} bytes, and no blanks \
                 around it"
            ));
        }
        if (self.download, self.upload) == (None, None) {
            return Err(format!("give the plan `{name}` a `download`, an `upload` or both"));
        }
        for (key, max, min) in [
            ("download", self.download, self.download_min),
            ("upload", self.upload, self.upload_min),
        ] {
            if max.is_some_and(|max| max < SLOWEST_PLAN) {
                return Err(format!("`{key}` must be at least {SLOWEST_PLAN}"));
            }
            if min > max {
                return Err(format!("`{key}_min` needs a `{key}` that is at least as high"));
            }
        }
        Ok(())
    }
}

impl RadiusSettings {
    fn check_clients(&self) -> Result<(), String> {
        if !(1..=MAX_CLIENTS).contains(&self.clients.len()) {
            return Err(format!("list from 1 to {MAX_CLIENTS} clients; a prefix covers many"));
        }
        let mut seen = BTreeSet::new();
        match self.clients.iter().find(|client| !seen.insert(client.address)) {
            Some(twice) => Err(format!("the client {} is listed twice; remove one", twice.address)),
            None => Ok(()),
        }
    }

    fn check_subscriber_id(&self) -> Result<(), String> {
        let is_sound = |it| Attribute::IDENTIFYING.contains(it) && !self.ignore.contains(it);
        if !self.subscriber_id.is_empty() && self.subscriber_id.iter().all(is_sound) {
            return Ok(());
        }
        let names = Attribute::IDENTIFYING.map(Attribute::name).join("`, `");
        Err(format!("`subscriber_id` takes one or more of `{names}`, and none that is in `ignore`"))
    }

    pub(super) fn relative_to(&mut self, folder: &Path) {
        for client in &mut self.clients {
            client.secret_file = folder.join(&client.secret_file);
        }
    }

    pub fn default_plan(&self) -> Option<&Plan> {
        self.plans.get(self.default_plan.as_ref()?)
    }

    pub fn reading(&self) -> Reading {
        Reading {
            subscriber_id: self.subscriber_id.clone(),
            strip_realm: self.strip_realm,
            lowercase: self.lowercase,
            ignore: self.ignore.clone(),
            plan_names: self.plans.keys().cloned().collect(),
        }
    }

    pub fn load(&self) -> Result<RadiusConfiguration> {
        let clients = self.clients.iter().map(|client| Ok((client.address, client.read_secret()?)));
        let clients = clients.collect::<Result<_>>()?;
        Ok(RadiusConfiguration { listen: self.listen, clients, reading: self.reading() })
    }

    /// For a start, a reload and `weir check`.
    pub fn warnings(&self) -> Vec<String> {
        let listen = self.listen.ip().to_canonical();
        let can_reach = |client: IpNet| {
            let takes_both_families = listen.is_ipv6() && listen.is_unspecified();
            (takes_both_families || listen.is_ipv4() == client.addr().is_ipv4())
                && (!listen.is_loopback()
                    || client.addr().is_loopback()
                    || client.contains(&listen))
        };
        let mut cut_off = self.clients.iter().map(|it| it.address).filter(|&it| !can_reach(it));
        Vec::from_iter(cut_off.next().map(|client| {
            format!(
                "the RADIUS client {client} cannot reach weir at {}; set `listen` under [radius] \
                 to an address that it can (\"[::]:1813\" is all of them)",
                self.listen
            )
        }))
    }
}
