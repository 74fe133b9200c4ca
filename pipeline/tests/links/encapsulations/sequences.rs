//! Sequenced wires may lose packets, but none may overtake another.

use weir_pipeline::DropReason;

use super::*;

/// Given the next sequence number, makes frames of an IP packet cut into pieces of a size.
type Wire = fn(&mut usize, &[u8], usize) -> Vec<Bytes>;

fn next(number: &mut usize) -> usize {
    *number += 1;
    *number
}

/// RFC 4385, figure 2. The entropy label differs from packet to packet.
fn pseudowire(number: &mut usize, frame: &[u8], size: usize) -> Vec<Bytes> {
    let piece = |(is_first, is_last, piece): (bool, bool, &[u8])| {
        let word = [[0, fragment_bits(is_first, is_last) << 6], be16(next(number))].concat();
        mpls(&[100, 7, 16 + *number as u32, 200], &[&word, piece].concat())
    };
    cut(frame, size).map(piece).collect()
}

pub(super) const WIRES: [(&str, Wire); 8] = [
    ("pseudowire", |number, packet, size| pseudowire(number, &ethernet(packet), size)),
    ("long multilink", |number, packet, size| {
        cut(&ppp(packet), size).map(|it| pppoe(7, &multilink(true, next(number), it))).collect()
    }),
    ("short multilink, compressed", |number, packet, size| {
        let piece = |it| pppoe(7, &multilink(false, next(number), it)[1..]);
        cut(&ppp(packet)[1..], size).map(piece).collect()
    }),
    ("multilink on two sessions", |number, packet, size| {
        let piece = |it: (bool, bool, &[u8])| {
            pppoe(7 + usize::from(it.0), &multilink(true, next(number), it))
        };
        cut(&ppp(packet), size).map(piece).collect()
    }),
    ("the operator's GRE", |number, packet, size| {
        let whole = OWN[0].packet(47, &gre(Some(next(number)), &typed(packet)));
        OWN[0].fragments(&whole, *number, size).iter().map(|it| ethernet(it)).collect()
    }),
    ("the subscriber's GRE", |number, packet, size| {
        // The mark is copied to the outer header, as most routers do.
        let outer = TO_FIRST[1].marked(if packet.len() < 300 { EF } else { 0 });
        let whole = outer.packet(47, &gre(Some(next(number)), &typed(packet)));
        outer.fragments(&whole, *number, size).iter().map(|it| ethernet(it)).collect()
    }),
    ("L2TPv2", |number, packet, size| {
        let header = [[8, 2], [0, 1], [0, 5], be16(next(number)), [0, 0]].concat();
        let whole = OWN[1].udp(1701, 1701, &[header, ppp(packet)].concat());
        OWN[1].fragments(&whole, *number, size).iter().map(|it| ethernet(it)).collect()
    }),
    ("L2TPv3", |number, packet, size| {
        let piece = |(is_first, is_last, piece): (bool, bool, &[u8])| {
            let sublayer = [[0x40 | fragment_bits(is_first, is_last) << 4, 0], be16(next(number))];
            let header = [&[0, 0, 0, 5], &[0xc7; 4][..], &sublayer.concat()].concat();
            ethernet(&OWN[0].packet(115, &[&header, piece].concat()))
        };
        cut(&ethernet(packet), size).map(piece).collect()
    }),
];

const EF: u8 = 46 << 2;

/// Downloads of both families and two hosts, and now and then a packet of a marked call.
fn call_and_downloads(nth: usize) -> Bytes {
    match nth % 41 {
        40 => TO_FIRST[0].marked(EF).flow(9, 172),
        _ => TO_FIRST[nth % 2].flow(nth % 3, 1400),
    }
}

#[test]
fn a_sequenced_wire_keeps_its_order_and_its_rate() {
    let plain = |keys: &str| link(&format!("{}{keys}", WITH_ENDPOINTS.replace("1gbit", "5mbit")));
    let marking =
        "[[classes]]\nname = 'call'\nmatch = { src_port = 20009 }\ngreen = { dscp = 'ef' }";
    let by_class = "[[classes]]\nname = 'call'\nmatch = { src_port = 20009 }\npriority = 1";
    let plain_links = ["", "shards = 4", "aggregate = 'dst'", by_class].map(|keys| (false, keys));
    let links_with_plans = ["", "shards = 4", marking].map(|keys| (true, keys));
    for (name, wire) in WIRES {
        for (has_plans, keys) in plain_links.into_iter().chain(links_with_plans) {
            for size in [2000, 600] {
                let link = match has_plans {
                    true => tree(&format!("{WITH_ENDPOINTS}{keys}"), &two_subscribers()),
                    false => plain(keys),
                };
                let (what, mut number) = (format!("{name}, {size}, {has_plans}, {keys}"), 0);
                let mut run = offer(link, |nth| wire(&mut number, &call_and_downloads(nth), size));
                assert!(run.is_in_order(), "{what}");
                run.assert_mbps(5.0, &what);
                assert_eq!(run.unparsed(), [], "{what}");
            }
        }
    }
}

#[test]
fn arp_and_unknown_addresses_wait_their_turn_on_a_subscribers_wire() {
    let (stranger, mut number) = (Ip("203.0.113.9", "198.51.100.1", 0), 0);
    let run = offer(with_plans(), |nth| {
        let frame = match nth % 50 {
            0 => arp(),
            25 => ethernet(&stranger.flow(0, 100)),
            _ => ethernet(&call_and_downloads(nth)),
        };
        pseudowire(&mut number, &frame, 2000)
    });
    assert!(run.is_in_order());
    run.assert_mbps(5.0, "the plan");
}

#[test]
fn a_wire_of_two_subscribers_keeps_its_order_and_is_reported() {
    let mut number = 0;
    let mut run = offer(with_plans(), |nth| {
        let to = if nth >= 1000 && nth % 2 == 0 { TO_SECOND } else { TO_FIRST };
        pseudowire(&mut number, &ethernet(&to[0].flow(0, 1400)), 2000)
    });
    assert!(run.is_in_order());
    assert!(run.unparsed().iter().map(|count| &count.0).eq(["shared_sequence"]));
    // The first's buffer holds 100 ms, which is 200 arrivals. From then on, all pass.
    let moved = Fate::Dropped(DropReason::SequenceMoved);
    assert!((1..=205).contains(&run.outcomes.iter().filter(|it| it.fate == moved).count()));
    assert_eq!(run.sent().filter(|outcome| outcome.frame.note.0 >= 1205).count(), 4000 - 1205);
}

#[test]
fn a_forged_address_does_not_free_a_session_of_its_plan() {
    let run = offer(with_plans(), |nth| {
        let packet = if nth % 10 == 9 { TO_SECOND } else { TO_FIRST }[0].flow(0, 1400);
        vec![pppoe(7, &multilink(true, nth, (true, true, &ppp(&packet))))]
    });
    assert!(run.is_in_order());
    run.assert_mbps(5.0, "the first's plan");
}

#[test]
fn two_sessions_between_the_same_macs_each_get_their_own_plan() {
    let run = offer(with_plans(), |nth| {
        let session = |(id, to): (usize, Ip)| {
            let packet = ppp(&to.flow(0, 1400));
            Vec::from_iter(cut(&packet, 600).map(|it| pppoe(id, &multilink(true, nth, it))))
        };
        [(1, TO_FIRST[0]), (2, TO_SECOND[0])].map(session).concat()
    });
    run.assert_mbps(5.0 + 10.0, "both plans");
}

#[test]
fn a_wire_keeps_its_order_through_reloads() {
    let plans = two_subscribers();
    let plain = WITH_ENDPOINTS.replace("1gbit", "5mbit") + "aggregate = 'dst'";
    for (name, wire) in WIRES {
        for (keys, plans) in [(WITH_ENDPOINTS, Some(&plans)), (&plain, None)] {
            let first = plans.map_or_else(|| link(keys), |plans| tree(keys, plans));
            let (mut link, mut number, mut count) = (VirtualLink::new(first), 0, 0..);
            for nth in 0..1000 {
                for bytes in wire(&mut number, &call_and_downloads(nth), 600) {
                    link.arrive(Nanos::from_micros(500 * nth as u64), frame(bytes, count.next()));
                    if count.start % 701 == 0 {
                        link.reconfigure(link.link().reconfigured(&settings(keys), plans).unwrap());
                    }
                }
            }
            link.advance(Nanos::NEVER);
            let sent =
                std::iter::from_fn(|| link.next_outcome()).filter(|it| it.fate == Fate::Sent);
            assert!(sent.map(|outcome| outcome.frame.note).is_sorted(), "{name}, {keys}");
        }
    }
}
