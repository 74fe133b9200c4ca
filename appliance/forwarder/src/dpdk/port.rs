//! A started port, and the calls that control it.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_int};
use std::mem;
use std::sync::{Arc, PoisonError};

use anyhow::{Context, Result, anyhow, bail, ensure};
use dpdk_sys::{weir_port_info, weir_port_stats};
use weir_files::config::Device;
use weir_files::text::printable;
use weir_pipeline::FrameSizes;

use super::device;
use super::eal::Eal;
use super::interface;
use super::log::{self, checked};
use super::open_port::{Open, Ring};
use super::packet_ring::{Cursor, PacketRings};
use super::pool::{Pool, unique_name};
use super::port_plan::{PortSettings, STANDARD_MTU, frame_sizes_of_kernel_interface, plan};
use super::queue::{Queue, RxQueue, TxQueue};
use super::queue_guard::QueueGuard;

/// This driver fills only a power of two of an mbuf, so it chains jumbo frames that would have fitted. Unless
/// told to expect chains, other ports' vector paths would send only their start.
const CHAINS_UNASKED: &CStr = c"net_e1000_em";
/// This driver has no call to set its link, and powers its PHY down when it stops.
const DROPS_LINK_BY_STOPPING: &str = "net_e1000_em";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LinkState {
    pub(crate) up: bool,
    /// In bits a second, if known. Virtual devices make one up, so never shape by it.
    pub(crate) speed: Option<u64>,
}

/// `missed` found no room in the port. `no_mbuf` counts failed allocations, not lost frames.
pub(crate) type PortStats = weir_port_stats;

/// It is not `Sync`, because DPDK's control calls are not thread safe.
pub(crate) struct Port {
    name: String,
    driver: String,
    limits: FrameSizes,
    is_read: bool,
    rx_queues: Vec<RxQueue>,
    tx_queues: Vec<TxQueue>,
    kernel: Option<Arc<PacketRings>>,
    last_stats: Cell<PortStats>,
    warned_of_offloads: Cell<bool>,
    warned_of_refusals: Cell<bool>,
    is_held_down: Cell<bool>,
    carrier: Option<String>,
    carrier_index: Option<c_int>,
    guard: Option<Arc<QueueGuard>>,
    open: Arc<Open>,
}

impl Port {
    /// Starts `device`, which was among the EAL's. `name` is for messages.
    pub(crate) fn open(
        eal: &Eal,
        name: &str,
        device: &Device,
        pool: &Pool,
        settings: PortSettings,
    ) -> Result<Self> {
        Self::open_device(eal, name, device, pool, settings)
            .map_err(|error| anyhow!("port {name} ({}): {error:#}", device.name()))
    }

    fn open_device(
        eal: &Eal,
        name: &str,
        device: &Device,
        pool: &Pool,
        settings: PortSettings,
    ) -> Result<Self> {
        let (port_name, mut id) = (device.port_name(), 0);
        let mut opened = eal.0.opened_ports.lock().unwrap_or_else(PoisonError::into_inner);
        ensure!(!opened.contains(&port_name), "it has been opened already");
        let c_name = CString::new(port_name.as_str())?;
        // SAFETY: the EAL is running, and both pointers outlive the call.
        if unsafe { dpdk_sys::rte_eth_dev_get_port_by_name(c_name.as_ptr(), &mut id) } != 0 {
            bail!("DPDK cannot open it: {}{}", device.probe_advice(), eal.0.probe_quote);
        }
        opened.push(port_name);
        let open = Open::new(id, pool, Vec::new());

        let mut kernel = None;
        if let Some(interface) = device::interface(device)? {
            let (interface_name, own) = (&interface.name, interface.mtu);
            if let Some(mtu) = settings.mtu.filter(|&mtu| u32::from(mtu) > own) {
                bail!("its MTU is {own}: run `ip link set {interface_name} mtu {mtu}`");
            }
            if settings.rx_queues > 0 && interface.merges_frames() {
                tracing::warn!(interface = %interface_name, "{interface_name} merges frames into ones too long to forward: run \
                     `ethtool -K {interface_name} gro off lro off`"
                );
            }
            // SAFETY: the port is probed and not started, and holds the result, as its queues do.
            kernel = Some(Arc::new(unsafe {
                PacketRings::take_over(interface, settings.rx_queues > 0)
            }?));
        }
        Self::start(name, open, settings, kernel, Some(device))
    }

    /// Two ports, each of which receives what the other sends. Each direction holds `slots` frames.
    pub(crate) fn ring_pair(name: &str, slots: u32, pool: &Pool) -> Result<(Self, Self)> {
        let (there, back) = (Ring::create(slots, pool)?, Ring::create(slots, pool)?);
        let end = |rx: &Arc<Ring>, tx: &Arc<Ring>| {
            // SAFETY: the EAL is running, and the port will hold both rings.
            let id =
                unsafe { dpdk_sys::weir_port_from_rings(unique_name()?.as_ptr(), rx.raw, tx.raw) };
            ensure!(
                id != -libc::ENOTSUP,
                "DPDK has no ring driver: install it (Debian: `apt install 'librte-net-ring*'`)"
            );
            let id = checked(id)
                .with_context(|| format!("port {name} cannot be made{}", log::take_quote()))?;
            let open = Open::new(id as u16, pool, vec![rx.clone(), tx.clone()]);
            let settings = PortSettings {
                rx_queues: 1,
                tx_queues: 1,
                rx_descriptors: 0,
                tx_descriptors: 0,
                mtu: None,
                rss_address: None,
            };
            Self::start(name, open, settings, None, None)
        };
        Ok((end(&back, &there)?, end(&there, &back)?))
    }

    fn start(
        name: &str,
        mut open: Open,
        settings: PortSettings,
        kernel: Option<Arc<PacketRings>>,
        device: Option<&Device>,
    ) -> Result<Self> {
        let is_pci = device.is_some_and(Device::is_pci);
        let mut info = weir_port_info::default();
        // SAFETY: the port exists, and its driver's name is a static string.
        let driver = unsafe {
            checked(dpdk_sys::weir_port_get_info(open.id, &mut info))?;
            CStr::from_ptr(info.driver).to_string_lossy().into_owned()
        };
        open.is_memif = driver == "net_memif";
        let attempt = |settings: &PortSettings| {
            let (mut setup, limits) = plan(&driver, &info, settings, open.pool.frame_bytes())?;
            // SAFETY: the EAL is running.
            let gets_chains = unsafe { dpdk_sys::weir_driver_is_in_use(CHAINS_UNASKED.as_ptr()) };
            setup.tx_chains |= gets_chains && info.tx_chains && limits.longest > 2048;
            match settings.rss_address.filter(|_| setup.rss) {
                Some(address) => {
                    let outcome = open.start_hashing(&setup, &driver, address)?;
                    tracing::info!(port = name, %driver, "port {} ({driver}): {outcome}", printable(name));
                }
                None => open.start(&setup)?,
            }
            anyhow::Ok((setup, limits))
        };
        let (setup, limits) = attempt(&settings).or_else(|error| match settings.mtu {
            // A virtual function may be held to the standard MTU without saying so.
            None if is_pci => {
                attempt(&PortSettings { mtu: Some(STANDARD_MTU), ..settings }).map_err(|_| error)
            }
            _ => Err(error),
        })?;
        let limits = kernel
            .as_ref()
            .map_or(limits, |rings| frame_sizes_of_kernel_interface(rings.interface.mtu));
        tracing::debug!(port = %name, %driver, ?setup, ?limits, "the port is set up");

        // A ring device loops back to itself. The rings of a pair are emptied by their owner.
        if driver == "net_ring" && open.rings.is_empty() {
            open.queues_to_drain = setup.rx_queues;
        }
        let open = Arc::new(open);
        let carrier = device.and_then(Device::carrier).map(str::to_owned);
        let guard = if open.is_memif {
            Some(Arc::new(QueueGuard::with_reserve_in(&open.pool)))
        } else {
            (is_pci || carrier.is_some()).then(Arc::default)
        };
        let queue = |index| Queue {
            port: open.id,
            index,
            is_memif: open.is_memif,
            cursor: kernel.clone().map(Cursor::new),
            guard: guard.clone(),
            _keeps_port_open: open.clone(),
        };
        let rx_queues = (0..setup.rx_queues.min(settings.rx_queues))
            .map(|index| RxQueue { queue: queue(index), may_strip_tags: is_pci })
            .collect();
        let tx_queues = (0..setup.tx_queues.min(settings.tx_queues))
            .map(|index| TxQueue { queue: queue(index), was_full: false })
            .collect();
        let port = Self {
            name: name.to_owned(),
            driver,
            limits,
            is_read: settings.rx_queues > 0,
            rx_queues,
            tx_queues,
            kernel,
            last_stats: Cell::default(),
            warned_of_offloads: Cell::new(false),
            warned_of_refusals: Cell::new(false),
            is_held_down: Cell::new(false),
            carrier_index: carrier.as_deref().and_then(interface::index_of),
            carrier,
            guard,
            open,
        };
        port.make_transparent();
        Ok(port)
    }

    fn make_transparent(&self) {
        let name = &self.name;
        // SAFETY: the port is open.
        let pause = unsafe { dpdk_sys::weir_port_disable_pause(self.open.id) };
        if pause != 0 && pause != -libc::ENOTSUP {
            tracing::warn!(port = %name, "port {name} may obey pause frames: turn them off on its neighbour");
        }
        if !self.keep_promiscuous() {
            tracing::warn!(port = %name, "port {name} refuses promiscuous mode, and gets only frames addressed to it. For a \
                 virtual function, run `ip link set PF vf N trust on spoofchk off` on the host, \
                 and restart weir"
            );
        }
    }

    /// They may be fewer than were asked for. Every one must be polled.
    pub(crate) fn take_rx_queues(&mut self) -> Vec<RxQueue> {
        mem::take(&mut self.rx_queues)
    }

    /// They may be fewer than were asked for.
    pub(crate) fn take_tx_queues(&mut self) -> Vec<TxQueue> {
        mem::take(&mut self.tx_queues)
    }

    /// Closing a memif port stops the interrupt thread, which others may need, so those go last.
    pub(crate) fn close_all(mut ports: Vec<Self>) {
        ports.sort_by_key(|port| port.open.is_memif);
    }

    pub(crate) fn driver(&self) -> &str {
        &self.driver
    }

    /// Which frames it can send. Any other may stall its queue.
    pub(crate) fn frame_sizes(&self) -> FrameSizes {
        self.limits
    }

    pub(crate) fn link(&self) -> LinkState {
        if self.is_held_down.get() {
            return LinkState { up: false, speed: None };
        }
        if let Some(name) = &self.carrier {
            return LinkState { up: interface::has_carrier(name), speed: None };
        }
        let mut megabits = 0;
        // SAFETY: the port is open.
        let up = unsafe { dpdk_sys::weir_port_link(self.open.id, &mut megabits) };
        LinkState { up, speed: (megabits > 0).then(|| u64::from(megabits) * 1_000_000) }
    }

    /// Whether it has a link. Call it often: after false, it takes no frames until the next true.
    pub(crate) fn follow_link(&self) -> bool {
        let up = self.link().up;
        // memif knows at once when its peer has come or gone.
        self.guard.iter().for_each(|guard| guard.set_link(up || self.open.is_memif));
        up
    }

    /// Why it will carry nothing until it is opened again, though it may read as up.
    pub(crate) fn why_lost(&self) -> Option<&'static str> {
        let index = self.carrier.as_deref().and_then(interface::index_of);
        if index.is_some() && index != self.carrier_index {
            return Some("its interface has been made anew");
        }
        // SAFETY: the port is open.
        unsafe { dpdk_sys::weir_port_needs_reset(self.open.id) }
            .then_some("its device has been reset")
    }

    /// It must not have been taken down.
    pub(crate) fn can_set_link(&self) -> bool {
        self.driver == DROPS_LINK_BY_STOPPING || self.set_link(true, || ()).is_ok()
    }

    /// `wait_for_cores` returns once every packet core has finished the burst that it was in.
    pub(crate) fn set_link(&self, up: bool, wait_for_cores: impl FnOnce()) -> Result<()> {
        let id = self.open.id;
        match (&self.carrier, &self.guard) {
            (Some(name), _) => interface::set_up(name, up),
            (_, Some(guard)) if self.driver == DROPS_LINK_BY_STOPPING => {
                guard.set_stopped(true);
                wait_for_cores();
                let set = if up { dpdk_sys::rte_eth_dev_start } else { dpdk_sys::rte_eth_dev_stop };
                // SAFETY: the port is open, and its queues keep away from the driver.
                let result = checked(unsafe { set(id) });
                guard.set_stopped(up != result.is_ok());
                result.map(drop)
            }
            // SAFETY: the port is open.
            _ if up => checked(unsafe { dpdk_sys::rte_eth_dev_set_link_up(id) }).map(drop),
            // SAFETY: the port is open.
            _ => checked(unsafe { dpdk_sys::rte_eth_dev_set_link_down(id) }).map(drop),
        }
        .map(|()| self.is_held_down.set(!up))
        .with_context(|| format!("port {} ({}) cannot set its link", self.name, self.driver))
    }

    /// Call it at least once a minute, or some NICs' counters stick.
    pub(crate) fn stats(&self) -> PortStats {
        // A failed read leaves the last figures, so that no counter steps back.
        let mut stats = self.last_stats.get();
        // SAFETY: the port is open.
        unsafe { dpdk_sys::weir_port_get_stats(self.open.id, &mut stats) };
        self.last_stats.set(stats);
        stats.no_mbuf += self.guard.as_ref().map_or(0, |guard| guard.shortages());
        if let Some(rings) = &self.kernel {
            stats.missed = rings.missed();
            stats.rx_errors += rings.cut_off();
            stats.received = stats.received.saturating_sub(rings.cut_off());
            stats.tx_errors += rings.refused();
            stats.sent = stats.sent.saturating_sub(rings.refused());
            if rings.refused() > 0 && !self.warned_of_refusals.replace(true) {
                let name = &rings.interface.name;
                tracing::warn!(interface = %name, "{name} refuses some frames: check that its peer's MTU is as large");
            }
            if rings.saw_offloaded_frames() && !self.warned_of_offloads.replace(true) {
                tracing::warn!(interface = %rings.interface.name, "{} gets frames that are merged or lack their checksums, and TCP will not work: \
                     run `ethtool -K IF tx off tso off gso off gro off` on it and on its peer",
                    rings.interface.name
                );
            }
        }
        if !self.is_read {
            stats.missed = 0;
        }
        stats
    }

    /// Call it now and then: dpdk-dumpcap 22.11 turns promiscuous mode off as it exits. False if
    /// the port refuses.
    pub(crate) fn keep_promiscuous(&self) -> bool {
        // SAFETY: the port is open.
        !self.is_read
            || self.kernel.is_some()
            || unsafe { dpdk_sys::rte_eth_promiscuous_enable(self.open.id) } == 0
    }
}

impl Drop for Port {
    /// A link that weir took down must not stay down for the port's next user.
    fn drop(&mut self) {
        if self.is_held_down.get()
            && self.driver != DROPS_LINK_BY_STOPPING
            && let Err(error) = self.set_link(true, || ())
        {
            tracing::error!("{error:#}");
        }
    }
}
