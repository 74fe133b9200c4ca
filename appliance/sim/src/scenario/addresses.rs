//! A flow's `src` and `dst`: one address, or a prefix over which its flows are spread.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use serde::Deserialize;

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Addresses {
    prefix: IpNet,
    is_default: bool,
}

/// More than there can be tables, each of which has a host.
const HOSTS_PER_LAP: u64 = 1024;

impl TryFrom<String> for Addresses {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let prefix = text.trim().parse().or(text.trim().parse::<IpAddr>().map(IpNet::from));
        prefix
            .map(|prefix| Self { prefix, is_default: false })
            .map_err(|_| format!("{text:?} is not an address or a prefix"))
    }
}

impl Addresses {
    /// One host of the ranges for benchmarks (RFC 2544 and RFC 5180), on side 0 or 1.
    pub(super) fn for_tests(ipv6: bool, side: u8, host: u16) -> Self {
        let [high, low] = host.to_be_bytes();
        let prefix = IpNet::from(match ipv6 {
            true => IpAddr::from([0x2001, 2, 0, side.into(), 0, 0, 0, host]),
            false => IpAddr::from([198, 18 + side, high, low]),
        });
        Self { prefix, is_default: true }
    }

    pub(super) fn is_ipv6(self) -> bool {
        self.prefix.addr().is_ipv6()
    }

    /// Each time that the ports have come round, a `lap`, a default address moves on.
    pub(crate) fn nth_in_lap(self, number: u64, lap: u64) -> IpAddr {
        let moved = if self.is_default { (lap * HOSTS_PER_LAP) as u16 } else { 0 };
        match self.nth(number) {
            IpAddr::V4(address) => (address | Ipv4Addr::from_bits(moved.into())).into(),
            IpAddr::V6(address) => (address | Ipv6Addr::from_bits(moved.into())).into(),
        }
    }

    /// Starts over after the last.
    pub(crate) fn nth(self, number: u64) -> IpAddr {
        let (v4, v6) = (Ipv4Addr::from_bits(number as u32), Ipv6Addr::from_bits(number.into()));
        match self.prefix {
            IpNet::V4(net) => (net.network() | v4 & net.hostmask()).into(),
            IpNet::V6(net) => (net.network() | v6 & net.hostmask()).into(),
        }
    }
}
