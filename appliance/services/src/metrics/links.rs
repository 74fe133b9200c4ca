//! The metrics of links and their classes.

use weir_protocol::control::LinkStatus;
use weir_protocol::services::{ClassFigures, LinkFigures, Scrape};

use super::Families;

pub(super) fn bytes_per_second(bits_per_second: u64) -> f64 {
    bits_per_second as f64 / 8.0
}

pub(super) fn collect(scrape: &Scrape, families: &mut Families) {
    for (link, more) in scrape.status.links.iter().zip(&scrape.links) {
        add_totals(link, more, families);
        add_by_label(link, more, families);
        add_waiting_flows(link, more, families);
    }
}

fn add_totals(link: &LinkStatus, more: &LinkFigures, families: &mut Families) {
    let (tally, label) = (&link.tally, ("link", link.name.as_str()));
    let mut add =
        |name, help, value| families.add(&format!("weir_link_{name}"), help, &[label], value);
    add("received_packets_total", "Packets received.", tally.received_packets as f64);
    add(
        "received_bytes_total",
        "Bytes received, without checksums or overhead.",
        tally.received_bytes as f64,
    );
    add("sent_packets_total", "Packets that the port took.", tally.sent_packets as f64);
    add(
        "sent_bytes_total",
        "Bytes that the port took, without checksums or overhead.",
        tally.sent_bytes as f64,
    );
    add("queued_packets", "Packets inside weir.", tally.queued_packets as f64);
    add(
        "queue_capacity_packets",
        "The most packets that the queues can hold.",
        more.queue_capacity_packets.into(),
    );
    add(
        "fair_rate_bytes_per_second",
        "The rate that a backlogged flow would get; 0 on a link without a rate.",
        bytes_per_second(link.fair_rate_bps),
    );
    add("priority_load_ratio", "Priority traffic, as a part of the rate.", link.priority_load);
    add("protected_flows", "Flows on the protected flow list.", link.protected_flows as f64);
    add("active_flows", "Flows on the scheduler's active flow list.", link.active_flows.into());
    if let Some(rate) = link.rate_bps {
        add("rate_bytes_per_second", "The rate in force.", bytes_per_second(rate));
    }
    if let Some(flows) = more.max_flows {
        add("protected_flows_capacity", "The most flows that can be protected.", flows.into());
    }
    if let Some(rate) = more.min_fair_rate_bps {
        let help = "The fair rate that admission keeps for flows in progress.";
        add("min_fair_rate_bytes_per_second", help, bytes_per_second(rate));
    }
}

fn add_by_label(link: &LinkStatus, more: &LinkFigures, families: &mut Families) {
    let (tally, label) = (&link.tally, ("link", link.name.as_str()));
    for member in &link.members {
        let labels = [label, ("from", &member.from), ("to", &member.to)];
        let help = "1 if both ports of a bond's member have a link.";
        families.add("weir_link_member_up", help, &labels, member.up.into());
    }
    for (reason, &count) in &tally.drops {
        let labels = [label, ("reason", reason)];
        families.add("weir_link_dropped_packets_total", "Packets dropped.", &labels, count as f64);
    }
    for (event, &count) in &tally.events {
        let help = "What happened to packets and flows, short of a drop.";
        families.add("weir_link_events_total", help, &[label, ("event", event)], count as f64);
    }
    for (lane, buckets) in &more.delay_buckets {
        let (labels, total) = ([label, ("lane", lane)], tally.delays.get(lane).copied());
        let (name, help) = ("weir_link_queue_delay_seconds", "How long packets waited.");
        families.add_delays(name, help, &labels, buckets, total.unwrap_or_default());
    }
    for (kind, unparsed) in &link.unparsed {
        let labels = [label, ("type", kind)];
        let help = "Frames in which no IP packet was found.";
        families.add("weir_link_unparsed_packets_total", help, &labels, unparsed.packets as f64);
        let help = "Bytes of the frames in which no IP packet was found.";
        families.add("weir_link_unparsed_bytes_total", help, &labels, unparsed.bytes as f64);
    }
    for (kind, unplanned) in &link.unplanned {
        for (name, help, value) in [
            ("sent_packets", "Packets sent that are under no plan.", unplanned.sent_packets),
            ("sent_bytes", "Bytes sent that are under no plan.", unplanned.sent_bytes),
            (
                "dropped_packets",
                "Packets dropped that are under no plan.",
                unplanned.dropped_packets,
            ),
        ] {
            let name = format!("weir_link_unplanned_{name}_total");
            families.add(&name, help, &[label, ("kind", kind)], value as f64);
        }
    }
    for ClassFigures { class, colour, packets, bytes } in &more.classes {
        let labels = [label, ("class", class), ("colour", colour)];
        families.add("weir_class_packets_total", "Packets classified.", &labels, *packets as f64);
        families.add("weir_class_bytes_total", "IP bytes classified.", &labels, *bytes as f64);
    }
}

fn add_waiting_flows(link: &LinkStatus, more: &LinkFigures, families: &mut Families) {
    let mut add = |owner, labels: &[(&str, &str)], flows: u64, seconds| {
        let help = "Flows that admission keeps waiting for a place.";
        families.add(&format!("weir_{owner}_waiting_flows"), help, labels, flows as f64);
        let help = "The longest that one of the waiting flows has waited.";
        families.add(&format!("weir_{owner}_longest_flow_wait_seconds"), help, labels, seconds);
    };
    add("link", &[("link", &link.name)], link.waiting_flows, link.longest_flow_wait_seconds);
    for (id, flows, seconds) in &more.waiting_subscribers {
        add("subscriber", &[("link", &link.name), ("subscriber", id)], *flows, *seconds);
    }
}
