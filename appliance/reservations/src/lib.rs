//! Each link's reservations, and the RSVP soft state behind them. The forwarder keeps both, so that
//! they outlast the services process, which reads RSVP's messages. There is no I/O here and no clock.

// A part of the `weir` program, with no promises to other users.
#![doc(hidden)]

mod admission;
mod request;
pub mod rsvp;
mod table;
#[cfg(test)]
mod tests;
mod time_window;

pub use request::{Filter, Listing, Origin, Refusal, Request, ReservationId, Sender, Service};
pub use table::Reservations;
