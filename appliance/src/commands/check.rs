//! `weir check`: validates a configuration and its files, without starting DPDK.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use weir_files::config::{Config, Loader, oversold_warnings};
use weir_files::libreqos::Inventory;
use weir_files::output::{print, print_json};
use weir_files::text::{path_name, printable};
use weir_forwarder::Plan;
use weir_pipeline::Driver;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
    /// Fail on one bad row of the subscriber files, as `strict = true` does
    #[arg(long)]
    strict: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let mut config = Config::load(&args.config)?;
    config.subscribers.iter_mut().for_each(|subscribers| subscribers.strict |= args.strict);
    Plan::new(&config)?;
    config.web.iter().try_for_each(|web| weir_services::check_web(&web.load()?))?;
    config.radius.iter().try_for_each(|radius| radius.load().map(drop))?;
    let mut inventory = config.loader(&args.config).map(load).transpose()?.unwrap_or_default();
    for name in config.links.keys().filter(|name| config.direction_of(name).is_some()) {
        let link = config.build_link(name, &inventory, Driver::default())?;
        inventory.warnings.extend(oversold_warnings(name, &link, &inventory.sites));
    }
    // The file may be meant for another host, so PCI devices and interfaces are left to the doctor.
    let missing = config.ports.values().filter_map(|port| port.device.check_files().err());
    inventory.warnings.extend(missing.map(|error| printable(&format!("{error:#}")).into_owned()));
    inventory.warnings.extend(config.warnings());
    inventory.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let (ports, links) = (config.ports.len(), config.links.len());
    let (sites, subscribers) = (inventory.sites.len(), inventory.circuits.len());
    if args.json {
        return print_json(&json!({
            "ports": ports,
            "links": links,
            "sites": sites,
            "subscribers": subscribers,
            "bad_rows": inventory.bad_rows,
            "warnings": inventory.warnings,
        }));
    }
    let counts = [
        (ports, "port"),
        (links, "link"),
        (sites, "site"),
        (subscribers, "subscriber"),
        (inventory.bad_rows, "bad row"),
    ];
    let counts = counts.into_iter().filter(|count| count.0 > 0);
    let counts =
        counts.map(|(count, of)| format!("{count} {of}{}", if count == 1 { "" } else { "s" }));
    print(&format!("{} is valid: {}", path_name(&args.config), Vec::from_iter(counts).join(", ")))
}

fn load(loader: Loader) -> Result<Inventory> {
    let (sources, mut inventory) = loader.load(false)?;
    // Only a warning, since the files may be meant to shrink, or be meant for another host.
    if let Err(error) = loader.check_against_last_good((&sources, &inventory)) {
        inventory.warnings.push(format!("a reload or a start will refuse {error:#}"));
    }
    Ok(inventory)
}
