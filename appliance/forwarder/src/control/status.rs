//! The answer to `status`.

use weir_protocol::control::{
    LinkStatus, MemberStatus, PortStatus, Status, UnknownAddress, Unparsed, Unplanned,
};

use crate::engine::{Engine, FlowCounts, LinkReport, PortReport, Running, RunningLink};

const FILE_WARNINGS_SHOWN: usize = 10;
const UNKNOWN_ADDRESSES_SHOWN: usize = 20;

fn port_status(PortReport { name, driver, link, stats, unclaimed }: &PortReport) -> PortStatus {
    PortStatus {
        name: name.clone(),
        driver: driver.clone(),
        up: link.up,
        received_packets: stats.received,
        sent_packets: stats.sent,
        missed_packets: stats.missed,
        unclaimed_packets: *unclaimed,
        receive_errors: stats.rx_errors,
        transmit_errors: stats.tx_errors,
    }
}

pub(super) fn status(engine: &Engine) -> Status {
    status_with_links(engine, &engine.port_reports(), |_, _, _, _| {})
}

/// Also shows `each_link` the readings that the status is made from.
pub(super) fn status_with_links(
    engine: &Engine,
    ports: &[PortReport],
    mut each_link: impl FnMut(&Running, &RunningLink, &LinkReport, &FlowCounts),
) -> Status {
    let (services, mut bgp) = engine.services.status();
    bgp.iter_mut().for_each(|bgp| bgp.prefixes_in_force = engine.prefixes_in_force());
    let (cores, flows) = (engine.core_loads(), engine.flow_counts());
    let ((free_mbufs, mbufs), reloads) = (engine.pool_use(), engine.reloads());
    let unknown = engine.unknown_addresses().into_iter().take(UNKNOWN_ADDRESSES_SHOWN);
    let reserved = engine.reservation_reports();
    let running = engine.running();
    let links = running.links.iter().zip(running.link_reports()).zip(flows);
    let links = links.map(|((link, report), flows)| {
        each_link(&running, link, &report, &flows);
        let settings = link.link.settings();
        let unparsed = running.unparsed(link).into_iter().map(|(kind, volume)| {
            (kind.to_string(), Unparsed { packets: volume.packets, bytes: volume.bytes })
        });
        let unplanned = running.unplanned(link).into_iter().map(|(kind, usage)| {
            let (sent, dropped_packets) = (usage.sent, usage.dropped_packets);
            (
                kind.into(),
                Unplanned { sent_packets: sent.packets, sent_bytes: sent.bytes, dropped_packets },
            )
        });
        let is_up = |name| ports.iter().any(|port| port.name == name && port.link.up);
        let members = settings.wires().filter(|_| settings.is_bond()).map(|(from, to)| {
            MemberStatus { from: from.into(), to: to.into(), up: is_up(from) && is_up(to) }
        });
        LinkStatus {
            name: link.name.clone(),
            from: settings.ports_in().join(","),
            to: settings.ports_out().join(","),
            members: members.collect(),
            rate_bps: settings.rate().map(|rate| rate.0),
            fair_rate_bps: report.congestion.fair_rate.0,
            priority_load: report.congestion.priority_load,
            protected_flows: flows.protected,
            waiting_flows: flows.waiting.flows,
            longest_flow_wait_seconds: flows.waiting.longest_wait.as_secs_f64(),
            active_flows: report.congestion.active_flows,
            reservations: (reserved.iter().find(|report| report.link == link.name))
                .map(|report| report.reservations.len()),
            unparsed: unparsed.collect(),
            unplanned: unplanned.collect(),
            tally: report.tally(link),
        }
    });
    Status {
        release: env!("CARGO_PKG_VERSION").into(),
        uptime_seconds: engine.now().as_secs_f64(),
        links: links.collect(),
        ports: ports.iter().map(port_status).collect(),
        cores,
        mbufs,
        free_mbufs,
        sites: running.roster.sites().len(),
        subscribers: running.roster.subscriber_count() as usize,
        subscribers_from_last_good: reloads.on_last_good,
        bad_rows: running.roster.file().bad_rows,
        file_warnings: running
            .roster
            .file()
            .warnings
            .iter()
            .take(FILE_WARNINGS_SHOWN)
            .cloned()
            .collect(),
        unknown_addresses: unknown
            .map(|(address, bytes)| UnknownAddress { address, bytes })
            .collect(),
        reloads: reloads.succeeded,
        failed_reloads: reloads.failed,
        last_reload_error: reloads.error,
        bgp,
        services: Some(services),
        store: Some(engine.store_status()),
    }
}
