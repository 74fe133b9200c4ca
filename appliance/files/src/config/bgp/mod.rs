//! The `[bgp]` table.

mod rules;

use std::collections::HashSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize, Serializer};
use weir_pipeline::Nanos;

pub use rules::{By, Rule};

/// RFC 4271's minimum. It also allows zero, but then a dead neighbour would never be noticed.
pub const MIN_HOLD_SECONDS: u16 = 3;
/// Linux's `TCP_MD5SIG_MAXKEYLEN`.
pub const MAX_KEY_BYTES: usize = 80;
/// Each has a thread and a table.
const MAX_NEIGHBOURS: usize = 64;
const MAX_RULES: usize = 1024;
const MAX_PREFIXES: usize = 20_000_000;

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct BgpSettings {
    #[serde(default = "loopback")]
    pub listen: SocketAddr,
    pub asn: u32,
    pub router_id: Ipv4Addr,
    #[serde(default = "seconds::<90>", serialize_with = "exact_time")]
    hold_time: Nanos,
    /// How long a lost session's routes stay in force.
    #[serde(default = "seconds::<30>", serialize_with = "exact_time")]
    pub stale_time: Nanos,
    /// Whether their labels stay too, and not only their classes.
    #[serde(default)]
    pub keep_stale_labels: bool,
    /// Segments that arrive with less are ignored.
    #[serde(default)]
    pub min_ttl: u8,
    /// How long after a change it is reported, together with those that follow it.
    #[serde(default = "seconds::<1>", serialize_with = "exact_time")]
    pub batch_delay: Nanos,
    /// For each neighbour.
    #[serde(default = "more_than_a_full_table")]
    pub max_prefixes: usize,
    #[serde(default, alias = "neighbors")]
    pub neighbours: Vec<NeighbourSettings>,
    #[serde(default)]
    pub rules: Vec<Rule>,
}

fn loopback() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 179).into()
}

fn seconds<const N: u64>() -> Nanos {
    Nanos::from_secs(N)
}

/// The table is sent to the services process, which reads it as if from the file.
fn exact_time<S: Serializer>(time: &Nanos, output: S) -> Result<S::Ok, S::Error> {
    output.serialize_str(&format!("{}ns", time.0))
}

fn more_than_a_full_table() -> usize {
    2_000_000
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct NeighbourSettings {
    address: IpAddr,
    pub asn: u32,
    password: Option<Password>,
}

impl NeighbourSettings {
    pub fn address(&self) -> IpAddr {
        self.address.to_canonical()
    }

    pub fn key(&self) -> Option<&[u8]> {
        self.password.as_ref().map(|password| password.0.as_bytes())
    }
}

#[derive(Clone, Deserialize, PartialEq, Serialize)]
struct Password(String);

impl fmt::Debug for Password {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("(hidden)")
    }
}

impl BgpSettings {
    /// The classes that the rules name, for the configuration to check against its links.
    pub fn classes(&self) -> impl Iterator<Item = &str> {
        self.rules.iter().map(|rule| rule.class.as_str())
    }

    pub fn hold_seconds(&self) -> u16 {
        u16::try_from(self.hold_time.0 / Nanos::from_secs(1).0).unwrap_or(0)
    }

    pub fn neighbour(&self, address: IpAddr) -> Option<&NeighbourSettings> {
        self.neighbours.iter().find(|neighbour| neighbour.address() == address)
    }

    pub fn validate(&self) -> Result<()> {
        ensure!(self.asn != 0, "bgp.asn: 0 is reserved; write weir's AS number");
        ensure!(
            !self.router_id.is_unspecified(),
            "bgp.router_id: 0.0.0.0 is reserved; write one of this host's IPv4 addresses"
        );
        ensure!(
            self.hold_seconds() >= MIN_HOLD_SECONDS,
            "bgp.hold_time: {} is not from {MIN_HOLD_SECONDS} to 65535 seconds",
            self.hold_time
        );
        ensure!(
            (1..=MAX_PREFIXES).contains(&self.max_prefixes),
            "bgp.max_prefixes: {} is not from 1 to {MAX_PREFIXES}",
            self.max_prefixes
        );
        ensure!(self.rules.len() <= MAX_RULES, "bgp.rules: the limit is {MAX_RULES} rules");
        ensure!(
            self.neighbours.len() <= MAX_NEIGHBOURS,
            "bgp.neighbours: the limit is {MAX_NEIGHBOURS}; peer with a route reflector instead"
        );
        let listen = self.listen.ip().to_canonical();
        let mut seen = HashSet::new();
        for neighbour in &self.neighbours {
            let address = neighbour.address();
            let place = format!("bgp.neighbours, {address}");
            ensure!(seen.insert(address), "{place}: it is listed twice; remove one");
            ensure!(neighbour.asn != 0, "{place}: `asn` 0 is reserved; write its AS number");
            ensure!(
                neighbour.key().is_none_or(|key| (1..=MAX_KEY_BYTES).contains(&key.len())),
                "{place}: `password` must have from 1 to {MAX_KEY_BYTES} bytes, or be left out"
            );
            let both_families = listen.is_ipv6() && listen.is_unspecified();
            ensure!(
                (both_families || listen.is_ipv4() == address.is_ipv4())
                    && (address.is_loopback() || !listen.is_loopback()),
                "{place}: it cannot reach weir at {}; set `bgp.listen` to an address that it can \
                 (\"[::]:179\" is all of them)",
                self.listen
            );
        }
        Ok(())
    }
}
