//! Follows the RSVP messages that the cores have tapped and sends them on, ages and measures the
//! reservations, and puts every change into force. The services process reads and writes the
//! messages. Without it they go on unexamined, and the reservations last until they expire.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use weir_files::config::suggest;
use weir_pipeline::{BURST, Nanos, ReservedFlow};
use weir_protocol::services::RsvpFrame;
use weir_reservations::rsvp::RsvpCounters;
use weir_reservations::{Listing, Request, ReservationId, Reservations};

use super::Engine;
use super::running::Running;
use super::signalling::Signalling;
use crate::lock;

/// The cores make no system call, so they cannot wake the thread. This much delays a message.
const POLL_INTERVAL: Duration = Duration::from_millis(2);
const QUIET_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) struct ReservationReport {
    pub(crate) link: String,
    pub(crate) reservations: Vec<Listing>,
    pub(crate) predictive_classes: u8,
    pub(crate) rsvp: RsvpCounters,
    /// Of the messages on this link and on its opposite.
    pub(crate) ring_full: u64,
    pub(crate) services_down: u64,
    pub(crate) lost: u64,
}

fn reserved_flow((id, request): (ReservationId, &Request)) -> ReservedFlow {
    let filter = &request.filter;
    ReservedFlow {
        id: id.0,
        destination: filter.destination,
        protocol: filter.protocol,
        port: filter.port,
        senders: filter.senders.iter().map(|sender| (sender.address, sender.port)).collect(),
        service: request.service.index(),
        rate: request.rate(),
        depth: request.depth(),
        min_packet: request.min_packet_bytes.unwrap_or(0),
    }
}

impl Signalling {
    /// Brings the ingresses up to date with each table that has changed.
    fn enforce(&mut self, running: &Running, now: Nanos) {
        for (index, link) in running.links.iter().enumerate() {
            let Some(table) = self.rsvp.reservations(index) else { continue };
            let (old, generation) = (self.reserved[index].as_ref(), table.generation());
            if old.map_or(0, |old| old.1) != generation {
                let flows = Vec::from_iter(table.enforced().into_iter().map(reserved_flow));
                let flows = link.link.reserve(&flows, old.map(|old| &*old.0), now);
                self.reserved[index] = Some((Arc::new(flows), generation));
                self.publish(index, running);
            }
        }
    }
}

impl Engine {
    pub(crate) fn follow_reservations(self: &Arc<Self>) -> Result<()> {
        let engine = Arc::clone(self);
        let follow_for_ever = move || {
            loop {
                engine.follow_messages();
                thread::sleep(engine.age_reservations());
            }
        };
        thread::Builder::new().name("weir-reserve".into()).spawn(follow_for_ever)?;
        Ok(())
    }

    /// Returns how soon it should be called again.
    fn age_reservations(&self) -> Duration {
        let running = self.running();
        let (signalling, now) = (&mut *lock(&self.signalling), self.now());
        for (index, link) in running.links.iter().enumerate() {
            if let Some(table) = signalling.rsvp.reservations(index) {
                table.observe(now, &link.link.take_service_usage());
            }
        }
        signalling.rsvp.expire(now);
        signalling.enforce(&running, now);
        if signalling.tap.is_some() { POLL_INTERVAL } else { QUIET_INTERVAL }
    }

    fn follow_messages(&self) {
        let (arrivals, frames): (Vec<_>, Vec<_>) = (lock(&self.signalling).ring.drain())
            .map(|it| {
                (
                    (it.link, it.port),
                    RsvpFrame { bytes: it.frame().to_vec(), ip_offset: it.ip_offset },
                )
            })
            .unzip();
        if frames.is_empty() {
            return;
        }
        let mut messages = self.services.decode_rsvp(frames.clone()).into_iter().flatten();
        let refusals = {
            let running = self.running();
            let (signalling, now) = (&mut *lock(&self.signalling), self.now());
            let refusals = Vec::from_iter(arrivals.iter().map(|&(link, _)| {
                let message = messages.next();
                signalling.undecoded_messages[link] += u64::from(message.is_none());
                let refused = signalling.rsvp.follow(now, link, message?);
                signalling.rsvp.opposite(link).filter(|_| !refused.is_empty()).zip(Some(refused))
            }));
            // Before the messages go on, so that a reservation is in force once its Resv has crossed.
            signalling.enforce(&running, now);
            refusals
        };
        let mut outgoing = BTreeMap::<_, Vec<_>>::new();
        for (((link, port), frame), refusal) in arrivals.into_iter().zip(frames).zip(refusals) {
            let replacement = refusal.and_then(|(opposite, refused)| {
                Some(self.services.refuse_rsvp(frame.clone(), refused)?.frames(link, opposite))
            });
            for (link, frame) in replacement.unwrap_or_else(|| vec![(link, frame.bytes)]) {
                outgoing.entry((link, port)).or_default().push(frame);
            }
        }
        outgoing.into_iter().for_each(|(wire, frames)| self.send(wire, &frames));
    }

    fn send(&self, (link, port): (usize, usize), frames: &[Vec<u8>]) {
        let running = self.running();
        for frames in frames.chunks(BURST) {
            let handles: Vec<_> = self.with_hardware(|hardware| {
                frames.iter().filter_map(|frame| hardware.pool.frame(frame)).collect()
            });
            lock(&self.signalling).lost_messages[link] += (frames.len() - handles.len()) as u64;
            running.inject(&running.links[link], port, handles);
        }
    }

    /// For each link that takes reservations.
    pub(crate) fn reservation_reports(&self) -> Vec<ReservationReport> {
        let running = self.running();
        let (signalling, now) = (&mut *lock(&self.signalling), self.now());
        let reports = running.links.iter().enumerate().filter_map(|(index, link)| {
            let both_ways = [index].into_iter().chain(signalling.rsvp.opposite(index));
            let rsvp = signalling.rsvp.counters(index)?;
            let table = signalling.rsvp.reservations(index)?;
            Some(ReservationReport {
                link: link.name.clone(),
                reservations: table.list(now),
                predictive_classes: table.settings().classes(),
                rsvp,
                ring_full: both_ways.clone().map(|link| signalling.ring.unexamined(link)).sum(),
                services_down: both_ways
                    .clone()
                    .map(|link| signalling.undecoded_messages[link])
                    .sum(),
                lost: both_ways.map(|link| signalling.lost_messages[link]).sum(),
            })
        });
        reports.collect()
    }

    /// Lets an operator change a link's table. The change is in force when this returns.
    pub(crate) fn edit_reservations<T>(
        &self,
        link: &str,
        edit: impl FnOnce(&mut Reservations, Nanos) -> Result<T, String>,
    ) -> Result<T, String> {
        let running = self.running();
        let (signalling, now) = (&mut *lock(&self.signalling), self.now());
        let names = Vec::from_iter(running.links.iter().map(|link| link.name.as_str()));
        let index = (names.iter().position(|&name| name == link))
            .ok_or_else(|| format!("there is no link `{link}`; {}", suggest(link, &names)))?;
        let table = signalling.rsvp.reservations(index).ok_or_else(|| {
            format!("link {link} takes no reservations; add [links.{link}.reservations] and reload")
        })?;
        let result = edit(table, now);
        signalling.enforce(&running, now);
        result
    }
}
