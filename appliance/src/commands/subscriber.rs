//! `weir subscriber`: one customer's plan, place and traffic.

use anyhow::Result;
use weir_files::output::{row, table};
use weir_pipeline::{Bytes, Rate, Usage};
use weir_protocol::control::{Origin, Origins, Request, Service, Source, SubscriberStatus};

use super::cells::{or_dash, time};
use crate::commands::remote::Remote;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A circuit ID, a circuit name, or any of the subscriber's addresses
    id: String,
    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(args: &Args) -> Result<()> {
    args.remote
        .show(&Request::Subscriber { id: args.id.clone(), exact: false, at_once: false }, describe)
}

fn describe(subscriber: SubscriberStatus) -> String {
    let SubscriberStatus {
        id,
        name,
        line,
        prefixes,
        vlans,
        sites,
        download,
        upload,
        source,
        origins,
    } = subscriber;
    let place = if sites.is_empty() { "directly under the link".into() } else { sites.join(" > ") };
    let mut identity = vec![
        row!["subscriber", id],
        row!["name", name],
        row!["addresses", prefixes.join(", ")],
        row!["place", place],
        row!["source", source.label()],
    ];
    identity.extend((line > 0).then(|| row!["file line", line]));
    identity.extend((!vlans.is_empty()).then(|| row!["VLANs", vlans.join(", ")]));
    let both = |label: &str, figure: &dyn Fn(&Service) -> String| {
        let cell = |service: &Option<Service>| service.as_ref().map_or("-".into(), figure);
        row![label, cell(&download), cell(&upload)]
    };
    let count =
        |service: &Service, name: &str| service.counters.get(name).and_then(|it| it.as_u64());
    let mut services = vec![
        row!["", "download", "upload"],
        both("link", &|service| service.link.clone()),
        both("plan", &|service| {
            service.max_bps.map_or("none".into(), |rate| Rate(rate).to_string())
        }),
        both("minimum sold", &|service| Rate(service.min_bps).to_string()),
        both("guarantee if all are busy", &|service| Rate(service.guarantee_bps).to_string()),
        both("rate now", &|service| Rate(service.rate_bps).to_string()),
        both("delay now", &|service| time(service.delay_seconds)),
        both("sent", &|service| Bytes(count(service, "sent_bytes").unwrap_or(0)).to_string()),
        both("queued packets", &|service| service.queued_packets.to_string()),
    ];
    for counter in Usage::COUNTERS.iter().filter(|counter| !counter.name.starts_with("sent_")) {
        let figure = |service: &Service| or_dash(count(service, counter.name));
        services.push(both(&counter.name.replace('_', " "), &figure));
    }
    let mut parts = vec![table(&identity, 2), table(&services, 1)];
    parts.extend(
        origins.values().any(|origin| origin.source != Source::File).then(|| sources(&origins)),
    );
    parts.join("\n")
}

fn sources(origins: &Origins) -> String {
    let rows = origins.iter().map(|(value, Origin { source, by, seconds_left })| {
        let value = value.replace(".max_bps", " plan").replace(".min_bps", " minimum");
        let left = seconds_left.map(|seconds| seconds.ceil() as u64);
        let left =
            left.map(|left| format!("{}:{:02}:{:02}", left / 3600, left / 60 % 60, left % 60));
        row![value, source.label(), or_dash(by.as_ref()), or_dash(left)]
    });
    table(&Vec::from_iter([row!["value", "from", "by", "time left"]].into_iter().chain(rows)), 4)
}
