//! The `[subscribers]` table, and what it and its files mean for each link.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Deserializer, de};
use weir_pipeline::VlanId;
use weir_pipeline::{
    Driver, Link, LinkSettings, Member, Nanos, Policy, Rate, Subscribers, Unknown,
};

use crate::libreqos::{Circuit, Inventory, Limits, Options, Site, Sources, Sqm, Tags, Tolerance};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, remote = "Self")]
pub struct SubscriberSettings {
    pub file: Option<PathBuf>,
    pub network: Option<PathBuf>,
    pub(crate) last_good: Option<PathBuf>,
    pub(crate) store: Option<PathBuf>,
    #[serde(default)]
    pub start: Start,
    pub(crate) download_link: Option<String>,
    pub(crate) upload_link: Option<String>,
    /// The keys that the pipeline declares.
    #[serde(skip)]
    policy: Policy,
    #[serde(default = "default_buffer")]
    buffer: Nanos,
    burst: Option<BurstAllowance>,
    /// One bad row refuses the files.
    #[serde(default)]
    pub strict: bool,
    /// Off by default, since an export may have a VLAN column that says nothing of weir's wire.
    #[serde(default)]
    by_vlan: bool,
    #[serde(default)]
    pub unknown: UnknownPolicy,
}

impl<'de> Deserialize<'de> for SubscriberSettings {
    fn deserialize<D: Deserializer<'de>>(table: D) -> Result<Self, D::Error> {
        /// Reads the other keys, by the code that `remote = "Self"` has derived.
        #[derive(Deserialize)]
        #[serde(transparent)]
        struct Own(#[serde(with = "SubscriberSettings")] SubscriberSettings);

        let (policy, Own(own)) = Policy::split_table(table)?;
        Ok(Self { policy, ..own })
    }
}

/// What becomes of traffic while a start loads a long list of subscribers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Start {
    /// It crosses at the link's rate, under no plan.
    #[default]
    Open,
    Closed,
}

/// A buffer for the slow start of a distant sender. CoDel keeps it short after that.
fn default_buffer() -> Nanos {
    Nanos::from_millis(100)
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct BurstAllowance {
    /// How much unused plan may be saved up, as time at the plan's rate.
    allowance: Nanos,
    factor: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum UnknownPolicy {
    #[default]
    Forward,
    Drop,
    Plan(DefaultPlan),
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DefaultPlan {
    pub download: Rate,
    pub upload: Rate,
}

impl<'de> Deserialize<'de> for UnknownPolicy {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Forms;

        impl<'de> de::Visitor<'de> for Forms {
            type Value = UnknownPolicy;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str(r#""forward", "drop" or { download = "10mbit", upload = "2mbit" }"#)
            }

            fn visit_str<E: de::Error>(self, word: &str) -> Result<UnknownPolicy, E> {
                match word {
                    "forward" => Ok(UnknownPolicy::Forward),
                    "drop" => Ok(UnknownPolicy::Drop),
                    _ => Err(E::invalid_value(de::Unexpected::Str(word), &self)),
                }
            }

            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<UnknownPolicy, A::Error> {
                Deserialize::deserialize(de::value::MapAccessDeserializer::new(table))
                    .map(UnknownPolicy::Plan)
            }
        }
        input.deserialize_any(Forms)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Download,
    Upload,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Download, Self::Upload];

    pub fn choose<T>(self, download: T, upload: T) -> T {
        if self == Self::Download { download } else { upload }
    }

    pub fn site(self, site: &Site) -> Member {
        member(identity("site", &site.name), site.parent, self.choose(site.download, site.upload))
    }

    pub fn subscriber(self, circuit: &Circuit) -> Member {
        let limits = self.choose(circuit.download, circuit.upload);
        member(identity("circuit", &circuit.id), circuit.site, limits)
    }

    pub fn has_tins(self, circuit: &Circuit) -> bool {
        self.choose(circuit.download, circuit.upload).sqm == Sqm::Cake
    }
}

impl SubscriberSettings {
    pub fn relative_to(&mut self, folder: &Path) {
        let paths = [&mut self.file, &mut self.network, &mut self.last_good, &mut self.store];
        paths.into_iter().flatten().for_each(|path| *path = folder.join(&path));
    }

    /// The error is a key of the table, and what is wrong with it.
    pub fn check(&self, links: &[&str]) -> Result<(), (&'static str, String)> {
        let named = [("download_link", &self.download_link), ("upload_link", &self.upload_link)];
        for (key, name) in named {
            if let Some(name) = name.as_deref().filter(|name| !links.contains(name)) {
                let advice = super::suggest(name, links);
                return Err((key, format!("there is no link `{name}`; {advice}")));
            }
        }
        let slowest = match self.unknown {
            UnknownPolicy::Plan(plan) => Some(plan.download.min(plan.upload)),
            _ => None,
        };
        let (key, cause) = match (&self.download_link, &self.upload_link) {
            (None, None) => ("", "name a `download_link`, an `upload_link` or both"),
            (down, up) if down == up => ("upload_link", "one link cannot be both directions"),
            _ if self.buffer == Nanos::ZERO => ("buffer", "`buffer` must be above zero"),
            _ if self.burst.is_some_and(|burst| !(1.0..=1000.0).contains(&burst.factor)) => {
                ("burst", "`factor` must be from 1 to 1000")
            }
            _ if slowest.is_some_and(|rate| rate < Rate(1000)) => {
                ("unknown", r#"a default plan must be at least 1 kbit/s; or write "drop""#)
            }
            _ => return Ok(()),
        };
        Err((key, cause.into()))
    }

    pub fn direction_of(&self, link: &str) -> Option<Direction> {
        let is = |name: &Option<String>| name.as_deref() == Some(link);
        let download = is(&self.download_link).then_some(Direction::Download);
        download.or(is(&self.upload_link).then_some(Direction::Upload))
    }

    pub fn shapes(&self, direction: Direction) -> bool {
        direction.choose(&self.download_link, &self.upload_link).is_some()
    }

    pub fn read_sources(&self) -> Result<Sources> {
        Sources::read(self.file.as_deref(), self.network.as_deref())
    }

    /// `rate_of` gives a link's rate, if it is known.
    pub fn options(&self, rate_of: impl Fn(&str) -> Option<Rate>) -> Options {
        let link_bps =
            |name: &Option<String>| Some(rate_of(name.as_ref()?).map_or(u64::MAX, |rate| rate.0));
        Options {
            tolerance: if self.strict { Tolerance::Strict } else { Tolerance::Usual },
            by_vlan: self.by_vlan,
            link_bps: [&self.download_link, &self.upload_link].map(link_bps),
        }
    }

    /// Warns of the first circuit that is tied to a VLAN which `only_vlans` leaves out.
    pub(super) fn idle_tie(&self, inventory: &Inventory) -> Option<(u32, String)> {
        let is_left_out =
            |tags: Tags| vlan_id(tags.outer).is_some_and(|id| !self.policy.covers(id));
        let mut idle = inventory.vlans.iter().filter(|&&(_, tags)| is_left_out(tags));
        let (&(index, tags), more) = (idle.next()?, idle.count());
        let cause = format!(
            "VLAN {tags} is not in `only_vlans`, so no plan holds in it ({} such ties in all)",
            more + 1
        );
        Some((inventory.circuits[index as usize].line, cause))
    }

    /// `None` if the link has no subscribers.
    pub fn for_link(&self, link: &str, inventory: &Inventory) -> Option<LinkSubscribers> {
        self.for_members(link, &inventory.sites, inventory.circuits.iter(), &inventory.vlans)
    }

    /// The same, for the parts of an [`Inventory`].
    pub fn for_members<'a>(
        &self,
        link: &str,
        sites: &[Site],
        circuits: impl Iterator<Item = &'a Circuit> + Clone,
        vlans: &[(u32, Tags)],
    ) -> Option<LinkSubscribers> {
        let direction = self.direction_of(link)?;
        let sites = sites.iter().map(|site| direction.site(site));
        let subscribers = circuits.clone().map(|circuit| direction.subscriber(circuit));
        let numbered = circuits.zip(0..);
        // Sized at once, since memory peaks here in a reload.
        let count = numbered.clone().map(|(circuit, _)| circuit.prefixes.len()).sum();
        let mut prefixes = Vec::with_capacity(count);
        for (circuit, index) in numbered.clone() {
            prefixes.extend(circuit.prefixes.iter().map(|&prefix| (prefix, index)));
        }
        let mut policy = self.policy.clone();
        let without_tins = numbered.filter(|(circuit, _)| !direction.has_tins(circuit));
        policy.without_tins = without_tins.map(|(_, index)| index).collect();
        let vlans = vlans.iter();
        policy.vlans = vlans
            .filter_map(|&(index, tags)| {
                Some((index, vlan_id(tags.outer)?, tags.inner.and_then(vlan_id)))
            })
            .collect();
        let members = Subscribers {
            sites: sites.collect(),
            subscribers: subscribers.collect(),
            prefixes,
            by_source: direction == Direction::Upload,
            overhead: None,
            buffer: self.buffer,
            burst: self.burst.map(|burst| (burst.allowance, burst.factor)),
            unknown: match self.unknown {
                UnknownPolicy::Forward => Unknown::Forward,
                UnknownPolicy::Drop => Unknown::Drop,
                UnknownPolicy::Plan(plan) => {
                    Unknown::Plan(direction.choose(plan.download, plan.upload))
                }
            },
        };
        Some(LinkSubscribers { members, policy })
    }
}

/// One link's part of the subscriber files and of the `[subscribers]` table.
pub struct LinkSubscribers {
    members: Subscribers,
    policy: Policy,
}

impl LinkSubscribers {
    pub fn parts(&self) -> (&Subscribers, &Policy) {
        (&self.members, &self.policy)
    }
}

pub fn new_link(
    settings: &LinkSettings,
    subscribers: Option<LinkSubscribers>,
    driver: Driver,
) -> Result<Link, String> {
    Link::with_policy(settings, subscribers.as_ref().map(LinkSubscribers::parts), driver)
}

fn member(identity: u64, site: Option<u32>, limits: Limits) -> Member {
    Member {
        identity,
        site,
        guarantee: Rate(limits.min_bps),
        ceiling: limits.max_bps().map(Rate),
        managed: limits.sqm != Sqm::None,
    }
}

fn vlan_id(number: u16) -> Option<VlanId> {
    number.to_string().parse().ok()
}

/// The top bit keeps it clear of the small numbers that the pipeline gives its own nodes.
fn identity(kind: &str, name: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    (kind, name).hash(&mut hasher);
    hasher.finish() | 1 << 63
}
