//! A pool of mbufs.

use std::ffi::CString;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, bail, ensure};
use weir_pipeline::Handle;

use super::eal::Eal;
use super::log::{self, checked};
use super::memory::{Pages, mbuf_room};
use super::pool_growth::Growth;

/// DPDK's limit for each core's cache. A cache may hold half as much again.
const MAX_CACHE: u32 = 512;

/// Clones share the one pool. It is never freed, as DPDK would first zero all of it, which would
/// lengthen every restart. Its memory goes with the process.
#[derive(Clone)]
pub(crate) struct Pool(Arc<Mempool>);

struct Mempool {
    raw: *mut dpdk_sys::rte_mempool,
    size: u32,
    frame_bytes: u16,
    /// Before the EAL, so that it stops first.
    growth: Option<Growth>,
    _eal: Eal,
}

// SAFETY: a mempool serves many threads at once, through a shared ring and a cache for each lcore.
unsafe impl Send for Mempool {}
// SAFETY: as above.
unsafe impl Sync for Mempool {}

/// A name for a pool, ring or port that no other has, and that is short enough for each.
pub(super) fn unique_name() -> Result<CString> {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    Ok(CString::new(format!("weir{}_", NEXT.fetch_add(1, Ordering::Relaxed)))?)
}

impl Pool {
    /// Each mbuf holds at least `frame_bytes`, and a whole frame of any kernel interface. The pool
    /// goes on the NUMA node `socket` if there is room there.
    pub(crate) fn create(
        eal: &Eal,
        mbufs: u32,
        frame_bytes: u32,
        socket: Option<u32>,
    ) -> Result<Self> {
        ensure!(mbufs > 0, "a pool cannot be empty: raise mbufs under [dpdk]");
        let frame_bytes = mbuf_room(frame_bytes.max(eal.0.min_frame_bytes));
        let (name, cache, dense) = (unique_name()?, MAX_CACHE.min(mbufs / 16), !eal.0.uses_dma);
        let in_dpdk = |socket| {
            let mut raw = ptr::null_mut();
            // SAFETY: the EAL is running, and both pointers outlive the call.
            checked(unsafe {
                dpdk_sys::weir_pool_create(
                    name.as_ptr(),
                    mbufs,
                    cache,
                    frame_bytes,
                    socket,
                    dense,
                    &mut raw,
                )
            })
            .map(|_| (raw, None))
        };
        let created = if eal.0.memory.pages == Pages::OrdinaryPrivate {
            // SAFETY: the EAL is running, and the pool keeps it so until the growth is dropped.
            unsafe { Growth::start(&name, mbufs, cache, frame_bytes, socket) }
                .map(|(raw, growth)| (raw, Some(growth)))
        } else if let Some(Ok(on_node)) = socket.map(|node| in_dpdk(node.cast_signed())) {
            Ok(on_node)
        } else {
            in_dpdk(-1).inspect(|_| {
                if let Some(node) = socket.filter(|&node| node > 0) {
                    tracing::warn!(
                        numa_node = node,
                        "the mbufs are not on NUMA node {node}, which is slower: reserve huge pages there"
                    );
                }
            })
        };
        let (raw, growth) = match created {
            Ok(created) => created,
            Err(error) if error.raw_os_error() == Some(libc::ENOTSUP) => {
                bail!(
                    "DPDK has no pool driver: install it (Debian: `apt install 'librte-mempool-ring*'`)"
                )
            }
            Err(error) => bail!(
                "{mbufs} mbufs do not fit in {}: {error}; lower mbufs under [dpdk], or reserve more \
                 huge pages{}",
                eal.0.memory,
                log::take_quote()
            ),
        };
        Ok(Self(Arc::new(Mempool { raw, size: mbufs, frame_bytes, growth, _eal: eal.clone() })))
    }

    /// Returns once ports that read capture files of so many bytes can be opened.
    pub(crate) fn make_room_for(&self, captures_bytes: u64) {
        self.0.growth.iter().for_each(|growth| growth.make_room_for(captures_bytes));
    }

    pub(crate) fn size(&self) -> u32 {
        self.0.size
    }

    /// It walks every core's cache, so it is not for the per-packet path.
    pub(crate) fn available(&self) -> u32 {
        // SAFETY: the pool is alive.
        let count = || unsafe { dpdk_sys::rte_mempool_avail_count(self.0.raw) };
        let available =
            self.0.growth.as_ref().map_or_else(count, |growth| growth.with_unmade(count));
        available.min(self.0.size)
    }

    /// Whether this core could take `count` mbufs now.
    #[inline]
    pub(super) fn can_give(&self, count: u32) -> bool {
        // SAFETY: the pool is alive.
        unsafe { dpdk_sys::weir_pool_can_give(self.0.raw, count) }
    }

    /// A new frame, chained if it is longer than an mbuf. `None` if the pool has run out.
    #[inline]
    pub(crate) fn frame(&self, bytes: &[u8]) -> Option<Handle> {
        let length = u32::try_from(bytes.len()).ok()?;
        // SAFETY: the pool is alive, and `bytes` has that length.
        let mbuf = unsafe { dpdk_sys::weir_mbuf_from(self.0.raw, bytes.as_ptr(), length) };
        (!mbuf.is_null()).then(|| Handle(mbuf.expose_provenance() as u64))
    }

    pub(super) fn frame_bytes(&self) -> u32 {
        self.0.frame_bytes.into()
    }

    pub(super) fn raw(&self) -> *mut dpdk_sys::rte_mempool {
        self.0.raw
    }
}
