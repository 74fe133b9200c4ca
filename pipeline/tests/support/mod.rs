//! Unresponsive traffic through a link on the virtual clock.

#![allow(dead_code, unreachable_pub, reason = "each test file uses a part")]
#![allow(clippy::unwrap_used)]

use std::{cmp::Reverse, collections::BinaryHeap, net::SocketAddr};

use weir_pipeline::*;

pub fn settings(toml: &str) -> LinkSettings {
    toml::from_str(&format!("from = 'in'\nto = 'out'\n{toml}")).unwrap()
}

/// Names take memory, and only the tests of waiting flows read them.
fn driver(toml: &str) -> Driver {
    let mut driver = Driver::default();
    driver.name_flows = toml.contains("defer");
    driver
}

pub fn link(toml: &str) -> Link {
    Link::new(&settings(toml), None, driver(toml)).unwrap()
}

pub fn secs(seconds: f64) -> Nanos {
    Nanos((seconds * 1e9) as u64)
}

/// The nth UDP flow to host 10.0.0.0 + `host`.
pub fn flow_to(host: u32, nth: u32) -> Datagram {
    let from = SocketAddr::from((
        (0xc612_0000 + (nth >> 12)).to_be_bytes(),
        10_000 + (nth & 0xfff) as u16,
    ));
    Datagram::udp(from, ((0x0a00_0000 + host).to_be_bytes(), 9000).into())
}

pub fn flow(nth: u32) -> Datagram {
    flow_to(1, nth)
}

pub fn frame<T>(bytes: Vec<u8>, note: T) -> Frame<T> {
    Frame { length: bytes.len() as u32, bytes, note }
}

#[derive(Clone)]
pub struct Source {
    pub head: Vec<u8>,
    pub length: u32,
    /// On the wire, with Ethernet's 24 bytes a frame.
    pub mbps: f64,
    pub start: f64,
    pub stop: f64,
    pub poisson: bool,
}

impl Source {
    pub fn new(datagram: Datagram, length: u32, mbps: f64) -> Self {
        let mut head = datagram.frame(length as usize);
        head.truncate(128);
        Self { head, length, mbps, start: 0.0, stop: f64::INFINITY, poisson: false }
    }

    /// G.711: 50 packets a second.
    pub fn voice(datagram: Datagram) -> Self {
        Self::new(datagram, 214, 0.0952)
    }

    pub fn during(self, start: f64, stop: f64) -> Self {
        Self { start, stop, ..self }
    }

    pub fn poisson(self) -> Self {
        Self { poisson: true, ..self }
    }
}

/// What became of one source's packets in the measured time.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub mbps: f64,
    pub sent: u64,
    pub diverted: u64,
    pub dropped: u64,
    pub refused: u64,
    pub longest_wait: Nanos,
    pub total_wait: Nanos,
}

/// A source's index, and the packet's sequence number and time of arrival.
pub type Note = (usize, u64, Nanos);

/// Checks all along that no flow is reordered and that every packet is accounted for.
pub struct Testbed {
    pub link: VirtualLink<Note>,
    sources: Vec<Source>,
    next: BinaryHeap<Reverse<(Nanos, usize, u64)>>,
    last_sent: Vec<Option<u64>>,
    finished: u64,
    sent_aside: Vec<u64>,
    random: fastrand::Rng,
    now: f64,
}

impl Testbed {
    pub fn new(link: Link, sources: impl IntoIterator<Item = Source>) -> Self {
        let sources: Vec<_> = sources.into_iter().collect();
        let mut random = fastrand::Rng::with_seed(1);
        let first = |(index, source): (usize, &Source)| {
            Reverse((secs(source.start + gap(source) * random.f64()), index, 0))
        };
        let next = sources.iter().enumerate().map(first).collect();
        let (link, last_sent) = (VirtualLink::new(link), vec![None; sources.len()]);
        Self {
            link,
            sources,
            next,
            last_sent,
            finished: 0,
            sent_aside: Vec::new(),
            random,
            now: 0.0,
        }
    }

    /// Has the link work in bursts, as on a packet core. Call it before the first run.
    pub fn polled(self, interval: Nanos) -> Self {
        Self { link: VirtualLink::polled(self.link.link().clone(), interval), ..self }
    }

    /// Runs on until `until` seconds, and reports on that stretch.
    pub fn run(&mut self, until: f64) -> Vec<Report> {
        let mut reports = vec![Report::default(); self.sources.len()];
        while let Some(&Reverse((time, index, sequence))) =
            self.next.peek().filter(|next| next.0.0 < secs(until))
        {
            self.next.pop();
            let source = &self.sources[index];
            if time >= secs(source.stop) {
                continue;
            }
            let note = (index, sequence, time);
            self.link
                .arrive(time, Frame { bytes: source.head.clone(), length: source.length, note });
            let spread = if source.poisson { -(1.0 - self.random.f64()).ln() } else { 1.0 };
            self.next.push(Reverse((time + secs(gap(source) * spread), index, sequence + 1)));
            self.collect(&mut reports, until);
        }
        self.link.advance(secs(until));
        self.collect(&mut reports, until);
        let counters = self.link.counters();
        assert_eq!(counters.queued(), counters.received().packets - self.finished);
        self.now = until;
        reports
    }

    /// Runs on until `from`, then reports on the time from there to `until`.
    pub fn measure(&mut self, from: f64, until: f64) -> Vec<Report> {
        self.run(from);
        self.run(until)
    }

    /// Runs on, and returns the sequence numbers of the frames sent that came from no source.
    pub fn aside(&mut self, until: f64) -> Vec<u64> {
        self.run(until);
        std::mem::take(&mut self.sent_aside)
    }

    fn collect(&mut self, reports: &mut [Report], until: f64) {
        while let Some(Outcome { frame, fate, time }) = self.link.next_outcome() {
            let (index, sequence, arrived) = frame.note;
            self.finished += 1;
            let Some(report) = reports.get_mut(index) else {
                self.sent_aside.extend((fate == Fate::Sent).then_some(sequence));
                continue;
            };
            match fate {
                Fate::Sent => {
                    assert!(
                        self.last_sent[index].replace(sequence) < Some(sequence),
                        "flow {index} was reordered"
                    );
                    report.sent += 1;
                    report.mbps += f64::from(frame.length + 24) * 8e-6 / (until - self.now);
                    report.longest_wait = report.longest_wait.max(time - arrived);
                    report.total_wait += time - arrived;
                }
                Fate::Diverted => report.diverted += 1,
                Fate::Dropped(DropReason::AdmissionRefused) => report.refused += 1,
                Fate::Dropped(_) => report.dropped += 1,
            }
        }
    }
}

fn gap(source: &Source) -> f64 {
    f64::from(source.length + 24) * 8e-6 / source.mbps
}

pub fn total_mbps(reports: &[Report]) -> f64 {
    reports.iter().map(|report| report.mbps).sum()
}

/// Shares `capacity` out: each gets its floor and an equal part of the rest, up to its demand.
pub fn max_min(capacity: f64, floors_and_demands: &[(f64, f64)]) -> Vec<f64> {
    let shares = |level: f64| {
        floors_and_demands.iter().map(move |(floor, demand)| demand.min(floor + level))
    };
    let (mut low, mut high) = (0.0, capacity);
    for _ in 0..60 {
        let level = (low + high) / 2.0;
        if shares(level).sum::<f64>() > capacity { high = level } else { low = level }
    }
    shares(low).collect()
}

#[track_caller]
pub fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    let error = (measured / expected - 1.0).abs();
    assert!(error <= tolerance, "{measured} is {:.2}% from {expected}", error * 100.0);
}

/// A site or a subscriber, with rates in Mbit/s.
pub fn plan(site: Option<u32>, guarantee: f64, ceiling: f64) -> Member {
    let rate = |mbps: f64| Rate((mbps * 1e6) as u64);
    Member {
        identity: 0,
        site,
        guarantee: rate(guarantee),
        ceiling: Some(rate(ceiling)),
        managed: true,
    }
}

/// The address that [`flow_to`] gives `host`.
pub fn prefix(host: u32) -> ipnet::IpNet {
    std::net::IpAddr::from((0x0a00_0000 + host).to_be_bytes()).into()
}

/// The nth subscriber is host n.
pub fn subscribers(mut sites: Vec<Member>, mut subscribers: Vec<Member>) -> Subscribers {
    let unnamed = sites.iter_mut().chain(&mut subscribers).filter(|member| member.identity == 0);
    unnamed.zip(1 << 32..).for_each(|(member, identity)| member.identity = identity);
    Subscribers {
        prefixes: (0..subscribers.len() as u32).map(|host| (prefix(host), host)).collect(),
        sites,
        subscribers,
        by_source: false,
        overhead: None,
        buffer: Nanos::from_millis(100),
        burst: None,
        unknown: Unknown::Forward,
    }
}

pub fn tree(toml: &str, subscribers: &Subscribers) -> Link {
    Link::new(&settings(toml), Some(subscribers), driver(toml)).unwrap()
}

pub fn tree_with(toml: &str, subscribers: &Subscribers, change: impl FnOnce(&mut Policy)) -> Link {
    let mut policy = Policy::default();
    change(&mut policy);
    Link::with_policy(&settings(toml), Some((subscribers, &policy)), Driver::default()).unwrap()
}

/// `flows` flows of full frames to one host, `mbps` in all.
pub fn load(host: u32, flows: u32, mbps: f64) -> impl Iterator<Item = Source> {
    (0..flows).map(move |n| Source::new(flow_to(host, n), 1514, mbps / f64::from(flows)))
}

/// The traffic of "Rainbow Fair Queueing", IV-A and IV-F: flow n sends n times a 32nd of 10 Mbit/s
/// in packets that cost 1000 bytes, and goes to host 1 to 4 by its eighth.
pub fn thirty_two_flows() -> Vec<Source> {
    (0..32)
        .map(|n| Source::new(flow_to(1 + n / 8, n), 976, f64::from(n + 1) * 10.0 / 32.0))
        .collect()
}

pub const SMALL_LINK: &str = "rate = '10mbit'\nbuffer = '64kB'\n";

/// A class for the flows to one host.
pub fn class_to(host: u32, keys: &str) -> String {
    format!("\n[[classes]]\nname = 'to-{host}'\nmatch = {{ dst = '{}' }}\n{keys}\n", prefix(host))
}

/// Gives the flows to host n the weight n, by this key.
pub fn weights(key: &str) -> String {
    (1..=4).map(|host| class_to(host, &format!("{key} = {host}"))).collect()
}

/// How far each of [`thirty_two_flows`] is from its share: the worst, and the root mean square.
pub fn share_errors(mbps: impl IntoIterator<Item = f64>, weighted: bool) -> (f64, f64) {
    let share = |n: u32| if weighted { f64::from(1 + n / 8) * 10.0 / 80.0 } else { 10.0 / 32.0 };
    let errors: Vec<f64> = mbps.into_iter().zip(0..).map(|(got, n)| got / share(n) - 1.0).collect();
    let worst = errors.iter().fold(0.0, |worst, error| error.abs().max(worst));
    (worst, (errors.iter().map(|error| error * error).sum::<f64>() / 32.0).sqrt())
}

/// The errors of [`thirty_two_flows`] over their first ten seconds.
pub fn errors_under(toml: &str, weighted: bool) -> (f64, f64) {
    let reports = Testbed::new(link(&format!("{SMALL_LINK}{toml}")), thirty_two_flows()).run(10.0);
    assert_near(total_mbps(&reports), 10.0, 0.03);
    share_errors(reports.iter().map(|report| report.mbps), weighted)
}

/// Sends frames through a link, each at its time, and returns what became of them in that order.
pub fn fates(
    link: Link,
    arrivals: impl IntoIterator<Item = (Nanos, Vec<u8>)>,
) -> Vec<Outcome<usize>> {
    let mut link = VirtualLink::new(link);
    for (number, (time, bytes)) in arrivals.into_iter().enumerate() {
        link.arrive(time, frame(bytes, number));
    }
    link.advance(Nanos::NEVER);
    let mut outcomes = Vec::from_iter(std::iter::from_fn(|| link.next_outcome()));
    outcomes.sort_by_key(|outcome| outcome.frame.note);
    outcomes
}

#[track_caller]
pub fn assert_rates(reports: &[Report], expected: &[f64], tolerance: f64) {
    let measured: Vec<_> = reports.iter().map(|report| report.mbps).collect();
    let near = |(got, wanted): (&f64, &f64)| (got / wanted - 1.0).abs() <= tolerance;
    assert!(measured.iter().zip(expected).all(near), "{measured:?} is not {expected:?}");
}
