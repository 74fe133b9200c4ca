//! The answers about reservations.

use weir_protocol::control::{Changed, LinkReservation, ReservationList};
use weir_reservations::{Request, ReservationId};

use crate::engine::Engine;

pub(super) fn reservations(engine: &Engine) -> ReservationList {
    let rows = engine.reservation_reports().into_iter().flat_map(|report| {
        let row = move |listing| LinkReservation { link: report.link.clone(), listing };
        report.reservations.into_iter().map(row)
    });
    ReservationList { reservations: rows.collect() }
}

pub(super) fn add(engine: &Engine, link: &str, request: &Request) -> Result<Changed, String> {
    let id = engine.edit_reservations(link, |table, now| {
        table
            .add(now, request.clone())
            .map_err(|cause| format!("the reservation is refused: {cause}"))
    })?;
    Ok(Changed { id })
}

pub(super) fn remove(engine: &Engine, link: &str, id: ReservationId) -> Result<Changed, String> {
    engine.edit_reservations(link, |table, _| {
        let missing =
            || format!("link {link} has no reservation {}; see `weir reservations`", id.0);
        table.remove(id).then_some(Changed { id }).ok_or_else(missing)
    })
}
