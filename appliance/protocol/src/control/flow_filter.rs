//! Which flows to list: the flags of `weir flows`, and the fields of its request.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_pipeline::FlowKey;

pub const DEFAULT_LIMIT: u32 = 50;
pub const MAX_LIMIT: u32 = 10_000;

/// IANA's numbers.
const PROTOCOLS: [(&str, u8); 7] =
    [("icmp", 1), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("icmpv6", 58), ("sctp", 132)];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
#[serde(default)]
pub struct FlowFilter {
    /// Only this link
    #[arg(long, value_name = "NAME")]
    pub link: Option<String>,
    /// Only this subscriber: a circuit ID, a circuit name or an address
    #[arg(long, value_name = "ID")]
    pub subscriber: Option<String>,
    /// Only flows with this address or prefix at either end
    #[arg(long, value_name = "PREFIX")]
    address: Option<Prefix>,
    /// Only flows with this port at either end
    #[arg(long)]
    port: Option<u16>,
    /// Only this IP protocol: tcp, udp, icmp and so on, or a number
    #[arg(long, value_parser = protocol_number)]
    protocol: Option<u8>,
    /// Only flows on the protected flow list
    #[arg(long)]
    pub protected: bool,
    /// Only flows that wait for a place, the longest waiting first
    #[arg(long)]
    pub waiting: bool,
    /// Only flows that have packets queued or were just sampled
    #[arg(long)]
    pub active: bool,
    /// List at most this many, up to 10000 [default: 50]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=i64::from(MAX_LIMIT)))]
    pub limit: Option<u32>,
}

impl FlowFilter {
    pub fn matches_headers(&self, key: &FlowKey) -> bool {
        let (addresses, ports) = (key.addresses(), key.ports());
        self.address.is_none_or(|Prefix(wanted)| {
            addresses.is_some_and(|(from, to)| wanted.contains(&from) || wanted.contains(&to))
        }) && self
            .port
            .is_none_or(|port| ports.is_some_and(|(from, to)| [from, to].contains(&port)))
            && self.protocol.is_none_or(|wanted| addresses.is_some() && key.protocol() == wanted)
    }
}

pub fn protocol_name(number: u8) -> String {
    let known = PROTOCOLS.iter().find(|known| known.1 == number);
    known.map_or_else(|| number.to_string(), |known| known.0.into())
}

pub fn protocol_number(text: &str) -> Result<u8, String> {
    let known = PROTOCOLS.iter().find(|known| known.0.eq_ignore_ascii_case(text.trim()));
    known.map(|known| known.1).or(text.trim().parse().ok()).ok_or_else(|| {
        format!("write a number up to 255, or {}", PROTOCOLS.map(|known| known.0).join(", "))
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct Prefix(IpNet);

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        prefix
            .map(Self)
            .map_err(|_| "write an address like 192.0.2.1, or a prefix like 2001:db8::/32")
    }
}

impl TryFrom<String> for Prefix {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Prefix> for String {
    fn from(prefix: Prefix) -> Self {
        prefix.0.to_string()
    }
}
