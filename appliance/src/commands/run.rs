//! `weir run`: the appliance.

use std::path::PathBuf;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::signals::raised_by;
use crate::logging::LogArgs;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
}

pub(super) fn run(args: &Args, logging: &LogArgs) -> Result<()> {
    let (stop, reload) = (raised_by(&[SIGTERM, SIGINT])?, raised_by(&[SIGHUP])?);
    let services = ["services"].into_iter().chain(logging.as_flags()).map(String::from);
    weir_forwarder::run(&args.config, services.collect(), &stop, &reload)
}
