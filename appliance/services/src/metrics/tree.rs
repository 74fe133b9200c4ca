//! The metrics of sites and subscribers.

use std::io;
use std::sync::Arc;

use itertools::iproduct;
use weir_protocol::services::{LinkUsage, Scrape, SubscriberScrape};

use super::Families;
use super::links::bytes_per_second;

/// Subscribers are written this many at a time, so that a scrape needs little memory.
const BATCH: usize = 1024;

const FIGURES: [(&str, &str); 6] = [
    ("sent_packets_total", "Packets sent."),
    ("sent_bytes_total", "Bytes sent."),
    ("dropped_packets_total", "Packets dropped from the queue."),
    ("marked_packets_total", "Packets marked with ECN."),
    ("queue_delay_seconds_total", "The waits of the packets sent, added up."),
    ("ceiling_bytes_per_second", "The configured ceiling."),
];

/// `None` is a ceiling that was not set.
fn value(link: &LinkUsage, index: usize, figure: usize) -> Option<f64> {
    link.usages[index].0.get(figure).copied().or(link.ceilings_bps[index].map(bytes_per_second))
}

pub(super) fn collect_sites(scrape: &Scrape, families: &mut Families) {
    for (figure, (name, help)) in FIGURES.into_iter().enumerate() {
        let name = format!("weir_site_{name}");
        for (link, (index, site)) in iproduct!(&scrape.sites, scrape.site_names.iter().enumerate())
        {
            if let Some(value) = value(link, index, figure) {
                families.add(&name, help, &[("link", &link.link), ("site", site)], value);
            }
        }
    }
}

/// The page of the subscribers. Each chunk is made when it is asked for.
pub(super) fn subscriber_chunks(
    scrape: Arc<SubscriberScrape>,
) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let batches = (0..scrape.subscribers.len()).step_by(BATCH);
    iproduct!(FIGURES.into_iter().enumerate(), 0..scrape.links.len(), batches).map(
        move |((figure, (name, help)), link_index, first)| {
            let (name, link) = (format!("weir_subscriber_{name}"), &scrape.links[link_index]);
            let (mut families, mut chunk) = (Families::default(), Vec::new());
            for (index, (id, site)) in scrape.subscribers.iter().enumerate().skip(first).take(BATCH)
            {
                let site = site.map_or("", |site| &scrape.site_names[site as usize]);
                let labels = [("link", link.link.as_str()), ("site", site), ("subscriber", id)];
                families.add(
                    &name,
                    help,
                    &labels,
                    value(link, index, figure).unwrap_or(f64::INFINITY),
                );
            }
            match (link_index, first) {
                (0, 0) => families.write(&mut chunk)?,
                _ => families.write_more(&mut chunk)?,
            }
            Ok(chunk)
        },
    )
}
