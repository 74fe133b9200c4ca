//! What is kept of a neighbour from one session to the next.

use std::net::IpAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use weir_protocol::control::NeighbourStatus;

use super::message::Fault;
use super::rib::Rib;
use crate::lock;

pub(super) struct Neighbour {
    pub(super) address: IpAddr,
    pub(super) rib: Mutex<Rib>,
    pub(super) status: Mutex<NeighbourStatus>,
    /// Asks the running session to close.
    pub(super) stop: Mutex<Option<Fault>>,
    pub(super) max_prefixes: AtomicUsize,
    /// The routes have changed since the listener last looked.
    pub(super) changed: AtomicBool,
}

impl Neighbour {
    pub(super) fn new(address: IpAddr) -> Self {
        Self {
            address,
            rib: Mutex::default(),
            status: Mutex::default(),
            stop: Mutex::default(),
            max_prefixes: AtomicUsize::default(),
            changed: false.into(),
        }
    }

    /// Edits the routes and publishes their number.
    pub(super) fn edit<T>(&self, edit: impl FnOnce(&mut Rib) -> T) -> T {
        let mut rib = lock(&self.rib);
        let result = edit(&mut rib);
        let mut status = lock(&self.status);
        (status.prefixes, status.stale_prefixes) = rib.counts();
        result
    }
}
