//! QoS policy from BGP: a listener that learns routes from the operator's routers and announces
//! none (RFC 4271, with RFC 4760, 6793, 7606 and 8277).
//!
//! [`Bgp::start`] calls back `batch_delay` after a change; [`Bgp::routes`] then gives the tables
//! to build from. So a withdrawal takes effect after `batch_delay`, and a lost session after
//! `stale_time` and `batch_delay`. A session that falls silent is lost after the hold time. Its
//! labels do not wait for `stale_time`, since the router may have given them to other routes.
//!
//! Of several routes to a prefix, the one chosen is the first by: a live session before a lost
//! one; the highest LOCAL_PREF (100 unless an internal neighbour says otherwise); the shortest AS
//! path; unlabelled before labelled; the neighbour listed first. Only that route meets the rules.
//! The first rule that matches wins, once among the rules by source and once by destination.
//!
//! Each neighbour has at most one connection; a second, or a stranger's, is closed at once. One
//! that exceeds `max_prefixes`, or 128 bytes of distinct attributes for each prefix allowed, gets
//! a Cease and loses its routes at once.

mod listener;
mod md5;
mod message;
mod neighbour;
mod nlri;
mod path;
mod rib;
mod routes;
mod session;
mod socket_option;
#[cfg(test)]
mod tests;
mod ttl_security;
mod update;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::Socket;
use weir_files::config::bgp::BgpSettings;
use weir_protocol::control::{BgpSummary, Neighbour};
use weir_protocol::services::{RouteUpdate, Routes};

use crate::lock;
use listener::Listener;
use routes::Selection;

const TICK: Duration = Duration::from_millis(20);

/// The running listener. Dropping it closes every session with a Cease.
pub(crate) struct Bgp {
    listener: Arc<Mutex<Listener>>,
    /// Dropping the sender stops the thread.
    ticker: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Bgp {
    /// `socket` is bound to `listen`. `stale` are the routes of an earlier process, which count as
    /// those of a lost session for the time given. `on_change` runs on the listener's thread, and
    /// should only wake whoever sends the routes.
    pub(crate) fn start(
        settings: BgpSettings,
        socket: Socket,
        stale: Option<(Arc<Routes>, Duration)>,
        mut on_change: impl FnMut() + Send + 'static,
    ) -> Result<Self> {
        let mut listener = Listener::new(settings, socket)?;
        stale.into_iter().for_each(|(routes, left)| listener.inherit(routes, left, Instant::now()));
        let listener = Arc::new(Mutex::new(listener));
        let (stop, stopped) = mpsc::channel();
        let ticked = listener.clone();
        let tick = move || {
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                let changed = lock(&ticked).tick(Instant::now());
                if changed {
                    on_change();
                }
            }
        };
        let thread = thread::Builder::new().name("bgp".to_owned()).spawn(tick);
        Ok(Self { listener, ticker: Some((stop, thread.context("cannot start the BGP thread")?)) })
    }

    /// Keeps the sessions of unchanged neighbours, unless `asn` or `router_id` changed. A changed
    /// neighbour's routes go stale, and a removed one's go at once. A new `hold_time` or `min_ttl`
    /// applies to new sessions, and `listen` must be the same. After an error nothing has changed.
    pub(crate) fn reload(&self, settings: BgpSettings) -> Result<()> {
        lock(&self.listener).reload(settings, Instant::now())
    }

    /// Takes time in proportion to the number of routes, while the sessions go on.
    pub(crate) fn routes(&self) -> RouteUpdate {
        let (neighbours, settings, stale) = {
            let listener = lock(&self.listener);
            (listener.neighbours(), listener.settings.clone(), listener.stale_routes.clone())
        };
        let mut selection = Selection::default();
        for neighbour in neighbours {
            selection.add(&lock(&neighbour.rib));
            selection.choose();
        }
        selection.into_update(&settings, stale.as_ref().map(|(routes, _)| &**routes))
    }

    pub(crate) fn status(&self) -> BgpSummary {
        let listener = lock(&self.listener);
        let neighbours = listener.neighbours().into_iter();
        BgpSummary {
            listen: listener.address(),
            prefixes_in_force: 0,
            refused_connections: listener.refused_connections,
            neighbours: neighbours
                .map(|it| Neighbour { address: it.address, status: lock(&it.status).clone() })
                .collect(),
        }
    }

    /// Sends every neighbour a Cease. Their routes stay as they are.
    pub(crate) fn close_sessions(&self) {
        lock(&self.listener).close_sessions();
    }
}

impl Drop for Bgp {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.ticker.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
