//! The thread that keeps a services process running: it starts one, answers it, watches it, and
//! after a back-off starts the next.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;
use weir_protocol::services::{
    Answer, Call, CallReply, Channel, MAX_CALL_CHANNELS, Query, RouteUpdate, Routes,
};

use super::process::{Launch, Process};
use super::{Services, without_sessions};
use crate::lock;

/// Time is counted in ticks that were slept, so a pause of the whole machine is not taken for a hang.
const TICK: Duration = Duration::from_millis(50);
const TICKS_PER_REPORT: u32 = 10;
/// A process that gives no answer for this long is replaced. Its longest task, which is
/// dropping a neighbour's 20 million routes, takes a few seconds.
const HANG_LIMIT: Duration = Duration::from_secs(10);
/// How long a process may take to close its BGP sessions when weir stops.
const STOP_TIME: Duration = Duration::from_secs(2);
const SHORTEST_BACK_OFF: Duration = Duration::from_millis(100);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(10);
/// A process that ran for this long did not fail for the same cause as the one before.
const SOUND_RUN: Duration = Duration::from_secs(60);

/// What a services process needs of the forwarder.
pub(crate) trait Forwarder: Send + Sync + 'static {
    fn services(&self) -> &Services;
    fn answer(&self, query: Query) -> Answer;
    fn call(&self, call: Call) -> CallReply;
    /// `None` takes the table away.
    fn install_routes(&self, routes: Option<Routes>);
}

/// Dropping it ends the services process.
pub(crate) struct Supervisor {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Supervisor {
    /// Returns once the first process serves, or has failed to start. That is only logged, since
    /// forwarding does not depend on it.
    pub(crate) fn start(forwarder: Arc<dyn Forwarder>, mut launch: Launch) -> Result<Self> {
        let address = launch.metrics_address;
        tracing::info!(%address, "metrics are at http://{address}/metrics");
        let (stop, (first_start, first_start_done)) = (Arc::default(), mpsc::channel());
        let mut watch = Watch {
            forwarder,
            stop: Arc::clone(&stop),
            first_start: Some(first_start),
            ticked: Instant::now(),
        };
        let thread = thread::Builder::new().name("weir-supervisor".into());
        let thread = thread.spawn(move || watch.supervise(&mut launch))?;
        let _ = first_start_done.recv();
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn next_back_off(last: Duration, ran_for: Duration) -> Duration {
    if ran_for >= SOUND_RUN {
        SHORTEST_BACK_OFF
    } else {
        (2 * last).clamp(SHORTEST_BACK_OFF, LONGEST_BACK_OFF)
    }
}

struct Watch {
    forwarder: Arc<dyn Forwarder>,
    stop: Arc<AtomicBool>,
    /// Dropped to let [`Supervisor::start`] return.
    first_start: Option<mpsc::Sender<()>>,
    ticked: Instant,
}

impl Watch {
    fn supervise(&mut self, launch: &mut Launch) {
        let mut back_off = Duration::ZERO;
        loop {
            let began = Instant::now();
            let cause = match self.run_process(launch) {
                Ok(Some(cause)) => cause,
                Ok(None) => return,
                Err(error) => format!("it did not start: {error:#}"),
            };
            (self.first_start, back_off) = (None, next_back_off(back_off, began.elapsed()));
            self.note_end(cause.clone());
            // systemd and Ctrl-C signal both processes at once, which is no fault.
            if !self.tick(false) {
                return;
            }
            tracing::error!(
                cause,
                restart_in = ?back_off,
                "the services process is down; forwarding goes on"
            );
            if !(1..back_off.div_duration_f32(TICK) as u32).all(|_| self.tick(false)) {
                return;
            }
            lock(&self.forwarder.services().health).status.restarts += 1;
        }
    }

    /// Starts a process, and returns why it ended, or `None` if weir is stopping.
    fn run_process(&mut self, launch: &mut Launch) -> Result<Option<String>> {
        let ((queries, far_queries), (routes, far_routes)) = (Channel::pair()?, Channel::pair()?);
        let (asked, told) = (Arc::clone(&self.forwarder), Arc::clone(&self.forwarder));
        serve("weir-queries", queries, move |query, _| Ok(asked.answer(query)))?;
        let installer =
            serve("weir-routes", routes, move |update, _| install_routes(&*told, update))?;
        let far_calls = self.serve_calls()?;
        let process = Arc::new(launch.start([far_queries, far_routes, far_calls])?);
        tracing::debug!(pid = process.id, "the services process has started");
        lock(&self.forwarder.services().health).process = Some(Arc::clone(&process));

        let cause = self.watch(&process);
        lock(&self.forwarder.services().health).process = None;
        process.end(if cause.is_some() { Duration::ZERO } else { STOP_TIME });
        if cause.is_some() {
            // Its last routes may still be on their way into force.
            let _ = installer.join();
        }
        Ok(cause)
    }

    /// Answers each channel that the process opens for calls. Returns its end of the one to open them by.
    fn serve_calls(&self) -> Result<OwnedFd> {
        let ((opener, far), forwarder) = (Channel::pair()?, Arc::clone(&self.forwarder));
        let mut threads = Vec::<JoinHandle<()>>::new();
        serve("weir-calls", opener, move |(), sockets| {
            threads.retain(|thread| !thread.is_finished());
            for socket in sockets.into_iter().take(MAX_CALL_CHANNELS - threads.len()) {
                let forwarder = Arc::clone(&forwarder);
                threads.push(serve("weir-calls", socket.into(), move |call, _| {
                    Ok(forwarder.call(call))
                })?);
            }
            Ok(())
        })?;
        Ok(far)
    }

    fn watch(&mut self, process: &Process) -> Option<String> {
        let (mut silent_for, mut has_answered) = (Duration::ZERO, true);
        for tick in (0..TICKS_PER_REPORT).cycle() {
            if tick == 0 || !has_answered {
                has_answered = self.check_on(process);
                self.first_start = None;
            }
            if let Some(outcome) = process.outcome() {
                return Some(format!("it ended with {outcome}"));
            }
            let is_up = has_answered && !process.is_stalled();
            silent_for = if is_up { Duration::ZERO } else { silent_for + TICK };
            if silent_for >= HANG_LIMIT {
                return Some(format!("it gave no answer for {HANG_LIMIT:?}, and was killed"));
            }
            if !self.tick(is_up) {
                break;
            }
        }
        None
    }

    /// False if the process gave no answer.
    fn check_on(&self, process: &Process) -> bool {
        let services = self.forwarder.services();
        let outcome = services.bring_up_to_date(process, &lock(&services.bgp));
        let has_answered = outcome.unwrap_or_else(|error| {
            let cause = format!("{error:#}");
            let told = lock(&services.health).status.last_error.replace(cause.clone());
            if told.as_ref() != Some(&cause) {
                tracing::error!(cause, "BGP is down; weir keeps trying");
            }
            true
        });
        if has_answered && let Err(error) = lock(&services.listeners).tell(process) {
            let cause = format!("{error:#}");
            tracing::error!(
                cause,
                "the API or RADIUS is down until that is mended and weir reloaded"
            );
            lock(&services.health).status.last_error = Some(cause);
        }
        has_answered
    }

    fn note_end(&self, cause: String) {
        let services = self.forwarder.services();
        let wanted = lock(&services.bgp);
        let stale_time = wanted.settings.as_ref().map_or(0, |settings| settings.stale_time.0);
        let (mut routes, now) = (lock(&services.routes), Instant::now());
        routes.note_end_of_process(now + Duration::from_nanos(stale_time));
        let mut health = lock(&services.health);
        (health.status.last_error, health.status.holds_routes) =
            (Some(cause), routes.stale(now).is_some());
        health.bgp = wanted.settings.as_ref().map(without_sessions);
    }

    /// Sleeps, and does what falls due with time. False if weir is stopping.
    fn tick(&mut self, is_up: bool) -> bool {
        thread::sleep(TICK);
        let (services, now) = (self.forwarder.services(), Instant::now());
        let elapsed = now - std::mem::replace(&mut self.ticked, now);
        if !is_up {
            lock(&services.health).status.down_seconds += elapsed.as_secs_f64();
        }
        let has_bgp = lock(&services.bgp).settings.is_some();
        // A large table takes seconds to build, and the watch must go on meanwhile.
        if let Ok(mut routes) = services.routes.try_lock() {
            if routes.expire(now, has_bgp) {
                self.forwarder.install_routes(None);
            }
            lock(&services.health).status.holds_routes = routes.stale(now).is_some();
        }
        !self.stop.load(Relaxed)
    }
}

/// Answers a channel on a thread of its own, until the process ends.
fn serve<Request, Reply>(
    name: &str,
    channel: Channel<Request, Reply>,
    answer: impl FnMut(Request, Vec<OwnedFd>) -> io::Result<Reply> + Send + 'static,
) -> io::Result<JoinHandle<()>>
where
    Request: Serialize + DeserializeOwned + 'static,
    Reply: Serialize + DeserializeOwned + 'static,
{
    thread::Builder::new().name(name.into()).spawn(move || {
        if let Err(error) = channel.serve(answer) {
            tracing::debug!(%error, "a channel to the services process has closed");
        }
    })
}

fn install_routes(forwarder: &dyn Forwarder, update: Option<RouteUpdate>) -> io::Result<()> {
    let (routes, learnt) = update
        .map(|RouteUpdate { routes, without_stale }| {
            let learnt = without_stale.unwrap_or_else(|| routes.clone());
            (routes, learnt)
        })
        .unzip();
    if routes.as_ref().is_some_and(|routes| !routes.has_sound_labels()) {
        return Err(io::Error::other("its routes have labels that BGP cannot carry"));
    }
    let mut held = lock(&forwarder.services().routes);
    held.note_table(learnt);
    forwarder.install_routes(routes);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_back_off_doubles_to_its_limit_and_a_sound_run_resets_it() {
        let mut back_off = Duration::ZERO;
        let waits = [0, 0, 0, 0, 0, 0, 0, 0, 59, 60].map(|seconds| {
            back_off = next_back_off(back_off, Duration::from_secs(seconds));
            back_off.as_millis()
        });
        assert_eq!(waits, [100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000, 100]);
    }
}
