//! The HTTP API. It keeps nothing: each request becomes one of the control socket's, and the
//! forwarder judges the token and the values. See docs/api.md.

mod authentication;
mod batch;
mod failure;
mod forwarder;
mod input;
mod reply;
mod routes;
mod sites;
mod subscribers;
mod throttle;

use std::net::TcpListener;
use std::time::Duration;

use anyhow::Result;
use tokio_rustls::TlsAcceptor;
use weir_files::config::web::WebConfiguration;

use crate::calls::Calls;
use crate::http::{Policy, Server, tls};

const POLICY: Policy = Policy {
    max_clients: 128,
    request_time: Duration::from_secs(10),
    keep_alive: Some(Duration::from_secs(60)),
    trusts_all: false,
};

/// Dropping it ends the service, and closes its socket.
pub(crate) struct Api(Server);

impl Api {
    pub(crate) fn start(
        configuration: WebConfiguration,
        socket: TcpListener,
        forwarder: Calls,
    ) -> Result<Self> {
        let (tls, address) = (acceptor(&configuration)?, socket.local_addr()?);
        let scheme = if tls.is_some() { "https" } else { "http" };
        let server = Server::start(socket, routes::router(forwarder), POLICY, tls)?;
        tracing::info!(%address, "the API is at {scheme}://{address}/api/v1");
        Ok(Self(server))
    }

    /// `listen` is as before. An error changes nothing.
    pub(crate) fn reconfigure(&mut self, configuration: WebConfiguration) -> Result<()> {
        acceptor(&configuration).map(|tls| self.0.set_tls(tls))
    }
}

/// Fails if the API would refuse this configuration.
pub fn check_web(configuration: &WebConfiguration) -> Result<()> {
    acceptor(configuration).map(drop)
}

fn acceptor(configuration: &WebConfiguration) -> Result<Option<TlsAcceptor>> {
    configuration.tls.as_ref().map(tls::acceptor).transpose()
}
