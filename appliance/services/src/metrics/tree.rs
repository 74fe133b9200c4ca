//! The metrics of sites and subscribers.

use std::io;
use std::sync::Arc;

use itertools::iproduct;
use weir_pipeline::Usage;
use weir_protocol::services::{LinkUsage, Scrape, SubscriberScrape};

use super::Families;
use super::links::bytes_per_second;

/// Subscribers are written this many at a time, so that a scrape needs little memory.
const BATCH: usize = 1024;

/// One family of the sites' metrics, and one of the subscribers'.
#[derive(Clone, Copy)]
enum Figure {
    /// An index into [`Usage::COUNTERS`].
    Counter(usize),
    Delay,
    Ceiling,
}

impl Figure {
    fn all() -> impl Iterator<Item = Self> + Clone {
        (0..Usage::COUNTERS.len()).map(Self::Counter).chain([Self::Delay, Self::Ceiling])
    }

    /// `owner` is "site" or "subscriber".
    fn name_and_help(self, owner: &str) -> (String, &'static str) {
        let (name, suffix, help) = match self {
            Self::Counter(index) => {
                (Usage::COUNTERS[index].name, "_total", Usage::COUNTERS[index].help)
            }
            Self::Delay => {
                ("queue_delay_seconds", "_total", "The waits of the packets sent, added up.")
            }
            Self::Ceiling => ("ceiling_bytes_per_second", "", "The configured ceiling."),
        };
        (format!("weir_{owner}_{name}{suffix}"), help)
    }

    /// `None` is a ceiling that was not set.
    fn value(self, link: &LinkUsage, row: usize) -> Option<f64> {
        match self {
            Self::Counter(index) => Some(link.counters[index][row] as f64),
            Self::Delay => Some(link.delay_seconds[row]),
            Self::Ceiling => link.ceilings_bps[row].map(bytes_per_second),
        }
    }
}

pub(super) fn collect_sites(scrape: &Scrape, families: &mut Families) {
    for figure in Figure::all() {
        let (name, help) = figure.name_and_help("site");
        for (link, (index, site)) in iproduct!(&scrape.sites, scrape.site_names.iter().enumerate())
        {
            if let Some(value) = figure.value(link, index) {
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
    iproduct!(Figure::all(), 0..scrape.links.len(), batches).map(
        move |(figure, link_index, first)| {
            let ((name, help), link) =
                (figure.name_and_help("subscriber"), &scrape.links[link_index]);
            let (mut families, mut chunk) = (Families::default(), Vec::new());
            for (index, (id, site)) in scrape.subscribers.iter().enumerate().skip(first).take(BATCH)
            {
                let site = site.map_or("", |site| &scrape.site_names[site as usize]);
                let labels = [("link", link.link.as_str()), ("site", site), ("subscriber", id)];
                families.add(
                    &name,
                    help,
                    &labels,
                    figure.value(link, index).unwrap_or(f64::INFINITY),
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
