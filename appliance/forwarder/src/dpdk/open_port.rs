//! Owns a DPDK port, and the rings of a ring port, until the last of its users has gone.

use std::ffi::CStr;
use std::ptr;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use weir_pipeline::BURST;

use super::drivers::Driver;
use super::interrupts::stop_interrupt_thread;
use super::log::{self, checked};
use super::pool::{Pool, unique_name};
use super::port_plan::PortPlan;
use super::rss::{Method, Outcome, RssAddress};

/// One direction between two ring ports.
pub(super) struct Ring {
    pub(super) raw: *mut dpdk_sys::rte_ring,
    _pool: Pool,
}

// SAFETY: the pointer is only handed to DPDK, for one producer and one consumer.
unsafe impl Send for Ring {}
// SAFETY: as above.
unsafe impl Sync for Ring {}

impl Ring {
    pub(super) fn create(slots: u32, pool: &Pool) -> Result<Arc<Self>> {
        let mut raw = ptr::null_mut();
        // SAFETY: the pool keeps the EAL running, and both pointers outlive the call.
        checked(unsafe { dpdk_sys::weir_ring_create(unique_name()?.as_ptr(), slots, &mut raw) })
            .with_context(|| format!("a ring of {slots} slots cannot be made"))?;
        Ok(Arc::new(Self { raw, _pool: pool.clone() }))
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: both ports hold the ring, so both are closed.
        unsafe { dpdk_sys::weir_ring_destroy(self.raw) }
    }
}

/// Closes a port once it and all its queues are dropped.
pub(super) struct Open {
    pub(super) id: u16,
    pub(super) pool: Pool,
    pub(super) rings: Vec<Arc<Ring>>,
    /// Queues that the driver would close with mbufs still in them.
    pub(super) queues_to_drain: u16,
    /// Its driver tears a lost connection down on the interrupt thread, with no lock against a close.
    pub(super) is_memif: bool,
}

impl Open {
    pub(super) fn new(id: u16, pool: &Pool, rings: Vec<Arc<Ring>>) -> Self {
        Self { id, pool: pool.clone(), rings, queues_to_drain: 0, is_memif: false }
    }

    /// Starts it with RSS on one address, or failing that as [`Self::start`] does.
    pub(super) fn start_hashing(
        &self,
        plan: &PortPlan,
        driver: &Driver,
        address: RssAddress,
    ) -> Result<Outcome> {
        // SAFETY: the port exists.
        let method = address.method(driver, unsafe { dpdk_sys::weir_port_rss_offloads(self.id) });
        if let Some(Method::HashFunctions(rss_hf)) = method
            && self.start_with_rss(plan, rss_hf).is_ok()
        {
            return Ok(Outcome::Address(address));
        }
        self.start(plan)?;
        let Some(Method::FlowRules(side)) = method else { return Ok(Outcome::Flow(address)) };
        // SAFETY: the port is started, and its driver frees the rules when it closes.
        Ok(Outcome::of_rules(address, unsafe { dpdk_sys::weir_port_add_rss_rules(self.id, side) }))
    }

    pub(super) fn start(&self, plan: &PortPlan) -> Result<()> {
        self.start_with_rss(plan, 0)
    }

    /// An `rss_hf` of 0 is the usual fields.
    fn start_with_rss(&self, PortPlan { setup, flags, .. }: &PortPlan, rss_hf: u64) -> Result<()> {
        log::take_quote();
        let mut step = c"".as_ptr();
        // SAFETY: the port exists and holds the pool, and `step` is always a static string.
        let (result, step) = unsafe {
            (
                dpdk_sys::weir_port_start_with_flags(
                    self.id,
                    setup,
                    rss_hf,
                    *flags,
                    self.pool.raw(),
                    &mut step,
                ),
                CStr::from_ptr(step),
            )
        };
        let Err(error) = checked(result) else { return Ok(()) };
        let quote = log::take_quote();
        let advice = match -result {
            _ if quote.contains("memif_connect_client") => "start the memif server first",
            libc::EPERM | libc::EACCES => "run weir as root or with CAP_NET_ADMIN",
            _ if result == -libc::ENOMEM || quote.contains("mbufs") => "raise mbufs under [dpdk]",
            _ => "check its arguments and MTU, or try fewer cores",
        };
        bail!("it failed to {}: {error}; {advice}{quote}", step.to_string_lossy())
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let mut mbufs = [ptr::null_mut(); BURST];
        // SAFETY: the pool keeps the EAL running, nothing else can reach the port now, and what it
        // gives is freed once.
        unsafe {
            if self.is_memif {
                stop_interrupt_thread();
            }
            for queue in 0..self.queues_to_drain {
                while let count @ 1.. =
                    dpdk_sys::weir_rx_burst(self.id, queue, mbufs.as_mut_ptr(), BURST as u16)
                {
                    dpdk_sys::weir_mbufs_free(mbufs.as_ptr(), count.into());
                }
            }
            dpdk_sys::rte_eth_dev_stop(self.id);
            dpdk_sys::rte_eth_dev_close(self.id);
        }
    }
}
