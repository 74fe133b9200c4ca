//! Puts large tables on transparent huge pages, so that random look-ups seldom miss the TLB.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;

const HUGE_PAGE: usize = 2 << 20;

/// Serves allocations of 2 MiB and more from aligned mappings, and the rest from [`System`].
pub struct HugeAlloc;

fn is_huge(layout: Layout) -> bool {
    layout.size() >= HUGE_PAGE && layout.align() <= HUGE_PAGE
}

/// Zeroed memory on a huge-page boundary, or null.
pub(super) fn map(size: usize) -> *mut u8 {
    let size = size.next_multiple_of(HUGE_PAGE);
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: the mapping is new, and only its own slack on either side is unmapped.
    unsafe {
        let mapped = libc::mmap(ptr::null_mut(), size + HUGE_PAGE, access, kind, -1, 0);
        if mapped == libc::MAP_FAILED {
            return ptr::null_mut();
        }
        let slack = mapped.addr().next_multiple_of(HUGE_PAGE) - mapped.addr();
        let start = mapped.byte_add(slack);
        if slack > 0 {
            libc::munmap(mapped, slack);
        }
        libc::munmap(start.byte_add(size), HUGE_PAGE - slack);
        libc::madvise(start, size, libc::MADV_HUGEPAGE);
        start.cast()
    }
}

// SAFETY: a block's layout alone says which of the two sources it came from and goes back to.
unsafe impl GlobalAlloc for HugeAlloc {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        if is_huge(layout) { map(layout.size()) } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        if is_huge(layout) { map(layout.size()) } else { unsafe { System.alloc_zeroed(layout) } }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if is_huge(layout) {
            // SAFETY: `map` made exactly this range.
            unsafe { libc::munmap(block.cast(), layout.size().next_multiple_of(HUGE_PAGE)) };
        } else {
            // SAFETY: the caller's promises are passed on.
            unsafe { System.dealloc(block, layout) }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises a live block of `layout`, and a size valid for its alignment.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            if !is_huge(layout) && !is_huge(wanted) {
                return System.realloc(block, layout, size);
            }
            let moved = self.alloc(wanted);
            if !moved.is_null() {
                ptr::copy_nonoverlapping(block, moved, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

/// When dropped, gives the heap's free pages back to the kernel. glibc keeps those that lie between
/// live blocks, as the many small blocks of a replaced inventory do. Not for a packet core.
#[derive(Default)]
pub(crate) struct ReleaseHeap;

impl Drop for ReleaseHeap {
    fn drop(&mut self) {
        #[cfg(target_env = "gnu")]
        // SAFETY: it takes the allocator's own locks, and touches only memory that is free.
        unsafe {
            libc::malloc_trim(0);
        }
    }
}

/// Asks that pages which this thread touches first come from `node`; `None` restores the default.
/// Best effort: containers often forbid it.
pub(crate) fn prefer_numa_node(node: Option<u32>) {
    let mask = node.and_then(|node| libc::c_ulong::checked_shl(1, node)).unwrap_or(0);
    let mode = if mask == 0 { libc::MPOL_DEFAULT } else { libc::MPOL_PREFERRED };
    let bits = libc::c_ulong::from(libc::c_ulong::BITS);
    // SAFETY: the kernel reads one bit fewer than it is told, which is the whole of `mask`.
    unsafe { libc::syscall(libc::SYS_set_mempolicy, mode, &raw const mask, bits + 1) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contents_survive_growing_into_huge_pages_and_shrinking_back() {
        let layout = |size| Layout::from_size_align(size, 64).unwrap();
        let large = 3 * HUGE_PAGE + 1;
        // SAFETY: each block is used within its layout, and given back once.
        unsafe {
            let block = HugeAlloc.alloc(layout(100));
            block.write_bytes(7, 100);
            let block = HugeAlloc.realloc(block, layout(100), large);
            assert_eq!(block.addr() % HUGE_PAGE, 0);
            block.add(large - 1).write(1);
            let block = HugeAlloc.realloc(block, layout(large), 50);
            assert_eq!(std::slice::from_raw_parts(block, 50), [7; 50]);
            HugeAlloc.dealloc(block, layout(50));
        }
    }
}
