//! Does what the forwarder commands: starts the services, and configures them.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, mpsc};

use anyhow::{Context, Result};
use weir_protocol::services::{BgpConfiguration, Channel, Command, Report};

use crate::bgp::Bgp;
use crate::calls::Calls;
use crate::listeners::RunningListeners;
use crate::{http, lock, metrics, rsvp, spawn};

#[derive(Default)]
pub(crate) struct Services {
    /// Shared with the thread that sends the routes.
    bgp: Arc<Mutex<Option<Arc<Bgp>>>>,
    bgp_generation: u64,
    /// Wakes that thread.
    routes_changed: Option<mpsc::SyncSender<()>>,
    listeners: Option<RunningListeners>,
}

impl Services {
    pub(crate) fn obey(
        &mut self,
        command: Command,
        descriptors: Vec<OwnedFd>,
    ) -> io::Result<Report> {
        let outcome = match command {
            Command::Start => self.start(descriptors).map(Ok)?,
            Command::ConfigureBgp(next) => {
                self.configure_bgp(*next, descriptors.into_iter().next())
            }
            Command::ConfigureListeners(next) => (self.listeners.as_mut())
                .context("the services have not started")
                .and_then(|listeners| listeners.configure(*next, descriptors)),
            Command::Report => Ok(()),
        };
        Ok(Report {
            error: outcome.err().map(|error| format!("{error:#}")),
            bgp_generation: self.bgp_generation,
            listeners_generation: self.listeners.as_ref().map_or(0, |it| it.generation),
            bgp: lock(&self.bgp).as_ref().map(|bgp| bgp.status()),
        })
    }

    fn start(&mut self, descriptors: Vec<OwnedFd>) -> io::Result<()> {
        let [rsvp, queries, routes, calls, listener] = <[OwnedFd; 5]>::try_from(descriptors)
            .map_err(|_| io::Error::other("the forwarder's sockets did not arrive"))?;
        self.listeners = Some(RunningListeners::new(Calls::new(calls.into())));
        spawn("rsvp", || Channel::from(rsvp).serve(|request, _| Ok(rsvp::answer(request))))?;
        spawn("http", || http::serve(listener.into(), metrics::router(queries.into())))?;

        let ((wake, changes), bgp) = (mpsc::sync_channel(1), Arc::clone(&self.bgp));
        self.routes_changed = Some(wake);
        let mut forwarder = Channel::from(routes);
        spawn("routes", move || {
            changes.iter().try_for_each(|()| {
                let bgp = lock(&bgp).clone();
                forwarder.ask(bgp.map(|bgp| bgp.routes()), Vec::new())
            })
        })
    }

    /// Starts, changes or ends the listener. An error changes nothing.
    fn configure_bgp(&mut self, next: BgpConfiguration, socket: Option<OwnedFd>) -> Result<()> {
        let wake = self.routes_changed.clone().context("the services have not started")?;
        // If a change is waiting already, the routes that are sent for it will have this one too.
        let report_change = move || _ = wake.try_send(());
        let running = lock(&self.bgp).clone();
        match (running, next.settings) {
            (Some(bgp), Some(settings)) => bgp.reload(settings)?,
            (None, Some(settings)) => {
                let socket = socket.context("bgp.listen: no socket came with it")?.into();
                let bgp = Bgp::start(settings, socket, next.stale_routes, report_change.clone())?;
                *lock(&self.bgp) = Some(Arc::new(bgp));
            }
            (_held_until_unlocked, None) => *lock(&self.bgp) = None,
        }
        self.bgp_generation = next.generation;
        // The links are about to change with the rules, so the tables cannot wait.
        report_change();
        Ok(())
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        // The thread that sends the routes may hold it for longer than the process lasts.
        lock(&self.bgp).iter().for_each(|bgp| bgp.close_sessions());
    }
}
