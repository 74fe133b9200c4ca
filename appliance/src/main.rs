//! The `weir` program.

mod commands;
mod control;
mod doctor;
mod dpdk;
mod engine;
#[cfg(test)]
#[path = "../../fuzz/checks/mod.rs"]
mod fuzz_checks;
mod metrics;
mod server;
mod signalling;
mod systemd;
mod worker;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use tracing::Level;

#[global_allocator]
static ALLOCATOR: dpdk::HugeAlloc = dpdk::HugeAlloc;

fn main() -> ExitCode {
    let cli = commands::Cli::parse();
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(if cli.verbose { Level::DEBUG } else { Level::INFO })
        .with_target(false)
        .with_ansi(false)
        // Its own report of a closed standard error would panic.
        .log_internal_errors(false)
        .init();
    let Err(error) = cli.run() else { return ExitCode::SUCCESS };
    // With standard error closed there is nobody left to tell.
    let _ = writeln!(io::stderr(), "weir: {error:#}");
    ExitCode::FAILURE
}
