//! weir's per-packet algorithms. There is no DPDK here, no clock, no I/O and no thread: a driver
//! builds a [`Link`], and passes frames and the time to its [`Ingress`] and [`Egress`].
//!
//! The modules stand on floors:
//!
//! ```text
//! 5  link
//! 4  scheduler subscriber
//! 3  admission aqm classify conditioning meter mpls reserved routing shard
//! 2  port table
//! 1  base counters packet units
//! ```
//!
//! | Floor | Holds |
//! |---|---|
//! | 5 | The link: its settings, and the ingress and egress that run the stages in order. |
//! | 4 | The queues: one discipline a file for plain links, and the tree for subscribers. |
//! | 3 | The stages, one a folder. |
//! | 2 | Buffers and data structures, which hold no policy. |
//! | 1 | Headers and descriptors, counters, units, atomics and random numbers. |
//!
//! A module imports from the floors below it, and from its own floor where that makes no cycle. It
//! names the module that defines a thing, never the re-exports below. `tests/floors.rs` reads the
//! diagram above and checks every path against it.

#![forbid(unsafe_code)]

mod admission;
mod aqm;
mod base;
mod classify;
mod conditioning;
mod counters;
mod link;
mod meter;
mod mpls;
mod packet;
mod port;
mod reserved;
mod routing;
mod scheduler;
mod shard;
mod subscriber;
mod table;
mod units;

pub use admission::{Congestion, ListedFlow, WaitingFlows};
pub use conditioning::ClassVolumes;
pub use counters::{Colour, Counters, Delays, DropReason, Event, Lane, Unparsed, Volume};
pub use link::{
    Driver, Link,
    egress::{Egress, MemberQueues},
    ingress::{Ingress, MemberInput, Signals},
    settings::LinkSettings,
    virtual_link::{Fate, Frame, Outcome, VirtualLink},
};
pub use packet::{
    BURST, Burst, Datagram, Dscp, Encapsulation, FlowKey, FrameSizes, Frames, Handle, Wire,
    rsvp_ip_offset, vlan::VlanId,
};
pub use reserved::{
    MAX_PREDICTIVE_CLASSES, ReservationAdmission, ReservationSettings, ReservedFlow, ReservedFlows,
    ServiceUsage,
};
pub use routing::RouteTable;
pub use subscriber::{
    model::{Change, Member, Oversold, Place, Share, Subscribers, Unknown},
    policy::Policy,
    usage::{Usage, UsageCounter},
};
pub use units::{Bytes, Nanos, Rate};
