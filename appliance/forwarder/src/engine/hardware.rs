//! Starts DPDK and opens the configuration's ports.

use std::fs;

use anyhow::Result;
use weir_files::config::Device;
use weir_files::config::{Config, PortConfig};
use weir_files::text::printable;

use super::budget::Budget;
use super::layout::{Layout, numa_node, port_index};
use crate::dpdk::{self, Eal, EalSettings, Pool, Port, PortSettings, RssAddress, device};

/// Longer frames come as chains.
const MBUF_FRAME_BYTES: u32 = 2048;
/// What a frame may have beyond its MTU: Ethernet's header and checksum, and tags.
const FRAMING_BYTES: u32 = 64;

pub(crate) struct Hardware {
    /// In the configuration's order.
    pub(crate) ports: Vec<Port>,
    pub(crate) pool: Pool,
    pub(crate) eal: Eal,
}

/// Where everything is to run, and with how many mbufs.
pub struct Plan {
    pub(super) layout: Layout,
    pub(super) budget: Budget,
}

impl Plan {
    pub fn new(config: &Config) -> Result<Self> {
        let layout = Layout::new(config, &dpdk::allowed_cpus());
        Ok(Self { budget: Budget::new(config, &layout)?, layout })
    }

    /// The packet cores.
    pub(crate) fn cpus(&self) -> &[usize] {
        &self.layout.cpus
    }

    /// `port` is its place in the configuration.
    pub(crate) fn rx_queues(&self, port: usize) -> u16 {
        self.layout.readers[port].len() as u16
    }

    pub(crate) fn eal_settings(&self, config: &Config) -> EalSettings {
        // A jumbo frame in one mbuf keeps the drivers' vector paths, and not all of them can chain.
        let mtus = config.ports.values().filter_map(|port| port.mtu);
        let mbuf_frame_bytes =
            mtus.map(|mtu| u32::from(mtu) + FRAMING_BYTES).fold(MBUF_FRAME_BYTES, u32::max);
        EalSettings {
            cpus: self.layout.cpus.clone(),
            hugepages: config.dpdk.hugepages,
            mbufs: self.budget.mbufs,
            mbuf_frame_bytes,
            devices: devices(config),
            extra_args: config.dpdk.eal_args.clone(),
            file_prefix: None,
        }
    }
}

fn devices(config: &Config) -> Vec<Device> {
    config.ports.values().map(|port| port.device.clone()).collect()
}

/// Which address is the subscriber's in all that a port receives, if one is.
fn subscriber_address(config: &Config, port: &str) -> Option<RssAddress> {
    let readers =
        config.links.iter().filter(|(_, link)| link.wires().any(|(from, _)| from == port));
    RssAddress::common(readers.map(|(name, _)| {
        Some(config.direction_of(name)?.choose(RssAddress::Destination, RssAddress::Source))
    }))
}

impl Hardware {
    pub(crate) fn open(config: &Config, plan: &Plan) -> Result<Self> {
        // A weir that was killed may have left one down.
        let followers = config.ports.values().filter(|port| port.down_with_peer);
        followers.for_each(|port| device::raise_interface(&port.device));
        let mut hardware = Self::without_ports(config, plan, devices(config))?;
        for (name, port) in &config.ports {
            let opened = hardware.open_port(config, plan, name, 0)?;
            if port.down_with_peer && !opened.can_set_link() {
                let (name, driver) = (printable(name), opened.driver());
                tracing::warn!(port = %name,
                    "port {name} ({driver}) cannot take its link down, so `down_with_peer` will not \
                     work: let the routers run BFD across weir"
                );
            }
            hardware.ports.push(opened);
        }
        Ok(hardware)
    }

    /// Opens one of the configuration's ports, with at least `least_queues` in each direction.
    pub(crate) fn open_port(
        &self,
        config: &Config,
        plan: &Plan,
        name: &str,
        least_queues: u16,
    ) -> Result<Port> {
        let index = port_index(config, name);
        let PortConfig { ref device, mtu, rx_descriptors, tx_descriptors, .. } = config.ports[name];
        let settings = PortSettings {
            rx_queues: plan.rx_queues(index).max(least_queues),
            tx_queues: (plan.layout.senders(index).len() as u16).max(least_queues),
            rx_descriptors,
            tx_descriptors,
            mtu,
            rss_address: subscriber_address(config, name),
        };
        Port::open(&self.eal, name, device, &self.pool, settings)
    }

    /// The caller adds the ports.
    pub(crate) fn without_ports(
        config: &Config,
        plan: &Plan,
        devices: Vec<Device>,
    ) -> Result<Self> {
        let settings = EalSettings { devices, ..plan.eal_settings(config) };
        let eal = Eal::start(&settings)?;
        let pool =
            Pool::create(&eal, settings.mbufs, settings.mbuf_frame_bytes, numa_node(config))?;
        let captures = settings.devices.iter().flat_map(Device::captures);
        pool.make_room_for(captures.filter_map(|path| Some(fs::metadata(path).ok()?.len())).sum());
        Ok(Self { ports: Vec::new(), pool, eal })
    }
}
