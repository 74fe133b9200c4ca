//! What is being examined: a configuration's needs, or without one, any weir's.

use std::cell::OnceCell;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use weir_files::config::Config;
use weir_files::config::Device;

use super::sysfs::{PCI_DEVICES, text};
use crate::dpdk::drivers::Driver;
use crate::dpdk::{Plugins, device};
use crate::engine::Plan;

const MIB: u64 = 1 << 20;
/// Enough for 10 Gbit/s each way.
const TYPICAL_BYTES: u64 = 1024 * MIB;

pub(super) struct Subject<'a> {
    pub(super) config: Option<&'a Config>,
    /// The packet cores.
    pub(super) cpus: Vec<usize>,
    /// For DPDK.
    pub(super) memory_bytes: u64,
    /// If so, it already has the memory that it needs.
    pub(super) is_running: bool,
    pub(super) plan: Option<Plan>,
    plugins: OnceCell<Plugins>,
}

impl<'a> Subject<'a> {
    pub(super) fn new(config: Option<&'a Config>) -> Result<Self> {
        let Some(own) = config else {
            return Ok(Self {
                config,
                cpus: vec![],
                memory_bytes: TYPICAL_BYTES,
                is_running: false,
                plan: None,
                plugins: OnceCell::new(),
            });
        };
        let plan = Plan::new(own)?;
        Ok(Self {
            config,
            cpus: plan.cpus().into(),
            memory_bytes: plan.eal_settings(own).huge_page_bytes(),
            is_running: UnixStream::connect(own.control.path()).is_ok(),
            plan: Some(plan),
            plugins: OnceCell::new(),
        })
    }

    /// Each port's name and device.
    pub(super) fn ports(&self) -> impl Iterator<Item = (&'a str, &'a Device)> {
        let ports = self.config.into_iter().flat_map(|config| &config.ports);
        ports.map(|(name, port)| (name.as_str(), &port.device))
    }

    pub(super) fn pci_id(address: &str) -> Option<[u16; 4]> {
        let [vendor, device, subsystem_vendor, subsystem_device] =
            ["vendor", "device", "subsystem_vendor", "subsystem_device"].map(|file| {
                let text = text(format!("{PCI_DEVICES}/{address}/{file}"));
                u16::from_str_radix(text.trim_start_matches("0x"), 16).ok()
            });
        Some([vendor?, device?, subsystem_vendor.unwrap_or(0), subsystem_device.unwrap_or(0)])
    }

    /// The name of DPDK's driver for a PCI device, and what weir knows of it.
    pub(super) fn driver_of(&self, address: &str) -> Option<(&str, &'static Driver)> {
        let id = Self::pci_id(address)?;
        let names = self.plugins.get_or_init(Plugins::installed).drivers_of(id);
        // A driver for special uses may claim the same card, as ice_dcf does iavf's.
        names.map(|name| (name, Driver::named(name))).min_by_key(|(_, it)| it.names.is_empty())
    }

    pub(super) fn names_cores(&self) -> bool {
        self.config
            .is_some_and(|config| config.dpdk.cores.is_some() || config.dpdk.rx_cores.is_some())
    }

    /// Where weir puts its memory.
    pub(super) fn numa_node(&self) -> Option<u32> {
        self.ports().find_map(|(_, device)| device::numa_node(device))
    }
}
