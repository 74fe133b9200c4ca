//! The configuration in force, and the way to the parts of it that the packet cores own.

use std::sync::Arc;

use weir_files::config::Config;
use weir_pipeline::{Egress, Handle, Ingress, Link};
use weir_store::Roster;

use super::assembly::{EgressLocation, IngressLocation};
use crate::worker::{Core, CoreHandle};

pub(crate) struct Running {
    pub(crate) config: Arc<Config>,
    pub(crate) roster: Arc<Roster>,
    /// In the configuration's order.
    pub(crate) links: Vec<RunningLink>,
    pub(super) cores: Arc<[RunningCore]>,
}

pub(crate) struct RunningLink {
    pub(crate) name: String,
    pub(crate) link: Link,
    pub(super) max_queued_packets: u32,
    pub(super) egresses: Vec<EgressLocation>,
    pub(super) ingresses: Vec<IngressLocation>,
}

pub(super) struct RunningCore {
    pub(super) cpu: usize,
    pub(super) handle: CoreHandle<Core>,
}

/// Ends the process, so that systemd restarts it. Otherwise traffic would vanish for good.
pub(super) fn end_for_restart(cause: &str) -> ! {
    tracing::error!("{cause}; ending, to be restarted");
    // Exit handlers could wait for a hung core or a dead device.
    signal_hook::low_level::exit(1)
}

impl RunningCore {
    pub(super) fn wait_for_answer(&self) {
        self.call((), |(), _| {});
    }

    /// Runs `work` on the core, between two bursts. It must be short, and must not allocate.
    ///
    /// If the core has hung, this ends the process.
    pub(super) fn call<T: Send + 'static>(&self, data: T, work: fn(&mut T, &mut Core)) -> T {
        self.handle.call(data, work).unwrap_or_else(|_| {
            end_for_restart(&format!("the packet core on CPU {} has hung", self.cpu))
        })
    }
}

impl Running {
    /// For use after the lock has been let go.
    pub(crate) fn in_force(&self) -> (Arc<Roster>, Arc<Config>) {
        (Arc::clone(&self.roster), Arc::clone(&self.config))
    }

    /// Returns once each core has shown that it still polls.
    pub(crate) fn wait_for_every_core(&self) {
        self.cores.iter().for_each(RunningCore::wait_for_answer);
    }

    /// Sends up to a burst of frames through a link: on a bond, by the member that has `port`.
    pub(super) fn inject(&self, link: &RunningLink, port: usize, frames: Vec<Handle>) {
        let on_wire = link.ingresses.iter().find(|location| location.wire.contains(&port));
        let IngressLocation { core, input, .. } = *on_wire.unwrap_or(&link.ingresses[0]);
        self.cores[core].call((input, frames), |(input, frames), core| core.inject(*input, frames));
    }

    /// As [`RunningCore::call`], for one egress.
    pub(super) fn call_egress<T: Send + 'static>(
        &self,
        location: EgressLocation,
        data: T,
        work: fn(&mut T, &mut Egress),
    ) -> T {
        let request = (data, location.writer, work);
        let call = self.cores[location.core].call(request, |(data, writer, work), core| {
            work(data, &mut core.writers[*writer].egress);
        });
        call.0
    }

    /// As [`RunningCore::call`], for one ingress.
    pub(super) fn call_ingress<T: Send + 'static>(
        &self,
        location: IngressLocation,
        data: T,
        work: fn(&mut T, &mut Ingress),
    ) -> T {
        let request = (data, location.input, work);
        let call = self.cores[location.core].call(request, |(data, input, work), core| {
            if let Some(input) = core.inputs().nth(*input) {
                work(data, &mut input.ingress);
            }
        });
        call.0
    }
}
