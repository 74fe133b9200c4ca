//! `weir selftest`: tries two ports that are cabled together, and reports what it found.

use std::path::PathBuf;

use anyhow::{Result, bail};
use weir_files::config::Config;
use weir_files::output::{print, print_json, row, table};
use weir_files::text::printable;
use weir_forwarder::selftest::{self, Findings, Options, Path, Report};
use weir_pipeline::{Nanos, Rate};

use super::doctor::label;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration whose ports to test
    config: PathBuf,
    /// The two ports that are cabled together, if the configuration has more
    #[arg(long, value_name = "ONE,OTHER", value_parser = two_names)]
    ports: Option<[String; 2]>,
    /// How long to wait for the links, and then for the first frame
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = bounded_time)]
    wait: Nanos,
    /// How long each of the six measurements of the rate takes
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = bounded_time)]
    trial: Nanos,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

fn two_names(text: &str) -> Result<[String; 2], &'static str> {
    let (one, other) = text.split_once(',').ok_or("write two ports' names, like wan,lan")?;
    Ok([one, other].map(|name| name.trim().into()))
}

fn bounded_time(text: &str) -> Result<Nanos, String> {
    let (time, range) = (text.parse()?, Nanos::from_millis(10)..=Nanos::from_secs(600));
    if range.contains(&time) { Ok(time) } else { Err("choose from 10ms to 10min".into()) }
}

pub(super) fn run(args: &Args) -> Result<()> {
    let options = Options { ports: args.ports.clone(), wait: args.wait, trial: args.trial };
    let report = selftest::run(&Config::load(&args.config)?, &options)?;
    if args.json { print_json(&report) } else { print(&describe(&report)) }?;
    match Vec::from_iter(report.findings.failures())[..] {
        [] => Ok(()),
        [only] => bail!("the self-test failed: {}: {}", only.check, only.summary),
        [first, ref rest @ ..] => {
            bail!(
                "the self-test failed: {}: {}; and {} more failed",
                first.check,
                first.summary,
                rest.len()
            )
        }
    }
}

fn describe(report: &Report) -> String {
    let Report { weir, dpdk, kernel, cpu, core, memory, findings, .. } = report;
    let path = match findings.path {
        Path::Cable => "a cable",
        Path::Switch => "a switch",
        Path::Unknown => "unknown",
    };
    let host = [
        row!["weir", format!("{weir}, {dpdk}, Linux {kernel}")],
        row!["core", format!("{core}, {cpu}")],
        row!["memory", memory],
        row!["path", path],
        row!["others' frames", findings.foreign_frames],
    ];
    let mut ports = vec![row![
        "port", "device", "driver", "link", "MTU", "received", "sent", "missed", "errors"
    ]];
    ports.extend(report.ports.iter().map(|port| {
        let speed = port.speed_bps.map_or("up".into(), |speed| Rate(speed).to_string());
        let (link, errors) =
            (if port.up { &speed } else { "DOWN" }, port.receive_errors + port.transmit_errors);
        row![
            port.name,
            port.device,
            port.driver,
            link,
            port.mtu,
            port.received,
            port.sent,
            port.missed,
            errors
        ]
    }));
    let result = if report.passed { "PASSED" } else { "FAILED" };
    let parts =
        [table(&host, 2), table(&ports, 4), checks(findings), rates(findings), result.into()];
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n")
}

fn checks(Findings { checks, .. }: &Findings) -> String {
    let mut rows = vec![row!["", "check", "sent", "lost", "altered", "duplicated"]];
    rows.extend(
        checks.iter().map(|it| {
            row![label(it.verdict), it.check, it.sent, it.lost, it.altered, it.duplicated]
        }),
    );
    let summaries = [""].into_iter().chain(checks.iter().map(|check| check.summary.as_str()));
    let with_summary = |(line, summary): (&str, &str)| match summary {
        "" => format!("{line}\n"),
        _ => format!("{line}\n        {}\n", printable(summary)),
    };
    table(&rows, 2).lines().zip(summaries).map(with_summary).collect()
}

fn rates(Findings { rates, .. }: &Findings) -> String {
    let mut rows =
        vec![row!["one core forwards", "packets/s", "on the wire", "in flight", "core busy"]];
    rows.extend(rates.iter().map(|it| {
        let (size, busy) = (
            format!("{}-byte frames", it.frame_bytes),
            format!("{:.0}%", 100.0 * it.core_busy_ratio),
        );
        row![size, it.packets_per_second, Rate(it.bits_per_second), it.in_flight, busy]
    }));
    if rates.is_empty() { String::new() } else { table(&rows, 1) }
}
