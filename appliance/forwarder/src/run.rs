//! The forwarder's life, from reading its configuration to accounting for every mbuf.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use weir_files::config::Config;
use weir_files::text::printable;
use weir_protocol::services::{Answer, Call, CallReply, Query, Routes};

use crate::control;
use crate::engine::{Engine, FirstSubscribers, Hardware, Plan, Stopped};
use crate::services::{self, Forwarder, Launch, Services, Supervisor, WantedListeners};
use crate::systemd::{self, Watchdog};

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(50);

/// Forwards until `stop` is set, and reloads whenever `reload` is. Given `services_arguments`, this
/// very program must run as the services process.
pub fn run(
    path: &Path,
    services_arguments: Vec<String>,
    stop: &AtomicBool,
    reload: &AtomicBool,
) -> Result<()> {
    let config = Config::load(path)?;
    // Whatever can fail without DPDK does so before any port is touched.
    let launch = Launch::prepare(services_arguments, config.metrics.listen)?;
    let bgp = config.bgp.clone();
    bgp.iter().try_for_each(|bgp| services::bind_bgp(bgp.listen).map(drop))?;
    let listeners = WantedListeners::first(&config);
    let (subscribers, open_config) = match FirstSubscribers::while_loading(path, &config) {
        Some((nobody, open_config)) => (nobody, Some(open_config)),
        None => (FirstSubscribers::load(path, &config)?, None),
    };
    let plan = Plan::new(&config)?;
    let control_socket = control::listen(config.control.path());
    // An ordinary user may not write to /run, and should still be able to try weir.
    let control_socket =
        if config.control.socket.is_some() { Ok(control_socket?) } else { control_socket };
    let hardware = Hardware::open(&config, &plan)?;
    let first_config = open_config.clone().unwrap_or_else(|| config.clone());
    let engine = Arc::new(Engine::start(first_config, subscribers, plan, hardware)?);

    engine.services.configure_bgp(bgp)?;
    engine.services.configure_listeners(listeners)?;
    if open_config.is_some() {
        engine.load_subscribers(path, config).inspect_err(|_| drop(engine.stop()))?;
    }
    let supervisor = Supervisor::start(engine.clone(), launch)?;
    engine.follow_reservations()?;
    engine.follow_members()?;
    let _socket_file = match control_socket {
        Ok((listener, file)) => {
            control::serve(listener, Arc::clone(&engine), path.into())?;
            Some(file)
        }
        Err(error) => {
            tracing::warn!("`weir status` and `weir reload` will not work: {error:#}");
            None
        }
    };
    let reloads = start_reloader(Arc::clone(&engine), path.into())?;
    tracing::info!("forwarding");
    systemd::ready();
    thread::scope(|scope| {
        // On a thread of its own, since housekeeping waits for reloads, and they for clients.
        thread::Builder::new().name("weir-watchdog".into()).spawn_scoped(scope, || {
            let mut watchdog = Watchdog::from_environment();
            repeat_until(stop, || watchdog.feed_after(|| engine.wait_for_every_core()));
        })?;
        // And this waits for the disk.
        thread::Builder::new().name("weir-expiry".into()).spawn_scoped(scope, || {
            let mut told = None;
            repeat_until(stop, || {
                let refusal = engine.expire_changes().err();
                if let Some(refusal) = refusal.as_ref().filter(|_| told != refusal) {
                    tracing::error!("a change whose time is up cannot be ended: {refusal}");
                }
                told = refusal;
            });
        })?;
        repeat_until(stop, || {
            if reload.swap(false, Relaxed) {
                // If a reload is waiting already, it will read the same files.
                let _ = reloads.try_send(());
            }
            engine.do_housekeeping();
        });
        anyhow::Ok(())
    })?;
    systemd::stopping();
    drop(supervisor);
    engine.stop().map_or(Ok(()), account_for)
}

impl Forwarder for Engine {
    fn services(&self) -> &Services {
        &self.services
    }

    fn answer(&self, query: Query) -> Answer {
        control::answer_query(self, query)
    }

    fn call(&self, call: Call) -> CallReply {
        control::answer_call(self, call)
    }

    fn install_routes(&self, routes: Option<Routes>) {
        self.replace_routes(routes);
    }
}

fn repeat_until(stop: &AtomicBool, mut work: impl FnMut()) {
    while !stop.load(Relaxed) {
        work();
        thread::sleep(HOUSEKEEPING_INTERVAL);
    }
}

/// Reloads have their own thread, so that a long one delays neither housekeeping nor a stop.
fn start_reloader(engine: Arc<Engine>, config: PathBuf) -> Result<mpsc::SyncSender<()>> {
    let (sender, requests) = mpsc::sync_channel(1);
    let reload_all = move || {
        for () in requests {
            systemd::reloading();
            // It logs its own outcome.
            let _ = engine.reload(&config, false);
            systemd::ready();
        }
    };
    thread::Builder::new().name("weir-reload".into()).spawn(reload_all)?;
    Ok(sender)
}

fn account_for(Stopped { links, pool }: Stopped) -> Result<()> {
    for (name, tally) in links {
        tracing::info!(
            link = name,
            received = tally.received_packets,
            sent = tally.sent_packets,
            dropped = tally.dropped_packets,
            "link {}: {}",
            printable(&name),
            tally.summary()
        );
    }
    let (free, size) = (pool.available(), pool.size());
    if free == size {
        tracing::info!(
            free,
            mbufs = size,
            "stopped with the pool full: {free} of {size} mbufs are free"
        );
    } else {
        tracing::error!(
            free,
            mbufs = size,
            "stopped with mbufs missing: {free} of {size} are free"
        );
    }
    Ok(())
}
