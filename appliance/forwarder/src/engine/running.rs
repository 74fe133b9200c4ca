//! The configuration in force, and the way to the parts of it that the packet cores own.

use std::sync::Arc;

use weir_files::config::Config;
use weir_files::libreqos::Inventory;
use weir_pipeline::{Egress, Handle, Ingress, Link};

use super::assembly::{Post, Seat};
use crate::worker::{Core, Courier};

pub(crate) struct Running {
    pub(crate) config: Arc<Config>,
    pub(crate) inventory: Arc<Inventory>,
    /// In the configuration's order.
    pub(crate) links: Vec<RunningLink>,
    pub(super) cores: Arc<[RunningCore]>,
}

pub(crate) struct RunningLink {
    pub(crate) name: String,
    pub(crate) link: Link,
    pub(super) max_queued_packets: u32,
    pub(super) seats: Vec<Seat>,
    pub(super) posts: Vec<Post>,
}

pub(super) struct RunningCore {
    pub(super) cpu: usize,
    pub(super) courier: Courier<Core>,
}

/// A restart is better than a black hole.
pub(super) fn end_for_restart(cause: &str) -> ! {
    tracing::error!("{cause}; ending, to be restarted");
    // Exit handlers could wait for a hung core or a dead device.
    signal_hook::low_level::exit(1)
}

impl RunningCore {
    pub(super) fn wait_for_turn(&self) {
        self.visit((), |(), _| {});
    }

    /// Runs `work` on the core, between two bursts. It must be short, and must not allocate.
    ///
    /// If the core has hung, this ends the process.
    pub(super) fn visit<T: Send + 'static>(&self, data: T, work: fn(&mut T, &mut Core)) -> T {
        self.courier.visit(data, work).unwrap_or_else(|_| {
            end_for_restart(&format!("the packet core on CPU {} has hung", self.cpu))
        })
    }
}

impl Running {
    /// Returns once each core has shown that it still turns.
    pub(crate) fn wait_for_every_core(&self) {
        self.cores.iter().for_each(RunningCore::wait_for_turn);
    }

    /// Sends up to a burst of frames through a link.
    pub(super) fn inject(&self, link: &RunningLink, frames: Vec<Handle>) {
        let Post { core, inlet } = link.posts[0];
        self.cores[core]
            .visit((inlet, frames), |(inlet, frames), core| core.inject(*inlet, frames));
    }

    /// As [`RunningCore::visit`], for one egress.
    pub(super) fn visit_egress<T: Send + 'static>(
        &self,
        seat: Seat,
        data: T,
        work: fn(&mut T, &mut Egress),
    ) -> T {
        let errand = (data, seat.writer, work);
        let visit = self.cores[seat.core].visit(errand, |(data, writer, work), core| {
            work(data, &mut core.writers[*writer].egress);
        });
        visit.0
    }

    /// As [`RunningCore::visit`], for one ingress.
    pub(super) fn visit_ingress<T: Send + 'static>(
        &self,
        post: Post,
        data: T,
        work: fn(&mut T, &mut Ingress),
    ) -> T {
        let errand = (data, post.inlet, work);
        let visit = self.cores[post.core].visit(errand, |(data, inlet, work), core| {
            if let Some(inlet) = core.inlets().nth(*inlet) {
                work(data, &mut inlet.ingress);
            }
        });
        visit.0
    }
}
