//! How the pipeline reaches frames that its driver owns.

use crate::counters::DropReason;

/// The most packets that any stage takes or gives at once. A set of them fits a `u64` mask.
pub const BURST: usize = 64;

/// A driver's name for one frame. The pipeline gives back each handle that it takes exactly
/// once, as sent or as dropped, and never makes one up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Handle(pub u64);

/// The store behind the handles: mbufs in the appliance, plain memory on a virtual clock.
pub trait Frames {
    /// The frame's length without its checksum. It may exceed [`Frames::head`].
    fn length(&self, frame: Handle) -> u32;

    /// The contiguous bytes at the start of the frame.
    fn head(&self, frame: Handle) -> &[u8];

    fn head_mut(&mut self, frame: Handle) -> &mut [u8];

    /// Opens a gap of `bytes` after the first `at`. False, with nothing changed, if there is no
    /// room or `at` lies beyond the head.
    fn insert(&mut self, frame: Handle, at: usize, bytes: usize) -> bool;

    /// Cuts out `bytes` after the first `at`. False, with nothing changed, if they are not all
    /// in the head.
    fn remove(&mut self, frame: Handle, at: usize, bytes: usize) -> bool;

    /// A hint that this frame, which has been queued for a while, is about to be sent.
    #[inline(always)]
    fn prefetch(_frame: Handle)
    where
        Self: Sized,
    {
    }

    /// Notes by which member of a bond the frame came. Only a driver of bonds need keep it.
    #[inline(always)]
    fn set_member(&mut self, _frame: Handle, _member: u16) {}

    /// What [`Frames::set_member`] noted.
    #[inline(always)]
    fn member(&self, _frame: Handle) -> u16 {
        0
    }

    /// Takes back dropped frames, each with its reason.
    fn discard(&mut self, frames: &[Handle], reasons: &[DropReason]);
}
