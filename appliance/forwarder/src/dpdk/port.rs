//! A started port, and the calls that control it.

mod start;

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::mem;
use std::sync::Arc;

use anyhow::{Context, Result};
use dpdk_sys::{WEIR_FAULT_REMOVED, WEIR_FAULT_RESET, weir_port_stats};
use weir_pipeline::FrameSizes;

use super::drivers::{Driver, Quirk};
use super::health::{HeldLink, StallWatch};
use super::interface;
use super::log::checked;
use super::open_port::Open;
use super::packet_ring::PacketRings;
use super::queue::{RxQueue, TxQueue};
use super::queue_guard::QueueGuard;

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
    quirks: &'static Driver,
    mtu: u16,
    limits: FrameSizes,
    is_read: bool,
    rx_queues: Vec<RxQueue>,
    tx_queues: Vec<TxQueue>,
    kernel: Option<Arc<PacketRings>>,
    last_stats: Cell<PortStats>,
    queue_drops: Cell<u64>,
    warned_of_offloads: Cell<bool>,
    warned_of_refusals: Cell<bool>,
    is_held_down: Cell<bool>,
    held_link: RefCell<HeldLink>,
    /// Only on a NIC. A virtual port's peer may rightly stop taking frames for any time.
    stalls: RefCell<Vec<StallWatch>>,
    is_promiscuous: bool,
    carrier: Option<String>,
    carrier_index: Option<c_int>,
    guard: Option<Arc<QueueGuard>>,
    open: Arc<Open>,
}

impl Port {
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

    /// The longest packet that it should carry, without the Ethernet header.
    pub(crate) fn mtu(&self) -> u16 {
        self.mtu
    }

    /// Which frames it can send. Any other may stall its queue.
    pub(crate) fn frame_sizes(&self) -> FrameSizes {
        self.limits
    }

    pub(crate) fn link(&self) -> LinkState {
        if self.is_held_down.get() {
            return LinkState { up: false, speed: None };
        }
        self.real_link()
    }

    fn real_link(&self) -> LinkState {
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
        if self.stalls.borrow().iter().any(StallWatch::has_hung) {
            return Some("its device has stopped sending, though its link is up");
        }
        // SAFETY: the port is open.
        match unsafe { dpdk_sys::weir_port_fault(self.open.id) } {
            0 => None,
            WEIR_FAULT_RESET => Some("its device has been reset"),
            WEIR_FAULT_REMOVED => Some("its device is being removed"),
            _ => Some("its device has failed, and the driver could not recover it"),
        }
    }

    /// Call it once a second, on the thread that opened the port.
    pub(crate) fn tend(&self) {
        // Unless they are read, some NICs' counters stick.
        self.stats();
        if self.is_promiscuous {
            // dpdk-dumpcap 22.11 turns the mode off as it exits.
            // SAFETY: the port is open.
            unsafe { dpdk_sys::rte_eth_promiscuous_enable(self.open.id) };
        }
        if self.quirks.has(Quirk::WatchdogNeedsTimers) {
            // SAFETY: the port keeps the EAL running.
            unsafe { dpdk_sys::weir_run_timers() };
        }
        let is_up = self.link().up;
        self.stalls.borrow_mut().iter_mut().for_each(|watch| watch.look(is_up));
        if self.held_link.borrow_mut().has_stayed_up(self.is_held_down.get() && self.real_link().up)
        {
            let name = &self.name;
            tracing::warn!(port = %name,
                "port {name} was taken down but still has its link, so its neighbour will not \
                 notice: let the routers run BFD across weir"
            );
        }
    }

    /// It must not have been taken down.
    pub(crate) fn can_set_link(&self) -> bool {
        self.quirks.has(Quirk::LinkByStopping) || self.set_link(true, || ()).is_ok()
    }

    /// `wait_for_cores` returns once every packet core has finished the burst that it was in.
    pub(crate) fn set_link(&self, up: bool, wait_for_cores: impl FnOnce()) -> Result<()> {
        let id = self.open.id;
        match (&self.carrier, &self.guard) {
            (Some(name), _) => interface::set_up(name, up),
            (_, Some(guard)) if self.quirks.has(Quirk::LinkByStopping) => {
                guard.set_stopped(true);
                wait_for_cores();
                let set = if up { dpdk_sys::rte_eth_dev_start } else { dpdk_sys::rte_eth_dev_stop };
                // SAFETY: the port is open, and its queues keep away from the driver.
                let result = checked(unsafe { set(id) });
                if up && result.is_ok() {
                    self.disable_pause();
                }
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

    pub(crate) fn stats(&self) -> PortStats {
        // A failed read leaves the last figures, so that no counter steps back.
        let mut stats = self.last_stats.get();
        // SAFETY: the port is open.
        unsafe { dpdk_sys::weir_port_get_stats(self.open.id, &mut stats) };
        self.last_stats.set(stats);
        if self.quirks.has(Quirk::DropsInQueueErrors) {
            // SAFETY: the port is open, and no other thread reads the cell.
            unsafe {
                dpdk_sys::weir_port_get_queue_errors(self.open.id, self.queue_drops.as_ptr())
            };
            stats.missed += self.queue_drops.get();
        }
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
}

impl Drop for Port {
    /// A link that weir took down must not stay down for the port's next user.
    fn drop(&mut self) {
        if self.is_held_down.get()
            && !self.quirks.has(Quirk::LinkByStopping)
            && let Err(error) = self.set_link(true, || ())
        {
            tracing::error!("{error:#}");
        }
    }
}
