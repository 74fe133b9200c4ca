//! What BGP and RSVP have said, and how it reaches the ingresses: by a swap between two bursts,
//! which touches no meter and no queue. `routes` and `reservations` feed it.

use std::mem;
use std::sync::Arc;

use anyhow::Result;
use weir_files::config::{Config, link_error};
use weir_pipeline::{Link, ReservedFlows, RouteTable, Signals};
use weir_reservations::rsvp::Rsvp;

use super::running::Running;
use crate::worker::{Tap, TapRing};

pub(super) struct Signalling {
    /// The table in force, and how many prefixes it was built from.
    pub(super) routes: Option<(Arc<RouteTable>, usize)>,
    pub(super) rsvp: Rsvp,
    /// For each link, the reservations in force, and the generation that they were built from.
    pub(super) reserved: Vec<Option<(Arc<ReservedFlows>, u64)>>,
    pub(super) ring: Arc<TapRing>,
    /// `None` while no link follows RSVP.
    pub(super) tap: Option<Arc<Tap>>,
    /// For each link, the messages that found no mbuf to go on in.
    pub(super) lost_messages: Vec<u64>,
    /// For each link, the messages that went on unexamined for want of a services process.
    pub(super) undecoded_messages: Vec<u64>,
}

impl Signalling {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let links = config.links.len();
        let mut signalling = Self {
            routes: None,
            rsvp: Rsvp::new(config.opposite_links()),
            reserved: vec![None; links],
            ring: Arc::new(TapRing::new(links)),
            tap: None,
            lost_messages: vec![0; links],
            undecoded_messages: vec![0; links],
        };
        signalling.configure(config)?;
        Ok(signalling)
    }

    /// It fails only on what loading the configuration has checked.
    fn configure(&mut self, config: &Config) -> Result<()> {
        self.rsvp.pair(config.opposite_links());
        for (index, (name, link)) in config.links.iter().enumerate() {
            if let Some((settings, rate)) = link.reservations().zip(link.rate()) {
                let configured = self.rsvp.configure(index, settings.clone(), rate);
                configured.map_err(|cause| link_error(name, &cause.to_string()))?;
            } else {
                self.rsvp.unconfigure(index);
                self.reserved[index] = None;
            }
        }
        let links = Vec::from_iter((0..config.links.len()).map(|link| self.rsvp.intercepts(link)));
        let ring = Arc::clone(&self.ring);
        self.tap = links.contains(&true).then(|| Arc::new(Tap { ring, links }));
        Ok(())
    }

    pub(super) fn reconfigure(&mut self, config: &Config, running: &Running) -> Result<()> {
        // The last reference is kept here, since a packet core must not free memory.
        let old = self.tap.clone();
        self.configure(config)?;
        if old.is_some() || self.tap.is_some() {
            for core in running.cores.iter() {
                core.call(self.tap.clone(), |tap, core| core.set_tap(tap.as_ref()));
            }
        }
        Ok(())
    }

    /// `link` is the configuration of link number `index` that the signals are for.
    pub(super) fn signals(&self, index: usize, link: &Link) -> Signals {
        let reserved = self.reserved[index].as_ref().map(|(flows, _)| flows);
        link.signals(self.routes.as_ref().map(|(table, _)| table), reserved)
    }

    pub(super) fn publish(&self, index: usize, running: &Running) {
        let link = &running.links[index];
        for &location in &link.ingresses {
            let signals = self.signals(index, &link.link);
            running.call_ingress(location, signals, |signals, ingress| {
                mem::swap(signals, ingress.signals_mut())
            });
        }
    }
}
