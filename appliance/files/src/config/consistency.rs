//! Checks a configuration's tables against each other, and against the one that is running.

mod bonds;

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use weir_pipeline::{Link, LinkSettings};

use super::{Config, Document, DpdkSettings, suggest};
use bonds::Members;

const MAX_LINKS: usize = 1024;
const MAX_QUEUES: u16 = 128;

pub(super) fn check(config: &Config, document: &Document) -> Result<()> {
    check_cores(&config.dpdk).map_err(|(key, cause)| document.error_at(&["dpdk", key], cause))?;
    if !(1..=MAX_LINKS).contains(&config.links.len()) {
        return Err(document.error_at(&["links"], format!("there must be 1 to {MAX_LINKS} links")));
    }
    let mut devices = BTreeSet::new();
    for (name, port) in &config.ports {
        let fault = |key, cause: &str| Err(document.error_at(&["ports", name, key], cause));
        if !devices.insert(port.device.name()) {
            return fault("device", "another port has this device; give each its own");
        }
        if port.rx_queues.is_some_and(|queues| !(1..=MAX_QUEUES).contains(&queues)) {
            return fault("rx_queues", &format!("`rx_queues` must be from 1 to {MAX_QUEUES}"));
        }
    }
    if let Some(subscribers) = &config.subscribers {
        let links: Vec<_> = config.links.keys().map(String::as_str).collect();
        let checked = subscribers.check(&links);
        checked.map_err(|(key, cause)| document.error_at(&["subscribers", key], cause))?;
    }
    let members = Members::new(config);
    for (name, link) in &config.links {
        let agrees = |()| members.check(link).map_err(|(key, cause)| (key.into(), cause));
        check_link(config, name, link).and_then(agrees).map_err(|(key, cause)| {
            let class = cause.strip_prefix("class \"").and_then(|rest| rest.split('"').next());
            let within = class.map(|class| ["classes", class]).into_iter().flatten();
            let path = Vec::from_iter(["links", name].into_iter().chain(within).chain([&*key]));
            document.error_at(&path, format!("link {name}: {cause}"))
        })?;
    }
    Ok(())
}

fn check_cores(dpdk: &DpdkSettings) -> Result<(), (&'static str, &'static str)> {
    let lists =
        [("cores", &dpdk.cores), ("rx_cores", &dpdk.rx_cores), ("tx_cores", &dpdk.tx_cores)];
    let mut named = BTreeSet::new();
    match lists.map(|(_, list)| list.is_some()) {
        [_, false, false] | [false, true, true] => {}
        [true, ..] => return Err(("cores", "keep either `cores`, or `rx_cores` and `tx_cores`")),
        _ => return Err(("", "`rx_cores` and `tx_cores` go together; give both, or `cores`")),
    }
    for (key, cores) in lists.iter().filter_map(|(key, list)| Some((*key, list.as_ref()?))) {
        if cores.is_empty() {
            return Err((key, "the list is empty; name a core, or leave the key out"));
        }
        if !cores.iter().all(|core| named.insert(core)) {
            return Err((key, "a core is named twice; name each once"));
        }
    }
    Ok(())
}

/// The error is a key of the link's table, and what is wrong.
fn check_link(config: &Config, name: &str, link: &LinkSettings) -> Result<(), (String, String)> {
    let inputs = link.ports_in().iter().map(|port| ("from", port.as_str()));
    let outputs = link.ports_out().iter().map(|port| ("to", port.as_str()));
    for (key, port) in inputs.chain(outputs).chain(Some("admission").zip(link.diverts_to())) {
        if !config.ports.contains_key(port) {
            let ports: Vec<_> = config.ports.keys().map(String::as_str).collect();
            let advice = if ports.is_empty() { "add it".into() } else { suggest(port, &ports) };
            return Err((key.into(), format!("there is no port `{port}`; {advice}")));
        }
    }
    let mut earlier = config.links.iter().take_while(|(other, _)| *other != name);
    if let Some((other, _)) = earlier.find(|(_, other)| {
        (other.ports_in(), other.from_vlan()) == (link.ports_in(), link.from_vlan())
    }) {
        let cause = format!("link {other} takes the same frames; give each its own `from_vlan`");
        return Err(("from".into(), cause));
    }
    let has_subscribers = config.direction_of(name).is_some();
    // A message's first word in backquotes is the key that it is about.
    let with_key = |cause: String| (cause.split('`').nth(1).unwrap_or("").to_owned(), cause);
    Link::check(link, has_subscribers).map_err(with_key)?;
    // A cable may be pulled at any time, and the lowest rate must work then too.
    let mut degraded = link.clone();
    degraded.set_members_down(usize::MAX);
    if degraded.rate() != link.rate() {
        let with_one = |cause| ("member_rate".into(), format!("with one member up, {cause}"));
        Link::check(&degraded, has_subscribers).map_err(with_one)?;
    }
    Ok(())
}

impl Config {
    /// Refuses a `next` configuration that cannot be taken up while forwarding.
    pub fn check_reload(&self, next: &Self) -> Result<()> {
        let (old, new) = (&self.dpdk, &next.dpdk);
        let tables = [
            ("dpdk.cores", old.cores != new.cores),
            ("dpdk.rx_cores", old.rx_cores != new.rx_cores),
            ("dpdk.tx_cores", old.tx_cores != new.tx_cores),
            ("dpdk.hugepages", old.hugepages != new.hugepages),
            ("dpdk.mbufs", old.mbufs != new.mbufs),
            ("dpdk.idle", old.idle != new.idle),
            ("dpdk.eal_args", old.eal_args != new.eal_args),
            ("metrics.listen", self.metrics != next.metrics),
            ("control.socket", self.control.path() != next.control.path()),
        ];
        let mut changed: BTreeSet<_> =
            tables.into_iter().filter(|table| table.1).map(|table| table.0.to_owned()).collect();
        for name in self.ports.keys().chain(next.ports.keys()) {
            if self.ports.get(name) != next.ports.get(name) {
                changed.insert(format!("ports.{name}"));
            }
        }
        for name in self.links.keys().chain(next.links.keys()) {
            let Some((old, new)) = self.links.get(name).zip(next.links.get(name)) else {
                changed.insert(format!("links.{name} (added or removed)"));
                continue;
            };
            let keys = [
                ("from", old.ports_in() != new.ports_in()),
                ("from_vlan", old.from_vlan() != new.from_vlan()),
                ("to", old.ports_out() != new.ports_out()),
                ("shards", old.shards() != new.shards()),
                ("admission.divert", old.diverts_to() != new.diverts_to()),
            ];
            let keys = keys.into_iter().filter(|key| key.1);
            changed.extend(keys.map(|(key, _)| format!("links.{name}.{key}")));
        }
        let changed = Vec::from_iter(changed).join(", ");
        ensure!(
            changed.is_empty(),
            "a restart is needed to change {}",
            crate::text::printable(&changed)
        );
        Ok(())
    }
}
