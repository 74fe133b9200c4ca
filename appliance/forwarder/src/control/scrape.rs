//! Answers the services process's queries. The figures are copied, so that a process that is slow to
//! read them cannot hold up a reload.

use std::sync::Arc;

use weir_files::config::Direction;
use weir_files::libreqos::{Limits, UNKNOWN_SITE};
use weir_pipeline::{Colour, Lane, Place};
use weir_protocol::services::{
    Answer, ClassFigures, LinkFigures, LinkUsage, PortFigures, Query, ReservationFigures, Scrape,
    SubscriberScrape,
};
use weir_reservations::Service;

use super::status::status_with_links;
use crate::engine::{Engine, FlowCounts, LinkReport, ReservationReport, Running, RunningLink};

pub(crate) fn answer_query(engine: &Engine, query: Query) -> Answer {
    match query {
        Query::Health => {
            engine.running().wait_for_every_core();
            Answer::Healthy
        }
        Query::Metrics => Answer::Metrics(Box::new(scrape(engine))),
        Query::Subscribers => Answer::Subscribers(subscribers(engine)),
    }
}

fn scrape(engine: &Engine) -> Scrape {
    let (roster, sites) = {
        let running = engine.running();
        let known = (0..).zip(running.roster.sites());
        let known =
            known.map(|(index, site)| (Place::Site(index), Some((site.download, site.upload))));
        (Arc::clone(&running.roster), usages(&running, known.chain([(Place::Unknown, None)])))
    };
    let site_names = roster.sites().iter().map(|site| site.name.as_str()).chain([UNKNOWN_SITE]);
    let prefixes = roster.circuits().map(|circuit| circuit.prefixes.len()).sum();
    let reservations = engine.reservation_reports().into_iter().map(reservation_figures).collect();
    let (ports, mut links) = (engine.port_reports(), Vec::new());
    // The links are read last, so that their figures are the freshest.
    let status = status_with_links(engine, &ports, |running, link, report, flows| {
        links.push(link_figures(running, link, report, flows));
    });
    let ports = ports.iter().map(|port| PortFigures {
        speed_bps: port.link.speed,
        allocation_failures: port.stats.no_mbuf,
    });
    Scrape {
        status,
        links,
        ports: ports.collect(),
        site_names: site_names.map(String::from).collect(),
        sites,
        reservations,
        prefixes,
        started: engine.started,
        configuration_loaded: engine.reloads().loaded,
        forwarder_pid: std::process::id(),
    }
}

fn subscribers(engine: &Engine) -> SubscriberScrape {
    let (roster, config) = engine.running().in_force();
    let shaped = config.links.keys().enumerate();
    let shaped = shaped.filter_map(|(index, name)| Some((index, name, config.direction_of(name)?)));
    let mut is_present = vec![true; roster.subscriber_count() as usize];
    let readings = Vec::from_iter(shaped.map(|(index, name, direction)| {
        let usages = engine.subscriber_usages(index, &roster).zip(&mut is_present);
        let usages = usages.map(|(usage, is_present)| {
            *is_present &= usage.is_some();
            usage.unwrap_or_default()
        });
        (name, direction, Vec::from_iter(usages))
    }));
    // Zeros for one who has gone would look like a reset of their counters.
    let circuits = roster.circuits().zip(&is_present).filter(|it| *it.1).map(|it| it.0);
    let links = readings.into_iter().map(|(name, direction, mut usages)| {
        let mut is_present = is_present.iter();
        usages.retain(|_| is_present.next() == Some(&true));
        let ceilings =
            circuits.clone().map(|it| direction.choose(it.download, it.upload).max_bps());
        LinkUsage::new(name.clone(), &usages, ceilings.collect())
    });
    SubscriberScrape {
        site_names: roster.sites().iter().map(|site| site.name.clone()).collect(),
        links: links.collect(),
        subscribers: circuits.map(|circuit| (circuit.id.clone(), circuit.site)).collect(),
    }
}

/// For each link with subscribers. A place comes with its limits for download and upload, if any.
fn usages(
    running: &Running,
    places: impl Iterator<Item = (Place, Option<(Limits, Limits)>)> + Clone,
) -> Vec<LinkUsage> {
    let of_link = |link: &RunningLink, direction: Direction| {
        let usages = running.usage(link, places.clone().map(|(place, _)| place));
        let ceiling = |(_, limits): (_, Option<(Limits, Limits)>)| {
            limits.and_then(|(download, upload)| direction.choose(download, upload).max_bps())
        };
        LinkUsage::new(link.name.clone(), &usages, places.clone().map(ceiling).collect())
    };
    let links = running.links.iter();
    links.filter_map(|link| Some(of_link(link, running.config.direction_of(&link.name)?))).collect()
}

fn link_figures(
    running: &Running,
    link: &RunningLink,
    report: &LinkReport,
    flows: &FlowCounts,
) -> LinkFigures {
    let delay_buckets = Lane::ALL.iter().map(|&lane| {
        let buckets = report.counters.delays(lane).buckets();
        (
            lane.label().into(),
            buckets.map(|(bound, packets)| (bound.as_secs_f64(), packets)).collect(),
        )
    });
    let classes = link.link.class_names().zip(&report.classes).flat_map(|(class, volumes)| {
        Colour::ALL.iter().zip(volumes).map(|(colour, volume)| ClassFigures {
            class: class.into(),
            colour: colour.label().into(),
            packets: volume.packets,
            bytes: volume.bytes,
        })
    });
    let waiting = flows.waiting_subscribers.iter();
    LinkFigures {
        queue_capacity_packets: running.queue_capacity(link),
        max_flows: link.link.settings().max_flows(),
        min_fair_rate_bps: link.link.settings().min_fair_rate().map(|rate| rate.0),
        delay_buckets: delay_buckets.collect(),
        classes: classes.collect(),
        waiting_subscribers: waiting
            .map(|(id, waiting)| (id.clone(), waiting.flows, waiting.longest_wait.as_secs_f64()))
            .collect(),
    }
}

fn reservation_figures(report: ReservationReport) -> ReservationFigures {
    let predictive = (1..=report.predictive_classes).map(Service::Predictive);
    let services = [Service::Guaranteed].into_iter().chain(predictive).map(|service| {
        let requests = report.reservations.iter().map(|listing| &listing.request);
        let rates = requests.filter(|it| it.service == service).map(|it| it.rate_bps);
        (service, rates.clone().count(), rates.sum())
    });
    ReservationFigures {
        services: services.collect(),
        link: report.link,
        rsvp: report.rsvp,
        ring_full: report.ring_full,
        services_down: report.services_down,
        lost: report.lost,
    }
}
