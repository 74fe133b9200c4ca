//! Asks over a channel, and gives up on an answer in good time.
//!
//! A message that was cut off would leave the channel out of step. So a thread of its own does the
//! asking and waits for as long as it takes, and only its callers give up.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use weir_protocol::services::Channel;

use crate::lock;

/// An answer takes well under a millisecond. This allows for a busy control CPU.
pub(super) const ANSWER_TIME: Duration = Duration::from_secs(1);

type Call<Request, Reply> = (Request, Vec<OwnedFd>, mpsc::SyncSender<Reply>);

/// Dropping it closes the channel, once the request in hand is answered.
pub(super) struct Caller<Request, Reply> {
    calls: mpsc::Sender<Call<Request, Reply>>,
    /// When the request in hand was sent. It stays if the channel has failed.
    asked_at: Arc<Mutex<Option<Instant>>>,
}

impl<Request, Reply> Caller<Request, Reply>
where
    Request: Serialize + DeserializeOwned + Send + 'static,
    Reply: Serialize + DeserializeOwned + Send + 'static,
{
    pub(super) fn new(mut channel: Channel<Request, Reply>) -> io::Result<Self> {
        let (calls, incoming) = mpsc::channel::<Call<Request, Reply>>();
        let caller = Self { calls, asked_at: Arc::default() };
        let asked_at = Arc::clone(&caller.asked_at);
        let ask_all = move || {
            for (request, descriptors, reply_to) in incoming {
                *lock(&asked_at) = Some(Instant::now());
                let Ok(reply) = channel.ask(request, descriptors) else { return };
                *lock(&asked_at) = None;
                // Its caller may have given up.
                let _ = reply_to.send(reply);
            }
        };
        thread::Builder::new().name("weir-caller".into()).spawn(ask_all)?;
        Ok(caller)
    }

    /// An answer is overdue.
    pub(super) fn is_stalled(&self) -> bool {
        lock(&self.asked_at).is_some_and(|asked| asked.elapsed() >= ANSWER_TIME)
    }

    /// `None` after `timeout`, and at once while an earlier answer is overdue. So calls do not pile up.
    pub(super) fn call(
        &self,
        request: Request,
        descriptors: Vec<OwnedFd>,
        timeout: Duration,
    ) -> Option<Reply> {
        if self.is_stalled() {
            return None;
        }
        let (reply_to, reply) = mpsc::sync_channel(1);
        self.calls.send((request, descriptors, reply_to)).ok()?;
        reply.recv_timeout(timeout).ok()
    }
}
