//! Names a *sequenced wire*: a pseudowire, tunnel or multilink session that numbers its packets.
//! The far end discards what comes out of order, and needs order to join fragments.
//!
//! Sources: RFC 4385, section 4.2; RFC 4623; RFC 1990, section 4.1; RFC 2890, section 2.2.

use super::FlowKey;
use crate::base::random::{GOLDEN_RATIO, fold};

/// A hash of the addresses, tags, labels and session numbers that a frame has come under.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Path(pub(crate) u64);

impl Path {
    #[inline]
    pub(super) fn and(self, field: impl Into<u64>) -> Self {
        Self(fold(self.0.wrapping_add(GOLDEN_RATIO) ^ field.into(), GOLDEN_RATIO))
    }

    pub(super) fn and_key(self, key: FlowKey) -> Self {
        key.to_words().into_iter().fold(self, Self::and)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sequence {
    pub(crate) wire: Path,
    /// The wires that keep their order together, as the links of a multilink bundle do.
    pub(crate) bundle: Path,
    /// It is one subscriber's, whatever addresses it carries.
    pub(crate) is_session: bool,
}

impl Sequence {
    pub(super) fn of_wire(wire: Path) -> Self {
        Self { wire, bundle: wire, is_session: false }
    }

    pub(super) fn of_session(wire: Path) -> Self {
        Self { wire, bundle: wire, is_session: true }
    }
}
