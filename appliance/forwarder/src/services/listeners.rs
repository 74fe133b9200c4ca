//! The API's and RADIUS's sockets and settings. The forwarder keeps the sockets open, so that
//! requests wait in them while the services process is being replaced.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Result, bail};
use weir_files::config::Config;
use weir_files::text::printable;
use weir_protocol::services::{Command, Listeners, Report};

use super::process::Process;
use super::sockets::{bind_radius, listen_for_api};

#[derive(Clone, Default)]
pub(crate) struct WantedListeners {
    listeners: Listeners,
    api: Option<Bound>,
    radius: Option<Bound>,
    /// Why the start has left one out.
    pub(super) error: Option<String>,
}

type Bound = (SocketAddr, Arc<OwnedFd>);

/// The socket for `listen` under `table`: the one that is `bound`, or else a new one.
fn socket(
    table: &str,
    bound: &Option<Bound>,
    listen: SocketAddr,
    bind: fn(SocketAddr) -> Result<OwnedFd>,
) -> Result<Option<Bound>> {
    match bound {
        Some((address, _)) if *address == listen => Ok(bound.clone()),
        _ => match bind(listen) {
            Ok(socket) => Ok(Some((listen, Arc::new(socket)))),
            // A wildcard and an address of its own cannot have one port at once.
            Err(_)
                if bound.as_ref().is_some_and(|(address, _)| address.port() == listen.port()) =>
            {
                bail!(
                    "a restart is needed to change the address of {table}.listen and keep its port"
                )
            }
            Err(error) => Err(error),
        },
    }
}

impl WantedListeners {
    /// For a start. Neither service is worth keeping the wire down for.
    pub(crate) fn first(config: &Config) -> Self {
        let (none, mut first) = (Self::default(), Self::default());
        let outcomes = [
            ("THE API", first.add_api(config, &none)),
            ("RADIUS", first.add_radius(config, &none)),
        ];
        for (service, error) in
            outcomes.into_iter().filter_map(|(it, outcome)| Some((it, outcome.err()?)))
        {
            let cause = printable(&format!("{error:#}")).into_owned();
            tracing::error!(
                "{service} IS DOWN. Going on without it. Mend this and reload: {cause}"
            );
            first.error = Some(cause);
        }
        first
    }

    /// For a reload. It reads the files that `config` names, and binds what is not yet bound.
    pub(crate) fn next(&self, config: &Config) -> Result<Self> {
        let mut next = Self::default();
        next.add_api(config, self)?;
        next.add_radius(config, self)?;
        Ok(next)
    }

    fn add_api(&mut self, config: &Config, old: &Self) -> Result<()> {
        let Some(web) = config.web.as_ref().map(|web| web.load()).transpose()? else {
            return Ok(());
        };
        (self.api, self.listeners.web) =
            (socket("web", &old.api, web.listen, listen_for_api)?, Some(web));
        self.listeners.generation = old.listeners.generation + 1;
        Ok(())
    }

    fn add_radius(&mut self, config: &Config, old: &Self) -> Result<()> {
        let Some(radius) = config.radius.as_ref().map(|it| it.load()).transpose()? else {
            return Ok(());
        };
        (self.radius, self.listeners.radius) =
            (socket("radius", &old.radius, radius.listen, bind_radius)?, Some(radius));
        self.listeners.generation = old.listeners.generation + 1;
        Ok(())
    }

    /// Tells the process, unless it knows. If it gives no answer, it or its successor is told later.
    pub(super) fn tell(&self, process: &Process) -> Result<()> {
        let known = process.command(Command::Report, Vec::new()).map(|it| it.listeners_generation);
        if known.is_none_or(|known| known == self.listeners.generation) {
            return Ok(());
        }
        let sockets = self.api.iter().chain(&self.radius).map(|(_, socket)| socket.try_clone());
        let command = Command::ConfigureListeners(Box::new(self.listeners.clone()));
        match process.command(command, sockets.collect::<Result<_, _>>()?) {
            Some(Report { error: Some(error), .. }) => bail!(error),
            _ => Ok(()),
        }
    }
}
