//! The answer to `subscriber`: one customer's plan, place and traffic, or why there is none.

use std::time::Duration;
use std::{iter, thread};

use ipnet::IpNet;
use weir_files::config::{Direction, UnknownPolicy};
use weir_files::libreqos::Circuit;
use weir_files::text::nearest;
use weir_pipeline::{Place, Rate, Usage};
use weir_protocol::control::{Refusal, RefusalKind, Service, SubscriberStatus};
use weir_store::UnixTime;

use crate::engine::{Engine, Running, RunningLink};

/// The present rate and delay are measured over this.
const WINDOW: Duration = Duration::from_millis(500);

/// `exact` takes `wanted` for an ID. `at_once` does without the present rate and delay.
pub(super) fn subscriber(
    engine: &Engine,
    wanted: &str,
    exact: bool,
    at_once: bool,
) -> Result<SubscriberStatus, Refusal> {
    let find = |running: &Running| {
        let by_id = || {
            running
                .roster
                .index_of(wanted.trim())
                .ok_or_else(|| format!("there is no subscriber {wanted:?}"))
        };
        let found = if exact { by_id() } else { find(running, wanted.trim()) };
        found.map_err(|cause| Refusal::new(RefusalKind::NotFound, cause))
    };
    let (began, id, earlier) = {
        let running = engine.running();
        let index = find(&running)?;
        let usages = Direction::BOTH.map(|direction| Some(measure(&running, index, direction)?.1));
        (engine.now(), running.roster.circuit(index).id.clone(), usages)
    };
    thread::sleep(if at_once { Duration::ZERO } else { WINDOW });
    // They may have another index by now, and an address may have another owner.
    let ((store, roster, config), running) = (engine.store(), engine.running());
    let index = find(&running)?;
    let (circuit, sites) = (roster.circuit(index), roster.sites());
    let earlier = earlier.map(|usage| usage.filter(|_| !at_once && circuit.id == id));
    let origins = store.origins(&circuit.id, &roster, &config, UnixTime::now());
    drop(store);
    let [download, upload] = Direction::BOTH.map(|direction| {
        let (link, usage) = measure(&running, index, direction)?;
        let before = earlier[direction as usize].unwrap_or(usage);
        let packets = usage.sent.packets.saturating_sub(before.sent.packets);
        let limits = direction.choose(circuit.download, circuit.upload);
        Some(Service {
            link: link.name.clone(),
            min_bps: limits.min_bps,
            max_bps: limits.max_bps(),
            // Working it out reads every plan, so it is spared where the answer is plain.
            guarantee_bps: match limits.min_bps {
                0 => 0,
                _ => link.link.guarantee(Place::Subscriber(index)).unwrap_or_default().0,
            },
            rate_bps: Rate::of(
                usage.sent.bytes.saturating_sub(before.sent.bytes),
                engine.now() - began,
            )
            .0,
            delay_seconds: (packets > 0)
                .then(|| (usage.total_delay - before.total_delay).as_secs_f64() / packets as f64),
            counters: Usage::COUNTERS
                .iter()
                .map(|it| (it.name.into(), (it.get)(&usage).into()))
                .collect(),
            queued_packets: usage.queued_packets,
        })
    });
    let upwards = iter::successors(circuit.site, |&site| sites[site as usize].parent);
    let mut path = Vec::from_iter(upwards.map(|site| sites[site as usize].name.clone()));
    path.reverse();
    let vlans = roster.file().vlans.iter().filter(|(circuit, _)| *circuit == index);
    Ok(SubscriberStatus {
        id: circuit.id.to_string(),
        name: circuit.name.to_string(),
        line: circuit.line,
        prefixes: circuit.prefixes.iter().map(ToString::to_string).collect(),
        vlans: vlans.map(|(_, tags)| tags.to_string()).collect(),
        sites: path,
        download,
        upload,
        source: roster.source(index),
        origins,
    })
}

fn measure(running: &Running, index: u32, direction: Direction) -> Option<(&RunningLink, Usage)> {
    let link = running
        .links
        .iter()
        .find(|link| running.config.direction_of(&link.name) == Some(direction))?;
    Some((link, running.usage(link, iter::once(Place::Subscriber(index))).pop()?))
}

pub(super) fn find(running: &Running, wanted: &str) -> Result<u32, String> {
    let settings = running.config.subscribers.as_ref();
    let settings =
        settings.ok_or("the configuration has no [subscribers] table, so nobody has a plan")?;
    let (roster, circuits) = (&running.roster, running.roster.circuits());
    if let Some(index) = roster.index_of(wanted) {
        return Ok(index);
    }
    let prefix = wanted.parse::<IpNet>().ok();
    let owns = |circuit: &Circuit| prefix.is_some_and(|prefix| circuit.prefixes.contains(&prefix));
    let only_one = |owners: &[u32]| match *owners {
        [] => None,
        [index] => Some(Ok(index)),
        [one, other, ..] => Some(Err(format!(
            "several subscribers have {wanted}, in different VLANs, such as {:?} and {:?}; give the ID",
            roster.circuit(one).id,
            roster.circuit(other).id
        ))),
    };
    let owners =
        (0..).zip(circuits.clone()).filter(|(_, circuit)| owns(circuit)).map(|(index, _)| index);
    if let Some(found) = only_one(&Vec::from_iter(owners.take(2))) {
        return found;
    }
    if let Some(address) = prefix.map(|prefix| prefix.addr()).or(wanted.parse().ok()) {
        let fate = match settings.unknown {
            _ if address.is_multicast() => "forwarded as multicast".into(),
            UnknownPolicy::Forward => "forwarded without a plan".into(),
            UnknownPolicy::Drop => "dropped".into(),
            UnknownPolicy::Plan(plan) => {
                format!("held to the default plan of {} down and {} up", plan.download, plan.upload)
            }
        };
        let found =
            running.links.iter().find_map(|link| only_one(&link.link.subscribers_at(address)));
        let nobody =
            || Err(format!("no subscriber has the address {address}, so its traffic is {fate}"));
        return found.unwrap_or_else(nobody);
    }
    let is_called = |circuit: &Circuit| {
        [&circuit.id, &circuit.name].iter().any(|name| lower_case(name).eq(lower_case(wanted)))
    };
    match Vec::from_iter(circuits.clone().zip(0..).filter(|(circuit, _)| is_called(circuit)))[..] {
        [(_, index)] => Ok(index),
        [(one, _), (other, _), ..] => Err(format!(
            "several subscribers are called {wanted:?}, such as {:?} and {:?}; give the ID",
            one.id, other.id
        )),
        [] => {
            let close = nearest(wanted, circuits.map(|circuit| &*circuit.id));
            let advice = close.map(|id| format!("; did you mean {id:?}?")).unwrap_or_default();
            Err(format!("no subscriber has the ID, name or address {wanted:?}{advice}"))
        }
    }
}

fn lower_case(text: &str) -> impl Iterator<Item = char> {
    text.chars().flat_map(char::to_lowercase)
}
