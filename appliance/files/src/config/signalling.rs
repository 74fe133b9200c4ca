//! Checks `[bgp]` and the links' reservations against the rest of the configuration.

use std::collections::HashSet;

use anyhow::Result;
use weir_pipeline::LinkSettings;

use super::{Config, Document};

impl Config {
    /// For each link, the one that carries the same wire's frames the other way.
    pub fn opposite_links(&self) -> Vec<Option<usize>> {
        let opposite = |link: &LinkSettings| {
            let reading = |vlan| {
                self.links.values().position(|other| {
                    other.from_vlan() == vlan
                        && other.ports_in().len() == link.ports_in().len()
                        && link
                            .wires()
                            .all(|(from, to)| other.wires().any(|wire| wire == (to, from)))
                        && !std::ptr::eq(link, other)
                })
            };
            reading(link.to_vlan().or(link.from_vlan())).or_else(|| reading(None))
        };
        self.links.values().map(opposite).collect()
    }
}

pub(super) fn check(config: &Config, document: &Document) -> Result<()> {
    let mut named = HashSet::new();
    if let Some(bgp) = &config.bgp {
        bgp.validate().map_err(|error| {
            // A message opens with its key, as in "bgp.asn: ".
            let cause = error.to_string();
            let key = cause.split(['.', ':', ',']).nth(1).unwrap_or_default();
            document.error_at(&["bgp", key], &cause)
        })?;
        named.extend(bgp.classes());
        let taken: HashSet<_> = config.links.values().flat_map(LinkSettings::bgp_classes).collect();
        if let Some(class) = bgp.classes().find(|class| !taken.contains(class)) {
            let cause =
                format!("no link has a class {class:?} with `match = {{ bgp = true }}`; add one");
            return Err(document.error_at(&["bgp", "rules"], cause));
        }
    }
    let opposites = config.opposite_links();
    for (index, (name, link)) in config.links.iter().enumerate() {
        let fault = |key, cause: &str| {
            Err(document.error_at(&["links", name, key], format!("link {name}: {cause}")))
        };
        if let Some(class) = link.bgp_classes().find(|class| !named.contains(class)) {
            let cause = format!("class {class:?} matches `bgp`; name it in one of [[bgp.rules]]");
            return fault("classes", &cause);
        }
        if link.has_labels_from_bgp() && config.bgp.is_none() {
            return fault("mpls", "`from_bgp` needs a [bgp] table");
        }
        let is_paired = opposites[index].is_some_and(|other| opposites[other] == Some(index));
        if link.reservations().is_some_and(|settings| settings.rsvp) && !is_paired {
            let cause = "a Resv travels against the data, so `rsvp` needs a link that carries the \
                         same ports and VLANs the other way";
            return fault("reservations", cause);
        }
    }
    Ok(())
}
