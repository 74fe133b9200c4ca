//! Binds the ports of the services process, which has no capability to bind a low one.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, anyhow};
use socket2::{Domain, Socket, Type};

pub(super) fn listen_for_metrics(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::AddrInUse => "stop the program that has it, or change",
            _ => "change",
        };
        anyhow!("cannot serve metrics on {address}: {error}; {advice} `listen` under [metrics]")
    })
}

/// It does not listen yet, since the neighbours' keys must be set first.
pub(crate) fn bind_bgp(address: SocketAddr) -> Result<OwnedFd> {
    let bind = || -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        Ok(socket)
    };
    bind().map(OwnedFd::from).with_context(|| {
        format!(
            "bgp.listen: cannot listen on {address} (it must be free and this host's, and ports \
             below 1024 need CAP_NET_BIND_SERVICE)"
        )
    })
}
