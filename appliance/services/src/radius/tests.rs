//! Requests are written out by hand from the RFCs and the vendors' manuals. tests/test_radius.py
//! has FreeRADIUS check the authenticators and the attributes' numbers.

use md5::{Digest, Md5};
use weir_files::config::radius::RadiusSettings;
use weir_protocol::services::radius::{AccountingEvent, Session, Status};

use super::*;

const SECRET: &[u8] = b"a secret";
const UNLIMITED: u64 = 10_000_000_000_000;

fn attribute(kind: u8, value: impl AsRef<[u8]>) -> Vec<u8> {
    [&[kind, value.as_ref().len() as u8 + 2], value.as_ref()].concat()
}

fn vendors(vendor: u32, kind: u8, value: impl AsRef<[u8]>) -> Vec<u8> {
    attribute(26, [&vendor.to_be_bytes()[..], &attribute(kind, value)].concat())
}

fn number(value: u32) -> [u8; 4] {
    value.to_be_bytes()
}

fn signed(attributes: &[u8]) -> Vec<u8> {
    let length = (20 + attributes.len() as u16).to_be_bytes();
    let mut packet = [&[4, 7], &length[..], &[0; 16], attributes].concat();
    let authenticator = Md5::digest([&packet, SECRET].concat());
    packet[4..20].copy_from_slice(&authenticator);
    packet
}

fn start(attributes: &[Vec<u8>]) -> Vec<u8> {
    signed(&[attributes.concat(), attribute(40, number(1)), attribute(44, "s")].concat())
}

fn read(keys: &str, packet: &[u8]) -> Result<Decoded, Fault> {
    let settings: RadiusSettings = toml::from_str(&format!("clients = []\n{keys}")).unwrap();
    decode(&Request::check(packet, SECRET)?, [198, 51, 100, 1].into(), &settings.reading())
}

/// Of a Start, and whether all of it could be used.
fn session(keys: &str, attributes: &[Vec<u8>]) -> (Session, bool) {
    let attributes = [attributes, &[attribute(31, "station")]].concat();
    let Decoded { event, unusable } = read(keys, &start(&attributes)).unwrap();
    assert!(event.as_ref().unwrap().is_sound());
    let Some(AccountingEvent { status: Status::Start(session), .. }) = event else { panic!() };
    (session, unusable.is_none())
}

#[test]
fn the_status_server_example_of_rfc_5997_is_taken_and_needs_its_secret() {
    // Section 6.2.
    let request =
        b"\x0c\xb3\x00\x26\x92\x5f\x6b\x66\xdd\x5f\xed\x57\x1f\xcb\x1d\xb7\xad\x38\x82\x60\
        \x50\x12\xe8\xd6\xea\xbd\xa9\x10\x87\x5c\xd9\x1f\xda\xde\x26\x36\x78\x58";
    assert!(Request::check(request, b"xyzzy5461").is_ok_and(|it| it.is_status_server()));
    assert_eq!(Request::check(request, b"xyzzy5462").err(), Some(Fault::WrongAuthenticator));
    let bare = [&[12, 1, 0, 20], &request[4..20]].concat();
    assert_eq!(Request::check(&bare, b"xyzzy5461").err(), Some(Fault::WrongAuthenticator));
}

#[test]
fn no_bit_can_change_and_no_byte_go_but_padding_is_ignored() {
    let packet = start(&[attribute(1, "anna")]);
    assert_eq!(read("", &[&packet[..], b"\x01\x05bob"].concat()), Ok(read("", &packet).unwrap()));
    for at in 0..packet.len() {
        assert!(matches!(read("", &packet[..at]), Err(Fault::Malformed(_))));
        for bit in 0..8 {
            let mut changed = packet.clone();
            changed[at] ^= 1 << bit;
            assert!(read("", &changed).is_err());
        }
    }
    let zeros = [&packet[..4], &[0; 16], &packet[20..]].concat();
    assert_eq!(read("", &zeros), Err(Fault::WrongAuthenticator));
    assert_eq!(read("", &start(&[attribute(80, [1; 16])])), Err(Fault::WrongAuthenticator));
}

#[test]
fn a_wrong_length_drops_the_whole_request() {
    let sizes = [(4, 3), (8, 5), (9, 1), (41, 2), (46, 8), (97, 1), (123, 19), (168, 4)];
    let wrong_sizes = sizes.map(|(kind, size)| attribute(kind, vec![1; size]));
    for wrong in wrong_sizes.into_iter().chain([vec![1, 0], vec![1, 1], vec![1, 200]]) {
        assert!(matches!(read("", &start(&[wrong])), Err(Fault::Malformed(_))));
    }
    let filler = |bytes: usize| {
        vec![attribute(200, [0; 252]); 16].into_iter().chain([attribute(200, vec![0; bytes])])
    };
    assert_eq!(start(&Vec::from_iter(filler(0))).len(), 4095);
    assert!(read("", &start(&Vec::from_iter(filler(0)))).is_ok());
    assert!(matches!(read("", &start(&Vec::from_iter(filler(1)))), Err(Fault::Malformed(_))));
}

#[test]
fn the_response_has_each_proxy_state_in_order() {
    let states = [attribute(33, "one"), attribute(33, [0, 255])];
    let packet = start(&[states[0].clone(), attribute(1, "anna"), states[1].clone()]);
    let signed = Md5::digest([&[5, 7, 0, 29], &packet[4..20], &states.concat(), SECRET].concat());
    let expected = [&[5, 7, 0, 29], &signed[..], &states.concat()].concat();
    assert_eq!(Request::check(&packet, SECRET).unwrap().response(SECRET), expected);
}

#[test]
fn what_weir_has_no_use_for_is_taken_without_an_event() {
    assert_eq!(read("", &signed(&attribute(40, number(15)))), Ok(Decoded::default()));
    let nameless = read("", &signed(&attribute(40, number(1)))).unwrap();
    assert!(nameless.event.is_none() && nameless.unusable.unwrap().contains("Acct-Session-Id"));
    assert!(read("", &start(&[])).unwrap().unusable.unwrap().contains("subscriber_id"));
}

#[test]
fn a_nas_is_known_by_its_address_or_else_its_name_or_else_the_sender() {
    let (name, ipv6) = (attribute(32, "bng"), 0x2001_0db8_u128 << 96 | 1);
    for (attributes, nas) in [
        (vec![name.clone(), attribute(4, [192, 0, 2, 1])], "192.0.2.1"),
        (vec![name.clone(), attribute(95, ipv6.to_be_bytes())], "2001:db8::1"),
        (vec![name, attribute(4, [0; 4])], "bng"),
        (vec![], "198.51.100.1"),
    ] {
        assert_eq!(read("", &start(&attributes)).unwrap().event.unwrap().nas, nas);
    }
}

#[test]
fn the_subscribers_id_is_the_first_chosen_attribute_as_plain_text() {
    let option_82 = "subscriber_id = ['Agent-Circuit-Id', 'User-Name']";
    for (keys, attribute, id) in [
        ("", attribute(1, "Anna@isp\0"), "Anna@isp"),
        ("strip_realm = true\nlowercase = true", attribute(1, "Änna@isp"), "änna"),
        ("", attribute(1, " "), "station"),
        ("", attribute(1, "a\x1b[2J"), "0x611b5b324a"),
        (option_82, vendors(3561, 1, [0, 4, 0, 200, 1, 2]), "0x000400c80102"),
        (option_82, attribute(1, "anna"), "anna"),
    ] {
        assert_eq!(session(keys, &[attribute]).0.subscriber, id);
    }
}

#[test]
fn every_kind_of_address_is_read() {
    let own = attribute(8, [192, 0, 2, 9]);
    let host = (0x2001_0db8_u128 << 96 | 7).to_be_bytes();
    let route = |text| vec![attribute(22, text)];
    for (attributes, expected, is_usable) in [
        (vec![own.clone(), attribute(9, [255; 4])], "192.0.2.9/32", true),
        (vec![attribute(9, [255, 255, 255, 248]), own.clone()], "192.0.2.9/32 192.0.2.8/29", true),
        (vec![own.clone(), attribute(9, [0; 4])], "192.0.2.9/32", true),
        (vec![own, attribute(9, [255, 0, 255, 0])], "192.0.2.9/32", false),
        (vec![attribute(8, [0; 4])], "", true),
        (vec![attribute(8, [255, 255, 255, 254])], "", false),
        (route("192.168.1.0/24 192.168.1.1 1 2 -1 3 400"), "192.168.1.0/24", true),
        (route("192.168.1.0 192.168.1.1 1"), "192.168.1.0/24", true),
        (route("172.16.0.0 0.0.0.0 1"), "172.16.0.0/16", true),
        (route("10.0.0.0"), "10.0.0.0/8", true),
        (route("10.1.2.3 0.0.0.0 1"), "10.1.2.3/32", true),
        (route("10.1.2.0 255.255.255.240 0.0.0.0"), "10.1.2.0/28", true),
        (route("0.0.0.0/0 0.0.0.0 1"), "", false),
        (route("128.0.0.0/1"), "", false),
        (route("vrf blue"), "", false),
        (vec![attribute(99, "2000:0:0:106::/64 :: 1")], "2000:0:0:106::/64", true),
        (vec![attribute(168, host)], "2001:db8::7/128", true),
        (vec![attribute(97, [&[0, 64], &host[..]].concat())], "2001:db8::/64", true),
        (vec![attribute(123, [0, 56, 0x20, 1, 0xd, 0xb8, 0, 0, 9])], "2001:db8:0:900::/56", true),
        (vec![attribute(123, [0, 0])], "", true),
        (vec![attribute(123, [0, 129, 0x20])], "", false),
        (vec![attribute(97, [0, 64, 0xfe, 0x80])], "", false),
    ] {
        let (session, was_usable) = session("", &attributes);
        let found = Vec::from_iter(session.addresses.iter().map(|(_, prefix)| prefix.to_string()));
        assert_eq!((found.join(" ").as_str(), was_usable), (expected, is_usable));
    }
    let many = Vec::from_iter((0..65).map(|n| attribute(22, format!("10.0.{n}.0/24"))));
    assert!(matches!(session("", &many), (session, false) if session.addresses.len() == 64));
}

/// The download's limit and guarantee, and then the upload's, with 0 for what is not given.
fn rates(keys: &str, attributes: &[Vec<u8>]) -> [u64; 4] {
    let [down, up] = session(keys, attributes).0.rates.map(|(_, it)| it).unwrap_or_default();
    [down.max_bps, down.min_bps, up.max_bps, up.min_bps].map(|bps| bps.unwrap_or(0))
}

#[test]
fn each_vendors_rates_have_their_own_direction_and_unit() {
    const K: u64 = 1000;
    const M: u64 = 1000 * K;
    let mikrotik = |text| vec![vendors(14988, 8, text)];
    let cisco = |kind, text| vec![vendors(9, kind, text)];
    let filter = |text| vec![attribute(11, text)];
    let numbers = |vendor, values: &[(u8, u32)]| {
        Vec::from_iter(values.iter().map(|&(kind, bps)| vendors(vendor, kind, number(bps))))
    };
    for (attributes, expected) in [
        (mikrotik("128k"), [128 * K, 0, 128 * K, 0]),
        (mikrotik("64k/128M"), [128 * M, 0, 64 * K, 0]),
        (mikrotik("64k 256k"), [64 * K, 0, 64 * K, 0]),
        (mikrotik("1.5M/1G 2M/2G 1M/1G 10/10 8 500000/2m"), [1000 * M, 2 * M, 1500 * K, 500 * K]),
        (mikrotik("0/5M"), [5 * M, 0, UNLIMITED, 0]),
        (numbers(14122, &[(5, 1000), (6, 2000), (7, 3000), (8, 4000)]), [4 * K, 2 * K, 3 * K, K]),
        (numbers(2011, &[(2, 1000), (3, 2000), (5, 3000), (6, 4000)]), [4 * K, 3 * K, 2 * K, K]),
        (numbers(2011, &[(2, 1000), (3, 0), (5, u32::MAX)]), [u32::MAX.into(), 0, K, 0]),
        (cisco(250, "QU;512000;96000;192000;D;2000000;375000;750000"), [2 * M, 0, 512 * K, 0]),
        (cisco(251, "QD;2000000;375000;U;512000;96000"), [2 * M, 0, 512 * K, 0]),
        (cisco(250, "S192.0.2.1"), [0; 4]),
        (cisco(1, "lcp:interface-config#1=rate-limit input 2000000 8000 8000"), [0, 0, 2 * M, 0]),
        (vec![vendors(4874, 108, "T01 map"), vendors(4874, 108, "T02 10m")], [10 * M, 0, 0, 0]),
        (filter("20000/5000"), [20 * M, 0, 5 * M, 0]),
        (filter("2048"), [2048 * K, 0, 2048 * K, 0]),
        (filter("1G/500K"), [1000 * M, 0, 500 * K, 0]),
        (filter("1,4M/2M"), [4 * M, 0, 2 * M, 0]),
        ([filter("1,4M/2M"), filter("2M/1M")].concat(), [2 * M, 0, M, 0]),
        (filter("101"), [0; 4]),
        (filter("2101.in"), [0; 4]),
        ([filter("20000"), mikrotik("1M")].concat(), [M, 0, M, 0]),
        ([filter("20000"), mikrotik("fast")].concat(), [20 * M, 0, 20 * M, 0]),
    ] {
        assert_eq!(rates("", &attributes), expected, "{}", attributes.concat().escape_ascii());
    }
    for keys in ["ignore = ['Filter-Id']", "plans.500.download = '500mbit'"] {
        assert_eq!(rates(keys, &filter("500")), [0; 4]);
    }
    for text in ["10M/", "-1", "1e9", "99999999999999999999G", "10X/10X"] {
        let (session, is_usable) = session("", &mikrotik(text));
        assert_eq!((session.rates, is_usable), (None, false), "{text}");
    }
}

#[test]
fn a_plans_name_is_found_in_each_attribute_that_may_hold_one() {
    let others = vec![vendors(14988, 3, "other"); 9];
    for attribute in [
        attribute(25, "gold"),
        attribute(11, "gold"),
        vendors(9, 1, "ip:sub-qos-policy-in=gold"),
        vendors(9, 251, "Ngold"),
        vendors(4874, 65, "\x01gold(10m,2m)"),
    ] {
        let attributes = [&others[..], &[attribute]].concat();
        assert_eq!(session("plans.gold.upload = '1mbit'", &attributes).0.plan_names[0].1, "gold");
    }
    assert_eq!(session("", &[attribute(25, [0, 200, 7])]).0.plan_names, []);
}
