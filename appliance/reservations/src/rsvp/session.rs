//! One session's soft state on the link that carries its data (RFC 2205, sections 2.2 to 2.4).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use weir_pipeline::Nanos;

use super::message::{Flowspec, Hops, SessionId, Style, TokenBucket};
use super::refusal::ErrorCode;
use crate::request::MAX_SENDERS;
use crate::{Filter, Request, ReservationId, Reservations, Sender, Service};

/// The pairs of hops whose requests one reservation can merge.
const MAX_DEMANDS: usize = 16;

pub(super) struct PathState {
    pub(super) previous_hop: IpAddr,
    pub(super) tspec: TokenBucket,
    pub(super) expires: Nanos,
}

/// What one Resv asked for in one flow descriptor.
#[derive(Clone)]
pub(super) struct Demand {
    pub(super) hops: Hops,
    pub(super) flowspec: Flowspec,
    /// Empty in the wildcard style.
    pub(super) senders: Vec<Sender>,
    pub(super) expires: Nanos,
}

/// A reservation in the link's table, and the demands that it merges.
struct Merged {
    id: ReservationId,
    style: Style,
    demands: Vec<Demand>,
}

pub(super) struct Session {
    id: SessionId,
    pub(super) paths: BTreeMap<Sender, PathState>,
    /// By sender in the fixed-filter style. The shared styles have one, under `None`.
    reservations: BTreeMap<Option<Sender>, Merged>,
}

fn key(style: Style, senders: &[Sender]) -> Option<Sender> {
    senders.first().copied().filter(|_| style == Style::Fixed)
}

impl Session {
    pub(super) fn new(id: SessionId) -> Self {
        Self { id, paths: BTreeMap::new(), reservations: BTreeMap::new() }
    }

    pub(super) fn is_reserved(&self) -> bool {
        !self.reservations.is_empty()
    }

    pub(super) fn has_reservation(&self, style: Style, senders: &[Sender]) -> bool {
        self.reservations.get(&key(style, senders)).is_some_and(|merged| merged.style == style)
    }

    pub(super) fn has_path_from(&self, senders: &[Sender]) -> bool {
        senders.is_empty() || senders.iter().any(|sender| self.paths.contains_key(sender))
    }

    /// Installs or refreshes `demand`, which has a path. A refusal changes nothing.
    pub(super) fn reserve(
        &mut self,
        now: Nanos,
        table: &mut Reservations,
        style: Style,
        mut demand: Demand,
    ) -> Result<(), ErrorCode> {
        if let Some(other) = self.reservations.values().next().filter(|it| it.style != style) {
            return Err(ErrorCode::conflicts_with(other.style));
        }
        demand.senders.sort();
        demand.senders.dedup();
        demand.senders.retain(|sender| self.paths.contains_key(sender));
        self.cap(&mut demand);

        let key = key(style, &demand.senders);
        let old = self.reservations.get(&key);
        let others = old.iter().flat_map(|it| &it.demands).filter(|it| it.hops != demand.hops);
        let mut demands: Vec<Demand> = others.cloned().collect();
        if demands.iter().any(|it| it.flowspec.guaranteed != demand.flowspec.guaranteed) {
            return Err(ErrorCode::SERVICE_CONFLICT);
        }
        demands.push(demand);
        let id = install(now, table, self.id, old.map(|it| it.id), &demands)?;
        self.reservations.insert(key, Merged { id, style, demands });
        Ok(())
    }

    /// Section 2.2: nothing is reserved beyond what the senders say they will send. A guaranteed
    /// rate is exempt, since it buys a shorter delay.
    fn cap(&self, demand: &mut Demand) {
        let paths: Vec<&PathState> = match &demand.senders[..] {
            [] => self.paths.values().collect(),
            senders => senders.iter().filter_map(|sender| self.paths.get(sender)).collect(),
        };
        let sum = |field: fn(TokenBucket) -> u64| {
            paths.iter().map(|path| field(path.tspec)).fold(0, u64::saturating_add)
        };
        let Flowspec { guaranteed, bucket } = &mut demand.flowspec;
        bucket.depth_bytes = bucket.depth_bytes.min(sum(|tspec| tspec.depth_bytes));
        if !*guaranteed {
            bucket.rate_bps = bucket.rate_bps.min(sum(|tspec| tspec.rate_bps));
        }
    }

    /// A ResvTear takes the senders that it names out of its hop's demand.
    pub(super) fn tear(
        &mut self,
        now: Nanos,
        table: &mut Reservations,
        (hops, style): (Hops, Style),
        senders: &[Sender],
    ) {
        let key = key(style, senders);
        let Some(merged) = self.reservations.get_mut(&key).filter(|it| it.style == style) else {
            return;
        };
        let keep = |demand: &mut Demand| {
            demand.senders.retain(|sender| demand.hops != hops || !senders.contains(sender));
            demand.hops != hops || !demand.senders.is_empty()
        };
        if !merged.shrink(now, table, self.id, keep) {
            self.reservations.remove(&key);
        }
    }

    /// Drops what has expired, and whatever has lost its path. Returns the next expiry.
    pub(super) fn prune(&mut self, now: Nanos, table: &mut Reservations) -> Nanos {
        self.paths.retain(|_, path| path.expires > now);
        let paths = &self.paths;
        self.reservations.retain(|_, merged| {
            let wildcard = merged.style == Style::Wildcard;
            merged.shrink(now, table, self.id, |demand| {
                demand.senders.retain(|sender| paths.contains_key(sender));
                let has_path =
                    if wildcard { !paths.is_empty() } else { !demand.senders.is_empty() };
                has_path && demand.expires > now
            })
        });
        let demands = self.reservations.values().flat_map(|merged| &merged.demands);
        let expiries = demands.map(|it| it.expires).chain(paths.values().map(|it| it.expires));
        expiries.min().unwrap_or(Nanos::NEVER)
    }
}

impl Merged {
    /// Keeps what `keep` leaves of the demands. False if that is nothing.
    fn shrink(
        &mut self,
        now: Nanos,
        table: &mut Reservations,
        session: SessionId,
        keep: impl FnMut(&mut Demand) -> bool,
    ) -> bool {
        let size = |all: &[Demand]| all.iter().map(|it| 1 + it.senders.len()).sum::<usize>();
        let before = size(&self.demands);
        self.demands.retain_mut(keep);
        let stands = !self.demands.is_empty()
            && table.contains(self.id)
            && (size(&self.demands) == before
                || install(now, table, session, Some(self.id), &self.demands).is_ok());
        if !stands {
            table.remove(self.id);
        }
        stands
    }
}

/// Reserves the largest of the demands, for all of their senders.
fn install(
    now: Nanos,
    table: &mut Reservations,
    SessionId { destination, protocol, port }: SessionId,
    id: Option<ReservationId>,
    demands: &[Demand],
) -> Result<ReservationId, ErrorCode> {
    let senders: BTreeSet<Sender> = demands.iter().flat_map(|it| &it.senders).copied().collect();
    if demands.len() > MAX_DEMANDS || senders.len() > MAX_SENDERS {
        return Err(ErrorCode::NO_ROOM);
    }
    let buckets = || demands.iter().map(|demand| demand.flowspec.bucket);
    let request = Request {
        filter: Filter { destination, protocol, port, senders: senders.into_iter().collect() },
        service: if demands.iter().any(|demand| demand.flowspec.guaranteed) {
            Service::Guaranteed
        } else {
            // A reload may have changed the class for new ones.
            let kept =
                id.and_then(|id| table.service_of(id)).filter(|&it| it != Service::Guaranteed);
            kept.unwrap_or(Service::Predictive(table.settings().controlled_load_class()))
        },
        rate_bps: buckets().map(|bucket| bucket.rate_bps).max().unwrap_or(0),
        depth_bytes: buckets().map(|bucket| bucket.depth_bytes).max().unwrap_or(0),
        min_packet_bytes: buckets().map(|bucket| bucket.min_packet_bytes).min(),
    };
    Ok(table.reserve(now, id, request, demands.iter().map(|demand| demand.expires).max())?)
}
