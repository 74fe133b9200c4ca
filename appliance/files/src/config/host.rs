//! The tables that say how weir uses its host. A change to any of them needs a restart.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer, de};

use super::Device;

pub const DEFAULT_SOCKET: &str = "/run/weir/control.sock";

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DpdkSettings {
    pub cores: Option<Vec<usize>>,
    pub rx_cores: Option<Vec<usize>>,
    pub tx_cores: Option<Vec<usize>>,
    pub hugepages: Option<bool>,
    pub mbufs: Option<u32>,
    pub idle: Idle,
    pub eal_args: Vec<String>,
}

/// What a packet core does when it has no packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Idle {
    #[default]
    Poll,
    Sleep,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MetricsSettings {
    #[serde(deserialize_with = "listening_address")]
    pub listen: SocketAddr,
}

impl Default for MetricsSettings {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9464).into() }
    }
}

pub(super) fn listening_address<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(input)?;
    let numeric = text.trim().replace("localhost", "127.0.0.1");
    numeric.parse().map_err(|_| {
        de::Error::custom(format!(
            r#"{text:?} is not an address and a port; write it like "127.0.0.1:9464" or "[::]:9464""#
        ))
    })
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ControlSettings {
    pub socket: Option<PathBuf>,
}

impl ControlSettings {
    pub fn path(&self) -> &Path {
        self.socket.as_deref().unwrap_or(Path::new(DEFAULT_SOCKET))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PortConfig {
    #[serde(deserialize_with = "device")]
    pub device: Device,
    pub mtu: Option<u16>,
    pub rx_queues: Option<u16>,
    #[serde(default = "rx_descriptors")]
    pub rx_descriptors: u16,
    #[serde(default = "tx_descriptors")]
    pub tx_descriptors: u16,
    /// Take its link down while the ports that it forwards to or from have lost theirs.
    #[serde(default)]
    pub down_with_peer: bool,
}

fn device<'de, D: Deserializer<'de>>(input: D) -> Result<Device, D::Error> {
    String::deserialize(input)?.parse().map_err(de::Error::custom)
}

/// 140 µs of the shortest frames at 10 Gbit/s.
fn rx_descriptors() -> u16 {
    2048
}

/// The transmit ring is a FIFO behind the scheduler, so it is kept short.
fn tx_descriptors() -> u16 {
    512
}
