//! `weir reload`: has a running weir read its files again.

use anyhow::Result;
use weir_files::text::printable;
use weir_protocol::control::{Reloaded, Request};

use crate::commands::remote::Remote;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Take the subscriber files even if most subscribers are gone, or many rows are bad
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(args: &Args) -> Result<()> {
    args.remote.show(
        &Request::Reload { force: args.force },
        |Reloaded { subscribers, warnings }| {
            warnings.iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
            format!("reloaded: {subscribers} subscribers")
        },
    )
}
