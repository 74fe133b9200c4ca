//! What is measured now and then, off the packet cores: ports, cores' load, the protected flows
//! and unknown addresses.

mod link_loss;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::mem;
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use weir_files::text::printable;
use weir_pipeline::Nanos;
use weir_protocol::control::CoreLoad;
use weir_store::Roster;

use super::running::{Running, end_for_restart};
use super::{Engine, FlowCounts};
use crate::dpdk::{LinkState, Port, PortStats, report_driver_messages};
use crate::lock;
use link_loss::LinkLoss;

/// Cores' load is averaged over this.
const ROUND: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// Counting the protected flows reads the whole list, so a count is used again for this long.
const FLOW_COUNT_LIFE: Duration = Duration::from_millis(300);
const MAX_UNKNOWN_ADDRESSES: usize = 1000;

pub(crate) struct PortReport {
    pub(crate) name: String,
    pub(crate) driver: String,
    pub(crate) link: LinkState,
    pub(crate) stats: PortStats,
    pub(crate) unclaimed: u64,
}

#[derive(Default)]
pub(super) struct Watch {
    round: Option<Instant>,
    /// Each with the time of its core when it was measured.
    loads: Vec<(CoreLoad, Nanos)>,
    ports_up: Vec<bool>,
    link_loss: LinkLoss,
    /// The ports whose link could not be set at the last try, which the log has told once.
    links_stuck: Vec<bool>,
    flow_counts: Option<(Instant, Vec<FlowCounts>)>,
    /// The busiest addresses that belong to no subscriber, and their bytes since the start.
    unknown_addresses: HashMap<IpAddr, u64>,
    /// What was in force when they were last gathered.
    roster: Weak<Roster>,
}

impl Watch {
    pub(super) fn new(running: &Running) -> Self {
        let loads = running
            .cores
            .iter()
            .map(|core| (CoreLoad { cpu: core.cpu, ..CoreLoad::default() }, Nanos::ZERO));
        Self {
            loads: loads.collect(),
            ports_up: vec![true; running.config.ports.len()],
            link_loss: LinkLoss::new(&running.config),
            links_stuck: vec![false; running.config.ports.len()],
            ..Self::default()
        }
    }

    fn follow_links(&mut self, running: &Running, ports: &[Port], now: Nanos) {
        let names = Vec::from_iter(running.config.ports.keys().map(|name| printable(name)));
        for ((port, name), was_up) in ports.iter().zip(&names).zip(&mut self.ports_up) {
            if let Some(cause) = port.why_lost() {
                report_driver_messages();
                end_for_restart(&format!("port {name} is lost: {cause}"));
            }
            match (mem::replace(was_up, port.follow_link()), *was_up) {
                (true, false) => tracing::warn!(port = %name, "port {name} is down"),
                (false, true) => tracing::info!(port = %name, "port {name} is up"),
                _ => {}
            }
        }
        self.link_loss.update(now, &self.ports_up, |port, up| {
            let result = ports[port].set_link(up, || running.wait_for_every_core());
            let was_stuck = mem::replace(&mut self.links_stuck[port], result.is_err());
            match &result {
                Ok(()) if up => tracing::info!(port = %names[port], "port {} is let up, as its peer is", names[port]),
                Ok(()) => tracing::warn!(port = %names[port], "port {} is taken down with its peer", names[port]),
                Err(_) if was_stuck => {}
                Err(error) => tracing::error!(port = %names[port], "{}", printable(&format!("{error:#}"))),
            }
            result.is_ok()
        });
    }

    fn measure_loads(&mut self, running: &Running) {
        for ((load, measured_at), core) in self.loads.iter_mut().zip(running.cores.iter()) {
            let (busy, now) =
                core.call(Default::default(), |times, core| *times = (core.busy, core.now));
            let (busy, elapsed) = (busy.as_secs_f64(), (now - *measured_at).as_secs_f64());
            load.busy_ratio =
                if elapsed > 0.0 { ((busy - load.busy_seconds) / elapsed).min(1.0) } else { 0.0 };
            (load.busy_seconds, *measured_at) = (busy, now);
        }
    }

    /// The busiest first. An address that a subscriber has since been given is forgotten.
    fn gather_unknown_addresses(&mut self, running: &Running) -> Vec<(IpAddr, u64)> {
        for (address, bytes) in
            running.links.iter().flat_map(|link| running.drain_unknown_addresses(link))
        {
            *self.unknown_addresses.entry(address).or_default() += bytes;
        }
        // At other times, a known address that turns up here has come in the wrong VLAN.
        let in_force = Arc::downgrade(&running.roster);
        let has_changed = !mem::replace(&mut self.roster, in_force).ptr_eq(&self.roster);
        let is_known = |address| {
            has_changed
                && running.links.iter().any(|link| link.link.subscriber_at(address).is_some())
        };
        let mut busiest =
            Vec::from_iter(self.unknown_addresses.drain().filter(|entry| !is_known(entry.0)));
        busiest.sort_unstable_by_key(|&(address, bytes)| (Reverse(bytes), address));
        busiest.truncate(MAX_UNKNOWN_ADDRESSES);
        self.unknown_addresses.extend(busiest.iter().copied());
        busiest
    }
}

impl Engine {
    /// Call it several times a second. It returns only while every packet core answers.
    pub(crate) fn do_housekeeping(&self) {
        self.flow_counts_within(SWEEP_INTERVAL);
        let running = self.running();
        let mut watch = lock(&self.watch);
        self.with_hardware(|hardware| watch.follow_links(&running, &hardware.ports, self.now()));
        if watch.round.is_some_and(|began| began.elapsed() < ROUND) {
            return;
        }
        watch.round = Some(Instant::now());
        watch.measure_loads(&running);
        watch.gather_unknown_addresses(&running);
        self.with_hardware(|hardware| hardware.ports.iter().for_each(Port::tend));
        report_driver_messages();
    }

    /// For each link.
    pub(crate) fn flow_counts(&self) -> Vec<FlowCounts> {
        self.flow_counts_within(FLOW_COUNT_LIFE)
    }

    fn flow_counts_within(&self, age: Duration) -> Vec<FlowCounts> {
        let running = self.running();
        let counts = &mut lock(&self.watch).flow_counts;
        counts.take_if(|(counted, _)| counted.elapsed() > age);
        let count = || {
            running.links.iter().map(|link| FlowCounts::of(&running, link, self.now())).collect()
        };
        counts.get_or_insert_with(|| (Instant::now(), count())).1.clone()
    }

    pub(crate) fn core_loads(&self) -> Vec<CoreLoad> {
        lock(&self.watch).loads.iter().map(|&(load, _)| load).collect()
    }

    /// Each with its bytes, the busiest first.
    pub(crate) fn unknown_addresses(&self) -> Vec<(IpAddr, u64)> {
        let running = self.running();
        lock(&self.watch).gather_unknown_addresses(&running)
    }

    pub(crate) fn port_reports(&self) -> Vec<PortReport> {
        let running = self.running();
        let names = running.config.ports.keys().zip(running.unclaimed());
        self.with_hardware(|hardware| {
            let report = |(port, (name, unclaimed)): (&Port, (&String, u64))| PortReport {
                name: name.clone(),
                driver: port.driver().into(),
                link: port.link(),
                stats: port.stats(),
                unclaimed,
            };
            hardware.ports.iter().zip(names).map(report).collect()
        })
    }

    /// The mbufs that are free, and all of them.
    pub(crate) fn pool_use(&self) -> (u32, u32) {
        self.with_hardware(|hardware| (hardware.pool.available(), hardware.pool.size()))
    }
}
