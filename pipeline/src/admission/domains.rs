//! Tells apart equal five-tuples in different *domains* of addresses, such as VLANs.
//!
//! The domain's number is folded into the flow's hash, in a way that can be read back. So the
//! protected flow list can say which domain a flow is in, without room to store it.

use crate::{base::random::GOLDEN_RATIO, packet::FlowId};

/// The number lies in the bits that every table takes for the flow's tag.
const SHIFT: u32 = 34;
const BITS: u32 = 24;

impl FlowId {
    /// The same five-tuple's flow in a `domain` below 2^24. The domain 0 changes nothing.
    #[inline(always)]
    pub(crate) fn in_domain(self, domain: u32) -> Self {
        // The low bits change too, or the flows would crowd one line of each table.
        let spread = u64::from(domain).wrapping_mul(GOLDEN_RATIO) >> (64 - SHIFT);
        Self(self.0 ^ u64::from(domain) << SHIFT ^ spread)
    }

    /// The domain in which this flow would have that `tag`, if there is one.
    pub(super) fn domain_with(self, tag: u64) -> u32 {
        ((self.0 ^ tag) >> SHIFT) as u32 % (1 << BITS)
    }
}
