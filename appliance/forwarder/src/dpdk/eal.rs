//! DPDK's runtime, the EAL: started once in a process, and cleaned up after its last user.

use std::ffi::{CStr, CString, c_int, c_void};
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::clock::Clock;
use super::eal_arguments::{EalSettings, lcore_of};
use super::interrupts::stop_interrupt_thread;
use super::log::{self, checked};
use super::memory::{Memory, Pages};
use super::runtime_files::Prefix;
use super::{device, host};

/// Clones share the one runtime.
#[derive(Clone)]
pub(crate) struct Eal(pub(super) Arc<Runtime>);

pub(super) struct Runtime {
    pub(super) memory: Memory,
    pub(super) uses_dma: bool,
    /// The least that an mbuf must hold for the kernel interfaces.
    pub(super) min_frame_bytes: u32,
    /// DPDK's complaints while it started, which may explain a missing port.
    pub(super) probe_quote: String,
    /// The ports that have been opened. DPDK cannot open one again.
    pub(super) opened_ports: Mutex<Vec<String>>,
    /// Whether each packet core has work that has not been joined.
    busy: Vec<AtomicBool>,
    clock: Clock,
    can_capture: bool,
    prefix: Prefix,
}

impl Eal {
    /// The calling thread, and threads that it starts later, then keep off the packet cores.
    pub(crate) fn start(settings: &EalSettings) -> Result<Self> {
        let allowed = host::allowed_cpus();
        // SAFETY: it returns a constant.
        let max_lcores = unsafe { dpdk_sys::weir_max_lcores() };
        settings.check(&host::attainable_cpus(), max_lcores as usize)?;
        for device in &settings.devices {
            device::check_present(device)?;
            device::check_permission(device)?;
            device::interface(device)?;
        }

        let prefix = Prefix::lock(settings.file_prefix.as_deref())?;
        let demand = settings.demand();
        let supply = settings.supply(host::is_root() && prefix.has_folder());
        let memory = Memory::choose(&demand, &supply, settings.hugepages)?;

        let control_cpus = settings.control_cpus(&allowed);
        let main_cpu = *control_cpus.first().context("the CPUs of this process cannot be read")?;
        let arguments = settings.arguments(main_cpu, memory, &prefix.name)?;
        tracing::debug!(arguments = arguments.join(" "), "starting DPDK");
        let (clock, started) = Clock::calibrate_during(|| initialise(arguments, settings));
        // The EAL pins its caller to one CPU, even if it then fails.
        let unpinned = host::run_on(&control_cpus);
        started?;

        let eal = Self(Arc::new(Runtime {
            memory,
            uses_dma: demand.dma,
            min_frame_bytes: settings.min_frame_bytes(),
            probe_quote: log::take_quote(),
            opened_ports: Mutex::default(),
            busy: settings.cpus.iter().map(|_| AtomicBool::new(false)).collect(),
            clock,
            // SAFETY: the EAL is running.
            can_capture: memory.pages == Pages::SharedHuge
                && unsafe { dpdk_sys::rte_pdump_init() } == 0,
            prefix,
        }));
        unpinned.context("the control thread cannot leave the packet cores")?;
        Ok(eal)
    }

    pub(crate) fn clock(&self) -> Clock {
        self.0.clock
    }

    /// How much DPDK has, and of which kind.
    pub(crate) fn memory(&self) -> String {
        self.0.memory.to_string()
    }

    /// One line for the log: the memory that was chosen, and which of DPDK's tools can attach.
    pub(crate) fn describe(&self) -> String {
        let Runtime { memory, prefix, can_capture, .. } = &*self.0;
        // SAFETY: the EAL is running.
        let addresses =
            if unsafe { dpdk_sys::weir_iova_is_physical() } { "physical" } else { "virtual" };
        let tools = match (prefix.has_folder(), can_capture) {
            (true, true) => "dpdk-telemetry.py and dpdk-dumpcap can attach",
            (true, false) => "dpdk-telemetry.py can attach",
            (false, _) => "no tool can attach, as DPDK's runtime folder is not writable",
        };
        format!("{memory}, {addresses} addresses, file prefix {}; {tools}", prefix.name)
    }

    /// Runs `work` on the packet core `cpus[index_in_cpus]`. A panic in it aborts the process.
    pub(crate) fn launch<F>(&self, index_in_cpus: usize, work: F) -> Result<CoreThread>
    where
        F: FnOnce() + Send + 'static,
    {
        /// A panic cannot unwind out of a C function, so it aborts.
        unsafe extern "C" fn run<F: FnOnce()>(work: *mut c_void) -> c_int {
            // SAFETY: `launch` gave up this box, and DPDK calls once.
            let work = unsafe { Box::from_raw(work.cast::<F>()) };
            work();
            0
        }

        let is_free = |busy: &AtomicBool| !busy.swap(true, Ordering::Acquire);
        ensure!(
            self.0.busy.get(index_in_cpus).is_some_and(is_free),
            "packet core {index_in_cpus} is not free"
        );
        let (work, lcore) = (Box::into_raw(Box::new(work)), lcore_of(index_in_cpus));
        // SAFETY: the lcore exists and is idle, and `work` may cross threads.
        let result = unsafe { dpdk_sys::rte_eal_remote_launch(Some(run::<F>), work.cast(), lcore) };
        checked(result)
            .context("a packet core did not start: remove core options from eal_args")?;
        Ok(CoreThread { eal: ManuallyDrop::new(self.clone()), index_in_cpus })
    }
}

pub(crate) fn dpdk_version() -> String {
    // SAFETY: it returns a static string, and needs no EAL.
    unsafe { CStr::from_ptr(dpdk_sys::rte_version()) }.to_string_lossy().into_owned()
}

fn initialise(arguments: Vec<String>, settings: &EalSettings) -> Result<()> {
    static STARTED: AtomicBool = AtomicBool::new(false);
    ensure!(!STARTED.swap(true, Ordering::Relaxed), "DPDK can start only once in a process");

    let arguments: Result<Vec<_>, _> = arguments.into_iter().map(CString::new).collect();
    let arguments = arguments.map_err(|_| anyhow!("remove the NUL character from eal_args"))?;
    let count = arguments.len() as c_int;
    // The EAL may keep pointers into its arguments, so they are never freed.
    let pointers = arguments.into_iter().map(CString::into_raw).chain([std::ptr::null_mut()]);
    let pointers = pointers.collect::<Vec<_>>().leak();
    // SAFETY: this is the only call, with `count` writable strings.
    let result = unsafe { dpdk_sys::weir_eal_init(count, pointers.as_mut_ptr(), Some(log::sink)) };
    let Err(error) = checked(result) else { return Ok(()) };

    let quote = log::take_quote();
    for device in &settings.devices {
        let name = device.port_name();
        if quote.contains(&format!("failed to parse device \"{name}")) {
            bail!("DPDK has no driver for {}: {}", device.name(), device.driver_advice());
        }
    }
    let advice =
        if settings.extra_args.is_empty() { "run `weir doctor`" } else { "check eal_args" };
    bail!("DPDK did not start: {error}; {advice}{quote}")
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // SAFETY: every pool, port and core thread holds the runtime, so none is left.
        unsafe {
            if self.can_capture {
                dpdk_sys::rte_pdump_uninit();
            }
            stop_interrupt_thread();
            dpdk_sys::rte_eal_cleanup();
        }
    }
}

/// Work on a packet core. If it is dropped unjoined, it runs on and the EAL is never cleaned up.
#[must_use]
pub(crate) struct CoreThread {
    eal: ManuallyDrop<Eal>,
    index_in_cpus: usize,
}

impl CoreThread {
    /// Spins until the work returns, so tell it to stop first.
    pub(crate) fn join(self) {
        let eal = ManuallyDrop::into_inner(self.eal);
        // SAFETY: the EAL is running, and has this lcore.
        unsafe { dpdk_sys::rte_eal_wait_lcore(lcore_of(self.index_in_cpus)) };
        eal.0.busy[self.index_in_cpus].store(false, Ordering::Release);
    }
}
