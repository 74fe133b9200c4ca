//! Safe owners for DPDK's runtime, ports, queues and mbufs: the home of `unsafe`.
//!
//! A queue keeps its port open, a port its pool, and a pool the EAL, so they may be dropped in any
//! order. Only `queue`, `queue_guard`, `mbufs`, `clock`, `interrupts` and `packet_ring` run per burst.

#![allow(unsafe_code)]

mod clock;
pub(crate) mod device;
pub(crate) mod drivers;
mod eal;
mod eal_arguments;
mod health;
mod host;
mod huge_alloc;
mod interface;
mod interrupts;
mod log;
mod mbufs;
mod memory;
mod open_port;
mod packet_ring;
mod plugins;
mod pool;
mod pool_growth;
mod port;
mod port_plan;
mod queue;
mod queue_guard;
mod rss;
mod runtime_files;
pub(crate) mod xdp;

pub(crate) use clock::Clock;
pub(crate) use eal::{CoreThread, Eal, dpdk_version};
pub(crate) use eal_arguments::EalSettings;
pub(crate) use host::{allowed_cpus, free_huge_page_bytes, run_on};
pub use huge_alloc::HugeAlloc;
pub(crate) use huge_alloc::{ReleaseHeap, prefer_numa_node};
pub(crate) use log::report_driver_messages;
pub(crate) use mbufs::Mbufs;
pub(crate) use memory::DMA_ENTRY_LIMIT;
pub(crate) use plugins::Plugins;
pub(crate) use pool::Pool;
pub(crate) use port::{LinkState, Port, PortStats};
pub(crate) use port_plan::PortSettings;
pub(crate) use queue::{RxQueue, TxQueue};
pub(crate) use rss::RssAddress;
