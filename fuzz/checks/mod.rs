//! What must hold for any input to each parser. A check panics if it does not.
//!
//! `scripts/fuzz` drives the checks with libFuzzer. The program's tests include this module
//! too, and drive them with seeded mutations of the files in `seeds/`.

#![allow(unreachable_pub, clippy::unwrap_used, reason = "it is built in two crates, as tests")]

mod bgp;
mod files;
mod frames;
#[cfg(test)]
mod mutation;
mod radius;
mod requests;
mod rsvp;
#[cfg(test)]
mod seeded;

pub use bgp::bgp;
pub use files::{capture, config, devices, network, scenario, text, units};
pub use frames::frames;
pub use radius::radius;
pub use requests::control;
pub use rsvp::rsvp;

/// Cuts the input into pieces, each of which follows a byte that gives its length.
fn pieces(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&length, rest) = input.split_first()?;
        let piece;
        (piece, input) = rest.split_at(rest.len().min(length.into()));
        Some(piece)
    })
}
