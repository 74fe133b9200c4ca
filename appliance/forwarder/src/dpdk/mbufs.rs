//! The pipeline's view of mbufs. A handle is its mbuf's address.

use std::{ptr, slice};

use dpdk_sys::{WEIR_QINQ_STRIPPED, WEIR_VLAN_STRIPPED, weir_mbuf};
use weir_pipeline::{DropReason, Frames, Handle};

/// Where a frame's first EtherType or tag stands.
pub(super) const AFTER_ADDRESSES: usize = 12;
const CUSTOMER_TAG: [u8; 2] = [0x81, 0x00];
const SERVICE_TAG: [u8; 2] = [0x88, 0xa8];

const _: () = assert!(size_of::<Handle>() == size_of::<*mut weir_mbuf>());

/// Reads, changes and frees mbufs by their handles. Whoever makes one promises that they are valid.
pub(crate) struct Mbufs(());

#[inline]
fn address(frame: Handle) -> *mut weir_mbuf {
    ptr::with_exposed_provenance_mut(frame.0 as usize)
}

impl Mbufs {
    /// # Safety
    /// Every handle used with this value came from an `RxQueue` or a `Pool`, its pool is alive,
    /// no other thread is using it, and it has not yet been sent or freed.
    #[inline]
    pub(crate) unsafe fn new() -> Self {
        Self(())
    }

    #[inline]
    fn mbuf(&self, frame: Handle) -> &weir_mbuf {
        // SAFETY: the handle is a live mbuf of this thread, by the contract of `new`.
        unsafe { &*address(frame) }
    }

    #[inline]
    fn mbuf_mut(&mut self, frame: Handle) -> &mut weir_mbuf {
        // SAFETY: as above, and borrowing `self` keeps out every other reference.
        unsafe { &mut *address(frame) }
    }

    #[inline]
    fn segments(&self, frame: Handle) -> u16 {
        self.mbuf(frame).nb_segs
    }

    /// Loads both cache lines of each mbuf, all at once. After a wait in a queue they are cold,
    /// and a driver would wait for them one after another.
    #[inline]
    pub(super) fn warm(&self, frames: &[Handle]) {
        for &frame in frames {
            let first = address(frame).cast::<u8>();
            // SAFETY: the handle is a live mbuf, and an mbuf is at least 128 bytes long.
            unsafe { (first.read_volatile(), first.add(64).read_volatile()) };
        }
    }

    /// Replaces `bytes` with the whole frame, of which `head` gives only the first segment.
    pub(crate) fn copy(&self, frame: Handle, bytes: &mut Vec<u8>) {
        bytes.resize(self.length(frame) as usize, 0);
        // SAFETY: the handle is a live mbuf, and `bytes` is as long as its frame.
        unsafe { dpdk_sys::weir_mbuf_copy(address(frame), bytes.as_mut_ptr()) }
    }

    /// Gives the frames back to their pools.
    #[inline]
    pub(crate) fn free(&mut self, frames: &[Handle]) {
        if !frames.is_empty() {
            // SAFETY: handles are the addresses of live mbufs, by the contract of `new`.
            unsafe { dpdk_sys::weir_mbufs_free(frames.as_ptr().cast(), frames.len()) }
        }
    }

    /// Puts back tags that the NIC took out unasked, as a virtual function's may.
    #[inline]
    pub(super) fn restore_stripped_tags(&mut self, frame: Handle) {
        if self.mbuf(frame).ol_flags & u64::from(WEIR_VLAN_STRIPPED | WEIR_QINQ_STRIPPED) != 0 {
            self.insert_stripped_tags(frame);
        }
    }

    #[cold]
    fn insert_stripped_tags(&mut self, frame: Handle) {
        let weir_mbuf { ol_flags, vlan_tci, vlan_tci_outer, .. } = *self.mbuf(frame);
        let inner = (WEIR_VLAN_STRIPPED, CUSTOMER_TAG, vlan_tci);
        let outer = (WEIR_QINQ_STRIPPED, SERVICE_TAG, vlan_tci_outer);
        for (flag, kind, control) in [inner, outer] {
            if ol_flags & u64::from(flag) != 0 && self.insert(frame, AFTER_ADDRESSES, 4) {
                let tag = [kind, control.to_be_bytes()];
                self.head_mut(frame)[AFTER_ADDRESSES..][..4].copy_from_slice(tag.as_flattened());
                self.mbuf_mut(frame).ol_flags &= !u64::from(flag);
            }
        }
    }
}

impl Frames for Mbufs {
    #[inline]
    fn length(&self, frame: Handle) -> u32 {
        self.mbuf(frame).pkt_len
    }

    #[inline]
    fn head(&self, frame: Handle) -> &[u8] {
        let mbuf = self.mbuf(frame);
        // SAFETY: an mbuf's data lies within its buffer.
        unsafe {
            slice::from_raw_parts(mbuf.buf_addr.add(mbuf.data_off.into()), mbuf.data_len.into())
        }
    }

    #[inline]
    fn head_mut(&mut self, frame: Handle) -> &mut [u8] {
        let mbuf = self.mbuf_mut(frame);
        // SAFETY: an mbuf's data lies within its buffer, and weir never shares a buffer.
        unsafe {
            slice::from_raw_parts_mut(mbuf.buf_addr.add(mbuf.data_off.into()), mbuf.data_len.into())
        }
    }

    #[inline]
    fn insert(&mut self, frame: Handle, at: usize, bytes: usize) -> bool {
        let mbuf = self.mbuf_mut(frame);
        if at > mbuf.data_len.into() || bytes > mbuf.data_off.into() {
            return false;
        }
        mbuf.data_off -= bytes as u16;
        mbuf.data_len += bytes as u16;
        mbuf.pkt_len += bytes as u32;
        self.head_mut(frame).copy_within(bytes..bytes + at, 0);
        true
    }

    #[inline]
    fn remove(&mut self, frame: Handle, at: usize, bytes: usize) -> bool {
        // A NIC may hang on an empty segment, so the head keeps at least a byte of a chain.
        let chained = usize::from(self.segments(frame) > 1);
        let head = self.head_mut(frame);
        if at.saturating_add(bytes) > head.len() || bytes + chained > head.len() {
            return false;
        }
        head.copy_within(..at, bytes);
        let mbuf = self.mbuf_mut(frame);
        mbuf.data_off += bytes as u16;
        mbuf.data_len -= bytes as u16;
        mbuf.pkt_len -= bytes as u32;
        true
    }

    /// The field is for the port that a frame came by, and no driver reads it to send.
    #[inline]
    fn set_member(&mut self, frame: Handle, member: u16) {
        self.mbuf_mut(frame).port = member;
    }

    #[inline]
    fn member(&self, frame: Handle) -> u16 {
        self.mbuf(frame).port
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn prefetch(frame: Handle) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        let first = address(frame).cast::<i8>();
        // SAFETY: every x86-64 has SSE, and a prefetch cannot fault.
        unsafe {
            _mm_prefetch::<_MM_HINT_T0>(first);
            _mm_prefetch::<_MM_HINT_T0>(first.wrapping_add(64));
        }
    }

    #[inline]
    fn discard(&mut self, frames: &[Handle], _reasons: &[DropReason]) {
        self.free(frames);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs `test` on the frame 0, 1, .. 15, which has 8 bytes of headroom.
    fn with_frame(ol_flags: u32, test: impl FnOnce(&mut Mbufs, Handle)) {
        let mut buffer: Vec<u8> = [0; 8].into_iter().chain(0..16).collect();
        let mut mbuf = weir_mbuf {
            buf_addr: buffer.as_mut_ptr(),
            data_off: 8,
            data_len: 16,
            pkt_len: 16,
            nb_segs: 1,
            ol_flags: ol_flags.into(),
            vlan_tci: 0x2005,
            vlan_tci_outer: 0x0107,
            ..Default::default()
        };
        // SAFETY: the mbuf outlives the test, which neither sends nor frees it.
        test(&mut unsafe { Mbufs::new() }, Handle((&raw mut mbuf).expose_provenance() as u64));
    }

    #[test]
    fn edits_keep_both_sides_and_refuse_what_does_not_fit() {
        with_frame(0, |mbufs, frame| {
            assert!(!mbufs.insert(frame, 17, 1) && !mbufs.insert(frame, 0, 9));
            assert!(!mbufs.remove(frame, 13, 4) && !mbufs.remove(frame, usize::MAX, 4));
            assert!(mbufs.insert(frame, 3, 8));
            assert_eq!(mbufs.length(frame), 24);
            assert!(mbufs.remove(frame, 3, 18));
            assert_eq!(mbufs.head(frame), [0, 1, 2, 13, 14, 15]);
            assert_eq!(mbufs.length(frame), 6);
        });
    }

    #[test]
    fn stripped_tags_go_back_outermost_first_and_only_once() {
        with_frame(WEIR_VLAN_STRIPPED | WEIR_QINQ_STRIPPED, |mbufs, frame| {
            mbufs.restore_stripped_tags(frame);
            mbufs.restore_stripped_tags(frame);
            let expected = [11, 0x88, 0xa8, 1, 7, 0x81, 0, 0x20, 5, 12, 13, 14, 15];
            assert_eq!(mbufs.head(frame)[11..], expected);
        });
    }
}
