//! Builds the route table from what BGP has learnt, and puts it into force.

use std::sync::Arc;

use weir_pipeline::RouteTable;
use weir_protocol::services::Routes;

use super::Engine;
use crate::lock;

impl Engine {
    pub(crate) fn replace_routes(&self, routes: Option<Routes>) {
        let routes = routes.map(|routes| {
            let prefixes = routes.prefixes();
            let Routes { classes, by_destination, by_source, labelled } = routes;
            (Arc::new(RouteTable::new(classes, [by_destination, by_source], labelled)), prefixes)
        });
        let running = self.running();
        let mut signalling = lock(&self.signalling);
        let old = std::mem::replace(&mut signalling.routes, routes);
        (0..running.links.len()).for_each(|index| signalling.publish(index, &running));
        // Freeing a large table takes a while, so nobody is kept waiting for it.
        drop((signalling, running, old));
    }

    /// How many prefixes the table in force was built from.
    pub(crate) fn prefixes_in_force(&self) -> usize {
        lock(&self.signalling).routes.as_ref().map_or(0, |routes| routes.1)
    }
}
