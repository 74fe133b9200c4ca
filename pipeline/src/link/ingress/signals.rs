//! The stages that go by routes and reservations, which change without a reload.

use std::sync::Arc;

use super::BurstScratch;
use crate::{
    classify::{DecisionTree, Fields},
    counters::Event,
    link::tables::Tables,
    packet::{BURST, Frames, Packet, Selection},
    reserved::{Reservation, ReservedFlows},
    routing::Routing,
    units::Nanos,
};

/// What an ingress knows from signalling. [`crate::link::Link::signals`] makes it.
#[derive(Clone, Default)]
pub struct Signals {
    pub(crate) routing: Option<Routing>,
    pub(crate) reserved: Option<Arc<ReservedFlows>>,
}

/// For each of a burst's packets, the reservation that it keeps within.
pub(super) type Conforming<'a> = [Option<&'a Reservation>; BURST];

impl BurstScratch {
    /// Polices the reserved flows. What conforms needs no admission.
    #[inline(never)]
    pub(super) fn police<'a>(
        &mut self,
        reserved: &'a ReservedFlows,
        tables: &Tables,
        now: Nanos,
        frames: &impl Frames,
    ) -> Conforming<'a> {
        let mut conforming = [None; BURST];
        for index in self.kept {
            let packet = &self.burst.packets[index];
            let frame = frames.head(packet.handle);
            let key = || tables.headers(frame, packet.length, now).key;
            let Some(mut fitting) = reserved.find(packet, frame, key) else { continue };
            if let Some(reservation) = fitting.find(|it| it.conforms(packet.ip_length, now)) {
                conforming[index] = Some(reservation);
                self.within_reservation.insert(index);
                self.accounting.counters.count(Event::ReservationUsed);
            } else {
                self.accounting.counters.count(Event::ReservationExceeded);
            }
        }
        conforming
    }

    /// From here on, a conforming packet's class and flow are its reservation's.
    #[inline(never)]
    pub(super) fn give_services(&mut self, conforming: &Conforming) {
        self.within_reservation = Selection::default();
        for (packet, reservation) in self.burst.packets.iter_mut().zip(conforming) {
            if let Some(reservation) = reservation {
                reservation.class.give_to(packet);
                packet.flow = reservation.flow;
            }
        }
    }
}

/// Moves a packet to the class that its route names, if that class is from `first` on, comes before
/// the packet's present class, and has no other condition that fails.
#[inline(never)]
pub(super) fn classify_by_route(
    (packets, chosen): (&mut [Packet; BURST], Selection),
    (routing, rules, first): (&Routing, &DecisionTree, u16),
    tables: &Tables,
    now: Nanos,
    frames: &impl Frames,
) {
    for index in chosen {
        let packet = &mut packets[index];
        let frame = frames.head(packet.handle);
        for class in routing.classes_of(frame, packet.ip_offset).into_iter().flatten() {
            let fields = || Fields::of(&tables.headers(frame, packet.length, now));
            if (first..packet.class).contains(&class) && rules.accepts(class, fields) {
                packet.class = class;
            }
        }
    }
}
