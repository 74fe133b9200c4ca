//! What is being examined: a configuration's needs, or without one, any weir's.

use std::os::unix::net::UnixStream;

use anyhow::Result;
use weir_files::config::Config;
use weir_files::config::Device;

use crate::dpdk::device;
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
}

impl<'a> Subject<'a> {
    pub(super) fn new(config: Option<&'a Config>) -> Result<Self> {
        let Some(own) = config else {
            return Ok(Self {
                config,
                cpus: vec![],
                memory_bytes: TYPICAL_BYTES,
                is_running: false,
            });
        };
        let plan = Plan::new(own)?;
        Ok(Self {
            config,
            cpus: plan.cpus().into(),
            memory_bytes: plan.huge_page_bytes(own),
            is_running: UnixStream::connect(own.control.path()).is_ok(),
        })
    }

    /// Each port's name and device.
    pub(super) fn ports(&self) -> impl Iterator<Item = (&'a str, &'a Device)> {
        let ports = self.config.into_iter().flat_map(|config| &config.ports);
        ports.map(|(name, port)| (name.as_str(), &port.device))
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
