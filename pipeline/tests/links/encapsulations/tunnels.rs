//! Strangers' tunnels, which are charged to their outer address, and the operator's own.

use weir_pipeline::Unknown;

use super::*;

const FAMILIES: [(usize, usize); 4] = [(0, 0), (0, 1), (1, 0), (1, 1)];

fn in_fragments(outer: Ip, packet: &[u8], id: usize) -> Vec<Bytes> {
    outer.fragments(packet, id, 800).iter().map(|fragment| ethernet(fragment)).collect()
}

#[test]
fn a_call_does_not_wait_behind_downloads_in_the_same_tunnel() {
    // Those that are not over UDP.
    for (name, tunnel) in &TUNNELS[..5] {
        for (outer, inner) in FAMILIES {
            let (outer, inner) = (TO_SECOND[outer], TO_FIRST[inner]);
            let run = offer(with_plans(), |nth| match nth % 41 {
                40 => vec![ethernet(&tunnel(outer, &inner.flow(9, 172)))],
                _ => in_fragments(outer, &tunnel(outer, &inner.flow(nth % 4, 1400)), nth),
            });
            run.assert_mbps(10.0, name);
            let is_call = |it: &&Outcome<_>| it.frame.length < 400 && it.time > secs(0.5);
            for call in run.outcomes.iter().filter(is_call) {
                // A full frame takes 1.2 ms, and a visit may have sent 1 ms more.
                let wait = call.time - call.frame.note.1;
                assert!(call.fate == Fate::Sent && wait < secs(0.003), "{name}: {wait}");
            }
        }
    }
}

#[test]
fn the_fragments_of_a_tunnels_packets_stay_with_their_flow() {
    for (outer, inner) in FAMILIES.map(|(outer, inner)| (TO_SECOND[outer], TO_FIRST[inner])) {
        let run = offer(link("rate = '5mbit'"), |nth| {
            let packet = inner.flow(0, if nth % 7 == 0 { 100 } else { 1400 });
            match nth % 2 {
                0 => in_fragments(outer, &ip_in_ip(outer, &packet), nth),
                _ => Vec::from_iter(
                    inner
                        .fragments(&packet, nth, 800)
                        .iter()
                        .map(|it| ethernet(&ip_in_ip(outer, it))),
                ),
            }
        });
        assert!(run.is_in_order());
    }
}

#[test]
fn the_subscriber_is_found_in_the_operators_tunnels_whole_or_in_fragments() {
    let known_only = Subscribers { unknown: Unknown::Drop, ..two_subscribers() };
    let link = tree(WITH_ENDPOINTS, &known_only);
    for (name, tunnel) in TUNNELS {
        for (outer, inner) in FAMILIES {
            let packet = tunnel(OWN[outer], &TO_FIRST[inner].flow(0, 1400));
            let mut run = offer(link.clone(), |nth| match nth % 2 {
                0 => vec![ethernet(&packet)],
                _ => in_fragments(OWN[outer], &packet, nth),
            });
            run.assert_mbps(5.0, name);
            assert!(run.is_in_order(), "{name}");
            assert_eq!(run.unparsed(), [], "{name}");
        }
    }
}

#[test]
fn a_strangers_tunnel_never_chooses_whom_it_is_charged_to() {
    let packet = TO_FIRST[0].flow(0, 1400);
    let mut tenant = two_subscribers();
    tenant.prefixes.push(("192.0.2.2/32".parse().unwrap(), 1));
    let link = tree(WITH_ENDPOINTS, &tenant);
    for (name, tunnel) in TUNNELS {
        for packet in [
            tunnel(TO_SECOND[0], &packet),
            // One end is the operator's.
            tunnel(Ip("192.0.2.1", "10.0.0.1", 0), &packet),
            tunnel(Ip("203.0.113.9", "192.0.2.2", 0), &packet),
            // It holds what looks like the operator's tunnel, or is inside the real one.
            tunnel(TO_SECOND[0], &tunnel(OWN[0], &packet)),
            ip_in_ip(OWN[0], &tunnel(TO_SECOND[0], &packet)),
        ] {
            offer(link.clone(), |_| vec![ethernet(&packet)]).assert_mbps(10.0, name);
        }
    }
}

#[test]
fn three_tunnels_are_looked_through_and_a_fourth_is_reported() {
    let nested = |depth| {
        ethernet(&(0..depth).fold(TO_FIRST[0].flow(0, 1400), |it, _| vxlan(OWN[0], &ethernet(&it))))
    };
    let three = nested(3);
    offer(with_plans(), |_| vec![three.clone()]).assert_mbps(5.0, "three");
    let counted = [("too_deep".into(), 1, nested(4).len() as u64)];
    assert_eq!(once(with_plans(), &[nested(4)]).unparsed(), counted);
}

#[test]
fn a_marked_packet_in_a_tunnel_equals_one_that_was_sent_with_the_mark() {
    let link =
        link(&format!("{WITH_ENDPOINTS}[[classes]]\nname = 'all'\ngreen = {{ dscp = 'ef' }}"));
    for (name, tunnel) in TUNNELS {
        for (outer, inner) in FAMILIES {
            let sent_with = |class: u8| {
                let packet = tunnel(OWN[outer], &TO_FIRST[inner].marked(class).flow(0, 1001));
                let labelled = mpls(&[100], &packet);
                [vec![ethernet(&packet), labelled], in_fragments(OWN[outer], &packet, 1)].concat()
            };
            for class in [0, 2, 0x21, 0xff] {
                let run = once(link.clone(), &sent_with(class));
                let marked = sent_with(46 << 2 | class & 3);
                assert!(run.sent().map(|outcome| &outcome.frame.bytes).eq(&marked), "{name}");
            }
        }
    }
}

#[test]
fn congestion_is_marked_inside_the_operators_tunnel_and_outside_a_strangers() {
    for (name, tunnel) in TUNNELS {
        let own = |ecn| ethernet(&tunnel(OWN[0], &TO_FIRST[1].marked(ecn).flow(0, 1400)));
        let packet = TO_SECOND[1].marked(2).flow(0, 1400);
        let strangers =
            |ecn| ethernet(&ip_in_ip(TO_FIRST[0].marked(ecn), &tunnel(OWN[0], &packet)));
        for (capable, congested) in [(own(2), own(3)), (strangers(2), strangers(3))] {
            let run = offer(with_plans(), |_| vec![capable.clone()]);
            let mut changed = run.sent().filter(|it| it.frame.bytes != capable).peekable();
            assert!(changed.peek().is_some(), "{name}");
            assert!(changed.all(|outcome| outcome.frame.bytes == congested), "{name}");
        }
    }
}

#[test]
fn labels_are_pushed_and_popped_by_the_outer_header() {
    let labels = "labels = [{ in = 100, pop = true }, { dst = '192.0.2.2', push = [200] }]\n\
                  mpls = { ttl = 'pipe' }";
    let packet = vxlan(OWN[0], &ethernet(&TO_FIRST[1].flow(0, 1400)));
    let pieces = OWN[0].fragments(&packet, 1, 800);
    let plain = Vec::from_iter(pieces.iter().map(|piece| ethernet(piece)));
    let labelled = Vec::from_iter(pieces.iter().map(|piece| mpls(&[100], piece)));
    let link = link(&format!("{WITH_ENDPOINTS}{labels}"));
    assert!(once(link.clone(), &labelled).sent().map(|it| &it.frame.bytes).eq(&plain));
    let pushed =
        pieces.iter().map(|it| [&MACS[..], &[0x88, 0x47, 0, 0x0c, 0x81, 255], it].concat());
    assert!(once(link, &plain).sent().map(|it| it.frame.bytes.clone()).eq(pushed));
}
