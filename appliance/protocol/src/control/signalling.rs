//! The answers about BGP and reservations.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use weir_reservations::{Listing, ReservationId};

/// RFC 4271's states, as far as a listener has them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SessionState {
    /// Waiting for the neighbour to connect.
    #[default]
    Active,
    OpenSent,
    OpenConfirm,
    Established,
}

/// The counters only grow, for as long as the address stays configured.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NeighbourStatus {
    pub state: SessionState,
    pub prefixes: usize,
    pub stale_prefixes: usize,
    pub sessions_established: u64,
    pub updates: u64,
    /// Updates whose routes were treated as withdrawn.
    pub malformed_updates: u64,
    /// Why the last connection ended.
    pub last_error: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct BgpSummary {
    pub listen: Option<SocketAddr>,
    pub prefixes_in_force: usize,
    pub refused_connections: u64,
    pub neighbours: Vec<Neighbour>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Neighbour {
    pub address: IpAddr,
    #[serde(flatten)]
    pub status: NeighbourStatus,
}

#[derive(Serialize, Deserialize)]
pub struct ReservationList {
    pub reservations: Vec<LinkReservation>,
}

#[derive(Serialize, Deserialize)]
pub struct LinkReservation {
    pub link: String,
    #[serde(flatten)]
    pub listing: Listing,
}

/// The reservation that was added or removed.
#[derive(Serialize, Deserialize)]
pub struct Changed {
    pub id: ReservationId,
}
