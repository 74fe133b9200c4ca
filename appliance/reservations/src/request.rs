//! What a reservation is, as the control socket and the data path see it.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use weir_pipeline::{Bytes, Nanos, Rate};

pub(crate) const MAX_SENDERS: usize = 32;

/// Never used twice on a link.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct ReservationId(pub u64);

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    Rsvp,
    Operator,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Sender {
    pub address: IpAddr,
    /// `None` is any.
    pub port: Option<u16>,
}

/// The packets that may use a reservation.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    pub destination: IpAddr,
    pub protocol: u8,
    /// The destination port. `None` is any.
    pub port: Option<u16>,
    /// Empty is any.
    #[serde(default)]
    pub senders: Vec<Sender>,
}

/// Ordered as they are served.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Service {
    Guaranteed,
    /// Classes count from 1.
    Predictive(u8),
}

impl Service {
    /// 0 for guaranteed, and then each predictive class by its number.
    pub fn index(self) -> usize {
        match self {
            Self::Guaranteed => 0,
            Self::Predictive(class) => class.into(),
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Guaranteed => out.write_str("guaranteed"),
            Self::Predictive(class) => write!(out, "predictive-{class}"),
        }
    }
}

impl FromStr for Service {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        let class = text.strip_prefix("predictive-").and_then(|class| class.parse().ok());
        (class.map(Self::Predictive).or((text == "guaranteed").then_some(Self::Guaranteed)))
            .ok_or("write guaranteed, or predictive-1, predictive-2 and so on")
    }
}

/// A token bucket of IP bytes, and the service of the packets that keep within it.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub filter: Filter,
    pub service: Service,
    pub rate_bps: u64,
    pub depth_bytes: u64,
    /// A shorter packet counts as this long. Without it, framing is not reckoned with.
    #[serde(default)]
    pub min_packet_bytes: Option<u16>,
}

impl Request {
    pub fn rate(&self) -> Rate {
        Rate(self.rate_bps)
    }

    /// What it takes of an Ethernet link if all its packets are of the shortest.
    pub(super) fn framed_bps(&self) -> f64 {
        // No packet is shorter than IPv4's header and UDP's. A frame has 38 bytes more, and is padded.
        let frame = |least: u16| f64::from(least.max(46)) + 38.0;
        let per_byte = self.min_packet_bytes.map(|least| frame(least) / f64::from(least.max(28)));
        self.rate_bps as f64 * per_byte.unwrap_or(1.0)
    }

    pub fn depth(&self) -> Bytes {
        Bytes(self.depth_bytes)
    }
}

/// A row of `weir reservations`.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Listing {
    pub id: ReservationId,
    pub origin: Origin,
    #[serde(flatten)]
    pub request: Request,
    /// `None` for an operator's, which never expires.
    pub expires_in_seconds: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    Bandwidth { available: Rate },
    Delay { class: u8, bound: Nanos },
    Full { limit: usize },
    Invalid(String),
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Bandwidth { available } => {
                write!(out, "only {available} is left for it: ask for less, or raise `reservable`")
            }
            Self::Delay { class, bound } => write!(
                out,
                "predictive class {class} could wait longer than its {bound}: ask for a smaller \
                 bucket or a later class"
            ),
            Self::Full { limit } => {
                write!(out, "the link has its {limit} reservations: raise `max_reservations`")
            }
            Self::Invalid(cause) => out.write_str(cause),
        }
    }
}

impl std::error::Error for Refusal {}
