//! Judges each datagram as it arrives. One that is dropped is counted, and now and then logged.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ipnet::IpNet;
use weir_files::config::radius::{RadiusConfiguration, Secret};
use weir_protocol::services::radius::{AccountingEvent, Status};

use super::counters::{Answered, COUNTERS, Dropped};
use super::event::{Decoded, decode};
use super::log_limit::LogLimit;
use super::packet::{Fault, Request};

/// A request that will be answered once its event, if it has one, is recorded.
pub(super) struct Accepted {
    pub(super) event: Option<AccountingEvent>,
    pub(super) kind: Answered,
    /// A keyed hash of the sender, the identifier and the authenticator.
    pub(super) fingerprint: u64,
    pub(super) response: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Reception {
    hasher: RandomState,
    /// One for each reason, so that strangers cannot hide a client's wrong secret.
    drops_logged: HashMap<Dropped, LogLimit<IpAddr>>,
    unusable_logged: LogLimit<IpAddr>,
}

impl Reception {
    pub(super) fn judge(
        &mut self,
        datagram: &[u8],
        peer: SocketAddr,
        configuration: &RadiusConfiguration,
    ) -> Option<Accepted> {
        let client = peer.ip().to_canonical();
        let outcome = secret_of(client, configuration)
            .map(|secret| self.accept(datagram, peer, secret.as_bytes(), configuration));
        let (reason, cause) = match outcome {
            Some(Ok(accepted)) => return Some(accepted),
            None => (Dropped::UnknownClient, "its sender is not in `clients` under [radius]"),
            Some(Err(Fault::Malformed(cause))) => (Dropped::Malformed, cause),
            Some(Err(Fault::WrongCode)) => {
                (Dropped::NotAccounting, "it is not accounting, which is all that weir takes")
            }
            Some(Err(Fault::WrongAuthenticator)) => (
                Dropped::WrongAuthenticator,
                "its authenticator is wrong; compare the client's secret with its `secret_file`",
            ),
        };
        COUNTERS.count_dropped(reason);
        if self.drops_logged.entry(reason).or_default().allows(client, Instant::now()) {
            tracing::warn!(%client, "dropped a RADIUS request: {cause}");
        }
        None
    }

    fn accept(
        &mut self,
        datagram: &[u8],
        peer: SocketAddr,
        secret: &[u8],
        configuration: &RadiusConfiguration,
    ) -> Result<Accepted, Fault> {
        let (request, client) = (Request::check(datagram, secret)?, peer.ip().to_canonical());
        let Decoded { event, unusable } = match request.is_status_server() {
            true => Decoded::default(),
            false => decode(&request, client, &configuration.reading)?,
        };
        if let Some(cause) = unusable {
            COUNTERS.unusable.fetch_add(1, Relaxed);
            if self.unusable_logged.allows(client, Instant::now()) {
                tracing::warn!(%client, "left out all or part of a RADIUS request: {cause}");
            }
        }
        let kind = match event.as_ref().map(|event| &event.status) {
            Some(Status::Start(_)) => Answered::Start,
            Some(Status::Interim(_)) => Answered::Interim,
            Some(Status::Stop(_)) => Answered::Stop,
            Some(Status::Restart) => Answered::OnOrOff,
            None if request.is_status_server() => Answered::StatusServer,
            None => Answered::Other,
        };
        let fingerprint = self.hasher.hash_one((peer, request.header()));
        Ok(Accepted { event, kind, fingerprint, response: request.response(secret) })
    }
}

/// That of the longest prefix.
fn secret_of(client: IpAddr, configuration: &RadiusConfiguration) -> Option<&Secret> {
    std::iter::successors(Some(IpNet::from(client)), IpNet::supernet)
        .find_map(|prefix| configuration.clients.get(&prefix))
}
