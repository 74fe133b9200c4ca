//! Asks the forwarder without blocking the server's thread.
//!
//! Each kind of call may take only its own few channels. So a slow kind holds up no other, and
//! RADIUS, which shares the channels, always finds some.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use weir_protocol::control::{Edit, Edited, Refusal, Request, TokenHolder};
use weir_protocol::services::{Call, CallReply, MAX_CALL_CHANNELS};

use super::failure::Failure;
use crate::calls::Calls;

#[derive(Clone, Copy)]
enum Kind {
    Authenticate,
    Read,
    Change,
    /// These sleep in the forwarder while a subscriber's rate is measured.
    Measure,
}

/// By [`Kind`].
const CHANNELS: [usize; 4] = [2, 2, 3, 5];
const _: () = assert!(CHANNELS[0] + CHANNELS[1] + CHANNELS[2] + CHANNELS[3] < MAX_CALL_CHANNELS);

#[derive(Clone)]
pub(super) struct Forwarder {
    calls: Calls,
    channels: [Arc<Semaphore>; CHANNELS.len()],
}

/// The forwarder, as asked in the name of one client whose token is good.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) forwarder: Forwarder,
    /// For the log of changes.
    pub(super) by: String,
}

impl Forwarder {
    pub(super) fn new(calls: Calls) -> Self {
        Self { calls, channels: CHANNELS.map(|count| Arc::new(Semaphore::new(count))) }
    }

    pub(super) async fn holder_of(&self, token: &str) -> Result<Option<TokenHolder>, Failure> {
        let call = Call::Authenticate { token: token.into() };
        self.on_channel(Kind::Authenticate, |calls| match calls.call(call) {
            Ok(CallReply::Holder(holder)) => Ok(holder),
            other => Err(unexpected(other)),
        })
        .await
    }

    async fn on_channel<T: Send + 'static>(
        &self,
        kind: Kind,
        work: impl FnOnce(&Calls) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let permit = Arc::clone(&self.channels[kind as usize]).acquire_owned().await;
        let (permit, calls) = (permit.map_err(Failure::unavailable)?, self.calls.clone());
        let work = move || {
            // The call goes on even if its client is gone, so the permit stays with it.
            let _permit = permit;
            work(&calls)
        };
        spawn_blocking(work).await.map_err(Failure::unavailable)?
    }
}

impl Caller {
    pub(super) async fn ask<T>(&self, request: Request) -> Result<T, Failure>
    where
        T: DeserializeOwned + Send + 'static,
    {
        Ok(self.outcome(request).await??)
    }

    pub(super) async fn edit(&self, edit: Edit) -> Result<Edited, Failure> {
        self.ask(Request::Edit { edits: vec![edit] }).await
    }

    /// As [`Self::ask`], with a refusal left as it came.
    pub(super) async fn outcome<T>(&self, request: Request) -> Result<Result<T, Refusal>, Failure>
    where
        T: DeserializeOwned + Send + 'static,
    {
        let kind = match request {
            Request::Edit { .. } => Kind::Change,
            Request::Subscriber { at_once: false, .. } => Kind::Measure,
            _ => Kind::Read,
        };
        let by = self.by.clone();
        let work = move |calls: &Calls| {
            let request = serde_json::to_string(&request).map_err(Failure::unavailable)?;
            match calls.call(Call::Control { by, request }) {
                Ok(CallReply::Result(text)) => {
                    serde_json::from_str(&text).map(Ok).map_err(Failure::unavailable)
                }
                Ok(CallReply::Refused(refusal)) => Ok(Err(refusal)),
                other => Err(unexpected(other)),
            }
        };
        self.forwarder.on_channel(kind, work).await
    }
}

fn unexpected(reply: std::io::Result<CallReply>) -> Failure {
    match reply {
        Err(error) => Failure::unavailable(error),
        Ok(CallReply::Refused(refusal)) => Failure::unavailable(refusal),
        Ok(_) => Failure::unavailable("its answer is to another question"),
    }
}
