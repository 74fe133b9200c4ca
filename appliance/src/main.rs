//! The `weir` program: its command line, over the crates in the folders beside this one.

mod commands;
mod logging;

use std::process::ExitCode;

use clap::Parser;
use weir_forwarder::HugeAlloc;

#[global_allocator]
static ALLOCATOR: HugeAlloc = HugeAlloc;

fn main() -> ExitCode {
    let cli = commands::Cli::parse();
    cli.logging.start();
    let Err(error) = cli.run() else { return ExitCode::SUCCESS };
    cli.logging.report_failure(&error);
    ExitCode::FAILURE
}
