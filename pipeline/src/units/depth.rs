//! Lengths of queue: as measured, and as configured.

use std::str::FromStr;

use super::{Bytes, Nanos, Rate, text};

/// How much is queued. Bytes are counted as the link charges them, overhead included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Backlog {
    pub(crate) packets: u32,
    pub(crate) bytes: u64,
}

impl Backlog {
    #[inline]
    pub(crate) fn add(&mut self, cost: u32) {
        self.packets += 1;
        self.bytes += u64::from(cost);
    }

    #[inline]
    pub(crate) fn remove(&mut self, cost: u32) {
        self.packets -= 1;
        self.bytes -= u64::from(cost);
    }

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.packets == 0
    }

    /// Whether one more packet stays within `limit`. An empty queue takes a packet of any size.
    #[inline]
    pub(crate) fn has_room(self, cost: u32, limit: Self) -> bool {
        self.packets < limit.packets
            && (self.bytes + u64::from(cost) <= limit.bytes || self.is_empty())
    }
}

/// A depth of queue as configured: a buffer or a threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    Time(Nanos),
    Size(Bytes),
    Packets(u32),
}

impl Depth {
    /// The depth as a limit on a queue served at `rate`. The other measure is left unbounded.
    pub(crate) fn limit(self, rate: Option<Rate>) -> Result<Backlog, String> {
        let bytes = match (self, rate) {
            (Self::Packets(packets), _) => return Ok(Backlog { packets, bytes: u64::MAX }),
            (Self::Size(size), _) => size,
            (Self::Time(time), Some(rate)) => rate.bytes_in(time),
            (Self::Time(time), None) => {
                return Err(format!("{time} of queue means nothing until the link has a `rate`"));
            }
        };
        Ok(Backlog { packets: u32::MAX, bytes: bytes.0 })
    }
}

impl FromStr for Depth {
    type Err = String;

    fn from_str(input: &str) -> Result<Self, String> {
        let lower = input.trim().to_lowercase();
        let count = ["packets", "p"].iter().find_map(|unit| lower.strip_suffix(unit));
        (count.unwrap_or(&lower).trim().parse().map(Self::Packets).ok())
            .or_else(|| input.parse().map(Self::Time).ok())
            .or_else(|| input.parse().map(Self::Size).ok())
            .ok_or_else(|| {
                format!(
                    r#"{input:?} is not a time ("50ms"), a size ("1MB") or a number of packets"#
                )
            })
    }
}

text::deserialize_from_text!(Depth);
