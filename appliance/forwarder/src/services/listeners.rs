//! The API's and RADIUS's sockets and settings. The forwarder keeps the sockets open, so that
//! requests wait in them while the services process is being replaced.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Result, bail};
use weir_files::config::Config;
use weir_protocol::services::{Command, Listeners, Report};

use super::process::Process;
use super::sockets::{bind_radius, listen_for_api};

#[derive(Clone, Default)]
pub(crate) struct WantedListeners {
    listeners: Listeners,
    api: Option<Bound>,
    radius: Option<Bound>,
}

type Bound = (SocketAddr, Arc<OwnedFd>);

impl WantedListeners {
    /// Reads the files that `config` names, and binds what is not yet bound.
    pub(crate) fn next(&self, config: &Config) -> Result<Self> {
        let web = config.web.as_ref().map(|web| web.load()).transpose()?;
        let radius = config.radius.as_ref().map(|radius| radius.load()).transpose()?;
        let socket =
            |bound: &Option<Bound>, wanted: Option<SocketAddr>, bind: fn(_) -> Result<_>| {
                let kept = bound.clone().filter(|(address, _)| Some(*address) == wanted);
                let new = |address| Ok((address, Arc::new(bind(address)?)));
                kept.map(anyhow::Ok).or_else(|| wanted.map(new)).transpose()
            };
        let is_changed = (&web, &radius) != (&self.listeners.web, &self.listeners.radius);
        let generation = self.listeners.generation + u64::from(is_changed);
        Ok(Self {
            api: socket(&self.api, web.as_ref().map(|it| it.listen), listen_for_api)?,
            radius: socket(&self.radius, radius.as_ref().map(|it| it.listen), bind_radius)?,
            listeners: Listeners { generation, web, radius },
        })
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
