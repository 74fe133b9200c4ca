//! What the subscriber files describe.

use std::fmt;
use std::num::NonZeroU64;

use compact_str::CompactString;
use ipnet::IpNet;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inventory {
    /// Parents come before their children. Virtual nodes are left out.
    pub sites: Vec<Site>,
    pub circuits: Vec<Circuit>,
    /// The VLANs that circuits are tied to, each with its circuit's index.
    pub vlans: Vec<(u32, Tags)>,
    /// Rows and nodes that were skipped, or used only in part. Their messages lead the warnings.
    pub bad_rows: usize,
    /// Each is `file:line: cause`, safe to print.
    pub warnings: Vec<String>,
}

impl Inventory {
    /// Whether the circuit of this index is tied to a VLAN.
    pub fn is_tied(&self, index: u32) -> bool {
        self.vlans.binary_search_by_key(&index, |&(it, _)| it).is_ok()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    pub name: String,
    /// An index into the sites.
    pub parent: Option<u32>,
    pub download: Limits,
    pub upload: Limits,
}

/// A VLAN, or a QinQ pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tags {
    pub outer: u16,
    pub inner: Option<u16>,
}

impl fmt::Display for Tags {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", self.outer)?;
        self.inner.iter().try_for_each(|inner| write!(out, ":{inner}"))
    }
}

/// One subscriber. A reload holds two of each, so it is kept small.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Circuit {
    pub id: CompactString,
    pub name: CompactString,
    /// An index into the sites.
    pub site: Option<u32>,
    /// Without host bits. No other circuit on the same VLANs has an equal one.
    pub prefixes: Vec<IpNet>,
    pub download: Limits,
    pub upload: Limits,
    /// Where its first row begins, or 0 if it has none.
    pub line: u32,
}

/// One direction's rates, as written: they may exceed the parent's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Zero if none is given. Never above `max_bps`.
    pub min_bps: u64,
    pub(super) max_bps: Option<NonZeroU64>,
    pub(crate) sqm: Sqm,
}

impl Limits {
    pub const NONE: Self = Self { min_bps: 0, max_bps: None, sqm: Sqm::Cake };

    pub(super) fn new(min_bps: u64, max_bps: Option<u64>, sqm: Sqm) -> Self {
        Self { min_bps, max_bps: max_bps.and_then(NonZeroU64::new), sqm }
    }

    /// The same queue management at other rates. The minimum is cut to the maximum.
    pub fn with_rates(self, min_bps: u64, max_bps: Option<u64>) -> Self {
        Self::new(min_bps.min(max_bps.unwrap_or(min_bps)), max_bps, self.sqm)
    }

    /// `None` for a site that inherits its parent's.
    pub fn max_bps(self) -> Option<u64> {
        self.max_bps.map(NonZeroU64::get)
    }
}

/// The queue management that a row's `sqm` column asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sqm {
    /// Also where the column is empty, and for a site.
    Cake,
    FqCodel,
    None,
}
