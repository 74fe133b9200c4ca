//! Hands each core its queues, ingresses and egresses, and joins them with rings.

use std::collections::HashMap;

use weir_files::config::Config;
use weir_files::text::printable;
use weir_pipeline::Link;

use super::budget::ring_packets;
use super::layout::{Layout, port_index};
use crate::dpdk::Port;
use crate::worker::{Core, EgressPath, LinkInput, Member, Reader, Writer, burst_ring};

/// Where one egress is: its core, and its place among that core's writers.
#[derive(Clone, Copy)]
pub(super) struct EgressLocation {
    pub(super) core: usize,
    pub(super) writer: usize,
}

/// Where one ingress is: its core, and its place among that core's inputs.
#[derive(Clone, Copy)]
pub(super) struct IngressLocation {
    pub(super) core: usize,
    pub(super) input: usize,
    /// The port that it reads, and that port's partner.
    pub(super) wire: [usize; 2],
}

pub(super) struct Assembly {
    pub(super) cores: Vec<Core>,
    /// For each link, its egresses and its ingresses.
    pub(super) egresses: Vec<Vec<EgressLocation>>,
    pub(super) ingresses: Vec<Vec<IngressLocation>>,
}

pub(super) fn assemble(
    config: &Config,
    layout: &mut Layout,
    links: &[Link],
    ports: &mut [Port],
) -> Assembly {
    let mut cores = Vec::from_iter(layout.cpus.iter().map(|_| Core::new()));
    let (rx_queues, tx_queues): (Vec<_>, Vec<_>) =
        ports.iter_mut().map(|port| (port.take_rx_queues(), port.take_tx_queues())).unzip();
    let counts = Vec::from_iter(rx_queues.iter().map(Vec::len).zip(tx_queues.iter().map(Vec::len)));
    let names = Vec::from_iter(config.ports.keys());
    for port in layout.fit(&counts) {
        let (name, (rx, tx)) = (printable(names[port]), counts[port]);
        tracing::warn!(port = %name, rx_queues = rx, tx_queues = tx,
            "port {name} has only {rx} receive and {tx} transmit queues, so fewer cores serve it"
        );
    }
    let mut tx_queue_of = HashMap::new();
    for (port, queues) in tx_queues.into_iter().enumerate() {
        for (core, queue) in layout.senders(port).into_iter().zip(queues) {
            tx_queue_of.insert((core, port), cores[core].queues.len());
            cores[core].queues.push(queue);
        }
    }

    let mut egresses = vec![Vec::new(); links.len()];
    for (link, places) in layout.writers.iter().enumerate() {
        for (egress, place) in links[link].egresses().into_iter().zip(places) {
            let queues = place.ports.iter().map(|&port| tx_queue_of[&(place.core, port)]);
            let writers = &mut cores[place.core].writers;
            egresses[link].push(EgressLocation { core: place.core, writer: writers.len() });
            writers.push(Writer::new(link, egress, &Vec::from_iter(queues)));
        }
    }

    let mut ingresses = vec![Vec::new(); links.len()];
    for (port, (queues, readers)) in rx_queues.into_iter().zip(&layout.readers).enumerate() {
        // Each link that reads the port, with the port's place in its `from`, and its partner.
        let mut reading = Vec::from_iter(links.iter().enumerate().filter_map(|(index, link)| {
            let mut wires = link.settings().wires().enumerate();
            let (member, (_, to)) = wires.find(|(_, (from, _))| from == names[port])?;
            Some((index, link, member, port_index(config, to)))
        }));
        // A link without a VLAN takes what the others leave.
        reading.sort_by_key(|(_, link, ..)| link.settings().from_vlan().is_none());
        let bond = reading.iter().find(|(_, link, ..)| link.settings().is_bond());
        for (place, (queue, &core)) in queues.into_iter().zip(readers).enumerate() {
            let places = cores[core].inputs().count()..;
            let inputs = reading.iter().zip(places).map(|(&(index, link, _, partner), input)| {
                let (settings, number) = (link.settings(), ingresses[index].len());
                let (mut ingress, all_readers) =
                    (link.ingress(number), layout.readers_of(config, settings));
                ingresses[index].push(IngressLocation { core, input, wire: [port, partner] });
                let shards = egresses[index].iter().take(settings.shards()).map(|it| &it.core);
                if shards.clone().eq(readers) {
                    ingress.stay_on(place);
                } else if shards.eq(&all_readers) {
                    ingress.stay_on(number);
                }
                let path_to = |location: &EgressLocation| {
                    if location.core == core {
                        return EgressPath::Local(location.writer);
                    }
                    let (sender, receiver) = burst_ring(ring_packets(all_readers.len()));
                    cores[location.core].writers[location.writer].rings.push(receiver);
                    EgressPath::Remote(sender)
                };
                let paths = egresses[index].iter().map(path_to).collect();
                LinkInput { link: index, vlan: settings.from_vlan(), ingress, paths }
            });
            let member = bond.map(|&(_, _, member, partner)| Member::new(member, partner));
            let reader = Reader::new(port, member, queue, inputs.collect());
            cores[core].readers.push(reader);
        }
    }

    Assembly { cores, egresses, ingresses }
}

/// What a core does, for the log.
pub(super) fn describe(core: &Core, config: &Config) -> String {
    let ports = core.readers.iter().filter_map(|reader| config.ports.keys().nth(reader.port));
    let links = core.writers.iter().filter_map(|writer| config.links.keys().nth(writer.link));
    let jobs = ports.map(|port| format!("receives from {port}"));
    let mut jobs = Vec::from_iter(jobs.chain(links.map(|link| format!("schedules {link}"))));
    jobs.dedup();
    if core.has_work() {
        printable(&jobs.join(", ")).into()
    } else {
        "has no work, and sleeps".into()
    }
}
