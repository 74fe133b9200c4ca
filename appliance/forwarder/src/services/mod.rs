//! The forwarder's side of the services process: starting and watching it, and asking it things.
//!
//! The process may be gone, stopped or faulty at any moment. So no thread waits for it while
//! holding a lock of the engine, and none waits for long.
//!
//! Locks are taken in this order: `bgp` or `listeners`, `routes`, the engine's, `health`.

mod caller;
mod listeners;
mod process;
mod sockets;
mod stale_routes;
mod supervisor;

use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use weir_files::config::bgp::BgpSettings;
use weir_protocol::control::{
    BgpSummary, Neighbour, NeighbourStatus, ServicesState, ServicesStatus,
};
use weir_protocol::services::{
    BgpConfiguration, Command, Replacement, Report, RsvpFrame, RsvpReply, RsvpRequest,
};
use weir_reservations::rsvp::{Message, RefusedDescriptor};

use crate::lock;
pub(crate) use listeners::WantedListeners;
pub(crate) use process::Launch;
use process::Process;
pub(crate) use sockets::bind_bgp;
use stale_routes::StaleRoutes;
pub(crate) use supervisor::{Forwarder, Supervisor};

#[derive(Default)]
pub(crate) struct Services {
    /// Held while the process is being told of a change.
    bgp: Mutex<WantedBgp>,
    listeners: Mutex<WantedListeners>,
    /// Held while a table is being put into force.
    routes: Mutex<StaleRoutes>,
    health: Mutex<Health>,
}

#[derive(Default)]
struct WantedBgp {
    generation: u64,
    settings: Option<BgpSettings>,
}

#[derive(Default)]
struct Health {
    process: Option<Arc<Process>>,
    /// Its `state` and `pid` are filled in when it is read.
    status: ServicesStatus,
    /// The sessions as last reported, which stand in while there is no answer.
    bgp: Option<BgpSummary>,
}

/// The configured neighbours, with no session.
fn without_sessions(settings: &BgpSettings) -> BgpSummary {
    let neighbours = settings.neighbours.iter().map(|neighbour| Neighbour {
        address: neighbour.address(),
        status: NeighbourStatus::default(),
    });
    BgpSummary {
        listen: None,
        prefixes_in_force: 0,
        refused_connections: 0,
        neighbours: neighbours.collect(),
    }
}

impl Services {
    fn process(&self) -> Option<Arc<Process>> {
        lock(&self.health).process.clone()
    }

    /// The BGP part lacks `prefixes_in_force`, which the engine knows.
    pub(crate) fn status(&self) -> (ServicesStatus, Option<BgpSummary>) {
        let process = self.process();
        let report =
            process.as_ref().and_then(|process| process.command(Command::Report, Vec::new()));
        let process = process.filter(|process| process.outcome().is_none());
        let state = match (&process, &report) {
            (None, _) => ServicesState::Down,
            (Some(_), None) => ServicesState::Unresponsive,
            (Some(_), Some(_)) => ServicesState::Running,
        };
        let health = lock(&self.health);
        let status = ServicesStatus {
            state,
            pid: process.map(|process| process.id),
            ..health.status.clone()
        };
        let known = health.bgp.clone();
        (status, known.map(|known| report.and_then(|report| report.bgp).unwrap_or(known)))
    }

    pub(crate) fn listeners(&self) -> WantedListeners {
        lock(&self.listeners).clone()
    }

    /// Starts, changes or ends the API and RADIUS. After an error they are as they were.
    pub(crate) fn configure_listeners(&self, next: WantedListeners) -> Result<()> {
        let mut wanted = lock(&self.listeners);
        if let Some(process) = self.process() {
            next.tell(&process).inspect_err(|_| _ = wanted.tell(&process))?;
        }
        next.error
            .iter()
            .for_each(|error| lock(&self.health).status.last_error = Some(error.clone()));
        *wanted = next;
        Ok(())
    }

    /// Starts, changes or ends BGP. An error changes nothing. If the process does not answer, it or
    /// its successor is told later.
    pub(crate) fn configure_bgp(&self, settings: Option<BgpSettings>) -> Result<()> {
        let mut wanted = lock(&self.bgp);
        match (&wanted.settings, &settings) {
            (old, new) if old == new => return Ok(()),
            (Some(old), Some(new)) => ensure!(
                old.listen == new.listen,
                "bgp.listen: it cannot change while weir runs; restart weir"
            ),
            (None, Some(new)) => drop(bind_bgp(new.listen)?),
            (_, None) => {}
        }
        let next = WantedBgp { generation: wanted.generation + 1, settings };
        if let Some(process) = self.process() {
            self.bring_up_to_date(&process, &next)?;
        }
        let health = &mut *lock(&self.health);
        let known = health.bgp.take().filter(|_| health.process.is_some());
        health.bgp = next.settings.as_ref().map(|it| known.unwrap_or_else(|| without_sessions(it)));
        *wanted = next;
        Ok(())
    }

    /// Asks for a report, and tells the process of `wanted` unless it knows. False if it gave no
    /// answer.
    fn bring_up_to_date(&self, process: &Process, wanted: &WantedBgp) -> Result<bool> {
        let Some(mut report) = process.command(Command::Report, Vec::new()) else {
            return Ok(false);
        };
        if report.bgp_generation != wanted.generation {
            let beginning = wanted.settings.as_ref().filter(|_| report.bgp.is_none());
            let socket = beginning.map(|settings| bind_bgp(settings.listen)).transpose()?;
            let command = Command::ConfigureBgp(Box::new(BgpConfiguration {
                generation: wanted.generation,
                settings: wanted.settings.clone(),
                stale_routes: beginning.and_then(|_| lock(&self.routes).stale(Instant::now())),
            }));
            match process.command(command, Vec::from_iter(socket)) {
                Some(Report { error: Some(error), .. }) => bail!(error),
                Some(done) => report = done,
                None => return Ok(false),
            }
        }
        lock(&self.health).bgp = report.bgp;
        Ok(true)
    }

    /// One message for each frame, or `None` if the process gave no answer.
    pub(crate) fn decode_rsvp(&self, frames: Vec<RsvpFrame>) -> Option<Vec<Message>> {
        let count = frames.len();
        match self.process()?.ask_rsvp(RsvpRequest::Decode(frames))? {
            RsvpReply::Decoded(messages) if messages.len() == count => Some(messages),
            _ => None,
        }
    }

    pub(crate) fn refuse_rsvp(
        &self,
        resv: RsvpFrame,
        refused: Vec<RefusedDescriptor>,
    ) -> Option<Replacement> {
        match self.process()?.ask_rsvp(RsvpRequest::Refuse(resv, refused))? {
            RsvpReply::Refused(replacement) => replacement,
            RsvpReply::Decoded(_) => None,
        }
    }
}
