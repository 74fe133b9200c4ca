//! What an RSVP message says, once the services process has decoded it (RFC 2205, section 3.1).

use std::net::IpAddr;
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use weir_pipeline::Nanos;

use crate::Sender;

/// A longer refresh period counts as this, so that state cannot be parked for weeks.
const MAX_REFRESH: Nanos = Nanos::from_secs(600);

/// The default is a frame of which nothing was understood.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Message {
    /// It travels against its data, as Resv, ResvTear and PathErr do.
    pub is_upstream: bool,
    /// `None` for traffic engineering and other extensions.
    pub session: Option<SessionId>,
    /// How many filter specs it has.
    pub filters: u16,
    /// `None` if it is malformed, or of a kind or for a service that weir does not follow.
    pub body: Option<Body>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Body {
    Path {
        sender: Sender,
        hop: IpAddr,
        tspec: TokenBucket,
        refresh: RefreshPeriod,
    },
    PathTear {
        sender: Sender,
        hop: IpAddr,
    },
    Resv {
        hops: Hops,
        style: Style,
        refresh: RefreshPeriod,
        descriptors: Vec<FlowDescriptor>,
    },
    /// The senders of each flow descriptor.
    ResvTear {
        hops: Hops,
        style: Style,
        senders: Vec<Vec<Sender>>,
    },
    /// PathErr or ResvErr.
    Error,
}

/// One request of a Resv: a flowspec, and the senders that share it.
#[derive(Debug, Serialize, Deserialize)]
pub struct FlowDescriptor {
    /// `None` if a value in it is out of range.
    pub flowspec: Option<Flowspec>,
    pub senders: Vec<Sender>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RefreshPeriod {
    pub millis: NonZeroU32,
}

impl RefreshPeriod {
    /// Section 3.7: L = (K + 0.5) * 1.5 * R, which with K = 3 outlasts two lost refreshes.
    pub(super) fn lifetime(self) -> Nanos {
        Nanos(Nanos::from_millis(self.millis.get().into()).min(MAX_REFRESH).0 * 21 / 4)
    }
}

/// The node that sent a Resv, and the one it was sent to.
pub(super) type Hops = (IpAddr, IpAddr);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionId {
    pub destination: IpAddr,
    pub protocol: u8,
    pub port: Option<u16>,
}

/// Each has the value of its option vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Style {
    Wildcard = 0b10001,
    Fixed = 0b01010,
    SharedExplicit = 0b10010,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TokenBucket {
    pub rate_bps: u64,
    pub depth_bytes: u64,
    /// The minimum policed unit, m.
    pub min_packet_bytes: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flowspec {
    pub guaranteed: bool,
    /// For guaranteed service the rate is the RSpec's, R.
    pub bucket: TokenBucket,
}
