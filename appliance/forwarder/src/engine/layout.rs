//! Decides which core polls each receive queue and which owns each egress.

use std::collections::BTreeSet;
use std::path::Path;

use weir_files::config::Config;
use weir_pipeline::LinkSettings;

use crate::dpdk::device;

/// Cores are named by their place in `cpus`; ports and links by theirs in the configuration.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Layout {
    pub(crate) cpus: Vec<usize>,
    /// For each port, the core of each receive queue.
    pub(crate) readers: Vec<Vec<usize>>,
    /// For each link, its egresses.
    pub(crate) writers: Vec<Vec<Placement>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Placement {
    pub(crate) core: usize,
    /// One, or one for each member of a bond.
    pub(crate) ports: Vec<usize>,
}

pub(super) fn port_index(config: &Config, name: &str) -> usize {
    config.ports.keys().take_while(|port| *port != name).count()
}

pub(super) fn port_indexes(config: &Config, names: &[String]) -> Vec<usize> {
    names.iter().map(|name| port_index(config, name)).collect()
}

impl Layout {
    /// `allowed` are the CPUs to choose from, if the configuration names none.
    pub(crate) fn new(config: &Config, allowed: &[usize]) -> Self {
        let read: BTreeSet<_> =
            config.links.values().flat_map(|link| port_indexes(config, link.ports_in())).collect();
        let dpdk = &config.dpdk;
        let named = dpdk.cores.clone().or(dpdk.rx_cores.clone());
        let mut cpus = named.unwrap_or_else(|| choose_cpus(config, read.len(), allowed));
        let receivers = cpus.len().max(1);
        cpus.extend(dpdk.tx_cores.iter().flatten());

        // The receiving cores are dealt to the ports, or the ports to the cores if those are fewer.
        let (mut readers, mut next_core) =
            (vec![Vec::new(); config.ports.len()], (0..receivers).cycle());
        let ports = config.ports.values().enumerate().filter(|(port, _)| read.contains(port));
        for (rank, (port, settings)) in ports.enumerate() {
            let share = receivers / read.len() + usize::from(rank < receivers % read.len());
            let queues = settings.rx_queues.map_or(share.max(1), usize::from);
            readers[port].extend(next_core.by_ref().take(queues));
        }

        let mut next_tx_core = (receivers..cpus.len()).cycle();
        let writers = config.links.values().map(|link| {
            // Without cores of their own, egresses start at the link's first receiving core.
            let first = readers[port_index(config, link.from())][0];
            let ports = port_indexes(config, link.ports_out());
            let shards = (0..link.shards()).map(|shard| Placement {
                core: next_tx_core.next().unwrap_or((first + shard) % receivers),
                ports: ports.clone(),
            });
            let mut egresses = Vec::from_iter(shards);
            let diverted = link.diverts_to().map(|port| {
                if port == link.to() { ports.clone() } else { vec![port_index(config, port)] }
            });
            let (link_local, core) = (link.is_bond().then_some(ports), egresses[0].core);
            let unshaped = diverted.into_iter().chain(link_local);
            egresses.extend(unshaped.map(|ports| Placement { core, ports }));
            egresses
        });
        Self { writers: writers.collect(), readers, cpus }
    }

    /// The core of each receive queue that feeds a link, member by member.
    pub(super) fn readers_of(&self, config: &Config, link: &LinkSettings) -> Vec<usize> {
        let ports = port_indexes(config, link.ports_in()).into_iter();
        ports.flat_map(|port| &self.readers[port]).copied().collect()
    }

    /// The cores that send on a port. Each needs a transmit queue.
    pub(crate) fn senders(&self, port: usize) -> Vec<usize> {
        let on_port = self.writers.iter().flatten().filter(|egress| egress.ports.contains(&port));
        Vec::from_iter(on_port.map(|egress| egress.core).collect::<BTreeSet<_>>())
    }

    /// Makes do with the receive and transmit queues that each port turned out to have. Returns the
    /// ports that have too few.
    pub(super) fn fit(&mut self, queues: &[(usize, usize)]) -> BTreeSet<usize> {
        let mut short = BTreeSet::new();
        // Moving a bond's egress for one member may add a sender to another. Egresses only move to
        // earlier cores, so this ends.
        loop {
            let before = self.writers.clone();
            let ports = queues.iter().enumerate();
            short.extend(
                ports.filter(|&(port, &(rx, tx))| !self.fit_port(port, rx, tx)).map(|it| it.0),
            );
            if self.writers == before {
                return short;
            }
        }
    }

    /// False if its queues are fewer than planned.
    fn fit_port(&mut self, port: usize, rx_queues: usize, tx_queues: usize) -> bool {
        let senders = self.senders(port);
        let enough = self.readers[port].len() <= rx_queues && senders.len() <= tx_queues;
        self.readers[port].truncate(rx_queues);
        let kept = &senders[..tx_queues.min(senders.len())];
        let homeless = self.writers.iter_mut().flatten();
        let homeless =
            homeless.filter(|egress| egress.ports.contains(&port) && !kept.contains(&egress.core));
        homeless.zip(kept.iter().cycle()).for_each(|(egress, &core)| egress.core = core);
        enough
    }
}

/// A core for each port that is read and each further shard, from the highest CPUs beside the
/// NICs. One CPU is left for the kernel and the control threads.
fn choose_cpus(config: &Config, read_ports: usize, allowed: &[usize]) -> Vec<usize> {
    let wanted = read_ports + config.links.values().map(|link| link.shards() - 1).sum::<usize>();
    let node = numa_node(config);
    let is_near = |cpu| {
        node.is_some_and(|node| {
            Path::new(&format!("/sys/devices/system/cpu/cpu{cpu}/node{node}")).exists()
        })
    };
    let mut cpus = allowed.to_vec();
    cpus.sort_by_cached_key(|&cpu| (is_near(cpu), cpu));
    let mut chosen =
        cpus.split_off(cpus.len().saturating_sub(wanted).max(usize::from(cpus.len() > 1)));
    chosen.sort_unstable();
    chosen
}

/// Where the first NIC is. The mbufs and the tables go there.
pub(super) fn numa_node(config: &Config) -> Option<u32> {
    config.ports.values().find_map(|port| device::numa_node(&port.device))
}

#[cfg(test)]
mod tests {
    use super::*;
    use weir_files::config::Document;

    /// Port 0 is `lan` and port 1 `wan`; link 0 is `down`.
    fn layout(dpdk: &str, down: &str, allowed: &[usize]) -> Layout {
        let text = format!(
            "dpdk = {{ {dpdk} }}
             ports = {{ lan.device = 'net_null0', wan.device = 'net_null1' }}
             links.down = {{ from = 'wan', to = 'lan', {down} }}
             links.up = {{ from = 'lan', to = 'wan' }}"
        );
        let config = Config::from_document(&Document::new("", text), Path::new("")).unwrap();
        Layout::new(&config, allowed)
    }

    fn egress_cores(layout: &Layout) -> Vec<Vec<usize>> {
        layout.writers.iter().map(|link| link.iter().map(|egress| egress.core).collect()).collect()
    }

    #[test]
    fn by_default_each_direction_has_a_core_and_one_cpu_is_spared() {
        for (allowed, expected) in [(&[0, 1, 2, 3][..], &[2, 3][..]), (&[4, 5], &[5]), (&[7], &[7])]
        {
            assert_eq!(layout("", "rate = '1gbit'", allowed).cpus, expected);
        }
        assert_eq!(layout("", "shards = 3", &[0, 1, 2, 3, 4, 5]).cpus, [2, 3, 4, 5]);
    }

    #[test]
    fn cores_are_dealt_to_receive_queues_and_shards_stay_beside_them() {
        let layout = layout("cores = [1, 2, 3, 4, 5]", "shards = 2", &[]);
        assert_eq!(layout.readers, [vec![0, 1, 2], vec![3, 4]]);
        assert_eq!(egress_cores(&layout), [vec![3, 4], vec![0]]);
    }

    #[test]
    fn split_cores_transmit_in_turn_and_give_way_to_a_port_with_one_queue() {
        let mut layout = layout("rx_cores = [1], tx_cores = [2, 3]", "shards = 2", &[]);
        assert_eq!(layout.readers, [[0], [0]]);
        assert_eq!(egress_cores(&layout), [vec![1, 2], vec![1]]);
        assert_eq!(layout.fit(&[(1, 1); 2]), [0].into());
        assert_eq!(egress_cores(&layout), [vec![1, 1], vec![1]]);
    }

    #[test]
    fn a_bonds_egress_goes_where_every_member_has_a_queue_for_it() {
        let ports =
            ["a", "b", "c", "d", "e", "f"].map(|port| format!("ports.{port}.device = '{port}'\n"));
        let text = ports.concat()
            + "dpdk = { rx_cores = [1], tx_cores = [2, 3, 4] }
               links.w = { from = 'e', to = 'd' }
               links.x = { from = ['a', 'b'], to = ['c', 'd'] }
               links.y = { from = 'f', to = 'c' }";
        let config = Config::from_document(&Document::new("", text), Path::new("")).unwrap();
        let mut layout = Layout::new(&config, &[]);
        assert_eq!(egress_cores(&layout), [vec![1], vec![2, 2], vec![3]]);
        assert_eq!(layout.fit(&[(1, 1); 6]), [2, 3].into());
        assert_eq!(egress_cores(&layout), [vec![1], vec![1, 1], vec![1]]);
    }
}
