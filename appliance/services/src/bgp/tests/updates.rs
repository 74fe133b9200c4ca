use bytes::BytesMut;

use super::super::message::{self, Fault, Open};
use super::super::update::{Dialect, Update};
use super::*;

const INTERNAL: Dialect = Dialect { four_byte_asns: true, internal: true };
const PREFIX: &[u8] = &[8, 10];

#[test]
fn malformed_attributes_withdraw_their_routes() {
    let good = mandatory(&[1]);
    let (origin, as_path, next_hop) = (&good[..4], &good[4..13], &good[13..]);
    for attributes in [
        [&good[..], &attribute(0xc0, 8, &[0, 60, 0])].concat(),
        [&good[..], &attribute(0xc0, 8, &[])].concat(),
        [&good[..], &attribute(0x40, 8, &[0, 60, 0, 1])].concat(),
        [&good[..], &attribute(0xc0, 32, &[0; 16])].concat(),
        [&good[..], &attribute(0x40, 5, &[0; 3])].concat(),
        [&good[..], &attribute(0x80, 4, &[0; 5])].concat(),
        [&good[..], &[0xc0, 99, 200, 1]].concat(),
        [&attribute(0x40, 1, &[3]), as_path, next_hop].concat(),
        [origin, &attribute(0x40, 2, &[2, 0]), next_hop].concat(),
        [origin, &attribute(0x40, 2, &[2, 2, 0, 0, 0, 1]), next_hop].concat(),
        [as_path, next_hop].concat(),
        [origin, next_hop].concat(),
        [origin, as_path].concat(),
    ] {
        let body = update(&[], &[reach(2, 1, &[16, 0x20, 1]), attributes], PREFIX);
        let update = Update::decode(&body, INTERNAL).unwrap();
        assert!(update.malformed.is_some(), "{body:x?}");
        assert_eq!((update.announced.len(), update.withdrawn.len()), (0, 2));
    }
}

#[test]
fn prefixes_that_cannot_be_told_close_the_session() {
    for (body, code) in [
        (vec![0, 9, 0, 0], Fault::BAD_ATTRIBUTE_LIST),
        (update(&[], &[mandatory(&[1])], &[33, 1, 2, 3, 4, 5]), Fault::BAD_NETWORK),
        (update(&[], &[reach(2, 1, &[64, 1])], &[]), Fault::BAD_OPTIONAL_ATTRIBUTE),
        (update(&[], &[unreach(2, 1, &[]), unreach(1, 4, &[])], &[]), Fault::BAD_ATTRIBUTE_LIST),
        (update(&[], &[vec![0x80, 14, 99, 0]], PREFIX), Fault::BAD_ATTRIBUTE_LIST),
    ] {
        assert_eq!(Update::decode(&body, INTERNAL).unwrap_err().code, code, "{body:x?}");
    }
}

#[test]
fn what_does_not_matter_is_ignored() {
    let attributes = [
        mandatory(&[1]),
        community(60, 1),
        community(60, 2),
        attribute(0xc0, 40, &[0xff; 7]),
        attribute(0x40, 5, &words(&[500])),
        reach(1, 128, &[0xff; 3]),
    ];
    let external = Dialect { internal: false, ..INTERNAL };
    let update = Update::decode(&update(&[], &attributes, PREFIX), external).unwrap();
    assert_eq!((update.malformed, update.announced.len()), (None, 1));
    assert_eq!((&*update.path.communities, update.path.local_preference), (&[0x3c_0001][..], 100));
}

#[test]
fn a_two_byte_neighbour_s_path_is_restored_from_as4_path() {
    let attributes = [
        attribute(0x40, 1, &[0]),
        attribute(0x40, 2, &[2, 2, 0, 7, 0x5b, 0xa0, 1, 2, 0, 8, 0, 9]),
        attribute(0xc0, 17, &[vec![2, 1], words(&[70_000]), vec![1, 2], words(&[8, 9])].concat()),
        reach(2, 1, &[0]),
    ];
    let narrow = Dialect { four_byte_asns: false, ..INTERNAL };
    let path = Update::decode(&update(&[], &attributes, &[]), narrow).unwrap().path;
    assert_eq!((&*path.as_path, path.hops), ("7 70000 {8,9}", 3));
}

#[test]
fn mutated_messages_never_panic() {
    let attributes = [
        mandatory(&[0x0001_0201, 0x0002_0003]),
        attribute(0xc0, 17, &[vec![2, 1], words(&[70_000])].concat()),
        attribute(0x40, 5, &words(&[200])),
        attribute(0x80, 4, &words(&[1])),
        community(60, 1),
        attribute(0xc0, 32, &words(&[1, 2, 3])),
        reach(2, 4, &[64, 0, 6, 0x40, 0, 12, 0x81, 0x20, 1]),
        unreach(1, 4, &[32, 0x80, 0, 0, 10]),
    ];
    let capabilities = [
        &[1, 4, 0, 1, 0, 1, 2, 0, 5, 6, 0, 1, 0, 1, 0, 2, 6, 0, 9, 1, 0][..],
        &[64, 6, 0, 120, 0, 1, 1, 0, 65, 4, 0, 0, 0, 1, 69, 4, 0, 1, 1, 3],
    ]
    .concat();
    let seeds = [
        (message::UPDATE, update(&[16, 10, 1], &attributes, PREFIX)),
        (message::OPEN, [&[4, 0, 1, 0, 90, 1, 1, 1, 1, 43, 2, 41], &capabilities[..]].concat()),
    ];
    let mut random = fastrand::Rng::with_seed(7606);
    let (mut accepted, mut refused) = (0, 0);
    for round in 0..100_000 {
        let (kind, mut body) = seeds[round % 2].clone();
        for _ in 0..random.u8(1..5) {
            let at = random.usize(..body.len());
            match random.u8(..16) {
                0 => body.truncate(at + 1),
                1 => body.insert(at, random.u8(..)),
                2..8 => body[at] = random.u8(..5),
                _ => body[at] = random.u8(..),
            }
        }
        let mut received = BytesMut::from(&message::frame(kind, &body)[..]);
        let Ok(Some((_, body))) = message::take(&mut received) else { continue };
        assert!(!message::describe_notification(&body).is_empty());
        let dialect = Dialect { four_byte_asns: random.bool(), internal: random.bool() };
        let decoded = match kind {
            message::OPEN => Open::decode(body).is_ok(),
            _ => Update::decode(&body, dialect).is_ok_and(|update| !update.announced.is_empty()),
        };
        *if decoded { &mut accepted } else { &mut refused } += 1;
    }
    assert!(accepted > 10_000 && refused > 10_000, "{accepted} and {refused}");
}
