//! The answer to `flows`: the protected flow list, joined with the queues and the samples.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use weir_files::config::{Direction, suggest};
use weir_pipeline::{FlowKey, Link, ListedFlow, Nanos, Rate};
use weir_protocol::control::{DEFAULT_LIMIT, Flow, FlowFilter, FlowState, Flows, MAX_LIMIT};

use super::subscriber;
use crate::engine::{Backlog, Engine, Running, subscriber_of};

/// How long the samples are gathered for.
pub(super) const WINDOW: Duration = Duration::from_secs(1);

/// A link, in a form that can be read without holding up a reload.
struct LinkView {
    name: String,
    link: Link,
    direction: Option<Direction>,
}

impl LinkView {
    fn of(running: &Running, index: usize) -> Self {
        let (name, link) = (running.links[index].name.clone(), running.links[index].link.clone());
        Self { direction: running.config.direction_of(&name), name, link }
    }

    fn subscriber_of(&self, key: &FlowKey) -> Option<u32> {
        subscriber_of(&self.link, self.direction, key)
    }
}

/// The flow `key` of the link with this index.
pub(super) fn describe(running: &Running, index: usize, key: &FlowKey, rate: Option<Rate>) -> Flow {
    let view = LinkView::of(running, index);
    let ((source, destination), (source_port, destination_port)) =
        (key.addresses().unzip(), key.ports().unzip());
    let circuit = view.subscriber_of(key).map(|index| running.roster.circuit(index));
    Flow {
        link: view.name,
        protocol: source.map(|_| key.protocol()),
        source,
        source_port,
        destination,
        destination_port,
        subscriber: circuit.map(|circuit| circuit.id.to_string()),
        rate_bps: rate.map(|rate| rate.0),
        waiting_seconds: None,
        state: None,
    }
}

#[derive(Clone, Copy)]
struct FlowView {
    rate: Option<Rate>,
    backlog: Option<Backlog>,
    listed: Option<ListedFlow>,
}

impl FlowView {
    fn state(&self) -> FlowState {
        FlowState {
            protected: self
                .listed
                .is_some_and(|listed| !listed.diverted && listed.waited.is_none()),
            diverted: self.listed.is_some_and(|listed| listed.diverted),
            active: self.rate.is_some() || self.backlog.is_some(),
            idle_seconds: self.listed.map(|listed| listed.idle.as_secs_f64()),
            queued_packets: self.backlog.unwrap_or_default().packets,
            queued_bytes: self.backlog.unwrap_or_default().bytes,
            longest_wait_seconds: self.backlog.map(|backlog| backlog.longest_wait.as_secs_f64()),
        }
    }

    /// Known exactly only of a listed flow, since the others come without their VLAN.
    fn subscriber(&self) -> Option<u32> {
        self.listed?.subscriber
    }

    fn waited(&self) -> Option<Nanos> {
        self.listed?.waited
    }

    /// The least is listed first.
    fn rank(&self, filter: &FlowFilter) -> impl Ord + Copy + use<> {
        let waited = self.waited().filter(|_| filter.waiting);
        let queued = self.backlog.unwrap_or_default().bytes;
        (Reverse((waited, self.rate, queued)), self.listed.map(|listed| listed.idle))
    }
}

/// Shows each flow of a link once.
fn join(
    listed: impl Iterator<Item = ListedFlow>,
    mut rates: HashMap<FlowKey, Rate>,
    mut backlogs: HashMap<FlowKey, Backlog>,
    mut show: impl FnMut(FlowKey, FlowView),
) {
    for flow in listed {
        let (rate, backlog) = (rates.remove(&flow.key), backlogs.remove(&flow.key));
        show(flow.key, FlowView { rate, backlog, listed: Some(flow) });
    }
    for (key, backlog) in backlogs {
        show(key, FlowView { rate: rates.remove(&key), backlog: Some(backlog), listed: None });
    }
    for (key, rate) in rates {
        show(key, FlowView { rate: Some(rate), backlog: None, listed: None });
    }
}

fn wanted_subscriber(running: &Running, filter: &FlowFilter) -> Result<Option<u32>, String> {
    filter.subscriber.as_ref().map(|id| subscriber::find(running, id.trim())).transpose()
}

fn check(running: &Running, filter: &FlowFilter) -> Result<(), String> {
    let names = Vec::from_iter(running.links.iter().map(|link| link.name.as_str()));
    if let Some(name) = filter.link.as_deref().filter(|name| !names.contains(name)) {
        return Err(format!("there is no link `{name}`; {}", suggest(name, &names)));
    }
    if filter.limit > Some(MAX_LIMIT) {
        return Err(format!("the limit is at most {MAX_LIMIT}; narrow the list with filters"));
    }
    wanted_subscriber(running, filter).map(drop)
}

pub(super) fn flows(engine: &Engine, filter: &FlowFilter) -> Result<Flows, String> {
    /// One client is served at a time, so that many need no more memory or CPUs than one.
    static READING: Mutex<()> = Mutex::new(());

    check(&engine.running(), filter)?;
    engine.sample_flows();
    thread::sleep(WINDOW);
    let (all_rates, _one_at_a_time) = (engine.sample_flows(), READING.lock());
    let limit = filter.limit.unwrap_or(DEFAULT_LIMIT) as usize;
    let (mut matched, mut busiest) = (0, BTreeMap::new());
    // For each link, what its subscribers were numbered by. A change may come in between.
    let mut rosters = Vec::new();
    for (index, rates) in all_rates.into_iter().enumerate() {
        let running = engine.running();
        rosters.push(Arc::clone(&running.roster));
        let view = LinkView::of(&running, index);
        if filter.link.as_ref().is_some_and(|name| *name != view.name) {
            continue;
        }
        let subscriber = wanted_subscriber(&running, filter)?;
        let backlogs = running.backlogs(&running.links[index]);
        drop(running);
        join(view.link.listed_flows(engine.now()), rates, backlogs, |key, flow| {
            let FlowState { protected, active, .. } = flow.state();
            if (protected || !filter.protected)
                && (flow.waited().is_some() || !filter.waiting)
                && (active || !filter.active)
                && filter.matches_headers(&key)
                && (subscriber.is_none()
                    || flow.subscriber().or_else(|| view.subscriber_of(&key)) == subscriber)
            {
                matched += 1;
                busiest.insert((flow.rank(filter), index, key, flow.subscriber()), flow);
                if busiest.len() > limit {
                    busiest.pop_last();
                }
            }
        });
    }
    let running = engine.running();
    let flows = busiest.into_iter().map(|((_, index, key, subscriber), flow)| {
        let described = describe(&running, index, &key, flow.rate);
        let circuit = subscriber.map(|number| rosters[index].circuit(number));
        Flow {
            waiting_seconds: flow.waited().map(Nanos::as_secs_f64),
            state: Some(flow.state()),
            subscriber: circuit.map(|circuit| circuit.id.to_string()).or(described.subscriber),
            ..described
        }
    });
    Ok(Flows { matched, flows: flows.collect() })
}
