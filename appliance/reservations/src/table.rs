//! A link's table of reservations, made by RSVP or by an operator.
//!
//! The data path polices each [`Reservations::enforced`] entry by its token bucket, serves what
//! conforms by its service (guaranteed, then predictive class 1, 2, ...) and the excess as best
//! effort. A packet that fits several filters belongs to the first. It rebuilds when
//! [`Reservations::generation`] moves, and keeps a bucket's tokens for as long as its id stays.
//!
//! Under measured admission a flow counts as declared until it has been observed for a whole
//! `measurement_window`, and so does every flow while [`Reservations::observe`] is not called.

use std::collections::BTreeMap;

use anyhow::Error;
use weir_pipeline::ReservationSettings;
use weir_pipeline::{Bytes, Nanos, Rate, ReservationAdmission as Admission, ServiceUsage as Usage};

use crate::admission::{Bucket, Flow, Link};
use crate::request::{
    Filter, Listing, MAX_SENDERS, Origin, Refusal, Request, ReservationId, Service,
};
use crate::time_window::TimeWindow;

/// No equation bounds a guaranteed flow's depth, and the data path must be able to count it.
const MAX_DEPTH: Bytes = Bytes(1_000_000_000);

struct Reservation {
    request: Request,
    /// RSVP's soft state ends then. An operator's reservation has none.
    expires: Option<Nanos>,
    /// When it was made or last grew, and what of it had been measured by then.
    grown_at: Nanos,
    measured_before: Bucket,
}

impl Reservation {
    fn flow(&self, measured_until: Option<Nanos>) -> Flow {
        let declared = bucket(&self.request);
        let measured = match measured_until {
            Some(until) if self.grown_at <= until => declared,
            Some(_) => self.measured_before.min(declared),
            None => Bucket::default(),
        };
        Flow { service: self.request.service, declared, measured }
    }
}

fn bucket(request: &Request) -> Bucket {
    Bucket { rate: request.rate_bps as f64 / 8.0, depth: request.depth_bytes as f64 }
}

pub struct Reservations {
    settings: ReservationSettings,
    link_rate: Rate,
    table: BTreeMap<ReservationId, Reservation>,
    measurements: TimeWindow,
    last_id: u64,
    generation: u64,
}

impl Reservations {
    pub(crate) fn new(settings: ReservationSettings, link_rate: Rate) -> anyhow::Result<Self> {
        settings.validate().map_err(Error::msg)?;
        Ok(Self {
            settings,
            link_rate,
            table: BTreeMap::new(),
            measurements: TimeWindow::default(),
            last_id: 0,
            generation: 0,
        })
    }

    /// What was admitted stays, even beyond the new limits. Flows of a class that has gone move
    /// to the last one.
    pub(super) fn reconfigure(
        &mut self,
        settings: ReservationSettings,
        link_rate: Rate,
    ) -> anyhow::Result<()> {
        settings.validate().map_err(Error::msg)?;
        let last = Service::Predictive(settings.classes());
        for reservation in self.table.values_mut().filter(|it| it.request.service > last) {
            reservation.request.service = last;
            self.generation += 1;
        }
        let measures = |it: &ReservationSettings| (it.measurement_window, it.classes());
        if measures(&settings) != measures(&self.settings) {
            self.measurements = TimeWindow::default();
        }
        (self.settings, self.link_rate) = (settings, link_rate);
        Ok(())
    }

    pub fn settings(&self) -> &ReservationSettings {
        &self.settings
    }

    /// Moves whenever [`Self::enforced`] changes, and at no other time.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// The narrowest filters first, and among equals the oldest.
    pub fn enforced(&self) -> Vec<(ReservationId, &Request)> {
        let mut all: Vec<_> = self.table.iter().map(|(&id, it)| (id, &it.request)).collect();
        all.sort_by_key(|(_, Request { filter, .. })| {
            let any_sender_port = filter.senders.iter().any(|sender| sender.port.is_none());
            (filter.port.is_none(), filter.senders.is_empty(), any_sender_port)
        });
        all
    }

    pub fn list(&self, now: Nanos) -> Vec<Listing> {
        let row = |(&id, reservation): (_, &Reservation)| Listing {
            id,
            origin: reservation.expires.map_or(Origin::Operator, |_| Origin::Rsvp),
            request: reservation.request.clone(),
            expires_in_seconds: reservation.expires.map(|expires| (expires - now).as_secs_f64()),
        };
        self.table.iter().map(row).collect()
    }

    /// Takes each service's usage since the last call, by [`Service::index`]. Call it about ten
    /// times a second, also when the link is idle.
    pub fn observe(&mut self, now: Nanos, usage: &[Usage]) {
        self.measurements.observe(now, self.settings.measurement_window, usage);
    }

    /// Adds an operator's reservation, which never expires.
    pub fn add(&mut self, now: Nanos, mut request: Request) -> Result<ReservationId, Refusal> {
        request.filter.senders.sort();
        request.filter.senders.dedup();
        if let Some((id, _)) = self.table.iter().find(|(_, it)| it.request.filter == request.filter)
        {
            let cause = format!("reservation {} has the same filter: remove it first", id.0);
            return Err(Refusal::Invalid(cause));
        }
        self.reserve(now, None, request, None)
    }

    /// False if there is none. One of RSVP's comes back with its next refresh.
    pub fn remove(&mut self, id: ReservationId) -> bool {
        let removed = self.table.remove(&id).is_some();
        self.generation += u64::from(removed);
        removed
    }

    pub(super) fn service_of(&self, id: ReservationId) -> Option<Service> {
        Some(self.table.get(&id)?.request.service)
    }

    pub(super) fn contains(&self, id: ReservationId) -> bool {
        self.table.contains_key(&id)
    }

    /// Makes a reservation, or changes or refreshes `id`. Asking for no more than before always
    /// succeeds, and a refusal leaves the old one as it was.
    pub(super) fn reserve(
        &mut self,
        now: Nanos,
        id: Option<ReservationId>,
        request: Request,
        expires: Option<Nanos>,
    ) -> Result<ReservationId, Refusal> {
        self.check(&request)?;
        let id = id.filter(|&id| self.contains(id));
        let old = id.and_then(|id| self.table.get(&id));
        let limit = self.settings.max_reservations;
        if old.is_none() && self.table.len() >= limit {
            return Err(Refusal::Full { limit });
        }
        let changed = old.is_none_or(|old| old.request != request);
        let old = old.filter(|old| old.request.service == request.service);
        let (grown_at, measured_before) = match old {
            Some(old)
                if bucket(&old.request).min(bucket(&request)) == bucket(&request)
                    && request.framed_bps() <= old.request.framed_bps() =>
            {
                (old.grown_at, old.measured_before)
            }
            _ => (now, self.admit(now, id, old, &request)?),
        };
        let id = id.unwrap_or_else(|| {
            self.last_id += 1;
            ReservationId(self.last_id)
        });
        self.table.insert(id, Reservation { request, expires, grown_at, measured_before });
        self.generation += u64::from(changed);
        Ok(id)
    }

    /// Returns the part of `request` that, as `old`, has already been measured.
    fn admit(
        &self,
        now: Nanos,
        replaced: Option<ReservationId>,
        old: Option<&Reservation>,
        request: &Request,
    ) -> Result<Bucket, Refusal> {
        let (load, until) = match self.settings.admission {
            Admission::Declared => None,
            Admission::Measured => {
                self.measurements.estimate(now, self.settings.measurement_window)
            }
        }
        .unzip();
        let others = self.table.iter().filter(|&(&id, _)| Some(id) != replaced);
        self.check_framing(others.clone().map(|(_, it)| &it.request), request)?;
        let admitted: Vec<Flow> = others.map(|(_, it)| it.flow(until)).collect();
        let declared = bucket(request);
        let measured = old.map(|old| old.flow(until).measured.min(declared)).unwrap_or_default();
        let link = Link {
            capacity: self.link_rate.0 as f64 / 8.0,
            reservable: self.settings.reservable,
            delay_bounds: &self.settings.delay_bounds,
        };
        let newcomer = Flow { service: request.service, declared, measured };
        link.admit(load.unwrap_or_default(), &admitted, newcomer).map(|()| measured)
    }

    /// The equations count IP bytes. Whatever their packets' length, the flows must also fit on the wire.
    fn check_framing<'a>(
        &self,
        others: impl Iterator<Item = &'a Request>,
        request: &Request,
    ) -> Result<(), Refusal> {
        let may_overbook = self.settings.admission == Admission::Measured;
        let firm = others.filter(|it| it.service == Service::Guaranteed || !may_overbook);
        let left = self.link_rate.0 as f64 - firm.map(Request::framed_bps).sum::<f64>();
        if request.min_packet_bytes.is_some() && request.framed_bps() > left {
            let available = left * request.rate_bps as f64 / request.framed_bps();
            return Err(Refusal::Bandwidth { available: Rate(available as u64) });
        }
        Ok(())
    }

    fn check(&self, request: &Request) -> Result<(), Refusal> {
        let Filter { destination, senders, .. } = &request.filter;
        let classes = self.settings.classes();
        let cause = if request.rate_bps == 0 || request.depth_bytes == 0 {
            "its rate and its depth must both be above zero".to_owned()
        } else if request.depth() > MAX_DEPTH {
            format!("its depth is more than {MAX_DEPTH}, the limit")
        } else if matches!(request.service, Service::Predictive(k) if k == 0 || k > classes) {
            format!("`delay_bounds` gives the link only predictive classes 1 to {classes}")
        } else if senders.len() > MAX_SENDERS {
            format!("it names more than {MAX_SENDERS} senders: split it, or name none")
        } else if senders.iter().any(|sender| sender.address.is_ipv4() != destination.is_ipv4()) {
            format!("its senders must be of the same IP version as {destination}")
        } else {
            return Ok(());
        };
        Err(Refusal::Invalid(cause))
    }
}
