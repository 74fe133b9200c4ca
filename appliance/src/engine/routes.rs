//! Keeps the BGP listener, and builds the route table whenever it reports a change.

use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::Result;
use weir_files::config::bgp::BgpSettings;
use weir_pipeline::RouteTable;

use super::{Engine, lock};
use crate::signalling::bgp::{Bgp, BgpStatus, Routes};

impl Engine {
    pub(crate) fn follow_routes(self: &Arc<Self>) -> Result<()> {
        let _no_reload = lock(&self.reloading);
        let ((wake, changes), engine) = (mpsc::sync_channel(1), Arc::clone(self));
        let rebuild_on_change = move || changes.iter().for_each(|()| engine.rebuild_routes());
        thread::Builder::new().name("weir-routes".into()).spawn(rebuild_on_change)?;
        lock(&self.signalling).routes_changed = Some(wake);
        let settings = self.running().config.bgp.clone();
        self.configure_bgp(settings)
    }

    /// Starts, changes or ends the listener. An error changes nothing.
    pub(super) fn configure_bgp(&self, settings: Option<BgpSettings>) -> Result<()> {
        let (old, wake) = {
            let signalling = lock(&self.signalling);
            (signalling.bgp.clone(), signalling.routes_changed.clone())
        };
        // If a change is waiting already, its rebuild will see this one too.
        let report_change = move || _ = wake.as_ref().map(|wake| wake.try_send(()));
        match (old, settings) {
            (Some(bgp), Some(settings)) => {
                let is_changed = self.running().config.bgp.as_ref() != Some(&settings);
                bgp.reload(settings)?;
                // The links are about to change with the rules, so the tables cannot wait.
                if is_changed {
                    report_change();
                }
            }
            (None, Some(settings)) => {
                let bgp = Bgp::start(settings, report_change.clone())?;
                lock(&self.signalling).bgp = Some(Arc::new(bgp));
                report_change();
            }
            (Some(_held_until_unlocked), None) => {
                lock(&self.signalling).bgp = None;
                report_change();
            }
            (None, None) => {}
        }
        Ok(())
    }

    fn rebuild_routes(&self) {
        let bgp = lock(&self.signalling).bgp.clone();
        let routes = bgp.map(|bgp| bgp.routes()).map(|routes| {
            let Routes { classes, by_destination, by_source, labelled } = routes;
            let prefixes = by_destination.len() + by_source.len() + labelled.len();
            (Arc::new(RouteTable::new(classes, [by_destination, by_source], labelled)), prefixes)
        });
        let running = self.running();
        let mut signalling = lock(&self.signalling);
        let old = std::mem::replace(&mut signalling.routes, routes);
        (0..running.links.len()).for_each(|index| signalling.publish(index, &running));
        // Freeing a large table takes a while, so nobody is kept waiting for it.
        drop((signalling, running, old));
    }

    /// The sessions, and how many prefixes the table in force was built from.
    pub(crate) fn bgp_status(&self) -> Option<(BgpStatus, usize)> {
        let (bgp, prefixes) = {
            let signalling = lock(&self.signalling);
            (signalling.bgp.clone()?, signalling.routes.as_ref().map_or(0, |routes| routes.1))
        };
        Some((bgp.status(), prefixes))
    }
}
