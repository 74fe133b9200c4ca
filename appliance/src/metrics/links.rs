//! The metrics of links and their classes.

use weir_pipeline::{Colour, DropReason, Event, Lane, Rate, WaitingFlows};

use super::Families;
use crate::engine::{Engine, FlowCounts, LinkReport, RunningLink};

pub(super) fn bytes_per_second(rate: Rate) -> f64 {
    rate.0 as f64 / 8.0
}

pub(super) fn collect(engine: &Engine, families: &mut Families) {
    let flows = engine.flow_counts();
    let running = engine.running();
    for ((link, report), flows) in running.links.iter().zip(running.link_reports()).zip(flows) {
        add_link(link, &report, flows.protected, families);
        add_waiting_flows(link, &flows, families);
        add_classes(link, &report, families);
        families.add(
            "weir_link_queue_capacity_packets",
            "The most packets that the queues can hold.",
            &[("link", &link.name)],
            running.queue_capacity(link).into(),
        );
    }
}

fn add_link(
    link: &RunningLink,
    report: &LinkReport,
    protected_flows: u64,
    families: &mut Families,
) {
    let (LinkReport { counters, congestion, .. }, label) = (report, ("link", link.name.as_str()));
    let (received, sent) = (counters.received(), counters.sent());
    let mut add =
        |name, help, value| families.add(&format!("weir_link_{name}"), help, &[label], value);
    add("received_packets_total", "Packets received.", received.packets as f64);
    add(
        "received_bytes_total",
        "Bytes received, without checksums or overhead.",
        received.bytes as f64,
    );
    add("sent_packets_total", "Packets that the port took.", sent.packets as f64);
    add(
        "sent_bytes_total",
        "Bytes that the port took, without checksums or overhead.",
        sent.bytes as f64,
    );
    add("queued_packets", "Packets inside weir.", counters.queued() as f64);
    add(
        "fair_rate_bytes_per_second",
        "The rate that a backlogged flow would get; 0 on a link without a rate.",
        bytes_per_second(congestion.fair_rate),
    );
    add(
        "priority_load_ratio",
        "Priority traffic, as a part of the rate.",
        congestion.priority_load,
    );
    add("protected_flows", "Flows on the protected flow list.", protected_flows as f64);
    add(
        "active_flows",
        "Flows on the scheduler's active flow list.",
        congestion.active_flows.into(),
    );
    if let Some(rate) = link.link.settings().rate() {
        add("rate_bytes_per_second", "The configured rate.", bytes_per_second(rate));
    }
    if let Some(flows) = link.link.settings().max_flows() {
        add("protected_flows_capacity", "The most flows that can be protected.", flows.into());
    }
    if let Some(rate) = link.link.settings().min_fair_rate() {
        let help = "The fair rate that admission keeps for flows in progress.";
        add("min_fair_rate_bytes_per_second", help, bytes_per_second(rate));
    }
    for &reason in DropReason::ALL {
        let (labels, count) = ([label, ("reason", reason.label())], counters.dropped(reason));
        families.add("weir_link_dropped_packets_total", "Packets dropped.", &labels, count as f64);
    }
    for &event in Event::ALL {
        let (labels, count) = ([label, ("event", event.label())], counters.events(event));
        let help = "What happened to packets and flows, short of a drop.";
        families.add("weir_link_events_total", help, &labels, count as f64);
    }
    for &lane in Lane::ALL {
        let (labels, delays) = ([label, ("lane", lane.label())], counters.delays(lane));
        families.add_delays(
            "weir_link_queue_delay_seconds",
            "How long packets waited.",
            &labels,
            delays,
        );
    }
}

fn add_waiting_flows(link: &RunningLink, flows: &FlowCounts, families: &mut Families) {
    let mut add = |owner, labels: &[(&str, &str)], waiting: &WaitingFlows| {
        let help = "Flows that admission keeps waiting for a place.";
        families.add(&format!("weir_{owner}_waiting_flows"), help, labels, waiting.flows as f64);
        let (help, seconds) = (
            "The longest that one of the waiting flows has waited.",
            waiting.longest_wait.as_secs_f64(),
        );
        families.add(&format!("weir_{owner}_longest_flow_wait_seconds"), help, labels, seconds);
    };
    add("link", &[("link", &link.name)], &flows.waiting);
    for (id, waiting) in &flows.waiting_subscribers {
        add("subscriber", &[("link", &link.name), ("subscriber", id)], waiting);
    }
}

fn add_classes(link: &RunningLink, report: &LinkReport, families: &mut Families) {
    for (class, volumes) in link.link.class_names().zip(&report.classes) {
        for (colour, volume) in Colour::ALL.iter().zip(volumes) {
            let labels =
                [("link", link.name.as_str()), ("class", class), ("colour", colour.label())];
            families.add(
                "weir_class_packets_total",
                "Packets classified.",
                &labels,
                volume.packets as f64,
            );
            families.add(
                "weir_class_bytes_total",
                "IP bytes classified.",
                &labels,
                volume.bytes as f64,
            );
        }
    }
}
