//! Hands each core its queues, ingresses and egresses, and joins them with rings.

use std::collections::HashMap;

use weir_files::config::Config;
use weir_files::text::printable;
use weir_pipeline::Link;

use super::budget::ring_packets;
use super::layout::{Layout, port_index};
use crate::dpdk::Port;
use crate::worker::{Core, EgressPath, LinkInput, Reader, Writer, burst_ring};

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
    let (mut rx_queues, mut tx_queue_of) = (Vec::new(), HashMap::new());
    for (index, (port, name)) in ports.iter_mut().zip(config.ports.keys()).enumerate() {
        let (rx, tx) = (port.take_rx_queues(), port.take_tx_queues());
        if !layout.fit(index, rx.len(), tx.len()) {
            let (name, rx, tx) = (printable(name), rx.len(), tx.len());
            tracing::warn!(port = %name, rx_queues = rx, tx_queues = tx,
                "port {name} has only {rx} receive and {tx} transmit queues, so fewer cores serve it"
            );
        }
        for (core, queue) in layout.senders(index).into_iter().zip(tx) {
            tx_queue_of.insert((core, index), cores[core].queues.len());
            cores[core].queues.push(queue);
        }
        rx_queues.push(rx);
    }

    let mut egresses = vec![Vec::new(); links.len()];
    for (link, places) in layout.writers.iter().enumerate() {
        for (egress, place) in links[link].egresses().into_iter().zip(places) {
            let (queue, writers) =
                (tx_queue_of[&(place.core, place.port)], &mut cores[place.core].writers);
            egresses[link].push(EgressLocation { core: place.core, writer: writers.len() });
            writers.push(Writer::new(link, egress, queue));
        }
    }

    for (port, (queues, readers)) in rx_queues.into_iter().zip(&layout.readers).enumerate() {
        let reads_port = |link: &usize| port_index(config, links[*link].settings().from()) == port;
        for (number, (queue, &core)) in queues.into_iter().zip(readers).enumerate() {
            let mut path_to = |location: &EgressLocation| {
                if location.core == core {
                    return EgressPath::Local(location.writer);
                }
                let (sender, receiver) = burst_ring(ring_packets(readers.len()));
                cores[location.core].writers[location.writer].rings.push(receiver);
                EgressPath::Remote(sender)
            };
            let inputs = (0..links.len()).filter(reads_port).map(|link| {
                let (settings, mut ingress) = (links[link].settings(), links[link].ingress(number));
                let shards = egresses[link].iter().take(settings.shards());
                if shards.map(|location| &location.core).eq(readers) {
                    ingress.stay_on(number);
                }
                let paths = egresses[link].iter().map(&mut path_to).collect();
                LinkInput { link, vlan: settings.from_vlan(), ingress, paths }
            });
            let reader = Reader::new(port, queue, inputs.collect());
            cores[core].readers.push(reader);
        }
    }

    let mut ingresses = vec![Vec::new(); links.len()];
    for (core, owner) in cores.iter_mut().enumerate() {
        for (input, LinkInput { link, .. }) in owner.inputs().enumerate() {
            ingresses[*link].push(IngressLocation { core, input });
        }
    }
    Assembly { cores, egresses, ingresses }
}

/// What a core does, for the log.
pub(super) fn describe(core: &Core, config: &Config) -> String {
    let ports = core.readers.iter().filter_map(|reader| config.ports.keys().nth(reader.port));
    let links = core.writers.iter().filter_map(|writer| config.links.keys().nth(writer.link));
    let jobs = ports.map(|port| format!("receives from {port}"));
    let jobs = Vec::from_iter(jobs.chain(links.map(|link| format!("schedules {link}"))));
    if core.has_work() {
        printable(&jobs.join(", ")).into()
    } else {
        "has no work, and sleeps".into()
    }
}
