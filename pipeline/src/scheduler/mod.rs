//! Queueing disciplines, and the parts that they are built from.

mod arbiter;
mod claim;
mod class_queues;
mod discipline;
mod drop_rule;
mod drr;
mod fifo;
mod flow_buffer;
mod flow_queues;
mod flow_thresholds;
mod packet_pool;
mod pfq;
mod reserved;
mod settings;
mod sfq;
pub(crate) mod shard;
mod stateless;
mod striped_list;
mod tag_board;
#[cfg(test)]
mod testing;
mod virtual_clock;
mod wfq;
mod wrr;

pub(crate) use claim::Claim;
pub(crate) use class_queues::MAX_QUEUES;
pub(crate) use discipline::{Context, Discipline, Queued};
pub(crate) use packet_pool::PacketPool;
pub(crate) use reserved::Services;
pub(crate) use settings::{Layout, QueuePlan, Queueing, Scheduler};
pub(crate) use shard::Shard;
pub(crate) use stateless::Role;
