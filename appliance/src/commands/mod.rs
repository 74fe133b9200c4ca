//! The command line. Each command has its own file.

mod cells;
mod check;
mod demo;
mod doctor;
mod edits;
mod flows;
mod manual;
mod reload;
mod remote;
mod replay;
mod reservations;
mod run;
mod selftest;
mod signals;
mod sim;
mod sites;
mod status;
mod subscriber;
mod subscribers;
mod token;
mod top;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::logging::LogArgs;
use remote::Remote;

/// Fair queueing, subscribers' plans and flow admission in the wire, on DPDK
#[derive(Parser)]
#[command(name = "weir", version)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    pub(crate) logging: LogArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Compare FIFO and Cross-protect under built-in traffic; needs no file, root or NIC
    Demo(demo::Args),
    /// Forward traffic until SIGTERM or SIGINT; SIGHUP reloads
    Run(run::Args),
    /// Validate a configuration and the files that it names
    Check(check::Args),
    /// Send a capture through one link, on the capture's own clock
    Replay(replay::Args),
    /// Try a configuration against simulated traffic
    Sim(sim::Args),
    /// Show a running weir's links, ports and unknown addresses
    Status(Remote),
    /// Watch links, delay, drops, cores, and the busiest subscribers and flows
    Top(top::Args),
    /// List the protected and the active flows, the busiest first
    Flows(flows::Args),
    /// Show one subscriber's plan, place and traffic
    Subscriber(subscriber::Args),
    /// List the subscribers, or add, change or remove one
    Subscribers(subscribers::Args),
    /// List the sites, or add, change or remove one
    Sites(sites::Args),
    /// List the tokens of the HTTP API, or add or remove one
    Token(token::Args),
    /// List the reservations, or add or remove one
    Reservations(reservations::Args),
    /// Have a running weir read its configuration and subscriber files again
    Reload(reload::Args),
    /// Check the host, and print the commands that mend it; changes nothing
    Doctor(doctor::Args),
    /// Test two ports that are cabled to each other or through a switch, and measure a core
    Selftest(selftest::Args),
    /// Print a shell's completion script
    Completions(manual::CompletionsArgs),
    /// Write the man pages
    Manual(manual::ManualArgs),
    /// The services process, which `weir run` starts
    #[command(hide = true)]
    Services,
}

impl Cli {
    pub(crate) fn run(&self) -> Result<()> {
        match &self.command {
            Command::Demo(args) => demo::run(args),
            Command::Run(args) => run::run(args, &self.logging),
            #[expect(unsafe_code, reason = "it closes the descriptors that it inherited")]
            // SAFETY: nothing has opened a file since the process began.
            Command::Services => unsafe { weir_services::run() },
            Command::Check(args) => check::run(args),
            Command::Replay(args) => replay::run(args),
            Command::Sim(args) => sim::run(args),
            Command::Status(remote) => status::run(remote),
            Command::Subscriber(args) => subscriber::run(args),
            Command::Subscribers(args) => subscribers::run(args),
            Command::Sites(args) => sites::run(args),
            Command::Token(args) => token::run(args),
            Command::Reservations(args) => reservations::run(args),
            Command::Reload(args) => reload::run(args),
            Command::Top(args) => top::run(args),
            Command::Flows(args) => flows::run(args),
            Command::Doctor(args) => doctor::run(args),
            Command::Selftest(args) => selftest::run(args),
            Command::Completions(args) => manual::print_completions(args, Self::command()),
            Command::Manual(args) => manual::write_pages(args, Self::command()),
        }
    }
}
