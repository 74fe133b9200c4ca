//! The subscriber store: the operator's changes, RADIUS logins and API tokens, laid over the
//! subscriber files. See docs/changes.md.
//!
//! All of it is in memory, and the disk has a copy that only a start reads. A [`Transaction`] changes
//! the memory, says what that means for the [`Roster`], and is then written or undone.

// A part of the `weir` program, with no promises to other users.
#![doc(hidden)]

mod database;
mod editing;
mod journal;
mod listing;
mod logins;
mod overrides;
mod precedence;
mod records;
mod roster;
mod sites;
mod store;
#[cfg(test)]
mod tests;
mod time;
mod tokens;
mod update;
mod values;
mod write_ahead_log;

pub use roster::Roster;
pub use store::{Store, Transaction};
pub use time::UnixTime;
pub use update::Update;
