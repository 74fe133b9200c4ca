//! Queueing disciplines, and the parts that they are built from.

mod bucket_ring;
mod claim;
mod class_queues;
mod discipline;
mod drop_rule;
mod fifo;
mod flow_buffer;
mod flow_queues;
mod flow_thresholds;
mod indexed_heap;
mod longest_backlog;
mod packet_pool;
mod pfq;
mod settings;
pub(crate) mod shard;
mod stateless;
mod striped_list;
#[cfg(test)]
mod testing;
mod turns;

pub(crate) use crate::packet::{FULL_FRAME, Wire};
use crate::table::{NIL, flow_table};
pub(crate) use claim::Claim;
pub(crate) use class_queues::MAX_QUEUES;
pub(crate) use discipline::{Context, Discipline, Queued};
pub(crate) use packet_pool::PacketPool;
pub(crate) use settings::{Layout, QueuePlan, Queueing, Scheduler};
pub(crate) use shard::Shard;
pub(crate) use stateless::Role;
