//! LibreQoS's subscriber files, ShapedDevices.csv and network.json. See docs/subscriber-files.md.

mod circuits;
mod columns;
mod inventory;
mod network;
mod parents;
mod rate;
mod report;
mod row;
mod table;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::text;
pub use inventory::{Circuit, Inventory, Limits, Sqm};
use parents::Parents;
use report::Report;

/// The site under which unknown addresses are counted.
pub const UNKNOWN_SITE: &str = "(unknown)";

const MAX_FILE_BYTES: u64 = 256 << 20;

/// The decoded files, with the names that messages give them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sources {
    pub devices_name: String,
    pub devices: String,
    /// The name and the text.
    pub network: Option<(String, String)>,
}

impl Sources {
    pub(crate) fn read(devices: &Path, network: Option<&Path>) -> Result<Self> {
        let read = |path| text::read(path, MAX_FILE_BYTES).map(|all| (text::path_name(path), all));
        let (devices_name, devices) = read(devices)?;
        Ok(Self { devices_name, devices, network: network.map(read).transpose()? })
    }
}

/// The error lists every fault of both files, one a line, as `file:line: cause`.
pub fn parse(sources: &Sources) -> Result<Inventory> {
    let mut report = Report::default();
    let (sites, parents) = match &sources.network {
        Some((name, text)) => {
            report.enter(name);
            network::read(text, &mut report)
        }
        None => (Vec::new(), Parents::default()),
    };
    report.enter(&sources.devices_name);
    let circuits = circuits::read(&sources.devices, parents, &mut report);
    Ok(Inventory { sites, circuits, warnings: report.finish()? })
}
