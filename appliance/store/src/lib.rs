//! The subscriber store.

// A part of the `weir` program, with no promises to other users.
#![doc(hidden)]
#![allow(dead_code)]

mod journal;
mod logins;
mod time;

pub use time::UnixTime;
