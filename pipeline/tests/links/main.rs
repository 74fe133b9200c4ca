//! Whole links on the virtual clock. One program holds them all, so that it is built once.

#![allow(clippy::unwrap_used)]

mod admission;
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
