//! PFQ's keys.

use serde::Deserialize;

use crate::units::Bytes;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// A flow has priority until it has sent this much in one round.
    mtu: Bytes,
}

impl Default for Settings {
    fn default() -> Self {
        Self { mtu: Bytes(1500) }
    }
}

impl Settings {
    pub(in crate::scheduler) fn mtu(&self) -> u32 {
        self.mtu.0.min(1 << 16) as u32
    }
}
