//! The files that weir reads and writes: its configuration, subscriber files and captures, and the
//! tables and JSON that it prints. It needs no DPDK.

// A part of the `weir` program, with no promises to other users.
#![doc(hidden)]

pub mod capture;
pub mod config;
pub mod libreqos;
#[cfg(test)]
#[path = "../../../fuzz/checks/mutation.rs"]
mod mutation;
pub mod output;
pub mod tally;
pub mod text;
