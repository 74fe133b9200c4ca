//! The answer to `top`: what happened in the second after it was asked.

use std::cmp::Reverse;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Instant;

use weir_pipeline::{Counters, Delays, DropReason, Lane, Nanos, Rate, Usage};
use weir_protocol::control::{Flow, LaneDelay, LinkActivity, SubscriberActivity, Top};
use weir_store::Roster;

use super::flows::{self, WINDOW};
use super::status::status;
use crate::engine::{Engine, Running};

/// More than a tall terminal shows.
const BUSIEST: usize = 100;

struct Reading {
    /// For each link, when its subscribers were read, and their usages.
    usages: Vec<(Nanos, Vec<Option<Usage>>)>,
    counters: Vec<Counters>,
    counted_at: Nanos,
}

impl Reading {
    fn take(engine: &Engine, roster: &Roster) -> Self {
        let (_, config) = engine.running().in_force();
        let usages = config.links.keys().enumerate().map(|(index, name)| {
            let usages = config.direction_of(name).map(|_| engine.subscriber_usages(index, roster));
            (engine.now(), usages.into_iter().flatten().collect())
        });
        Self {
            usages: usages.collect(),
            counters: engine.running().link_reports().into_iter().map(|it| it.counters).collect(),
            counted_at: engine.now(),
        }
    }
}

pub(super) fn top(engine: &Engine) -> Arc<Top> {
    /// Whoever asks during a measurement is given its result, so many viewers cost as one.
    static LATEST: Mutex<Option<(Instant, Arc<Top>)>> = Mutex::new(None);

    let asked = Instant::now();
    let mut latest = LATEST.lock().unwrap_or_else(PoisonError::into_inner);
    latest.take_if(|(ended, _)| *ended < asked);
    let measure_now = || {
        let top = Arc::new(measure(engine));
        (Instant::now(), top)
    };
    Arc::clone(&latest.get_or_insert_with(measure_now).1)
}

fn measure(engine: &Engine) -> Top {
    let (roster, _) = engine.running().in_force();
    let before = Reading::take(engine, &roster);
    engine.sample_flows();
    thread::sleep(WINDOW);
    let (rates, status, counts) = (engine.sample_flows(), status(engine), engine.flow_counts());
    let after = Reading::take(engine, &roster);
    let running = engine.running();

    let span = after.counted_at - before.counted_at;
    let links = running.links.iter().zip(before.counters.iter().zip(&after.counters));
    let links = links.map(|(link, (before, after))| link_activity(&link.name, before, after, span));
    let flows = rates.into_iter().enumerate().flat_map(|(link, rates)| {
        rates.into_iter().map(move |(key, rate)| (Reverse(rate), link, key))
    });
    let flows = least(flows.collect())
        .map(|(Reverse(rate), link, key)| flows::describe(&running, link, &key, Some(rate)));
    let waiting = counts.into_iter().enumerate().flat_map(|(link, counts)| {
        counts.longest_waiting.into_iter().map(move |(waited, key)| (Reverse(waited), link, key))
    });
    let waiting = least(waiting.collect()).map(|(Reverse(waited), link, key)| Flow {
        waiting_seconds: Some(waited.as_secs_f64()),
        ..flows::describe(&running, link, &key, None)
    });
    Top {
        status,
        waiting_flows: waiting.collect(),
        links: links.collect(),
        subscribers: busiest_subscribers(&running, &roster, &before, &after),
        flows: flows.collect(),
    }
}

/// The first [`BUSIEST`], in order.
fn least<T: Ord>(mut all: Vec<T>) -> impl Iterator<Item = T> {
    all.sort_unstable();
    all.into_iter().take(BUSIEST)
}

fn link_activity(name: &str, before: &Counters, after: &Counters, span: Nanos) -> LinkActivity {
    let grown = |count: &dyn Fn(&Counters) -> u64| count(after).wrapping_sub(count(before));
    let per_second = |count: u64| count as f64 / span.as_secs_f64();
    let drops = DropReason::ALL.iter().map(|&reason| {
        (reason.label().to_owned(), per_second(grown(&|counters| counters.dropped(reason))))
    });
    let delays = Lane::ALL.iter().filter_map(|&lane| {
        Some((lane.label().to_owned(), lane_delay(before.delays(lane), after.delays(lane))?))
    });
    LinkActivity {
        name: name.into(),
        received_bps: Rate::of(grown(&|counters| counters.received().bytes), span).0,
        sent_bps: Rate::of(grown(&|counters| counters.sent().bytes), span).0,
        sent_per_second: per_second(grown(&|counters| counters.sent().packets)),
        drops_per_second: drops.collect(),
        delays: delays.collect(),
    }
}

fn lane_delay(before: &Delays, after: &Delays) -> Option<LaneDelay> {
    let packets = after.packets().checked_sub(before.packets()).filter(|&count| count > 0)? as f64;
    let mut buckets = before.buckets().zip(after.buckets());
    let p99 = buckets.find(|(old, new)| new.1.saturating_sub(old.1) as f64 >= 0.99 * packets);
    Some(LaneDelay {
        mean_seconds: (after.total_seconds() - before.total_seconds()) / packets,
        p99_seconds: p99.map(|((bound, _), _)| bound.as_secs_f64()),
    })
}

fn busiest_subscribers(
    running: &Running,
    roster: &Roster,
    before: &Reading,
    after: &Reading,
) -> Vec<SubscriberActivity> {
    let mut ranked = Vec::new();
    for (link, ((began, old), (ended, new))) in before.usages.iter().zip(&after.usages).enumerate()
    {
        for (index, (old, new)) in old.iter().zip(new).enumerate() {
            let bytes =
                old.zip(*new).map_or(0, |(old, new)| new.sent.bytes.saturating_sub(old.sent.bytes));
            let rate = Rate::of(bytes, *ended - *began);
            ranked.extend((bytes > 0).then_some((Reverse(rate), link, index)));
        }
    }
    let activity = |(Reverse(rate), link, index): (Reverse<Rate>, usize, usize)| {
        let ((began, old), (ended, new)) = (&before.usages[link], &after.usages[link]);
        let (old, new, circuit) = (old[index]?, new[index]?, roster.circuit(index as u32));
        let link = &running.links[link].name;
        let limits = running.config.direction_of(link)?.choose(circuit.download, circuit.upload);
        let packets = new.sent.packets.saturating_sub(old.sent.packets).max(1);
        let drops = new.dropped_packets.saturating_sub(old.dropped_packets);
        Some(SubscriberActivity {
            id: circuit.id.to_string(),
            name: circuit.name.to_string(),
            link: link.clone(),
            rate_bps: rate.0,
            max_bps: limits.max_bps(),
            delay_seconds: (new.total_delay - old.total_delay).as_secs_f64() / packets as f64,
            drops_per_second: drops as f64 / (*ended - *began).as_secs_f64(),
            queued_packets: new.queued_packets,
        })
    };
    least(ranked).filter_map(activity).collect()
}
