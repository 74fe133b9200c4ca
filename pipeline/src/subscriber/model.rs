//! How a driver says who a link's subscribers are and what they were sold.

use ipnet::IpNet;
use serde::Deserialize;

use crate::units::{Nanos, Rate};

/// A site or a subscriber, in one direction.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    /// A hash of its name. A member keeps its counters and its core while this stays the same.
    pub identity: u64,
    /// An earlier entry in [`Subscribers::sites`], or `None` for the link.
    pub site: Option<u32>,
    pub guarantee: Rate,
    pub ceiling: Option<Rate>,
    /// Whether the link's AQM applies to it.
    pub managed: bool,
}

/// What happens to addresses that belong to no subscriber.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unknown {
    Forward,
    /// Each address is held to this rate.
    Plan(Rate),
    Drop,
}

/// One direction of an ISP's subscriber files.
#[derive(Clone, Debug, PartialEq)]
pub struct Subscribers {
    pub sites: Vec<Member>,
    pub subscribers: Vec<Member>,
    /// Each prefix, and the index of its subscriber.
    pub prefixes: Vec<(IpNet, u32)>,
    /// Match the source address, as for uploads, and not the destination.
    pub by_source: bool,
    /// What plans charge for a frame beyond its length; `None` is the link's.
    pub overhead: Option<u16>,
    /// Each subscriber's buffer, as time at their plan.
    pub buffer: Nanos,
    /// How much unused plan may be saved up, and at what multiple of the plan it may be spent.
    pub burst: Option<(Nanos, f64)>,
    pub unknown: Unknown,
}

/// A place in a link's tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Site(u32),
    Subscriber(u32),
    /// The site that holds every unknown address.
    Unknown,
}

/// How busy subscribers divide a bottleneck, beyond their guarantees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Share {
    /// Max-min among subscribers, wherever they are attached.
    #[default]
    Equal,
    /// The same, in proportion to their plans.
    Plan,
    /// Max-min at each level of the tree, where a site weighs as one subscriber.
    Site,
}

/// One edit of a link's [`Subscribers`]. Members are named by their indexes there.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Change {
    /// Replaces the site of the same identity, or else adds it after the last.
    SetSite(Member),
    /// Replaces the subscriber of the same identity, or else adds them after the last.
    SetSubscriber { member: Member, has_tins: bool },
    /// Gives a prefix to a subscriber, or to nobody. It does not touch those who are tied to VLANs.
    Assign(IpNet, Option<u32>),
    /// The last of its kind takes its index. Nothing may be left under it: no site, subscriber
    /// or prefix, nor a tie to a VLAN.
    Remove(Place),
}

/// A site, or the link, that cannot meet all the guarantees under it at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Oversold {
    /// An index into [`Subscribers::sites`], or `None` for the link.
    pub site: Option<u32>,
    pub guaranteed: Rate,
    pub ceiling: Rate,
}
