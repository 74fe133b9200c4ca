//! Binds the ports of the services process, which has no capability to bind a low one.
//!
//! An address need not be this host's yet, since the management network may come up after the wire.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, anyhow};
use socket2::{Domain, Socket, Type};

const BACKLOG: i32 = 128;

/// Room for the requests that arrive while the disk is written, as after a BNG's reboot.
const RADIUS_BUFFER_BYTES: usize = 8 << 20;

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let open = |is_absent: bool| {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        // For UDP this would let two programs share the port.
        socket.set_reuse_address(kind == Type::STREAM)?;
        // Linux takes this option for IPv6 too.
        socket.set_freebind_v4(is_absent)?;
        socket.bind(&address.into()).map(|()| socket)
    };
    match open(false) {
        Err(error) if error.kind() == ErrorKind::AddrNotAvailable => open(true).inspect(|_| {
            tracing::warn!("this host does not have the address of {address}; weir will answer there once it does");
        }),
        outcome => outcome,
    }
}

fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = bind(address, Type::STREAM)?;
    socket.listen(BACKLOG).map(|()| socket)
}

fn cannot_serve(what: &str, table: &str, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        ErrorKind::AddrInUse => "stop the program that has it, or change",
        _ => "change",
    };
    anyhow!("cannot serve {what} on {address}: {error}; {advice} `listen` under [{table}]")
}

pub(super) fn listen_for_metrics(address: SocketAddr) -> Result<TcpListener> {
    listen(address).map(Into::into).map_err(|it| cannot_serve("metrics", "metrics", address, &it))
}

pub(super) fn listen_for_api(address: SocketAddr) -> Result<OwnedFd> {
    listen(address).map(Into::into).map_err(|it| cannot_serve("the API", "web", address, &it))
}

pub(super) fn bind_radius(address: SocketAddr) -> Result<OwnedFd> {
    let socket =
        bind(address, Type::DGRAM).map_err(|it| cannot_serve("RADIUS", "radius", address, &it))?;
    // Only CAP_NET_ADMIN may go beyond net.core.rmem_max.
    if rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, RADIUS_BUFFER_BYTES)
        .is_err()
    {
        socket.set_recv_buffer_size(RADIUS_BUFFER_BYTES)?;
    }
    Ok(socket.into())
}

/// It does not listen yet, since the neighbours' keys must be set first.
pub(crate) fn bind_bgp(address: SocketAddr) -> Result<OwnedFd> {
    bind(address, Type::STREAM).map(OwnedFd::from).with_context(|| {
        format!(
            "bgp.listen: cannot listen on {address} (it must be free, and ports below 1024 need \
             CAP_NET_BIND_SERVICE)"
        )
    })
}
