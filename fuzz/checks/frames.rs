//! Frames from the wire, through whole links.

use std::sync::LazyLock;

use weir_files::config::Config;
use weir_files::libreqos::Inventory;
use weir_pipeline::{Datagram, Driver, Fate, Frame, Link, Nanos, VirtualLink};

use super::files::{read_config, sample_inventory};
use super::pieces;

static SETUP: LazyLock<(Config, Inventory)> =
    LazyLock::new(|| (read_config(include_str!("links.toml")).unwrap(), sample_inventory()));

/// Small queues are quick to build, and fill.
pub(super) fn driver() -> Driver {
    let mut driver = Driver::default();
    driver.max_queued_packets = 16;
    driver
}

/// Every frame must meet one fate, and be counted. Gives those that left, each with its original.
fn offer<'a>(link: Link, frames: impl Iterator<Item = &'a [u8]>) -> Vec<Frame<&'a [u8]>> {
    let (mut link, mut offered) = (VirtualLink::new(link), 0);
    for frame in frames {
        // A frame of odd length stands for the first segment of a chain.
        let length = frame.len() as u32 + frame.len() as u32 % 2 * 1200;
        link.arrive(Nanos(offered * 100_000), Frame { bytes: frame.into(), length, note: frame });
        offered += 1;
    }
    link.advance(Nanos::NEVER);
    let outcomes = Vec::from_iter(std::iter::from_fn(|| link.next_outcome()));
    assert_eq!(outcomes.len() as u64, offered);
    let left = outcomes.into_iter().filter(|outcome| !matches!(outcome.fate, Fate::Dropped(_)));
    let (left, counters) = (Vec::from_iter(left.map(|outcome| outcome.frame)), link.counters());
    assert_eq!(
        (counters.received().packets, counters.sent().packets, counters.queued()),
        (offered, left.len() as u64, 0)
    );
    left
}

/// Flows to and from the sample's subscribers, and a stranger.
pub(super) fn offer_ordinary_traffic(link: Link) {
    let host = |n: u8| ([192, 0, 2, 10 + n % 5], 5060).into();
    let frame = |n: u8| Datagram::udp(host(n / 5), host(n)).frame(60 + usize::from(n));
    offer(link, Vec::from_iter((0..24).map(frame)).iter().map(Vec::as_slice));
}

/// The first byte picks the link.
pub fn frames(input: &[u8]) {
    let Some((&choice, input)) = input.split_first() else { return };
    let (config, inventory) = &*SETUP;
    let name = config.links.keys().nth(usize::from(choice) % config.links.len()).unwrap();
    let left = offer(config.build_link(name, inventory, driver()).unwrap(), pieces(input));
    if name.starts_with("transparent") {
        left.iter().for_each(|frame| assert_eq!(frame.bytes, frame.note));
    }
}
