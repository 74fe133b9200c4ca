//! Finds a port, starts it as its plan says, and makes it pass every frame.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString};
use std::sync::{Arc, PoisonError};

use anyhow::{Context, Result, anyhow, bail, ensure};
use dpdk_sys::weir_port_info;
use weir_files::config::Device;
use weir_files::text::printable;

use super::Port;
use crate::dpdk::drivers::{Driver, Quirk};
use crate::dpdk::eal::Eal;
use crate::dpdk::health::StallWatch;
use crate::dpdk::interface::{self, Interface};
use crate::dpdk::log::{self, checked};
use crate::dpdk::open_port::{Open, Ring};
use crate::dpdk::packet_ring::{Cursor, PacketRings};
use crate::dpdk::pool::{Pool, unique_name};
use crate::dpdk::port_plan::{PortSettings, STANDARD_MTU, frame_sizes_of_kernel_interface, plan};
use crate::dpdk::queue::{Queue, RxQueue, TxQueue};
use crate::dpdk::queue_guard::QueueGuard;
use crate::dpdk::{device, xdp};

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
        let port_name = device.port_name();
        let mut opened = eal.0.opened_ports.lock().unwrap_or_else(PoisonError::into_inner);
        ensure!(!opened.contains(&port_name), "it has been opened already");
        let id = find(eal, device)?;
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
        let quirks = Driver::named(&driver);
        open.is_memif = quirks.has(Quirk::UnmapsAtDisconnect);
        let carrier = device.and_then(Device::carrier).map(str::to_owned);
        let kernel_mtu = carrier.as_deref().and_then(|name| Interface::find(name).ok());
        let kernel_mtu = kernel_mtu.map(|interface| interface.mtu.try_into().unwrap_or(u16::MAX));
        let attempt = |settings: &PortSettings| {
            let mut plan = plan(quirks, &info, settings, open.pool.frame_bytes(), kernel_mtu)?;
            plan.setup.tx_chains |= info.tx_chains && plan.limits.longest > 2048 && gets_chains();
            if let Some(device) = device.filter(|_| settings.rx_queues > 0) {
                xdp::check(device, plan.setup.rx_queues)?;
            }
            match settings.rss_address.filter(|_| plan.setup.rss) {
                Some(address) => {
                    let outcome = open.start_hashing(&plan, quirks, address)?;
                    tracing::info!(port = name, %driver, "port {} ({driver}): {outcome}", printable(name));
                }
                None => open.start(&plan)?,
            }
            anyhow::Ok((plan.setup, plan.limits))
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
        if quirks.has(Quirk::KeepsMbufsAtClose) && open.rings.is_empty() {
            open.queues_to_drain = setup.rx_queues;
        }
        let open = Arc::new(open);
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
        let may_strip_tags = is_pci && !quirks.has(Quirk::FalseStripFlag);
        let rx_queues = (0..setup.rx_queues.min(settings.rx_queues))
            .map(|index| RxQueue { queue: queue(index), may_strip_tags })
            .collect();
        let tx_queues: Vec<_> = (0..setup.tx_queues.min(settings.tx_queues))
            .map(|index| TxQueue { queue: queue(index), was_full: false, progress: Arc::default() })
            .collect();
        let watched = tx_queues.iter().filter(|_| is_pci);
        let stalls = watched.map(|queue| StallWatch::new(queue.progress.clone())).collect();
        let mtu = match quirks.has(Quirk::NoMtu) {
            true => kernel_mtu.or(settings.mtu).unwrap_or(STANDARD_MTU),
            false => setup.mtu,
        };
        let mut port = Self {
            name: name.to_owned(),
            driver,
            quirks,
            mtu,
            limits,
            is_read: settings.rx_queues > 0,
            rx_queues,
            tx_queues,
            kernel,
            last_stats: Cell::default(),
            queue_drops: Cell::default(),
            warned_of_offloads: Cell::new(false),
            warned_of_refusals: Cell::new(false),
            is_held_down: Cell::new(false),
            held_link: RefCell::default(),
            stalls: RefCell::new(stalls),
            is_promiscuous: false,
            carrier_index: carrier.as_deref().and_then(interface::index_of),
            carrier,
            guard,
            open,
        };
        port.disable_pause();
        port.is_promiscuous = port.is_read && port.kernel.is_none() && port.take_every_frame();
        // What DPDK said on the way to a port that works is no news.
        log::take_quote();
        Ok(port)
    }

    /// Call it after every start, at which some drivers ask for pause anew.
    pub(super) fn disable_pause(&self) {
        let disable = match self.quirks.has(Quirk::NegotiatesPause) {
            true => dpdk_sys::weir_port_force_pause_off,
            false => dpdk_sys::weir_port_disable_pause,
        };
        // SAFETY: the port is open.
        if ![0, -libc::ENOTSUP].contains(&unsafe { disable(self.open.id) }) {
            let name = &self.name;
            tracing::warn!(port = %name, "port {name} may obey pause frames: turn them off on its neighbour");
        }
    }

    /// False if the port refuses promiscuous mode. On some, as on iavf, that mode leaves out multicast.
    fn take_every_frame(&self) -> bool {
        const REMEDY: &str = "For a virtual function, run `ip link set PF vf N trust on spoofchk \
                              off` on the host, and restart weir";
        let (name, id) = (&self.name, self.open.id);
        // SAFETY: the port is open.
        let (unicast, multicast) = unsafe {
            (dpdk_sys::rte_eth_promiscuous_enable(id), dpdk_sys::rte_eth_allmulticast_enable(id))
        };
        if unicast != 0 {
            tracing::warn!(port = %name, "port {name} refuses promiscuous mode, and gets only frames addressed to it. {REMEDY}");
        } else if ![0, -libc::ENOTSUP].contains(&multicast) {
            tracing::warn!(port = %name, "port {name} may not get multicast, which OSPF and IPv6 need. {REMEDY}");
        }
        unicast == 0
    }
}

/// DPDK's number for the port. Some drivers do not name a port as its device is named.
fn find(eal: &Eal, device: &Device) -> Result<u16> {
    let (name, mut id) = (CString::new(device.port_name())?, 0);
    // SAFETY: the EAL is running, and both pointers outlive the calls.
    let ports = unsafe {
        match dpdk_sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) {
            0 => 1,
            _ => dpdk_sys::weir_ports_of_device(name.as_ptr(), &mut id),
        }
    };
    match ports {
        0 => bail!("DPDK cannot open it: {}{}", device.probe_advice(), eal.0.probe_quote),
        1 => Ok(id),
        _ => bail!(
            "it has {ports} ports at this address, and weir can use only one: on a ConnectX-3, \
             add `,port=0` or `,port=1` to the device"
        ),
    }
}

/// Whether some port may hand over chains unasked. Unless told to expect them, other ports' vector
/// paths would send only their start.
fn gets_chains() -> bool {
    let names = Driver::all_with(Quirk::ChainsUnasked).flat_map(|driver| driver.names);
    // SAFETY: a port is being started, so the EAL is running.
    let is_in_use = |name: CString| unsafe { dpdk_sys::weir_driver_is_in_use(name.as_ptr()) };
    names.flat_map(|&name| CString::new(name)).any(is_in_use)
}
