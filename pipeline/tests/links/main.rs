//! Whole links on the virtual clock. One program holds them all, so that it is built once.
//!
//! A bound without a comment is exact, or is one of weir's design targets, or is tighter than that
//! target: 2% for a share, 5% between one shard and several, 3 ms for a call's wait.
//! docs/publications.md has all the targets, and the few bounds that only guard a measured figure.

#![allow(clippy::unwrap_used)]

mod admission;
mod bonds;
mod buffers;
mod changes;
mod conditioning;
mod core_stateless;
mod crowds;
mod defer;
mod drop_rule;
mod encapsulations;
mod every_discipline;
mod fair_queueing;
mod home;
mod identity;
mod mpls;
mod polling;
mod reservations;
mod schedulers;
mod shards;
mod sharing;
mod subscribers;
#[path = "../support/mod.rs"]
mod support;
mod wrap_around;
