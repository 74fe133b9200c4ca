//! `weir status`: a running weir at a glance.

use std::cmp::Reverse;

use anyhow::Result;
use weir_files::output::{row, table};
use weir_files::text::printable;
use weir_pipeline::{Bytes, Rate};
use weir_protocol::control::{BgpSummary, LinkStatus, Request, Status};
use weir_protocol::control::{
    ServicesState, ServicesStatus, SessionState, StoreState, StoreStatus,
};

use super::cells::percent;
use crate::commands::remote::Remote;

/// Those with the most bytes. The JSON has them all.
const UNPARSED_TYPES_SHOWN: usize = 20;

pub(super) fn run(remote: &Remote) -> Result<()> {
    remote.show(&Request::Status, |status: Status| {
        let mut parts = vec![heading(&status), links(&status.links), ports(&status)];
        parts.extend(status.bgp.as_ref().map(bgp));
        parts.extend([
            unplanned(&status.links),
            unparsed(&status.links),
            unknown_addresses(&status),
        ]);
        parts.retain(|part| !part.is_empty());
        parts.join("\n")
    })
}

fn heading(status: &Status) -> String {
    let Status { release, free_mbufs, mbufs, subscribers, sites, reloads, failed_reloads, .. } =
        status;

    let cores = status
        .cores
        .iter()
        .map(|core| format!("{} is {:.0}% busy", core.cpu, 100.0 * core.busy_ratio));
    let mut text = format!(
        "weir {}, up {}, {reloads} reloads and {failed_reloads} failed\n\
         cores: {}; {free_mbufs} of {mbufs} mbufs are free\n\
         subscribers: {subscribers}, sites: {sites}\n",
        printable(release),
        status.uptime(),
        Vec::from_iter(cores).join(", "),
    );
    text.extend(status.services.as_ref().map(services));
    text.extend(status.store.as_ref().map(store));
    for link in &status.links {
        text.extend(
            link.reservations
                .map(|count| format!("reservations on {}: {count}\n", printable(&link.name))),
        );
        text.extend(link.waiting().map(|sentence| sentence + "\n"));
    }
    if status.subscribers_from_last_good {
        text += "THE SUBSCRIBER FILES ARE BROKEN, and the last good ones are in force: run `weir check`\n";
    }
    if !status.file_warnings.is_empty() {
        text += &match status.bad_rows {
            0 => "the subscriber files have warnings, which `weir check` lists in full:\n".into(),
            rows => format!(
                "BAD ROWS IN THE SUBSCRIBER FILES: {rows}, which `weir check` lists in full:\n"
            ),
        };
        text.extend(status.file_warnings.iter().map(|line| format!("  {}\n", printable(line))));
    }
    if let Some(error) = &status.last_reload_error {
        text += "THE LAST RELOAD FAILED:\n";
        text.extend(error.lines().map(|line| format!("  {}\n", printable(line))));
    }
    text
}

fn store(store: &StoreStatus) -> String {
    let StoreStatus { path, set_subscribers, set_sites, logins, .. } = store;
    let counts = (set_subscribers + set_sites + logins > 0).then(|| {
        format!("set by the operator: {set_subscribers} subscribers, {set_sites} sites; RADIUS logins: {logins}\n")
    });
    let trouble = store.error.iter().map(|error| {
        let headline = match store.state {
            StoreState::Salvaged => {
                "THE STORE WAS DAMAGED, so changes, logins and tokens may be missing"
            }
            _ => "THE STORE CANNOT BE WRITTEN, so changes are refused",
        };
        format!("{headline}:\n  {}: {}\n", printable(path), printable(error))
    });
    counts.into_iter().chain(trouble).collect()
}

fn services(services: &ServicesStatus) -> String {
    let meanwhile = "forwarding goes on, but metrics, the API, RADIUS, BGP and RSVP do not";
    let mut text = match (services.state, services.pid) {
        (ServicesState::Running, Some(pid)) => {
            format!("services: running as process {pid}, {} restarts\n", services.restarts)
        }
        (_, Some(pid)) => {
            format!("THE SERVICES PROCESS DOES NOT ANSWER (process {pid}): {meanwhile}\n")
        }
        (_, None) => format!("THE SERVICES PROCESS IS DOWN, and will be restarted: {meanwhile}\n"),
    };
    text.extend(
        services.last_error.iter().map(|error| format!("  its last fault: {}\n", printable(error))),
    );
    if services.holds_routes {
        text += "  the routes of the process that ended stay in force until `stale_time` is up\n";
    }
    text
}

fn links(links: &[LinkStatus]) -> String {
    let mut rows = vec![row![
        "link",
        "path",
        "rate",
        "fair rate",
        "priority load",
        "protected flows",
        "active flows"
    ]];
    rows.extend(links.iter().map(|link| {
        let if_shaped = |text: String| link.rate_bps.map_or("-".into(), |_| text);
        row![
            link.name,
            format!("{} > {}", link.from, link.to),
            if_shaped(Rate(link.rate_bps.unwrap_or(0)).to_string()),
            if_shaped(Rate(link.fair_rate_bps).to_string()),
            if_shaped(percent(link.priority_load)),
            link.protected_flows,
            link.active_flows,
        ]
    }));
    let packets = Vec::from_iter(links.iter().map(|link| row![link.name, link.tally.summary()]));
    let down = links.iter().flat_map(|link| {
        link.members.iter().filter(|member| !member.up).map(|member| {
            let line = format!("{}: the member {} > {} is DOWN", link.name, member.from, member.to);
            format!("{}\n", printable(&line))
        })
    });
    format!("{}{}\n{}", table(&rows, 2), String::from_iter(down), table(&packets, 2))
}

fn ports(status: &Status) -> String {
    let mut rows =
        vec![row!["port", "driver", "link", "received", "sent", "missed", "unclaimed", "errors"]];
    rows.extend(status.ports.iter().map(|port| {
        row![
            port.name,
            port.driver,
            if port.up { "up" } else { "DOWN" },
            port.received_packets,
            port.sent_packets,
            port.missed_packets,
            port.unclaimed_packets,
            port.receive_errors + port.transmit_errors,
        ]
    }));
    table(&rows, 3)
}

fn bgp(bgp: &BgpSummary) -> String {
    let mut rows =
        vec![row!["BGP neighbour", "session", "last closed because", "prefixes", "stale"]];
    rows.extend(bgp.neighbours.iter().map(|neighbour| {
        let status = &neighbour.status;
        row![
            neighbour.address,
            if status.state == SessionState::Established { "up" } else { "DOWN" },
            status.last_error.as_deref().unwrap_or("-"),
            status.prefixes,
            status.stale_prefixes
        ]
    }));
    format!("{}prefixes in force: {}\n", table(&rows, 3), bgp.prefixes_in_force)
}

fn unplanned(links: &[LinkStatus]) -> String {
    let mut rows = vec![row!["link", "under no plan", "sent", "dropped packets"]];
    for link in links {
        let seen = link.unplanned.iter().filter(|(_, it)| it.sent_packets + it.dropped_packets > 0);
        rows.extend(
            seen.map(|(kind, it)| row![link.name, kind, Bytes(it.sent_bytes), it.dropped_packets]),
        );
    }
    if rows.len() > 1 { table(&rows, 2) } else { String::new() }
}

fn unparsed(links: &[LinkStatus]) -> String {
    let mut all = Vec::from_iter(
        links.iter().flat_map(|link| link.unparsed.iter().map(move |it| (link, it))),
    );
    all.sort_by_key(|(_, (_, unparsed))| Reverse(unparsed.bytes));
    let mut rows = vec![row!["link", "not parsed", "packets", "traffic"]];
    let shown = all.iter().take(UNPARSED_TYPES_SHOWN);
    rows.extend(shown.map(|(link, (kind, it))| row![link.name, kind, it.packets, Bytes(it.bytes)]));
    if rows.len() > 1 { table(&rows, 2) } else { String::new() }
}

fn unknown_addresses(status: &Status) -> String {
    let mut rows = vec![row!["busiest unknown addresses", "traffic"]];
    rows.extend(
        status.unknown_addresses.iter().map(|unknown| row![unknown.address, Bytes(unknown.bytes)]),
    );
    if rows.len() > 1 { table(&rows, 1) } else { String::new() }
}
