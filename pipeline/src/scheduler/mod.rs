//! Queueing disciplines for a link without subscribers. The egress sees each as a [`Discipline`].
//!
//! - [`fifo`], [`pfq`] and the core-stateless schemes in [`stateless`] are whole disciplines.
//! - [`drr`], [`wrr`], [`sfq`], [`wfq`] and [`virtual_clock`] only choose the next queue. Each is
//!   an [`arbiter::Arbiter`], which [`flow_queues`] applies to flows and [`class_queues`] to
//!   classes.
//! - [`reserved`] serves reserved flows ahead of any of them.
//! - [`settings`] names them all, and builds the one that is configured.

mod arbiter;
mod class_queues;
mod discipline;
mod drop_rule;
mod drr;
mod entitlement;
mod fifo;
mod flow_buffer;
mod flow_queues;
mod flow_thresholds;
mod packet_pool;
mod pfq;
mod pifo;
mod reserved;
mod settings;
mod sfq;
pub(crate) mod shard;
mod stateless;
mod striped_list;
#[cfg(test)]
mod testing;
mod virtual_clock;
mod wfq;
mod wrr;

pub(crate) use class_queues::MAX_QUEUES;
pub(crate) use discipline::{Context, Discipline, Queued};
pub(crate) use entitlement::Entitlement;
pub(crate) use packet_pool::PacketPool;
pub(crate) use reserved::ReservedQueues;
pub(crate) use settings::{Layout, QueueSpec, Queueing, Scheduler};
pub(crate) use shard::Shard;
pub(crate) use stateless::Role;
