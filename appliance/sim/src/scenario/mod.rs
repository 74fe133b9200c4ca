//! Scenario files, read and checked. See docs/simulator.md.

mod addresses;
mod flow;
mod flow_keys;
mod variants;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use toml::Spanned;
use weir_files::config::{Document, LinkSubscribers, SubscriberSettings, folder_of, suggest};
use weir_files::libreqos::{self, Inventory, Sources};
use weir_files::text::{self, printable};
use weir_pipeline::{Link, LinkSettings, Nanos};

use super::BuiltIn;
pub(super) use flow::{Control, Flow, Model, Tcp};
use flow_keys::FlowKeys;
use variants::{Fault, Overlays};

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_LINKS: usize = 256;
const MAX_FLOW_TABLES: usize = 1000;
const MAX_BUFFERED_PACKETS: u64 = 1 << 23;
const SHORTEST_RUN: Nanos = Nanos::from_millis(1);
const LONGEST_RUN: Nanos = Nanos::from_secs(24 * 3600);
pub(super) const MAX_FLOWS_AT_ONCE: usize = 200_000;

/// The file, or the file as one variant changes it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    #[serde(default)]
    description: String,
    duration: Nanos,
    #[serde(default)]
    warmup: Nanos,
    seed: Option<u64>,
    point: Option<Point>,
    links: BTreeMap<Spanned<String>, LinkSettings>,
    #[serde(default)]
    delays: BTreeMap<String, Nanos>,
    subscribers: Option<SubscriberSettings>,
    flows: BTreeMap<Spanned<String>, FlowKeys>,
    #[serde(default)]
    variants: BTreeMap<Spanned<String>, BTreeMap<String, IgnoredAny>>,
}

pub struct Scenario {
    pub(super) name: String,
    pub(super) description: String,
    /// Never empty.
    pub(super) variants: Vec<Variant>,
}

pub(super) struct Variant {
    pub(super) name: String,
    pub(super) duration: Nanos,
    pub(super) warmup: Nanos,
    pub(super) seed: u64,
    pub(super) point: Option<Point>,
    pub(super) links: Vec<Wire>,
    pub(super) flows: Vec<Flow>,
    subscribers: Option<(SubscriberSettings, Arc<Inventory>)>,
}

/// Where a variant stands in the plots against load.
#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Point {
    pub(super) curve: String,
    /// In percent.
    pub(super) load: u16,
}

/// A link, and the line that follows it.
pub(super) struct Wire {
    pub(super) name: String,
    pub(super) settings: LinkSettings,
    pub(super) delay: Nanos,
}

/// Where the files that a scenario names are.
#[derive(Clone, Copy)]
enum Origin<'a> {
    Folder(&'a Path),
    BuiltIn(&'a BuiltIn),
}

impl Origin<'_> {
    fn folder(&self) -> &Path {
        match self {
            Self::Folder(folder) => folder,
            Self::BuiltIn(_) => Path::new(""),
        }
    }

    fn inventory(self, settings: &SubscriberSettings) -> Result<Inventory> {
        let parse = |sources| libreqos::parse(&sources, settings.options(|_| None));
        let Self::BuiltIn(built_in) = self else { return parse(settings.read_sources()?) };
        let read = |path: &Path| {
            let file = built_in.files.iter().find(|(name, _)| Path::new(name) == path);
            let (name, text) = file.context("a built-in scenario lacks one of its files")?;
            anyhow::Ok((name.to_string(), text.to_string()))
        };
        let (devices_name, devices) = read(settings.file.as_deref().unwrap_or(Path::new("")))?;
        let network = settings.network.as_deref().map(read).transpose()?;
        parse(Sources { devices_name, devices, network, code_page: None })
    }
}

impl Scenario {
    pub fn load(path: &Path) -> Result<Self> {
        let text = text::read(path, MAX_FILE_BYTES)?;
        Self::parse(&text::path_name(path), &text, Origin::Folder(&folder_of(path)?))
    }

    pub fn built_in(built_in: &BuiltIn) -> Result<Self> {
        Self::parse(built_in.name, built_in.text, Origin::BuiltIn(built_in))
    }

    fn parse(name: &str, text: &str, origin: Origin) -> Result<Self> {
        let document = Document::new(name, text);
        let Keys { description, variants: names, .. } = document.parse()?;
        let names = in_file_order(names).into_iter().map(|(name, _)| name).collect();
        let overlays = Overlays::new(&document, text, names)?;
        let mut variants: Vec<Variant> = Vec::new();
        for overlay in overlays.each() {
            let mut keys: Keys = overlay.parse()?;
            let settings = keys.subscribers.take();
            let variant = Variant::new(overlay.name(), keys, settings.as_ref(), origin);
            let mut variant = variant.map_err(|fault| overlay.explain(&fault))?;
            if let Some(mut settings) = settings {
                settings.relative_to(origin.folder());
                let mut earlier = variants.iter().filter_map(|other| other.subscribers.as_ref());
                let same_files = earlier.find(|(other, _)| {
                    (&other.file, &other.network) == (&settings.file, &settings.network)
                });
                let inventory = match same_files {
                    Some((_, inventory)) => Arc::clone(inventory),
                    None => Arc::new(origin.inventory(&settings)?),
                };
                variant.subscribers = Some((settings, inventory));
            }
            variants.push(variant);
        }
        Ok(Self { name: name.into(), description, variants })
    }

    pub fn description(&self) -> &str {
        &self.description
    }

    /// Leaves only the variants of these names, in this order.
    pub fn keep_variants(&mut self, names: &[String]) -> Result<()> {
        let known = Vec::from_iter(self.variants.iter().map(|variant| variant.name.as_str()));
        if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
            let cause = format!("there is no variant `{name}`; {}", suggest(name, &known));
            return Err(anyhow!("{}: {}", self.name, printable(&cause)));
        }
        if !names.is_empty() {
            let rank = |variant: &Variant| names.iter().position(|name| *name == variant.name);
            self.variants.retain(|variant| rank(variant).is_some());
            self.variants.sort_by_key(rank);
        }
        Ok(())
    }

    pub fn reseed(&mut self, seed: u64) {
        self.variants.iter_mut().for_each(|variant| variant.seed = seed);
    }
}

impl Variant {
    fn new(
        name: &str,
        keys: Keys,
        subscribers: Option<&SubscriberSettings>,
        origin: Origin,
    ) -> Result<Self, Fault> {
        let Keys { duration, warmup, delays, .. } = keys;
        if !(SHORTEST_RUN..=LONGEST_RUN).contains(&duration) {
            return Err(Fault::new(&["duration"], "`duration` must be from 1 ms to 24 h"));
        }
        if warmup >= duration {
            return Err(Fault::new(&["warmup"], "`warmup` is part of `duration`; make it shorter"));
        }
        let wire = |(name, settings): (String, LinkSettings)| Wire {
            delay: delays.get(&name).copied().unwrap_or_default(),

            name,
            settings,
        };
        let links = Vec::from_iter(in_file_order(keys.links).into_iter().map(wire));
        check_links(&links, &delays, subscribers)?;
        if !(1..=MAX_FLOW_TABLES).contains(&keys.flows.len()) {
            let cause = format!("there must be 1 to {MAX_FLOW_TABLES} tables of flows");
            return Err(Fault::new(&["flows"], cause + "; `count` makes many flows of one"));
        }
        let mut flows = Vec::new();
        for (index, (name, keys)) in in_file_order(keys.flows).into_iter().enumerate() {
            let flow = keys.check(&name, index, &links, duration, origin.folder());
            flows.push(flow.map_err(|(key, cause)| {
                Fault::new(&["flows", &name, key], format!("flow {name}: {cause}"))
            })?);
        }
        if flows.iter().map(|flow| flow.count).sum::<usize>() > MAX_FLOWS_AT_ONCE {
            let cause = format!("there are more than {MAX_FLOWS_AT_ONCE} flows, the limit");
            return Err(Fault::new(&["flows"], cause));
        }
        let seed = keys.seed.unwrap_or(1);
        Ok(Self {
            name: name.into(),
            duration,
            warmup,
            seed,
            point: keys.point,
            links,
            flows,
            subscribers: None,
        })
    }

    /// `None` if the link has no subscribers.
    pub(super) fn subscribers_of(&self, link: &str) -> Option<LinkSubscribers> {
        let (settings, inventory) = self.subscribers.as_ref()?;
        settings.for_link(link, inventory)
    }
}

fn check_links(
    links: &[Wire],
    delays: &BTreeMap<String, Nanos>,
    subscribers: Option<&SubscriberSettings>,
) -> Result<(), Fault> {
    if !(1..=MAX_LINKS).contains(&links.len()) {
        return Err(Fault::new(&["links"], format!("there must be 1 to {MAX_LINKS} links")));
    }
    let names = Vec::from_iter(links.iter().map(|link| link.name.as_str()));
    if let Some(name) = delays.keys().find(|name| !names.contains(&name.as_str())) {
        let cause = format!("there is no link `{name}`; {}", suggest(name, &names));
        return Err(Fault::new(&["delays", name], cause));
    }
    if let Some(subscribers) = subscribers {
        let checked = subscribers.check(&names);
        checked.map_err(|(key, cause)| Fault::new(&["subscribers", key], cause))?;
    }
    let mut buffered = 0;
    for Wire { name, settings, .. } in links {
        let has_subscribers = subscribers.is_some_and(|table| table.direction_of(name).is_some());
        buffered += u64::from(Link::check(settings, has_subscribers).map_err(|cause| {
            // A message's first word in backquotes is the key that it is about.
            let key = cause.split('`').nth(1).unwrap_or("");
            Fault::new(&["links", name, key], format!("link {name}: {cause}"))
        })?);
        if buffered > MAX_BUFFERED_PACKETS {
            let cause = format!("the buffers hold over {MAX_BUFFERED_PACKETS} packets, the limit");
            return Err(Fault::new(&["links", name, "buffer"], cause));
        }
    }
    Ok(())
}

fn in_file_order<T>(tables: BTreeMap<Spanned<String>, T>) -> Vec<(String, T)> {
    let mut tables = Vec::from_iter(tables);
    tables.sort_by_key(|(name, _)| name.span().start);
    tables.into_iter().map(|(name, table)| (name.into_inner(), table)).collect()
}
