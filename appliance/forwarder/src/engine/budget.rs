//! Shares out the mbufs, so that full queues can never starve a port of buffers to receive into.

use anyhow::{Result, anyhow, ensure};
use weir_files::config::{Config, link_error};
use weir_pipeline::{BURST, Link, MemberQueues};

use super::layout::Layout;

/// What the rings into one egress may hold together, and the least for each.
const RING_PACKETS: u32 = 16_384;
const LEAST_RING_PACKETS: u32 = 1024;

/// A pool's cache at its fullest, and a few bursts in hand.
const PER_CORE: u64 = 768 + 4 * BURST as u64;
/// What a driver may hold beyond its descriptors; af_xdp's fill and completion rings need most.
const PER_PORT: u64 = 512;
const PER_XDP_QUEUE: u64 = 4096;

/// Each link gets this much even if it needs less, so that a reload can enlarge its buffer.
const LEAST_ALLOWANCE: u64 = 16_384;
const LEAST_QUEUE: u64 = BURST as u64;

pub(crate) struct Budget {
    pub(crate) mbufs: u32,
    /// The most packets that each link may queue.
    pub(super) allowances: Vec<u32>,
}

/// For each of the rings from `readers` receive queues to one egress.
pub(super) fn ring_packets(readers: usize) -> u32 {
    (RING_PACKETS / readers.max(1) as u32).max(LEAST_RING_PACKETS)
}

pub(super) fn packets_needed(config: &Config, link: &str) -> Result<u32> {
    Link::check(&config.links[link], config.direction_of(link).is_some())
        .map_err(|cause| link_error(link, &cause))
}

impl Budget {
    pub(crate) fn new(config: &Config, layout: &Layout) -> Result<Self> {
        let needs = config.links.keys().map(|link| packets_needed(config, link).map(u64::from));
        let needs = needs.collect::<Result<Vec<_>>>()?;
        let wishes =
            Vec::from_iter(needs.iter().map(|need| (need + need / 4).max(LEAST_ALLOWANCE)));
        let (fixed, needed, wished) =
            (outside_queues(config, layout), needs.iter().sum::<u64>(), wishes.iter().sum::<u64>());
        let mbufs = config.dpdk.mbufs.map_or(fixed + wished, u64::from);
        let reserved = fixed + LEAST_QUEUE * needs.len() as u64;
        ensure!(
            mbufs >= reserved,
            "{mbufs} mbufs are too few: the ports and cores need {reserved} and the buffers {needed} \
             more; raise mbufs under [dpdk], or leave it out"
        );
        let allowance = |(&need, &wish): (&u64, &u64)| match (mbufs - fixed).checked_sub(needed) {
            Some(surplus) => need + surplus * wish / wished,
            None => LEAST_QUEUE + need * (mbufs - reserved) / needed,
        } as u32;
        Ok(Self {
            mbufs: mbufs
                .try_into()
                .map_err(|_| anyhow!("the buffers are too large; lower them"))?,
            allowances: needs.iter().zip(&wishes).map(allowance).collect(),
        })
    }
}

/// The mbufs that ports, cores, bonds' members and the rings between cores can hold.
fn outside_queues(config: &Config, layout: &Layout) -> u64 {
    let ring = |descriptors: u16| u64::from(descriptors).next_power_of_two();
    let ports =
        config.ports.values().zip(&layout.readers).enumerate().map(|(index, (port, readers))| {
            let (receiving, sending) = (readers.len() as u64, layout.senders(index).len() as u64);
            let xdp = u64::from(port.device.name().starts_with("net_af_xdp"));
            let driver = PER_PORT + xdp * PER_XDP_QUEUE * receiving.max(sending);
            receiving * ring(port.rx_descriptors) + sending * ring(port.tx_descriptors) + driver
        });
    // An egress may yet be moved to another core, so with several cores every ring is counted.
    let rings = config.links.values().zip(&layout.writers).map(|(link, egresses)| {
        let readers = layout.readers_of(config, link).len();
        let each = if layout.cpus.len() > 1 { ring_packets(readers) } else { 0 };
        let members = egresses.iter().map(|egress| egress.ports.len()).filter(|&ports| ports > 1);
        egresses.len() as u64 * (readers as u64 * u64::from(each) + BURST as u64)
            + (members.sum::<usize>() * MemberQueues::CAPACITY) as u64
    });
    ports.chain(rings).sum::<u64>() + layout.cpus.len() as u64 * PER_CORE
}
