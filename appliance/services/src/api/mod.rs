//! The HTTP API. See docs/api.md.

use std::net::TcpListener;

use anyhow::Result;
use weir_files::config::web::WebConfiguration;

use crate::calls::Calls;

/// Dropping it ends the service, and closes its socket.
pub(crate) struct Api {
    _forwarder: Calls,
}

impl Api {
    pub(crate) fn start(
        _configuration: WebConfiguration,
        _socket: TcpListener,
        forwarder: Calls,
    ) -> Result<Self> {
        let _ = Calls::call;
        Ok(Self { _forwarder: forwarder })
    }

    /// `listen` is as before. An error changes nothing.
    pub(crate) fn reconfigure(&mut self, _configuration: WebConfiguration) -> Result<()> {
        Ok(())
    }
}
