//! A server's connections, and which of them gives way to a new one when it is full.
//!
//! Strangers, who are silent or have no token, must not keep out a client that has a question.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex};

use itertools::Itertools;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::lock;

/// The far end of one connection.
pub(crate) struct Client {
    pub(crate) address: IpAddr,
    state: Mutex<State>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Stranger,
    Busy,
    IdleSince(Instant),
}

impl Client {
    pub(super) fn new(address: IpAddr) -> Self {
        Self { address: address.to_canonical(), state: Mutex::new(State::Stranger) }
    }

    /// What limits count as one client: an IPv4 address, or the /64 that an IPv6 host may range over.
    pub(crate) fn network(&self) -> IpAddr {
        match self.address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        }
    }

    /// Keeps its place until the request in hand is answered.
    pub(crate) fn trust(&self) {
        *lock(&self.state) = State::Busy;
    }

    pub(super) fn note_answered(&self) {
        let mut state = lock(&self.state);
        *state = match *state {
            State::Busy => State::IdleSince(Instant::now()),
            _ => State::Stranger,
        };
    }
}

pub(super) struct Clients {
    most: usize,
    /// The oldest first.
    connections: Vec<(Arc<Client>, JoinHandle<()>)>,
}

impl Clients {
    pub(super) fn new(most: usize) -> Self {
        Self { most, connections: Vec::new() }
    }

    pub(super) fn add(&mut self, client: Arc<Client>, task: JoinHandle<()>) {
        self.connections.push((client, task));
    }

    /// False if all are busy.
    pub(super) fn make_room(&mut self) -> bool {
        self.connections.retain(|(_, task)| !task.is_finished());
        if self.connections.len() >= self.most {
            let clients = Vec::from_iter(self.connections.iter().map(|(client, _)| &**client));
            if let Some(position) = first_to_go(&clients) {
                self.connections.remove(position).1.abort();
            }
        }
        self.connections.len() < self.most
    }
}

/// Every client begins as a stranger, so idle connections give way until strangers have half the
/// places. Among strangers it is the oldest, of the network that has most.
fn first_to_go(clients: &[&Client]) -> Option<usize> {
    let (mut strangers, mut idle) = (Vec::new(), Vec::new());
    for (position, client) in clients.iter().enumerate() {
        match *lock(&client.state) {
            State::Stranger => strangers.push((position, client.network())),
            State::IdleSince(since) => idle.push((since, position)),
            State::Busy => {}
        }
    }
    let longest_idle = idle.into_iter().min().filter(|_| 2 * strangers.len() < clients.len());
    longest_idle.map(|(_, position)| position).or_else(|| {
        let counts = strangers.iter().counts_by(|(_, network)| network);
        let oldest = strangers.iter().min_by_key(|(_, network)| Reverse(counts[network]));
        oldest.map(|&(position, _)| position)
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::State::{Busy, IdleSince, Stranger};
    use super::*;

    fn choice(clients: &[(&str, State)]) -> Option<usize> {
        let clients = Vec::from_iter(clients.iter().map(|&(address, state)| Client {
            state: state.into(),
            ..Client::new(address.parse().unwrap())
        }));
        first_to_go(&Vec::from_iter(&clients))
    }

    #[test]
    fn a_flood_of_strangers_takes_only_its_own_places() {
        let (one, idle) = ("192.0.2.1", IdleSince(Instant::now()));
        let flood = [("2001:db8::1", Stranger), ("2001:db8::2", Stranger)];
        assert_eq!(choice(&[(one, idle), (one, Stranger), flood[0], flood[1]]), Some(2));
        assert_eq!(choice(&[(one, Busy), (one, Busy), flood[0]]), Some(2));
        assert_eq!(choice(&[(one, Busy), (one, Busy)]), None);
    }

    #[test]
    fn connections_that_were_left_open_give_way_to_newcomers() {
        let (one, early) = ("192.0.2.1", Instant::now());
        let late = early + Duration::from_secs(1);
        let clients = [(one, Stranger), (one, IdleSince(late)), (one, IdleSince(early))];
        assert_eq!(choice(&clients), Some(2));
    }
}
