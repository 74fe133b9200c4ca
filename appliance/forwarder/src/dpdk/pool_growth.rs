//! A pool that starts small and grows on a thread of its own. The kernel takes about a second to
//! supply a gigabyte of fresh memory, and the wire would be down for that long at every start.

use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, ptr};

use dpdk_sys::rte_mempool;

use super::huge_alloc::{self, prefer_numa_node};
use super::log::checked;
use crate::lock;

/// Made before any port starts: 40 ms of full frames at 10 Gbit/s.
const FIRST_MBUFS: u32 = 32_768;
/// Captures of this size cannot fill half of those, since a frame takes 32 bytes of one at least.
const SHORT_CAPTURES_BYTES: u64 = 16 * FIRST_MBUFS as u64;
const STEP_MBUFS: u32 = 1024;

struct Shared {
    pool: *mut rte_mempool,
    memory: *mut u8,
    size: u32,
    made: Mutex<u32>,
    is_stopped: AtomicBool,
}

// SAFETY: only the one thread grows the pool, which takes new mbufs as it takes freed ones.
unsafe impl Send for Shared {}
// SAFETY: as above.
unsafe impl Sync for Shared {}

impl Shared {
    fn grow(&self) {
        // SAFETY: the pool is never freed, and its EAL outlives this thread.
        let stride = unsafe { dpdk_sys::weir_pool_stride(self.pool) };
        let mut made = *lock(&self.made);
        while made < self.size && !self.is_stopped.load(Relaxed) {
            let next = made + STEP_MBUFS.min(self.size - made);
            // The page faults are taken first, so that whoever counts the pool does not wait for them.
            for offset in (made as usize * stride..next as usize * stride).step_by(4096) {
                // SAFETY: this part of the mapping holds no mbuf yet.
                unsafe { self.memory.add(offset).write_volatile(0) };
            }
            let mut count = lock(&self.made);
            // SAFETY: as for the stride, and the mapping has room for the whole pool.
            unsafe { dpdk_sys::weir_pool_grow(self.pool, self.memory, next - made) };
            (*count, made) = (next, next);
        }
    }
}

/// Dropping it stops the growth.
pub(super) struct Growth {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Growth {
    /// Creates the pool, in memory that only this process can reach and that is never given back.
    ///
    /// # Safety
    /// The EAL runs until the result is dropped.
    pub(super) unsafe fn start(
        name: &CStr,
        size: u32,
        cache: u32,
        frame_bytes: u16,
        node: Option<u32>,
    ) -> io::Result<(*mut rte_mempool, Self)> {
        // SAFETY: it returns a constant.
        let each = unsafe { dpdk_sys::weir_mbuf_overhead() } + u32::from(frame_bytes);
        let bytes = size as usize * each as usize;
        let (memory, first, mut pool) =
            (huge_alloc::map(bytes), size.min(FIRST_MBUFS), ptr::null_mut());
        if memory.is_null() {
            return Err(io::Error::last_os_error());
        }
        // The thread below inherits this.
        prefer_numa_node(node);
        // SAFETY: the EAL is running, and the mapping is new and as long as the shim asks.
        checked(unsafe {
            // Customers' frames stay out of core dumps, as they do in DPDK's own memory.
            libc::madvise(memory.cast(), bytes, libc::MADV_DONTDUMP);
            libc::madvise(memory.cast(), bytes, libc::MADV_DONTFORK);
            let name = name.as_ptr();
            dpdk_sys::weir_pool_create_in(name, size, cache, frame_bytes, memory, first, &mut pool)
        })?;
        let (made, is_stopped) = (Mutex::new(first), AtomicBool::new(false));
        let shared = Arc::new(Shared { pool, memory, size, made, is_stopped });
        let own = Arc::clone(&shared);
        let thread = thread::Builder::new().name("weir-pool".into()).spawn(move || own.grow())?;
        Ok((pool, Self { shared, thread: Some(thread) }))
    }

    /// net_pcap reads faster than the pool grows, and loses a frame for which there is no mbuf.
    pub(super) fn make_room_for(&self, captures_bytes: u64) {
        while captures_bytes > SHORT_CAPTURES_BYTES && *lock(&self.shared.made) < self.shared.size {
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// `count_free`, and the mbufs that are still to be made.
    pub(super) fn with_unmade(&self, count_free: impl FnOnce() -> u32) -> u32 {
        let made = lock(&self.shared.made);
        count_free().saturating_add(self.shared.size - *made)
    }
}

impl Drop for Growth {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
