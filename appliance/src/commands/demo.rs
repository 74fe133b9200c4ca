//! `weir demo`: the same traffic through a FIFO, Cross-protect and `defer`.

use anyhow::Result;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    weir_forwarder::demo::run(args.json)
}
