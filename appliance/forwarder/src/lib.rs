//! The forwarder: the privileged process that owns the ports, runs the packet cores and answers
//! the control socket. It listens on no network and parses no protocol but packets' headers. That
//! is left to the services process, which it starts and watches.

// A part of the `weir` program, with no promises to other users.
#![doc(hidden)]

mod control;
pub mod demo;
pub mod doctor;
mod dpdk;
mod engine;
mod run;
pub mod selftest;
mod services;
mod systemd;
mod worker;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use dpdk::HugeAlloc;
pub use engine::Plan;
pub use run::run;

/// No lock here guards anything that a panic could leave half done.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
