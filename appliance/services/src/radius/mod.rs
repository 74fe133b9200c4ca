//! RADIUS accounting. See docs/radius.md.
//!
//! One thread checks and decodes datagrams, so that the socket is emptied while the disk is written.
//! Another gives the forwarder all the events that have gathered meanwhile, and then answers their
//! requests. So a lone request waits for nothing, and a storm makes its own large batches.

mod addresses;
mod attributes;
mod counters;
mod event;
mod log_limit;
mod packet;
mod rates;
mod reception;
mod recorder;
mod socket;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind};
use std::iter;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use weir_files::config::radius::RadiusConfiguration;
use weir_protocol::services::{Call, CallReply};

use crate::calls::Calls;
use crate::{lock, spawn};
pub(crate) use counters::COUNTERS;
pub use event::{Decoded, decode};
use log_limit::LogLimit;
pub use packet::{Fault, Request};
use reception::{Accepted, Reception};
use recorder::Recorder;
use socket::{Route, Socket};

/// Requests beyond these wait in the socket.
const QUEUED_REQUESTS: usize = 16_384;
/// Keeps a batch short enough that the operator's changes are not held up behind it.
const MAX_BATCH: usize = 2048;
/// How long the threads may take to notice that the service has ended.
const STOP_CHECK: Duration = Duration::from_millis(100);

/// Dropping it ends the service. Its socket closes once the requests in hand are answered.
pub(crate) struct Radius(Arc<Shared>);

struct Shared {
    socket: Socket,
    configuration: Mutex<Arc<RadiusConfiguration>>,
    has_ended: AtomicBool,
}

impl Radius {
    pub(crate) fn start(
        configuration: RadiusConfiguration,
        socket: UdpSocket,
        forwarder: Calls,
    ) -> Result<Self> {
        let radius = Self(Arc::new(Shared {
            socket: Socket::new(socket, STOP_CHECK)?,
            configuration: Mutex::new(Arc::new(configuration)),
            has_ended: AtomicBool::new(false),
        }));
        COUNTERS.running.fetch_add(1, Relaxed);
        let (receiving, answering) = (Arc::clone(&radius.0), Arc::clone(&radius.0));
        let (queue, queued) = mpsc::sync_channel(QUEUED_REQUESTS);
        spawn("radius-answer", move || answering.answer(&queued, &forwarder))?;
        spawn("radius-receive", move || receiving.receive(&queue))?;
        Ok(radius)
    }

    /// `listen` is as before.
    pub(crate) fn reconfigure(&mut self, configuration: RadiusConfiguration) -> Result<()> {
        *lock(&self.0.configuration) = Arc::new(configuration);
        Ok(())
    }
}

impl Drop for Radius {
    fn drop(&mut self) {
        self.0.has_ended.store(true, Relaxed);
        COUNTERS.running.fetch_sub(1, Relaxed);
    }
}

impl Shared {
    fn receive(&self, queue: &SyncSender<(Accepted, Route)>) -> io::Result<()> {
        let (mut reception, mut buffer) = (Reception::default(), [0; packet::MAX_BYTES]);
        loop {
            let received = self.socket.receive(&mut buffer);
            if self.has_ended.load(Relaxed) {
                return Ok(());
            }
            let (datagram, route) = match received {
                Err(it) if matches!(it.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    continue;
                }
                received => received?,
            };
            let configuration = Arc::clone(&lock(&self.configuration));
            if let Some(accepted) = reception.judge(datagram, route.peer, &configuration) {
                queue.send((accepted, route)).or(Err(ErrorKind::BrokenPipe))?;
            }
        }
    }

    fn answer(&self, queued: &Receiver<(Accepted, Route)>, forwarder: &Calls) -> io::Result<()> {
        let (mut recorder, mut failures_logged) =
            (Recorder::new(Instant::now()), LogLimit::default());
        let store = |events| {
            COUNTERS.batches.fetch_add(1, Relaxed);
            match forwarder.call(Call::Account(events)) {
                Ok(CallReply::Recorded) => Ok(()),
                Ok(CallReply::Refused(refusal)) => Err(refusal.to_string()),
                Ok(_) => Err("the forwarder's answer is to another question".into()),
                Err(error) => Err(format!("the forwarder did not answer: {error}")),
            }
        };
        while let Ok(first) = queued.recv() {
            let batch = iter::once(first).chain(queued.try_iter()).take(MAX_BATCH).collect();
            for (response, route) in recorder.record(batch, Instant::now(), store) {
                let client = route.peer.ip().to_canonical();
                if let Err(error) = self.socket.reply(&response, route)
                    && failures_logged.allows(client, Instant::now())
                {
                    tracing::warn!(%client, %error, "cannot answer a RADIUS request");
                }
            }
        }
        Ok(())
    }
}
