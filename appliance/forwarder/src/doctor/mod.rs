//! The checks of `weir doctor`. They only read. See docs/deployment.md.

mod cards;
mod cores;
mod finding;
mod huge_pages;
mod kernel_ports;
mod numa;
mod pci;
mod subject;
mod sysfs;

use anyhow::Result;
use weir_files::config::Config;

pub use finding::{Finding, Verdict};
use subject::Subject;

pub fn examine(config: Option<&Config>) -> Result<Vec<Finding>> {
    let subject = Subject::new(config)?;
    let checks = [
        huge_pages::check,
        pci::check,
        cards::check,
        numa::check,
        cores::check,
        kernel_ports::check,
    ];
    Ok(checks.iter().flat_map(|check| check(&subject)).collect())
}
