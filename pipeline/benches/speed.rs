//! The workloads of scripts/speed-gate, which counts what they cost under callgrind.
//!
//! Each polls one link as a packet core does, on the virtual clock and with fixed seeds. Its frames
//! circle: whatever is sent or dropped is received again. Given a workload's name, the program
//! runs it and prints the packets received in [`steady_state`]. Given none, it prints the names.

#![allow(clippy::unwrap_used)]

#[path = "../tests/support/mod.rs"]
mod support;

use std::{
    collections::VecDeque,
    net::{IpAddr, Ipv6Addr},
};

use support::*;
use weir_pipeline::*;

const POLL_INTERVAL: Nanos = Nanos::from_micros(10);
const WARM_UP_POLLS: u32 = 6_000;
const COUNTED_POLLS: u32 = 3_000;
/// Packets a second, if each poll finds a whole burst.
const FULL_SPEED: f64 = BURST as f64 * 1e9 / POLL_INTERVAL.0 as f64;

const SUBSCRIBERS: u32 = 16_384;
const ACCESS_POINTS: u32 = 256;
const SITES: u32 = 16;
const BUSY_SUBSCRIBERS: u32 = 4096;

struct Workload {
    link: Link,
    /// One for each frame.
    datagrams: Vec<Datagram>,
    length: u32,
    /// By arithmetic. A link that does something else is not worth counting.
    sent_per_second: f64,
    drops: bool,
}

/// A name, and how to build it.
type Entry = (&'static str, fn() -> Workload);

const WORKLOADS: [Entry; 6] = [
    ("plain-link", || flat("rate = '10gbit'", None)),
    ("overloaded-link", || flat("rate = '1gbit'\nbuffer = 8192", Some(1e9))),
    ("admission-meter-wred", || flat(WHOLE_PATH, None)),
    ("subscribers-below-plans", || isp(2000.0, 400e3, None)),
    ("subscribers-at-plans", || isp(10.0, 400e3, Some(10e6 * f64::from(BUSY_SUBSCRIBERS)))),
    ("subscribers-at-sites", || isp(2000.0, 160.0, Some(160e6 * f64::from(ACCESS_POINTS)))),
];

const WHOLE_PATH: &str = "
    rate = '10gbit'
    admission = { mode = 'enforce', min_fair_rate = '100kbit' }
    wred.green = { min = '20ms', max = '40ms', probability = 0.1 }
    wred.yellow = { min = '15ms', max = '40ms', probability = 0.1 }
    wred.red = { min = '10ms', max = '40ms', probability = 0.1 }
    [[classes]]
    name = 'all'
    meter = { kind = 'trtcm', cir = '1gbit', pir = '2gbit', cbs = '1MB', pbs = '1MB' }";

fn polled_link(keys: &str, subscribers: Option<&Subscribers>) -> Link {
    let mut driver = Driver::default();
    (driver.poll_slack, driver.name_flows) = (POLL_INTERVAL, true);
    Link::new(&settings(keys), subscribers, driver).unwrap()
}

/// What a bottleneck of so many bits a second passes, or without one a packet core.
fn packets_per_second(bottleneck: Option<f64>, length: u32) -> f64 {
    bottleneck.map_or(FULL_SPEED, |bps| bps / f64::from(8 * (length + 24)))
}

/// 4,096 flows of the shortest frames. In overload they have more frames than the buffer holds.
fn flat(keys: &str, bottleneck: Option<f64>) -> Workload {
    let (frames, length) = (if bottleneck.is_some() { 32_768 } else { 8192 }, 60);
    Workload {
        link: polled_link(keys, None),
        datagrams: (0..frames).map(|n| flow(n % 4096)).collect(),
        length,
        sent_per_second: packets_per_second(bottleneck, length),
        drops: bottleneck.is_some(),
    }
}

fn ipv6_of(host: u32) -> IpAddr {
    Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(host) << 72 | 1).into()
}

/// Subscribers under access points under sites, with ceilings in Mbit/s. Each busy subscriber has
/// four flows of two full frames, and one flow in four is IPv6.
fn isp(each: f64, access_point: f64, bottleneck: Option<f64>) -> Workload {
    let sites = (0..SITES).map(|_| plan(None, 0.0, 400e3));
    let access_points = (0..ACCESS_POINTS).map(|n| plan(Some(n % SITES), 0.0, access_point));
    let homes = (0..SUBSCRIBERS).map(|n| plan(Some(SITES + n % ACCESS_POINTS), 1.0, each));
    let mut tree = subscribers(sites.chain(access_points).collect(), homes.collect());
    let ipv6_prefix = |host| ipnet::IpNet::new(ipv6_of(host), 56).unwrap().trunc();
    tree.prefixes.extend((0..SUBSCRIBERS).map(|host| (ipv6_prefix(host), host)));
    let datagram = |n: u32| match (n / 8, n % 4) {
        (host, 0) => {
            Datagram::udp((ipv6_of(SUBSCRIBERS), 443).into(), (ipv6_of(host), 9000).into())
        }
        (host, nth) => flow_to(host, nth),
    };
    // Admission and CoDel look at every packet, and neither drops one.
    let keys = "
        rate = '400gbit'
        buffer = 131072
        admission = { mode = 'observe', min_fair_rate = '100kbit' }
        codel = { target = '2s', interval = '10s' }";
    let length = 1514;
    Workload {
        link: polled_link(keys, Some(&tree)),
        datagrams: (0..8 * BUSY_SUBSCRIBERS).map(datagram).collect(),
        length,
        sent_per_second: packets_per_second(bottleneck, length),
        drops: false,
    }
}

/// The start of a frame, in one cache line as in an mbuf.
#[repr(align(64))]
struct Head([u8; 64]);

/// A port that receives what it sends.
struct Loopback {
    heads: Vec<Head>,
    length: u32,
    arrivals: VecDeque<Handle>,
}

impl Frames for Loopback {
    fn length(&self, _: Handle) -> u32 {
        self.length
    }

    fn head(&self, frame: Handle) -> &[u8] {
        &self.heads[frame.0 as usize].0[..self.length.min(64) as usize]
    }

    fn head_mut(&mut self, frame: Handle) -> &mut [u8] {
        &mut self.heads[frame.0 as usize].0[..self.length.min(64) as usize]
    }

    fn insert(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn remove(&mut self, _: Handle, _: usize, _: usize) -> bool {
        false
    }

    fn discard(&mut self, frames: &[Handle], _: &[DropReason]) {
        self.arrivals.extend(frames);
    }
}

struct Core {
    ingress: Ingress,
    egress: Egress,
    port: Loopback,
    now: Nanos,
}

impl Core {
    fn new(work: &Workload) -> Self {
        let head = |datagram: &Datagram| {
            let frame = datagram.frame(work.length as usize);
            Head(std::array::from_fn(|at| frame.get(at).copied().unwrap_or(0)))
        };
        let mut heads = Vec::from_iter(work.datagrams.iter().map(head));
        fastrand::Rng::with_seed(1).shuffle(&mut heads);
        let arrivals = (0..heads.len() as u64).map(Handle).collect();
        Self {
            ingress: work.link.ingress(0),
            egress: work.link.egresses().remove(0),
            port: Loopback { heads, length: work.length, arrivals },
            now: Nanos::ZERO,
        }
    }

    #[inline(never)]
    fn run(&mut self, polls: u32) {
        let Self { ingress, egress, port, now } = self;
        let send = |port: &mut Loopback, frames: &[Handle]| {
            port.arrivals.extend(frames);
            frames.len()
        };
        let mut received = Vec::with_capacity(BURST);
        for _ in 0..polls {
            *now += POLL_INTERVAL;
            received.clear();
            received.extend(port.arrivals.drain(..port.arrivals.len().min(BURST)));
            if !received.is_empty() {
                ingress.process(&received, *now, port, |_, burst, port| {
                    egress.accept(burst, *now, port);
                    egress.transmit(*now, port, send);
                    true
                });
            }
            egress.transmit(*now, port, send);
        }
    }

    /// Packets received, sent and dropped.
    fn counts(&self) -> [u64; 3] {
        let mut counters = *self.ingress.counters();
        counters.merge(self.egress.counters());
        [counters.received().packets, counters.sent().packets, counters.all_dropped()]
    }
}

/// Callgrind counts only within this function, which it finds by name.
#[inline(never)]
fn steady_state(core: &mut Core) {
    core.run(COUNTED_POLLS);
    // A tail call would leave the function early.
    std::hint::black_box(core);
}

fn main() {
    // `cargo bench` passes a flag of its own.
    let Some(name) = std::env::args().skip(1).find(|word| word != "--bench") else {
        return WORKLOADS.iter().for_each(|(name, _)| println!("{name}"));
    };
    let (_, build) = WORKLOADS.iter().find(|entry| entry.0 == name).expect("a workload's name");
    let work = build();
    let mut core = Core::new(&work);
    core.run(WARM_UP_POLLS);
    let before = core.counts();
    steady_state(&mut core);
    let after = core.counts();
    let [received, sent, dropped] = std::array::from_fn(|n| after[n] - before[n]);

    let seconds = POLL_INTERVAL.as_secs_f64() * f64::from(COUNTED_POLLS);
    // A shaped subscriber sends 24 frames in that time, give or take one.
    assert_near(sent as f64 / seconds, work.sent_per_second, 1.0 / 24.0);
    assert_eq!(dropped > 0, work.drops, "{dropped} packets were dropped");
    println!("{received}");
}
