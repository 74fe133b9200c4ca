//! The lengths of frame that a port can send.

use super::u16_at;

/// The frames that a port can send. Any other might stall its queue, so it is dropped and counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameSizes {
    pub shortest: u32,
    pub longest: u32,
    /// With an 802.1Q tag outermost, for which Linux allows four bytes more.
    pub longest_tagged: u32,
}

impl FrameSizes {
    pub fn between(shortest: u32, longest: u32) -> Self {
        Self { shortest, longest, longest_tagged: longest }
    }

    #[inline]
    pub(crate) fn allow(self, frame: &[u8], length: u32) -> bool {
        let tagged = u16_at(frame, 12) == Some(0x8100);
        (self.shortest..=if tagged { self.longest_tagged } else { self.longest }).contains(&length)
    }
}
