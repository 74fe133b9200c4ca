//! weir's per-packet algorithms. There is no DPDK here, no clock, no I/O and no thread: a driver
//! builds a [`Link`], and passes frames and the time to its [`Ingress`] and [`Egress`].

#![forbid(unsafe_code)]

mod admission;
mod aggregate;
mod aqm;
mod class;
mod classify;
mod counters;
mod egress;
mod frame_sizes;
mod frames;
mod heavy_hitters;
mod ingress;
mod ledger;
mod link;
mod meter;
mod mpls;
mod outbox;
mod pacer;
mod packet;
mod prefetch;
mod random;
mod reserved;
mod routes;
mod scheduler;
mod settings;
mod sharing;
mod subscriber;
mod sync;
mod table;
mod tables;
mod units;
mod virtual_link;
mod waits;

pub use admission::{Congestion, ListedFlow, WaitingFlows};
pub use class::ClassVolumes;
pub use counters::{Colour, Counters, Delays, DropReason, Event, Lane, Volume};
pub use egress::Egress;
pub use frame_sizes::FrameSizes;
pub use frames::{BURST, Frames, Handle};
pub use ingress::{Ingress, Signals};
pub use link::{Driver, Link};
pub use packet::{
    Burst, Datagram, Dscp, Encapsulation, FlowKey, Wire, rsvp_ip_offset, vlan::VlanId,
};
pub use reserved::{
    MAX_PREDICTIVE_CLASSES, ReservationAdmission, ReservationSettings, ReservedFlow, ReservedFlows,
    ServiceUsage,
};
pub use routes::RouteTable;
pub use settings::LinkSettings;
pub use subscriber::model::{
    Change, Member, Oversold, Place, Policy, Share, Subscribers, Unknown, Usage,
};
pub use units::{Bytes, Nanos, Rate};
pub use virtual_link::{Fate, Frame, Outcome, VirtualLink};
