//! `weir run`: the appliance.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use weir_files::config::Config;
use weir_files::text::printable;

use super::signals::raised_by;
use crate::engine::{Engine, Hardware, Plan, Remains, SubscriberFiles};
use crate::signalling::bgp::Bgp;
use crate::systemd::{self, Watchdog};
use crate::{control, metrics};

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let (stop, hang_up) = (raised_by(&[SIGTERM, SIGINT])?, raised_by(&[SIGHUP])?);
    let config = Config::load(&args.config)?;
    // Whatever can fail without DPDK does so before any port is touched.
    let metrics_listener = metrics::listen(config.metrics.listen)?;
    config.bgp.iter().try_for_each(Bgp::probe)?;
    let files = SubscriberFiles::read_or_last_good(&args.config, &config)?;
    let plan = Plan::new(&config)?;
    let control_socket = control::listen(config.control.path());
    // An ordinary user may not write to /run, and should still be able to try weir.
    let control_socket =
        if config.control.socket.is_some() { Ok(control_socket?) } else { control_socket };
    let hardware = Hardware::open(&config, &plan)?;
    let engine = Arc::new(Engine::start(config, files, plan, hardware)?);

    engine.follow_routes()?;
    engine.follow_reservations()?;
    metrics::serve(metrics_listener, Arc::clone(&engine))?;
    let _socket_file = match control_socket {
        Ok((listener, file)) => {
            control::serve(listener, Arc::clone(&engine), args.config.clone())?;
            Some(file)
        }
        Err(error) => {
            tracing::warn!("`weir status` and `weir reload` will not work: {error:#}");
            None
        }
    };
    let reloads = start_reloader(Arc::clone(&engine), args.config.clone())?;
    tracing::info!("forwarding");
    systemd::ready();
    thread::scope(|scope| {
        // On a thread of its own, since housekeeping waits for reloads, and they for clients.
        thread::Builder::new().name("weir-watchdog".into()).spawn_scoped(scope, || {
            let mut watchdog = Watchdog::from_environment();
            repeat_until(&stop, || watchdog.feed_after(|| engine.wait_for_every_core()));
        })?;
        repeat_until(&stop, || {
            if hang_up.swap(false, Relaxed) {
                // If a reload is waiting already, it will read the same files.
                let _ = reloads.try_send(());
            }
            engine.keep_house();
        });
        anyhow::Ok(())
    })?;
    systemd::stopping();
    engine.stop().map_or(Ok(()), account_for)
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
            let _ = engine.reload(&config);
            systemd::ready();
        }
    };
    thread::Builder::new().name("weir-reload".into()).spawn(reload_all)?;
    Ok(sender)
}

fn account_for(Remains { links, pool }: Remains) -> Result<()> {
    for (name, tally) in links {
        tracing::info!("link {}: {}", printable(&name), tally.summary());
    }
    let (free, size) = (pool.available(), pool.size());
    if free == size {
        tracing::info!("stopped with the pool full: {free} of {size} mbufs are free");
    } else {
        tracing::error!("stopped with mbufs missing: {free} of {size} are free");
    }
    Ok(())
}
