//! The services process: everything that listens on the network or parses a protocol. It has no
//! capabilities and none of DPDK's memory, so a fault here costs no packet. The forwarder starts it,
//! gives it its sockets, and starts another if it ends.

// A part of the `weir` program, with no promises to other users.
#![doc(hidden)]

mod api;
mod bgp;
mod calls;
mod commands;
mod confinement;
mod http;
mod listeners;
mod metrics;
pub mod radius;
pub mod rsvp;

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use weir_protocol::services::Channel;

pub use api::check_web;
use commands::Services;

/// Serves until the forwarder ends, or SIGTERM or SIGINT comes.
///
/// # Safety
/// It closes every descriptor but the standard three, so nothing in the process may own one.
#[expect(unsafe_code, reason = "descriptors that were inherited have no owner to drop")]
pub unsafe fn run() -> Result<()> {
    // SAFETY: the caller's promise.
    unsafe { confinement::close_inherited_descriptors() }?;
    confinement::drop_privileges().context("the services process cannot drop its privileges")?;

    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    socket.peer_addr().context("`weir run` starts this process; it is not run by hand")?;
    let (mut signals, to_close) = (Signals::new([SIGTERM, SIGINT, SIGHUP])?, socket.try_clone()?);
    spawn("signals", move || {
        // A SIGHUP that was meant for the forwarder may reach every process called weir.
        signals.forever().find(|&signal| signal != SIGHUP);
        to_close.shutdown(Shutdown::Read)
    })?;
    // Dropping it closes BGP's sessions in good order.
    let mut services = Services::default();
    Ok(Channel::from(OwnedFd::from(socket))
        .serve(|command, descriptors| services.obey(command, descriptors))?)
}

/// If the work fails, the process ends, and the forwarder starts a sound one.
fn spawn(
    name: &'static str,
    work: impl FnOnce() -> io::Result<()> + Send + 'static,
) -> io::Result<()> {
    let work_or_end = move || {
        if let Err(error) = work() {
            tracing::error!(thread = name, %error, "the services process cannot go on");
            std::process::exit(1);
        }
    };
    thread::Builder::new().name(name.into()).spawn(work_or_end).map(drop)
}

/// Only a panic poisons a lock, and a panic ends the process.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
