//! The metrics of BGP, reservations and RSVP. Each is absent while its part is off.

use weir_protocol::control::{BgpSummary, Neighbour, SessionState};
use weir_protocol::services::{ReservationFigures, Scrape};

use super::Families;
use super::links::bytes_per_second;

pub(super) fn collect(scrape: &Scrape, families: &mut Families) {
    if let Some(bgp) = &scrape.status.bgp {
        add_bgp(bgp, families);
    }
    for report in &scrape.reservations {
        add_reservations(report, families);
        add_rsvp(report, families);
    }
}

fn add_bgp(bgp: &BgpSummary, families: &mut Families) {
    let help = "Prefixes in the tables that packets meet.";
    families.add("weir_bgp_prefixes_in_force", help, &[], bgp.prefixes_in_force as f64);
    let (help, refused) = ("Connections that were closed at once.", bgp.refused_connections);
    families.add("weir_bgp_refused_connections_total", help, &[], refused as f64);
    for Neighbour { address, status } in &bgp.neighbours {
        let is_up = status.state == SessionState::Established;
        for (name, help, value) in [
            ("session_up", "1 while the session is established.", is_up.into()),
            ("sessions_total", "Sessions established.", status.sessions_established),
            ("prefixes", "Routes of the present session.", status.prefixes as u64),
            ("stale_prefixes", "Routes kept from a lost session.", status.stale_prefixes as u64),
            ("updates_total", "Updates received.", status.updates),
            ("malformed_updates_total", "Updates taken as withdrawals.", status.malformed_updates),
        ] {
            let (name, address) = (format!("weir_bgp_{name}"), address.to_string());
            families.add(&name, help, &[("neighbour", &address)], value as f64);
        }
    }
}

fn add_reservations(report: &ReservationFigures, families: &mut Families) {
    for &(service, count, rate) in &report.services {
        let sum = bytes_per_second(rate);
        let service = service.to_string();
        let labels = [("link", report.link.as_str()), ("service", &service)];
        families.add("weir_link_reservations", "Reservations in force.", &labels, count as f64);
        families.add("weir_link_reserved_bytes_per_second", "Their declared rates.", &labels, sum);
    }
}

fn add_rsvp(report: &ReservationFigures, families: &mut Families) {
    let (rsvp, link) = (&report.rsvp, ("link", report.link.as_str()));
    for (name, help, value) in [
        ("paths", "Senders that have path state.", rsvp.paths as u64),
        ("paths_not_kept_total", "Path messages that found no room.", rsvp.paths_not_kept),
        ("refusals_total", "Flow descriptors refused.", rsvp.refused),
        ("lost_messages_total", "Messages that found the pool empty.", report.lost),
    ] {
        families.add(&format!("weir_rsvp_{name}"), help, &[link], value as f64);
    }
    for (kind, count) in [
        ("path", rsvp.path_messages),
        ("resv", rsvp.resv_messages),
        ("tear", rsvp.tear_messages),
        ("error", rsvp.error_messages),
    ] {
        let (help, labels) = ("Messages followed.", [link, ("kind", kind)]);
        families.add("weir_rsvp_messages_total", help, &labels, count as f64);
    }
    for (reason, count) in [
        ("rate_limited", rsvp.rate_limited),
        ("not_understood", rsvp.not_understood),
        ("no_path", rsvp.without_path),
        ("no_room", report.ring_full),
        ("services_down", report.services_down),
    ] {
        let (help, labels) = ("Messages passed on unexamined.", [link, ("reason", reason)]);
        families.add("weir_rsvp_unexamined_messages_total", help, &labels, count as f64);
    }
}
