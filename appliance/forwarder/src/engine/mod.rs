//! A running weir, as its control threads see it. Nothing here runs per packet.
//!
//! Locks are taken in this order: `reloading`, `store`, `running`, `samples` or `watch` or `signalling`,
//! `hardware`. A thread that holds `running` never asks for it again.

mod assembly;
mod budget;
mod changes;
mod flow_counts;
mod flows;
mod hardware;
mod layout;
mod members;
mod reload;
mod reports;
mod reservations;
mod routes;
mod running;
mod signalling;
mod start;
mod subscriber_files;
mod watch;

use std::mem;
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard};
use std::time::SystemTime;

use anyhow::{Result, anyhow};
use weir_files::config::{Config, Idle, link_error, new_link};
use weir_files::tally::Tally;
use weir_pipeline::{Driver, FrameSizes, LinkSettings, Nanos};
use weir_protocol::control::StoreStatus;
use weir_store::Store;

use crate::dpdk::{Clock, CoreThread, Pool, Port, prefer_numa_node};
use crate::lock;
use crate::services::Services;
use crate::worker::{self, State};
use assembly::Assembly;
pub(crate) use flow_counts::FlowCounts;
use flows::Samples;
pub(crate) use flows::{Backlog, subscriber_of};
pub(crate) use hardware::Hardware;
pub use hardware::Plan;
pub(crate) use reload::Reloads;
pub(crate) use reports::LinkReport;
pub(crate) use reservations::ReservationReport;
use running::RunningCore;
pub(crate) use running::{Running, RunningLink};
use signalling::Signalling;
pub(crate) use start::FirstSubscribers;
pub(crate) use watch::PortReport;
use watch::Watch;

/// How long before its poll a packet may have arrived: a few bursts' work, or a sleep.
const POLLING_SLACK: Nanos = Nanos::from_micros(20);
const SLEEPING_SLACK: Nanos = Nanos::from_micros(150);

pub(crate) struct Engine {
    reloading: Mutex<()>,
    /// Held by whoever changes the subscribers in force.
    store: Mutex<Store>,
    store_status: Mutex<StoreStatus>,
    running: RwLock<Running>,
    /// The same as in `running`, so that the watchdog can reach them while a reload holds that lock.
    cores: Arc<[RunningCore]>,
    watch: Mutex<Watch>,
    signalling: Mutex<Signalling>,
    /// For each link.
    samples: Mutex<Vec<Samples>>,
    /// Gone once stopped.
    hardware: Mutex<Option<(Hardware, Vec<CoreThread>)>>,
    reloads: Mutex<Reloads>,
    pub(crate) services: Services,
    pub(crate) started: SystemTime,
    clock: Clock,
}

/// What is left once the cores have stopped and the ports are closed.
pub(crate) struct Stopped {
    /// Each link's name and final counters.
    pub(crate) links: Vec<(String, Tally)>,
    pub(crate) pool: Pool,
}

impl Engine {
    pub(crate) fn start(
        config: Config,
        FirstSubscribers { store, roster, files, warnings }: FirstSubscribers,
        plan: Plan,
        mut hardware: Hardware,
    ) -> Result<Self> {
        let (Plan { mut layout, budget }, clock) = (plan, hardware.eal.clock());
        prefer_numa_node(layout::numa_node(&config));
        let mut links = Vec::new();
        for ((name, settings), &allowance) in config.links.iter().zip(&budget.allowances) {
            let driver = driver(&config, settings, &hardware.ports, allowance)?;
            let link = new_link(settings, roster.for_link(&config, name), driver);
            links.push(link.map_err(|cause| link_error(name, &cause))?);
        }
        let Assembly { cores, egresses, ingresses } =
            assembly::assemble(&config, &mut layout, &links, &mut hardware.ports);

        tracing::info!(
            mbufs = budget.mbufs,
            "{} mbufs in {}",
            budget.mbufs,
            hardware.eal.describe()
        );
        let signalling = Signalling::new(&config)?;
        let (mut threads, mut running_cores) = (Vec::new(), Vec::new());
        for (index, (mut core, &cpu)) in cores.into_iter().zip(&layout.cpus).enumerate() {
            tracing::info!(core = cpu, "core {cpu} {}", assembly::describe(&core, &config));
            core.set_tap(signalling.tap.as_ref());
            let ((handle, mailbox), idle) = (worker::mailbox(), config.dpdk.idle);
            threads.push(hardware.eal.launch(index, move || core.run(&mailbox, clock, idle))?);
            running_cores.push(RunningCore { cpu, handle });
        }

        let parts = links.into_iter().zip(egresses.into_iter().zip(ingresses));
        let named = config.links.keys().cloned().zip(budget.allowances);
        let links =
            named.zip(parts).map(|((name, max_queued_packets), (link, (egresses, ingresses)))| {
                RunningLink { name, link, max_queued_packets, egresses, ingresses }
            });
        let running = Running {
            links: links.collect(),
            config: Arc::new(config),
            roster: Arc::new(roster),
            cores: running_cores.into(),
        };
        let loaded = SystemTime::now();
        let engine = Self {
            store_status: Mutex::new(store.status()),
            store: Mutex::new(store),
            reloading: Mutex::default(),
            samples: Mutex::default(),
            signalling: Mutex::new(signalling),
            watch: Mutex::new(Watch::new(&running)),
            cores: Arc::clone(&running.cores),
            running: RwLock::new(running),
            hardware: Mutex::new(Some((hardware, threads))),
            reloads: Mutex::new(Reloads {
                succeeded: 0,
                failed: 0,
                loaded,
                error: None,
                on_last_good: false,
            }),
            services: Services::default(),
            started: loaded,
            clock,
        };
        files.into_iter().for_each(|files| engine.finish_start(files, &warnings));
        Ok(engine)
    }

    /// While it is held, no reload takes effect.
    pub(crate) fn running(&self) -> RwLockReadGuard<'_, Running> {
        self.running.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns once each core has shown that it still polls. Not for use once [`Self::stop`] may
    /// have begun.
    pub(crate) fn wait_for_every_core(&self) {
        self.cores.iter().for_each(RunningCore::wait_for_answer);
    }

    pub(crate) fn reloads(&self) -> Reloads {
        lock(&self.reloads).clone()
    }

    pub(crate) fn now(&self) -> Nanos {
        Nanos(self.clock.now())
    }

    fn with_hardware<T: Default>(&self, work: impl FnOnce(&Hardware) -> T) -> T {
        lock(&self.hardware).as_ref().map(|(hardware, _)| work(hardware)).unwrap_or_default()
    }

    /// Stops forwarding and drops what is queued. Whoever asks for [`Self::running`] afterwards
    /// waits until the process ends.
    pub(crate) fn stop(&self) -> Option<Stopped> {
        lock(&self.store).close();
        let running = self.running.write().unwrap_or_else(PoisonError::into_inner);
        let call_all = |work| running.cores.iter().for_each(|core| core.call((), work));
        call_all(|(), core| core.state = State::Paused);
        call_all(|(), core| core.discard_all());
        let reports = running.links.iter().zip(running.link_reports());
        let links = reports.map(|(link, report)| (link.name.clone(), report.tally(link))).collect();
        call_all(|(), core| core.state = State::Stopped);
        mem::forget(running);
        let (hardware, threads) = lock(&self.hardware).take()?;
        threads.into_iter().for_each(CoreThread::join);
        Port::close_all(hardware.ports);
        Some(Stopped { links, pool: hardware.pool })
    }
}

fn driver(
    config: &Config,
    link: &LinkSettings,
    ports: &[Port],
    max_queued_packets: u32,
) -> Result<Driver> {
    let sizes = |name| ports[layout::port_index(config, name)].frame_sizes();
    let outputs = link.ports_out().iter().map(String::as_str).chain(link.diverts_to());
    let mut driver = Driver::default();
    driver.seed = getrandom::u64()
        .map_err(|error| anyhow!("no random numbers for the flow hash: {error}"))?;
    driver.poll_slack =
        if config.dpdk.idle == Idle::Sleep { SLEEPING_SLACK } else { POLLING_SLACK };
    driver.frame_sizes = outputs.map(sizes).fold(sizes(link.to()), |all, next| FrameSizes {
        shortest: all.shortest.max(next.shortest),
        longest: all.longest.min(next.longest),
        longest_tagged: all.longest_tagged.min(next.longest_tagged),
    });
    (driver.max_queued_packets, driver.name_flows) = (max_queued_packets, true);
    Ok(driver)
}
