//! The metrics of sites and subscribers.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Instant;

use weir_files::config::Direction;
use weir_files::libreqos::{Inventory, UNKNOWN_SITE};
use weir_pipeline::{Place, Rate, Usage};

use super::Families;
use super::links::bytes_per_second;
use crate::engine::Engine;

/// Subscribers are written this many at a time, so that a scrape needs little memory.
const BATCH: usize = 1024;

/// The end of a name, its help, and its value for a node with this usage and ceiling.
type Figure = (&'static str, &'static str, fn(&Usage, Option<u64>) -> Option<f64>);

const FIGURES: [Figure; 6] = [
    ("sent_packets_total", "Packets sent.", |usage, _| Some(usage.sent.packets as f64)),
    ("sent_bytes_total", "Bytes sent.", |usage, _| Some(usage.sent.bytes as f64)),
    ("dropped_packets_total", "Packets dropped from the queue.", |usage, _| {
        Some(usage.dropped_packets as f64)
    }),
    ("marked_packets_total", "Packets marked with ECN.", |usage, _| {
        Some(usage.marked_packets as f64)
    }),
    ("queue_delay_seconds_total", "The waits of the packets sent, added up.", |usage, _| {
        Some(usage.total_delay.as_secs_f64())
    }),
    ("ceiling_bytes_per_second", "The configured ceiling.", |_, ceiling| {
        ceiling.map(Rate).map(bytes_per_second)
    }),
];

pub(super) fn collect_sites(engine: &Engine, families: &mut Families) {
    let running = engine.running();
    let sites = &running.inventory.sites;
    for link in &running.links {
        let Some(direction) = running.config.direction_of(&link.name) else { continue };
        let places = (0..sites.len() as u32).map(Place::Site).chain([Place::Unknown]);
        let known = sites
            .iter()
            .map(|site| (&*site.name, direction.choose(site.download, site.upload).max_bps()));
        for ((site, ceiling), usage) in
            known.chain([(UNKNOWN_SITE, None)]).zip(running.usage(link, places))
        {
            for (name, help, figure) in FIGURES {
                if let Some(value) = figure(&usage, ceiling) {
                    families.add(
                        &format!("weir_site_{name}"),
                        help,
                        &[("link", &link.name), ("site", site)],
                        value,
                    );
                }
            }
        }
    }
}

/// Every subscriber's counters. They are copied, so that a slow reader cannot hold up a reload.
pub(super) struct Snapshot {
    pub(super) taken: Instant,
    inventory: Arc<Inventory>,
    links: Vec<(String, Direction, Vec<Usage>)>,
}

impl Snapshot {
    pub(super) fn take(engine: &Engine) -> Self {
        let running = engine.running();
        let places = (0..running.inventory.circuits.len() as u32).map(Place::Subscriber);
        let links = running.links.iter().filter_map(|link| {
            let direction = running.config.direction_of(&link.name)?;
            Some((link.name.clone(), direction, running.usage(link, places.clone())))
        });
        Self { links: links.collect(), inventory: running.inventory.clone(), taken: Instant::now() }
    }
}

pub(super) fn write_subscribers(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let Snapshot { inventory, links, .. } = snapshot;
    for (name, help, figure) in FIGURES {
        let (name, mut begun) = (format!("weir_subscriber_{name}"), false);
        for (link, direction, usages) in links {
            for (circuits, usages) in inventory.circuits.chunks(BATCH).zip(usages.chunks(BATCH)) {
                let mut families = Families::default();
                for (circuit, usage) in circuits.iter().zip(usages) {
                    let site = circuit.site.map_or("", |site| &inventory.sites[site as usize].name);
                    let labels =
                        [("link", link.as_str()), ("site", site), ("subscriber", &circuit.id)];
                    let ceiling = direction.choose(circuit.download, circuit.upload).max_bps();
                    families.add(
                        &name,
                        help,
                        &labels,
                        figure(usage, ceiling).unwrap_or(f64::INFINITY),
                    );
                }
                if std::mem::replace(&mut begun, true) {
                    families.write_more(output)
                } else {
                    families.write(output)
                }?;
            }
        }
    }
    Ok(())
}
