//! RADIUS accounting, as values.

use std::net::IpAddr;

use compact_str::CompactString;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_files::config::radius::Attribute;
use weir_files::text::printable;

use crate::control::RateEdit;

pub const MAX_ADDRESSES: usize = 64;
pub const MAX_PLAN_NAMES: usize = 8;
/// Room for the longest attribute, in hexadecimal.
const MAX_TEXT_BYTES: usize = 512;

/// A route that is wider than these would take the traffic of all who are not logged in.
const SHORTEST_IPV4_PREFIX: u8 = 8;
const SHORTEST_IPV6_PREFIX: u8 = 16;

/// One Accounting-Request that came from a known client.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccountingEvent {
    /// The router that it is about, which need not be the client that sent it.
    pub nas: CompactString,
    /// How long ago it happened.
    pub delay_seconds: u32,
    pub status: Status,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Status {
    Start(Session),
    Interim(Session),
    Stop(Session),
    /// Accounting-On or -Off: the NAS has no sessions.
    Restart,
}

/// What one request says of a session.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub id: CompactString,
    /// Empty if the request does not say.
    pub subscriber: CompactString,
    /// How long it had lasted.
    pub seconds: Option<u32>,
    /// It is one service or link of a larger session, and repeats that session's addresses.
    pub is_part: bool,
    pub addresses: Vec<(Attribute, IpNet)>,
    /// Download, then upload.
    pub rates: Option<(Attribute, [RateEdit; 2])>,
    /// Words that may be the names of plans, the most telling first.
    pub plan_names: Vec<(Attribute, CompactString)>,
}

impl AccountingEvent {
    /// The forwarder takes no other, whatever the services process has become.
    pub fn is_sound(&self) -> bool {
        let session = match &self.status {
            Status::Start(session) | Status::Interim(session) | Status::Stop(session) => session,
            Status::Restart => return is_name(&self.nas),
        };
        is_name(&self.nas)
            && is_name(&session.id)
            && (session.subscriber.is_empty() || is_name(&session.subscriber))
            && session.addresses.len() <= MAX_ADDRESSES
            && session.addresses.iter().all(|&(_, prefix)| can_be_a_subscribers(prefix))
            && session.plan_names.len() <= MAX_PLAN_NAMES
            && session.plan_names.iter().all(|(_, name)| is_name(name))
    }
}

pub fn is_name(text: &str) -> bool {
    (1..=MAX_TEXT_BYTES).contains(&text.len()) && text.trim() == text && printable(text) == text
}

/// It must have no host bits.
pub fn can_be_a_subscribers(prefix: IpNet) -> bool {
    let is_unicast = match prefix.addr() {
        // 255.255.255.254 and .255 stand for an address that is yet to be chosen (RFC 2865, 5.8).
        IpAddr::V4(address) => {
            prefix.prefix_len() >= SHORTEST_IPV4_PREFIX
                && !matches!(address.octets()[0], 0 | 127 | 224..=239 | 255)
        }
        IpAddr::V6(address) => {
            prefix.prefix_len() >= SHORTEST_IPV6_PREFIX
                && address.segments()[0] != 0
                && !address.is_multicast()
                && !address.is_unicast_link_local()
        }
    };
    is_unicast && prefix == prefix.trunc()
}
