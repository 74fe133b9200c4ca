//! `weir selftest`: sends frames between two ports that are cabled to each other, or through a
//! switch, and checks what comes back. See docs/cards.md.

mod diagnosis;
mod exchange;
mod frames;
mod kinds;
mod ports;
mod procedure;
mod report;
#[cfg(test)]
mod tests;

use std::fs;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, anyhow, bail, ensure};
use weir_files::config::{Config, suggest};
use weir_files::text::{path_name, printable};
use weir_pipeline::Nanos;

use crate::doctor::Verdict;
use crate::dpdk::{self, Port};
use crate::engine::{Hardware, Plan};
use exchange::Exchange;
use ports::Ports;
use procedure::Settings;
pub use report::{Check, Findings, Path, PortSummary, Rate, Report};

const STANDARD_MTU: u16 = 1500;
/// The most that every driver can chain. A veth may have four times that.
const LARGEST_MTU: u16 = 16_000;

pub struct Options {
    /// `None` if the configuration has only two.
    pub ports: Option<[String; 2]>,
    /// For the links to come up, and then for the first frame.
    pub wait: Nanos,
    /// Of each measurement of a rate.
    pub trial: Nanos,
}

/// An error means that the test could not be run.
pub fn run(config: &Config, options: &Options) -> Result<Report> {
    let mut names = choose_ports(config, options)?;
    // The memif driver listens only if it meets the server first.
    names.sort_by_key(|&name| config.ports[name].device.argument("role") != Some("server"));
    ensure!(
        UnixStream::connect(config.control.path()).is_err(),
        "a weir is running at {}, and its ports may carry traffic: stop it first",
        path_name(config.control.path())
    );
    let (plan, settings) = (Plan::new(config)?, names.map(|name| &config.ports[name]));
    let hardware =
        Hardware::without_ports(config, &plan, settings.map(|port| port.device.clone()).into())?;
    let open = |side: usize| hardware.open_port(config, &plan, names[side], 1);
    let ports = [open(0)?, open(1)?];
    let core = *plan.cpus().first().context("there is no packet core")?;
    dpdk::run_on(&[core]).with_context(|| format!("cannot run on core {core}"))?;

    let mtus = ports.each_ref().map(Port::mtu);
    let mtu = mtus[0].min(mtus[1]).min(LARGEST_MTU);
    // Without a choice, a NIC gets more than the standard MTU, which a switch need not carry.
    let chosen =
        |side: usize| settings[side].mtu.is_some() || settings[side].device.carrier().is_some();
    let required_mtu = if chosen(0) && chosen(1) { mtu } else { mtu.min(STANDARD_MTU) };
    let shown = names.map(printable);
    let procedure = Settings {
        ports: [&shown[0], &shown[1]],
        mtu: mtu.into(),
        required_mtu: required_mtu.into(),
        wait: options.wait,
        trial: options.trial,
    };
    let seed = getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?;
    let mut exchange =
        Exchange::new(Ports::new(ports, hardware.pool.clone(), hardware.eal.clock())?, seed);
    let mut findings = procedure::run(&mut exchange, &procedure);
    findings.checks.extend(compare_mtus(procedure.ports, mtus));

    dpdk::report_driver_messages();
    let ports = exchange.wire.into_ports();
    let summaries =
        ports.iter().zip(names).map(|(port, name)| summarise(config, name, port)).collect();
    Port::close_all(ports.into());
    let passed = findings.failures().next().is_none();
    Ok(Report {
        passed,
        weir: env!("CARGO_PKG_VERSION"),
        dpdk: dpdk::dpdk_version(),
        kernel: fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into(),
        cpu: cpu_model().unwrap_or_default(),
        core,
        memory: hardware.eal.memory(),
        ports: summaries,
        findings,
    })
}

fn choose_ports<'a>(config: &'a Config, options: &'a Options) -> Result<[&'a str; 2]> {
    let known = Vec::from_iter(config.ports.keys().map(String::as_str));
    let Some([one, other]) = &options.ports else {
        return match known[..] {
            [one, other] => Ok([one, other]),
            [] | [_] => bail!("the test needs two ports, and the configuration has only one"),
            _ => bail!(
                "name the two ports that are cabled together with --ports, among {}",
                printable(&known.join(", "))
            ),
        };
    };
    for name in [one, other] {
        ensure!(
            known.contains(&name.as_str()),
            "there is no port {name:?}; {}",
            suggest(name, &known)
        );
    }
    ensure!(one != other, "name two different ports with --ports");
    Ok([one, other])
}

/// The test sends only what both ports allow, but in service one would take in more.
fn compare_mtus(names: [&str; 2], mtus: [u16; 2]) -> Option<Check> {
    let [(narrow, small), (wide, large)] = match [0, 1].map(|side| (names[side], mtus[side])) {
        _ if mtus[0] == mtus[1] => return None,
        [one, other] if one.1 < other.1 => [one, other],
        [one, other] => [other, one],
    };
    let verdict = if small < STANDARD_MTU { Verdict::Failure } else { Verdict::Warning };
    let summary = format!(
        "{narrow} has an MTU of {small} and {wide} of {large}, so the longer frames from {wide} would be lost"
    );
    Some(Check { verdict, ..Check::failed("the ports' MTUs", summary) })
}

fn summarise(config: &Config, name: &str, port: &Port) -> PortSummary {
    let (link, stats) = (port.link(), port.stats());
    PortSummary {
        name: name.into(),
        device: config.ports[name].device.to_string(),
        driver: port.driver().into(),
        mtu: port.mtu(),
        up: link.up,
        speed_bps: link.speed,
        received: stats.received,
        sent: stats.sent,
        missed: stats.missed,
        receive_errors: stats.rx_errors,
        transmit_errors: stats.tx_errors,
    }
}

fn cpu_model() -> Option<String> {
    let text = fs::read_to_string("/proc/cpuinfo").ok()?;
    let line = text.lines().find(|line| line.starts_with("model name"))?;
    Some(line.split_once(':')?.1.trim().into())
}
