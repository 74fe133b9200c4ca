//! DPDK's interrupt thread. Left alone, it serves drivers' events even while their ports
//! close and after the EAL has unmapped the memory that they use.

/// The thread cannot be started again. A driver that waits for the thread, as iavf does, is slow to close afterwards.
///
/// # Safety
/// The EAL is running.
pub(super) unsafe fn stop_interrupt_thread() {
    // SAFETY: by the contract above.
    unsafe { dpdk_sys::weir_interrupts_stop() }
}

/// Keeps the interrupt thread from unmapping a memif port's rings until `burst` has returned.
#[inline]
pub(super) fn guard_burst<T>(is_memif: bool, burst: impl FnOnce() -> T) -> T {
    let mark_edge = || {
        if is_memif {
            // SAFETY: it only adds to a static counter.
            unsafe { dpdk_sys::weir_mark_burst_edge() }
        }
    };
    mark_edge();
    let result = burst();
    mark_edge();
    result
}
