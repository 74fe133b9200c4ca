//! What becomes of a bad row, and when the fault is the file's.

use super::*;

fn forgiving(devices: &str, network: Option<&str>) -> Inventory {
    load_with(devices, network, Options { by_vlan: true, ..Options::default() }).unwrap()
}

/// Each circuit's ID, site, addresses, and download minimum and maximum in Mbit/s.
fn outline(inventory: &Inventory) -> Vec<String> {
    let line = |circuit: &Circuit| {
        let site = circuit.site.map_or("-", |site| &inventory.sites[site as usize].name);
        let hosts = circuit.prefixes.iter().map(|it| it.addr().to_string().replace("192.0.2", ""));
        let Limits { min_bps, max_bps, .. } = circuit.download;
        let (min, max) = (min_bps / 1_000_000, max_bps.unwrap().get() / 1_000_000);
        format!("{} {site} {} {min}/{max}", circuit.id, String::from_iter(hosts))
    };
    inventory.circuits.iter().map(line).collect()
}

#[test]
fn each_fault_affects_its_own_row_and_says_what_was_done() {
    let (before, after) = ("a,Hill,192.0.2.1,1,5,5,", "z,Hill,192.0.2.9,1,5,5,dish 12\"");
    let (first, last) = ("a Hill .1 1/5", "z Hill .9 1/5");
    let skipped = ("the row is skipped", None);
    for (row, (remedy, circuit)) in [
        ("b,Gone,192.0.2.2,1,5,5,", ("under the link", Some("b - .2 1/5"))),
        (
            "b,Hill,192.0.2.1 192.0.2.2,1,5,5,",
            ("on line 2; that circuit keeps it", Some("b Hill .2 1/5")),
        ),
        ("b,Hill,192.0.2.300 192.0.2.2,1,5,5,", ("left out", Some("b Hill .2 1/5"))),
        ("b,Hill,192.0.2.2,9,5,5,", ("lowered", Some("b Hill .2 5/5"))),
        ("b,Hill,192.0.2.2,some,5,5,", ("no minimum", Some("b Hill .2 0/5"))),
        ("a,Harbour,,1,5,5,", ("the first is used", None)),
        // A skipped row must not take the address of a later one.
        ("b,Gone,192.0.2.9,1,fast,5,", skipped),
        ("b,Hill,192.0.2.9,1,5,0,", skipped),
        (",Hill,192.0.2.9,1,5,5,", skipped),
        ("#N/A,Hill,192.0.2.9,1,5,5,", skipped),
        ("1.2E+11,Hill,192.0.2.9,1,5,5,", skipped),
        ("b,Hill,192.0.2.2,1,5", skipped),
        ("b,Hill,192.0.2.2,1,2,5,5,note", skipped),
        ("b,Hill,192.0.2.2,1,5,5,\"stray", skipped),
        ("\"b,Hill,192.0.2.2,1,5,5,", skipped),
        ("b,Hill,192.0.2.2,1,5\0,5,", skipped),
        (SHORT, ("second header; the row is skipped", None)),
    ] {
        let file = format!("{SHORT}\n{before}\n{row}\n{after}\n");
        let inventory = forgiving(&file, Some(NETWORK));
        let expected = Vec::from_iter([first].into_iter().chain(circuit).chain([last]));
        assert_eq!(outline(&inventory), expected, "{row}");
        assert_eq!(inventory.bad_rows, 1, "{row}");
        assert_lines(&inventory.warnings.join("\n"), &[("d:3", remedy)]);
        assert!(load(&file, Some(NETWORK)).is_err(), "{row}");
    }
}

#[test]
fn a_circuits_sound_rows_make_up_for_its_bad_ones() {
    let rows = "a,Gone,192.0.2.1,1,,5,\na,Hill,192.0.2.2,2,7,5,\na,Hill,192.0.2.3,1,x,5,\n";
    let inventory = forgiving(&format!("b,Hill,192.0.2.4,1,5,5,\n{SHORT}\n{rows}"), Some(NETWORK));
    assert_eq!(outline(&inventory), ["b Hill .4 1/5", "a Hill .2.3.1 2/7"]);
    let expected =
        [("d:1", "above the header"), ("d:3", "in another row"), ("d:5", "in another row")];
    assert_lines(&inventory.warnings.join("\n"), &expected);
}

#[test]
fn a_bad_node_affects_that_node_alone() {
    let network = "{\"A\": {\"downloadBandwidthMbps\": \"fast\", \"uploadBandwidthMbps\": 3},\n\
                   \"A\": {\"id\": 7},\n\"B\": 5,\n\"C\": {\"children\": [1], \"virtual\": 2}}";
    let file = "Circuit ID,Parent Node,Parent Node ID,IPv4,Download Max,Upload Max\n\
                a,A,,192.0.2.1,5,5\nb,,7,192.0.2.2,5,5\nc,B,,192.0.2.3,5,5\nd,C,,192.0.2.4,5,5\n";
    let inventory = forgiving(file, Some(network));
    assert_eq!(outline(&inventory), ["a A .1 0/5", "b A (2) .2 0/5", "c - .3 0/5", "d C .4 0/5"]);
    let first = &inventory.sites[0];
    assert_eq!((first.download.max_bps(), first.upload.max_bps()), (None, Some(3_000_000)));
    assert_eq!(inventory.bad_rows, 5);
}

#[test]
fn a_refusal_names_only_its_cause() {
    let refusal = load_with(&format!("{SHORT}\na,,x,1,5,5,\n"), Some("{,}"), Options::default());
    assert_lines(&refusal.unwrap_err().to_string(), &[("n:1", "strict JSON")]);
}

fn export(circuits: std::ops::Range<u32>, row: impl Fn(u32) -> String) -> String {
    format!("{SHORT}\n{}", String::from_iter(circuits.map(|number| row(number) + "\n")))
}

fn sound(number: u32) -> String {
    format!("c{number},,{},1,5,5,", std::net::Ipv4Addr::from(0xc612_0000 + number))
}

#[test]
fn more_than_a_tenth_and_at_least_20_bad_rows_refuse_the_file() {
    for (bad, rows, is_refused) in
        [(19, 19, false), (20, 199, true), (20, 200, false), (101, 1000, true)]
    {
        let file =
            export(0..rows, |n| if n < bad { sound(n).replace(",5,5", ",x,y") } else { sound(n) });
        let outcome = load_with(&file, None, Options::default());
        assert_eq!(outcome.is_err(), is_refused, "{bad} of {rows}");
        if let Err(error) = outcome {
            assert!(error.to_string().starts_with(&format!("d: {bad} of its {rows} rows are bad")));
        }
        let forced =
            load_with(&file, None, Options { tolerance: Tolerance::Forced, ..Options::default() });
        assert_eq!(forced.unwrap().circuits.len() as u32, rows - bad);
    }
}

#[test]
fn more_than_half_and_at_least_20_gone_refuse_the_file() {
    let is_refused = |had, next: String, drops_unknown| {
        let before = forgiving(&export(0..had, sound), None);
        check_gone(&before, &forgiving(&next, None), drops_unknown).is_err()
    };
    for (had, kept, expected) in
        [(19, 0, false), (20, 0, true), (39, 19, true), (40, 20, false), (100, 49, true)]
    {
        assert_eq!(is_refused(had, export(0..kept, sound), false), expected, "{kept} of {had}");
    }
    assert!(is_refused(1, export(0..0, sound), true), "everyone would be cut off");
    assert!(is_refused(100, export(100..200, sound), false), "another network's export");
    assert!(is_refused(100, export(0..100, |n| format!("c{n},,,1,5,5,")), false), "no addresses");
    assert!(!is_refused(100, export(0..100, |n| format!("new-{}", sound(n))), false), "new IDs");
}

#[test]
fn a_row_that_cannot_get_its_promise_is_a_warning() {
    let network = r#"{"Top": {"downloadBandwidthMbps": 20, "children": {"AP": {"downloadBandwidthMbps": 50}}}}"#;
    let rows = "a,AP,192.0.2.1,1,20,999\nb,AP,192.0.2.2,1,21,5\nc,AP,192.0.2.3,30,40,5\n\
                d,,192.0.2.4,1,101,5\ne,,0.0.0.0,1,5,5\n";
    let options = Options { link_bps: [Some(100_000_000), None], ..Options::default() };
    let inventory = load_with(&format!("{SHORT}\n{rows}"), Some(network), options).unwrap();
    let expected = [
        ("d:3", "Download Max is 21 Mbit/s, and site \"Top\" has 20 Mbit/s"),
        ("d:4", "Download Min is 30 Mbit/s"),
        ("d:5", "the link has 100 Mbit/s"),
        ("d:6", "0.0.0.0/32"),
    ];
    assert_lines(&inventory.warnings.join("\n"), &expected);
    assert_eq!(inventory.bad_rows, 0);
}

#[test]
fn an_address_may_repeat_on_other_vlans_and_a_vlan_may_stand_alone() {
    let file = "Circuit ID,IPv4,VLAN,Download Max,Upload Max\n\
        a,192.0.2.1,100,5,5\nb,192.0.2.1,\"100.20, 200\",5,5\nc,192.0.2.1,,5,5\nd,,300:1,5,5\n\
        e,192.0.2.1,200,5,5\nf,,300.1,5,5\ng,192.0.2.2,4095,5,5\na,192.0.2.3,101,5,5\n";
    let inventory = forgiving(file, None);
    let vlans = inventory.vlans.iter().map(|(index, tags)| format!("{index} {tags}"));
    assert_eq!(Vec::from_iter(vlans), ["0 100", "1 100:20", "1 200", "3 300:1"]);
    assert_eq!(outline(&inventory)[..3], ["a - .1 0/5", "b - .1 0/5", "c - .1 0/5"]);
    let expected = [
        ("d:6", "\"b\" on line 3"),
        ("d:7", "VLAN 300:1 is"),
        ("d:8", "skipped"),
        ("d:9", "other VLANs"),
    ];
    assert_lines(&inventory.warnings[..inventory.bad_rows].join("\n"), &expected);

    let unasked = load_with(file, None, Options::default()).unwrap();
    assert!(unasked.vlans.is_empty() && unasked.warnings.iter().any(|it| it.contains("by_vlan")));
}
