//! What `weir top` says, as tables of text. A narrow screen loses columns from the right, so the
//! most telling come first.

use std::cmp::Reverse;

use weir_files::output::{row, table};
use weir_files::text::printable;
use weir_pipeline::{Lane, Rate};
use weir_protocol::control::{Flow, LinkActivity, LinkStatus, ServicesState, Status, Top};

use crate::commands::cells::{five_tuple, or_dash, percent, rate, time};

/// Of the subscribers and of the flows, when they are printed once.
const PRINTED_ROWS: usize = 10;

pub(super) struct Panel {
    pub(super) title: &'static str,
    /// The first is the header.
    pub(super) rows: Vec<Vec<String>>,
    /// How many columns hold names. The others hold figures.
    pub(super) labels: usize,
    /// It is a list of the busiest, which gets whatever room the others leave.
    pub(super) is_ranking: bool,
}

impl Panel {
    fn new(
        title: &'static str,
        (names, figures): (&[&str], &[&str]),
        body: impl Iterator<Item = Vec<String>>,
    ) -> Self {
        let header = names.iter().chain(figures).map(|&name| name.to_owned()).collect();
        let rows = [header].into_iter().chain(body).collect();
        Self { title, rows, labels: names.len(), is_ranking: false }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }
}

pub(super) fn panels(top: &Top) -> Vec<Panel> {
    let mut panels =
        vec![links(top), delays(top), drops(top), cores(&top.status), subscribers(top), flows(top)];
    panels.extend(Some(waiting_flows(top)).filter(|panel| !panel.is_empty()));
    panels
}

pub(super) fn heading(status: &Status) -> String {
    let used = f64::from(status.mbufs.saturating_sub(status.free_mbufs)) / f64::from(status.mbufs);
    let (release, uptime) = (printable(&status.release), status.uptime());
    format!(
        "weir {release}, up {uptime}, {} subscribers, pool {} used",
        status.subscribers,
        percent(used)
    )
}

/// What needs an operator.
pub(super) fn alarms(status: &Status) -> Vec<String> {
    let down = status.ports.iter().filter(|port| !port.up);
    let mut alarms =
        Vec::from_iter(down.map(|port| format!("port {} is DOWN", printable(&port.name))));
    alarms.extend(status.last_reload_error.as_ref().map(|_| "the last reload FAILED".into()));
    alarms.extend(
        status.subscribers_from_last_good.then(|| "the subscriber files are BROKEN".into()),
    );
    alarms
        .extend((status.bad_rows > 0).then(|| format!("BAD subscriber rows: {}", status.bad_rows)));
    alarms.extend(status.services.as_ref().and_then(|services| match services.state {
        ServicesState::Running => None,
        ServicesState::Unresponsive => Some("the services process DOES NOT ANSWER".into()),
        ServicesState::Down => Some("the services process is DOWN".into()),
    }));
    alarms.extend(status.links.iter().filter_map(LinkStatus::waiting));
    alarms
}

pub(super) fn as_text(top: &Top) -> String {
    let mut lines = vec![heading(&top.status)];
    lines.extend(alarms(&top.status));
    for mut panel in panels(top).into_iter().filter(|panel| !panel.is_empty()) {
        if panel.is_ranking {
            panel.rows.truncate(1 + PRINTED_ROWS);
        }
        lines.push(format!("\n{}\n{}", panel.title, table(&panel.rows, panel.labels).trim_end()));
    }
    lines.join("\n")
}

fn count(value: f64) -> String {
    match value {
        1e6.. => format!("{:.1}M", value / 1e6),
        1e4.. => format!("{:.1}k", value / 1e3),
        _ => format!("{value:.0}"),
    }
}

fn links(top: &Top) -> Panel {
    let figures =
        ["arriving", "sent", "rate", "fair rate", "priority", "active", "protected", "packets/s"];
    let body = top.links.iter().zip(&top.status.links).map(|(now, link)| {
        row![
            link.name,
            rate(Some(now.received_bps)),
            rate(Some(now.sent_bps)),
            or_dash(link.rate_bps.map(Rate)),
            rate(link.rate_bps.and(Some(link.fair_rate_bps))),
            or_dash(link.rate_bps.map(|_| percent(link.priority_load))),
            link.active_flows,
            link.protected_flows,
            count(now.sent_per_second),
        ]
    });
    Panel::new("Links", (&["link"], &figures), body)
}

fn delays(top: &Top) -> Panel {
    let lane = |link: &LinkActivity, lane: Lane| match link.delays.get(lane.label()) {
        Some(delay) => [time(Some(delay.mean_seconds)), time(delay.p99_seconds)],
        None => [time(None), time(None)],
    };
    let body = top.links.iter().zip(&top.status.links).map(|(now, link)| {
        let ([mean, most], [other_mean, other_most]) =
            (lane(now, Lane::Priority), lane(now, Lane::Backlogged));
        row![link.name, mean, most, other_mean, other_most, link.tally.queued_packets]
    });
    let figures = ["priority", "99% within", "backlogged", "99% within", "queued"];
    Panel::new("Delay", (&["link"], &figures), body)
}

/// Ports' losses are among them, since the links never see those packets.
fn drops(top: &Top) -> Panel {
    let mut drops = Vec::new();
    for (now, link) in top.links.iter().zip(&top.status.links) {
        drops.extend(link.tally.drops.iter().map(|(reason, &total)| {
            (link.name.clone(), reason.as_str(), now.drops_per_second.get(reason).copied(), total)
        }));
    }
    for port in &top.status.ports {
        let losses = [
            ("missed", port.missed_packets),
            ("unclaimed", port.unclaimed_packets),
            ("errors", port.receive_errors + port.transmit_errors),
        ];
        drops.extend(losses.map(|(why, total)| (format!("port {}", port.name), why, None, total)));
    }
    drops.retain(|&(.., total)| total > 0);
    drops.sort_by_key(|&(_, _, now, _)| Reverse(now.unwrap_or(0.0) as u64));
    let body = drops
        .into_iter()
        .map(|(place, reason, now, total)| row![place, reason, or_dash(now.map(count)), total]);
    Panel::new("Drops", (&["where", "reason"], &["packets/s", "in all"]), body)
}

fn cores(status: &Status) -> Panel {
    const PER_ROW: usize = 4;
    const BAR: usize = 10;
    let cells = Vec::from_iter(status.cores.iter().map(|core| {
        let bar = "|".repeat((core.busy_ratio.clamp(0.0, 1.0) * BAR as f64).round() as usize);
        format!("{:>3} {bar:.<BAR$}{:>4}", core.cpu, percent(core.busy_ratio))
    }));
    let names = ["  # busy"].repeat(cells.len().min(PER_ROW));
    Panel::new("Cores", (&names, &[]), cells.chunks(PER_ROW).map(<[_]>::to_vec))
}

fn subscribers(top: &Top) -> Panel {
    let body = top.subscribers.iter().map(|one| {
        row![
            format!("{} {}", one.id, one.name).trim_end(),
            one.link,
            rate(Some(one.rate_bps)),
            or_dash(one.max_bps.map(Rate)),
            time(Some(one.delay_seconds)),
            count(one.drops_per_second),
            one.queued_packets,
        ]
    });
    let figures = ["sent", "plan", "delay", "drops/s", "queued"];
    let panel = Panel::new("Busiest subscribers", (&["subscriber", "link"], &figures), body);
    Panel { is_ranking: true, ..panel }
}

fn flows(top: &Top) -> Panel {
    ranking_of_flows("Busiest flows", &top.flows, ("arriving", |flow| rate(flow.rate_bps)))
}

fn waiting_flows(top: &Top) -> Panel {
    ranking_of_flows(
        "Waiting flows",
        &top.waiting_flows,
        ("waited", |flow| time(flow.waiting_seconds)),
    )
}

fn ranking_of_flows(
    title: &'static str,
    flows: &[Flow],
    (heading, figure): (&str, fn(&Flow) -> String),
) -> Panel {
    let body = flows.iter().map(|flow| {
        let [protocol, source, destination] = five_tuple(flow);
        let subscriber = or_dash(flow.subscriber.as_ref());
        row![source, destination, figure(flow), protocol, flow.link, subscriber]
    });
    let figures = [heading, "protocol", "link", "subscriber"];
    Panel { is_ranking: true, ..Panel::new(title, (&["source", "destination"], &figures), body) }
}
