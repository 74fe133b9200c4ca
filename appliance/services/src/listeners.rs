//! Starts, changes and ends the services that take changes from the network.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use weir_protocol::services::Listeners;

use crate::api::Api;
use crate::calls::Calls;
use crate::radius::Radius;

pub(crate) struct RunningListeners {
    forwarder: Calls,
    pub(crate) generation: u64,
    api: Option<(SocketAddr, Api)>,
    radius: Option<(SocketAddr, Radius)>,
}

impl RunningListeners {
    pub(crate) fn new(forwarder: Calls) -> Self {
        Self { forwarder, generation: 0, api: None, radius: None }
    }

    /// One that cannot take its configuration goes on with the old, and does not hold back the other.
    pub(crate) fn configure(&mut self, next: Listeners, sockets: Vec<OwnedFd>) -> Result<()> {
        let (mut sockets, forwarder) = (sockets.into_iter(), &self.forwarder);
        let api = follow(
            &mut self.api,
            next.web.map(|web| (web.listen, web, sockets.next())),
            |web, socket| Api::start(web, socket.into(), forwarder.clone()),
            Api::reconfigure,
        );
        let radius = follow(
            &mut self.radius,
            next.radius.map(|radius| (radius.listen, radius, sockets.next())),
            |radius, socket| Radius::start(radius, socket.into(), forwarder.clone()),
            Radius::reconfigure,
        );
        self.generation = next.generation;
        api.and(radius)
    }
}

fn follow<Service, Configuration>(
    running: &mut Option<(SocketAddr, Service)>,
    wanted: Option<(SocketAddr, Configuration, Option<OwnedFd>)>,
    start: impl FnOnce(Configuration, OwnedFd) -> Result<Service>,
    reconfigure: fn(&mut Service, Configuration) -> Result<()>,
) -> Result<()> {
    match (&mut *running, wanted) {
        (Some((address, service)), Some((listen, configuration, _))) if *address == listen => {
            reconfigure(service, configuration)?;
        }
        (_, Some((listen, configuration, socket))) => {
            let socket = socket.context("no socket came with the configuration")?;
            *running = Some((listen, start(configuration, socket)?));
        }
        (_, None) => *running = None,
    }
    Ok(())
}
