//! LibreQoS's subscriber files, ShapedDevices.csv and network.json. See docs/subscriber-files.md.

mod circuits;
mod code_page;
mod columns;
mod gone;
mod header;
mod inventory;
mod network;
mod owners;
mod parents;
mod promises;
mod rate;
mod report;
mod row;
mod sources;
mod table;
#[cfg(test)]
mod tests;

use anyhow::Result;

pub use circuits::MAX_CIRCUITS;
pub use gone::check_gone;
pub use inventory::{Circuit, Inventory, Limits, Site, Sqm, Tags};
pub use network::{MAX_DEPTH, MAX_SITES};
use parents::Parents;
pub use parents::composed;
pub use rate::RATES_BPS;
use report::Report;
pub use row::prefix;
pub use sources::Sources;

/// The site under which unknown addresses are counted.
pub const UNKNOWN_SITE: &str = "(unknown)";

/// Fewer bad rows than this, or fewer subscribers gone, never refuse a file. In a small network, a
/// large part of it may well change at once.
const MIN_TO_REFUSE: usize = 20;

/// How many bad rows are too many.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tolerance {
    /// One.
    Strict,
    /// More than a tenth.
    #[default]
    Usual,
    /// No number is.
    Forced,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub tolerance: Tolerance,
    /// Whether the VLAN column is read.
    pub by_vlan: bool,
    /// The rates of the download link and the upload link. `None` is a direction that is not shaped.
    pub link_bps: [Option<u64>; 2],
}

/// The error lists every fault of both files, one a line, as `file:line: cause`.
pub fn parse(sources: &Sources, options: Options) -> Result<Inventory> {
    let mut report = Report::default();
    let (sites, mut parents) = match &sources.network {
        Some((name, text)) => {
            report.enter(name);
            network::read(text, &mut report)
        }
        None => (Vec::new(), Parents::default()),
    };
    parents.code_page = sources.code_page;
    report.enter(&sources.devices_name);
    let (circuits, vlans) = circuits::read(&sources.devices, parents, options.by_vlan, &mut report);
    promises::check(&sites, &circuits, options.link_bps, &mut report);
    let (bad_rows, warnings) = report.finish(options.tolerance)?;
    Ok(Inventory { sites, circuits, vlans, bad_rows, warnings })
}
