//! Subscribers and flows under encapsulations, and the frames in which none can be found.

mod layouts;
mod sequences;
mod tunnels;

use layouts::*;
use weir_pipeline::{Fate, Frame, Link, Nanos, Outcome, Subscribers, VirtualLink};

use crate::support::*;

const TO_FIRST: [Ip; 2] = [Ip("203.0.113.9", "10.0.0.0", 0), Ip("2001:db8:e::9", "2001:db8::1", 0)];
const TO_SECOND: [Ip; 2] =
    [Ip("203.0.113.9", "10.0.0.1", 0), Ip("2001:db8:e::9", "2001:db8:1::1", 0)];
const OWN: [Ip; 2] = [Ip("192.0.2.1", "192.0.2.2", 0), Ip("2001:db8:f::1", "2001:db8:f::2", 0)];

const WITH_ENDPOINTS: &str =
    "rate = '1gbit'\ntunnel_endpoints = ['192.0.2.0/28', '2001:db8:f::/64']\n";

/// The first has 5 Mbit/s, and the second 10.
fn two_subscribers() -> Subscribers {
    let mut both = subscribers(vec![], vec![plan(None, 0.0, 5.0), plan(None, 0.0, 10.0)]);
    both.prefixes.push(("2001:db8::/48".parse().unwrap(), 0));
    both.prefixes.push(("2001:db8:1::/48".parse().unwrap(), 1));
    both
}

fn with_plans() -> Link {
    tree(WITH_ENDPOINTS, &two_subscribers())
}

/// What became of some frames, in the order in which they left. Each has its number and arrival.
struct Run {
    outcomes: Vec<Outcome<(usize, Nanos)>>,
    link: VirtualLink<(usize, Nanos)>,
}

/// Offers what `frames` makes of each number, every half millisecond for two seconds. Packets of
/// 1,400 bytes then come at over 22 Mbit/s.
fn offer(link: Link, mut frames: impl FnMut(usize) -> Vec<Bytes>) -> Run {
    let (mut link, mut count) = (VirtualLink::polled(link, Nanos::from_micros(2)), 0..);
    for nth in 0..4000 {
        // Just after a poll, so that these frames are one burst.
        let time = Nanos(500_000 * nth as u64 + 1);
        for bytes in frames(nth) {
            link.arrive(time, frame(bytes, (count.next().unwrap(), time)));
        }
    }
    link.advance(Nanos::NEVER);
    Run { outcomes: std::iter::from_fn(|| link.next_outcome()).collect(), link }
}

impl Run {
    fn sent(&self) -> impl Iterator<Item = &Outcome<(usize, Nanos)>> {
        self.outcomes.iter().filter(|outcome| outcome.fate == Fate::Sent)
    }

    /// In the second second, where one frame is under 0.3% of 5 Mbit/s.
    #[track_caller]
    fn assert_mbps(&self, expected: f64, what: &str) {
        let late = self.sent().filter(|outcome| (secs(1.0)..secs(2.0)).contains(&outcome.time));
        let mbps: f64 = late.map(|outcome| f64::from(outcome.frame.length + 24) * 8e-6).sum();
        assert!((mbps / expected - 1.0).abs() < 0.02, "{what}: {mbps} Mbit/s, not {expected}");
    }

    fn is_in_order(&self) -> bool {
        self.sent().map(|outcome| outcome.frame.note.0).is_sorted()
    }

    /// Packets and bytes.
    fn unparsed(&mut self) -> Vec<(String, u64, u64)> {
        let all = self.link.ingress().unparsed().iter();
        all.map(|(kind, volume)| (kind.to_string(), volume.packets, volume.bytes)).collect()
    }
}

fn once(link: Link, frames: &[Bytes]) -> Run {
    offer(link, |nth| Vec::from_iter(frames.get(nth).cloned()))
}

/// Puts an Ethernet frame in another.
type Wrap = fn(&[u8]) -> Bytes;

const WRAPS: [(&str, Wrap); 11] = [
    ("0x9100", |frame| tagged(0x9100, frame)),
    ("0x9200", |frame| tagged(0x9200, frame)),
    ("0x9300 over two tags", |frame| tagged(0x9300, &tagged(0x88a8, &tagged(0x8100, frame)))),
    ("PBB", pbb),
    ("PBB in a pseudowire", |frame| mpls(&[100, 200], &pbb(frame))),
    ("SNAP", |frame| {
        [&MACS[..], &be16(frame.len() - 6), &[0xaa, 0xaa, 3, 0, 0, 0], &frame[12..]].concat()
    }),
    ("a control word", |frame| mpls(&[100, 200], &[&[0; 4], frame].concat())),
    ("a MAC like a control word", |frame| {
        mpls(&[100, 200], &[&[0, 0x80, 0x5e, 1], &tagged(0x8100, frame)[4..]].concat())
    }),
    ("a MAC like IPv4", |frame| mpls(&[100, 200], &[&[0x48], &frame[1..]].concat())),
    ("a MAC like IPv6", |frame| {
        mpls(&[100], &[&[0x60, 0, 0, 0], &be16(frame.len() - 40)[..], &frame[6..]].concat())
    }),
    ("any other MAC", |frame| mpls(&[100, 7, 999, 200], &[&[0xa4], &frame[1..]].concat())),
];

#[test]
fn a_subscriber_gets_their_plan_whatever_wraps_their_packets() {
    for (name, wrap) in WRAPS {
        for ip in TO_FIRST {
            let frame = wrap(&ethernet(&ip.flow(0, 1400)));
            let mut run = offer(with_plans(), |_| vec![frame.clone()]);
            run.assert_mbps(5.0, name);
            assert!(run.sent().all(|outcome| outcome.frame.bytes == frame), "{name}");
            assert_eq!(run.unparsed(), [], "{name}");
        }
    }
}

#[test]
fn what_cannot_be_parsed_passes_and_is_counted_by_its_type() {
    let packet = TO_FIRST[0].flow(0, 100);
    let under_tags = |tags| (0..tags).fold(ethernet(&packet), |frame, _| tagged(0x8100, &frame));
    let cases = [
        ("ethertype_0x0806", arp()),
        ("ethertype_0x88e5", pbb(&[&MACS[..], &[0x88, 0xe5], &packet].concat())),
        ("llc", [&MACS[..], &[0, 46, 0x42, 0x42, 3], &[0; 43]].concat()),
        ("ppp_0x00fd", pppoe(1, &[&[0, 0xfd], &packet[..]].concat())),
        ("multilink_payload", pppoe(1, &multilink(true, 1, (true, true, &[0xfd; 80])))),
        ("fragment", pppoe(2, &multilink(true, 1, (false, true, &[0; 80])))),
        ("mpls_payload", mpls(&[100], &[0x55; 80])),
        ("malformed", [&MACS[..], &[8, 0], &[0; 46]].concat()),
        // The Ethernet header is one of the 24.
        ("too_deep", under_tags(24)),
        (
            "gre_0x88be",
            ethernet(&OWN[0].packet(47, &gre(None, &[&[0x88, 0xbe], &packet[..]].concat()))),
        ),
        (
            "tunnel_control",
            ethernet(&OWN[1].udp(1701, 1701, &[0xc8, 2, 0, 12, 0, 0, 0, 0, 0, 0, 0, 0])),
        ),
        ("l2tp_payload", ethernet(&OWN[0].packet(115, &[0x55; 80]))),
    ];
    let twice = cases.iter().chain(&cases).map(|case| case.1.clone());
    let frames = Vec::from_iter(twice.chain([under_tags(23)]));
    let mut known_only = two_subscribers();
    known_only.unknown = weir_pipeline::Unknown::Drop;
    let mut run = once(tree(WITH_ENDPOINTS, &known_only), &frames);
    assert!(run.sent().map(|outcome| &outcome.frame.bytes).eq(&frames));

    let expected = cases.map(|(label, frame)| (label.to_owned(), 2, 2 * frame.len() as u64));
    assert_eq!(run.unparsed(), expected);
    let next = run.link.link().reconfigured(&settings("rate = '2gbit'"), None).unwrap();
    run.link.reconfigure(next);
    assert_eq!(run.unparsed(), expected);
}

#[test]
fn a_flood_of_types_is_counted_in_full_and_hides_no_other_kind() {
    let of_type = |nth: usize| [&MACS[..], &be16(0xa000 + nth), &[0; 46]].concat();
    let frames = Vec::from_iter((0..1000).map(of_type).chain([mpls(&[100], &[0x55; 42])]));
    let counts = once(link(""), &frames).unparsed();
    let rest = [("ethertype_other".into(), 952, 952 * 60), ("mpls_payload".into(), 1, 60)];
    assert_eq!(counts[48..], rest);
}

#[test]
fn no_damage_to_a_frame_panics_or_has_it_altered_unasked() {
    let mut whole = Vec::new();
    for (outer, inner) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let packet = TO_FIRST[inner].marked(2).flow(0, 40);
        for (_, tunnel) in TUNNELS {
            let packet = tunnel(OWN[outer], &packet);
            whole.extend(OWN[outer].fragments(&packet, 1, 96).iter().map(|it| ethernet(it)));
            whole.extend([ethernet(&packet), ethernet(&tunnel(TO_SECOND[outer], &packet))]);
        }
        whole.extend(WRAPS.map(|(_, wrap)| wrap(&wrap(&ethernet(&packet)))));
        whole.extend(sequences::WIRES.iter().flat_map(|(_, wire)| wire(&mut 1, &packet, 64)));
    }
    let marking = format!("{WITH_ENDPOINTS}[[classes]]\nname = 'all'\ngreen = {{ dscp = 'af11' }}");
    let mut random = fastrand::Rng::with_seed(1);
    for (link, may_alter) in [(with_plans(), false), (link(&marking), true)] {
        let mut link = VirtualLink::new(link);
        for nth in 0..100_000 {
            let mut bytes = whole[random.usize(..whole.len())].clone();
            let length = bytes.len();
            for _ in 0..random.usize(..4) {
                bytes[random.usize(12..length)] = random.u8(..) >> random.u8(..8);
            }
            bytes.truncate(random.usize(..3 * length));
            let frame = Frame { note: bytes.clone(), bytes, length: length as u32 };
            link.arrive(Nanos::from_millis(nth), frame);
            while let Some(Outcome { frame, .. }) = link.next_outcome() {
                // A mark takes two bytes, and a checksum two.
                let changed = frame.bytes.iter().zip(&frame.note).filter(|(new, old)| new != old);
                assert!(changed.count() <= if may_alter { 4 } else { 0 }, "{:x?}", frame.note);
            }
        }
    }
}
