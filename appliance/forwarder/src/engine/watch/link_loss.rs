//! Passes a lost link on: a port with `down_with_peer` is held down while every port that a link
//! joins it to has lost its own. Only a port that is up is taken down, and a held port never counts
//! as lost, so no two ports can hold each other down.

use std::collections::BTreeSet;

use weir_files::config::Config;
use weir_pipeline::Nanos;

use crate::engine::layout::port_index;

/// How long a port may take to find its link. 10GBASE-T needs about seven seconds.
const NEGOTIATION: Nanos = Nanos::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Up,
    /// Down, and not by weir's doing.
    Lost,
    Held,
    /// Started or let up, and not yet seen to be up.
    Negotiating {
        until: Nanos,
    },
}

#[derive(Default)]
pub(super) struct LinkLoss {
    states: Vec<State>,
    /// Empty for a port that does not go down with its peers.
    peers: Vec<BTreeSet<usize>>,
}

impl LinkLoss {
    pub(super) fn new(config: &Config) -> Self {
        let mut peers = vec![BTreeSet::new(); config.ports.len()];
        let wires = config.links.values().flat_map(|link| link.wires());
        for (from, to) in wires.filter(|(from, to)| from != to) {
            for (port, peer) in [(from, to), (to, from)] {
                if config.ports[port].down_with_peer {
                    peers[port_index(config, port)].insert(port_index(config, peer));
                }
            }
        }
        Self { states: vec![State::Negotiating { until: NEGOTIATION }; peers.len()], peers }
    }

    /// `up` is each port's link. `set_link` says whether it worked; if not, it is tried again.
    pub(super) fn update(
        &mut self,
        now: Nanos,
        up: &[bool],
        mut set_link: impl FnMut(usize, bool) -> bool,
    ) {
        for (state, &up) in self.states.iter_mut().zip(up) {
            *state = match *state {
                State::Held => State::Held,
                _ if up => State::Up,
                State::Negotiating { until } if now < until => *state,
                _ => State::Lost,
            };
        }
        for (port, peers) in self.peers.iter().enumerate().filter(|(_, peers)| !peers.is_empty()) {
            let is_cut_off = peers.iter().all(|&peer| self.states[peer] == State::Lost);
            self.states[port] = match self.states[port] {
                State::Up if is_cut_off && set_link(port, false) => State::Held,
                State::Held if !is_cut_off && set_link(port, true) => {
                    State::Negotiating { until: now + NEGOTIATION }
                }
                unchanged => unchanged,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use weir_files::config::Document;

    const PAIR: &str = "links.x = { from = 'a', to = 'b' }";
    const TRUNK: &str = "links.x = { from = 'a', to = 'b', from_vlan = 1 }
                         links.y = { from = 'a', to = 'c', from_vlan = 2 }";

    /// Three ports, each of which finds its link three seconds after it can.
    struct Rack {
        loss: LinkLoss,
        second: u64,
        held: [bool; 3],
        connected_for: [u32; 3],
    }

    impl Rack {
        fn new(links: &str, follow: bool) -> Self {
            let port = |name| {
                format!("ports.{name} = {{ device = '{name}', down_with_peer = {follow} }}\n")
            };
            let text = ["a", "b", "c"].map(port).concat() + links;
            let config = Config::from_document(&Document::new("", text), Path::new("")).unwrap();
            Self {
                loss: LinkLoss::new(&config),
                second: 0,
                held: [false; 3],
                connected_for: [0; 3],
            }
        }

        /// Which ports are held after `seconds` with these cables plugged in.
        fn run(&mut self, plugged: [bool; 3], seconds: u32) -> [bool; 3] {
            for _ in 0..seconds {
                self.second += 1;
                for (port, time) in self.connected_for.iter_mut().enumerate() {
                    *time = if plugged[port] && !self.held[port] { *time + 1 } else { 0 };
                }
                let up = self.connected_for.map(|time| time > 3);
                self.loss.update(Nanos::from_secs(self.second), &up, |port, up| {
                    self.held[port] = !up;
                    true
                });
            }
            self.held
        }
    }

    #[test]
    fn a_loss_is_passed_on_at_once_and_its_end_does_not_echo() {
        let mut rack = Rack::new(PAIR, true);
        assert_eq!(rack.run([true; 3], 5), [false; 3]);
        assert_eq!(rack.run([false, true, true], 1), [false, true, false]);
        assert_eq!(rack.run([false, true, true], 60), [false, true, false]);
        rack.run([true; 3], 3);
        (0..30).for_each(|_| assert_eq!(rack.run([true; 3], 1), [false; 3]));
        assert_eq!(Rack::new(PAIR, false).run([false, true, true], 60), [false; 3]);
    }

    #[test]
    fn a_trunk_stays_up_while_any_of_its_peers_does() {
        let mut rack = Rack::new(TRUNK, true);
        assert_eq!(rack.run([true, false, true], 30), [false; 3]);
        assert_eq!(rack.run([true, false, false], 30), [true, false, false]);
        assert_eq!(rack.run([false, true, true], 30), [false, true, true]);
    }

    #[test]
    fn whatever_came_before_every_port_is_let_up_once_the_cables_are_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for links in [PAIR, TRUNK] {
            let mut rack = Rack::new(links, true);
            for _ in 0..1000 {
                for _ in 0..random.u32(1..6) {
                    rack.run([(); 3].map(|()| random.bool()), random.u32(1..15));
                }
                assert_eq!(rack.run([true; 3], 30), [false; 3]);
            }
        }
    }
}
