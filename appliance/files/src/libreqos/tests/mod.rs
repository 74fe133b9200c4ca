//! Both files, read whole. Here they are read strictly, so that every fault is an error.

mod bad_rows;
mod encodings;

use std::path::Path;

use super::inventory::Site;
use super::*;
use crate::mutation::mutants;

const DEVICES: &str = include_str!("../../../../../configs/ShapedDevices.csv");
const NETWORK: &str = include_str!("../../../../../configs/network.json");
const HEADER: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
                      Download Min,Upload Min,Download Max,Upload Max,Comment";
const SHORT: &str = "Circuit ID,Parent Node,IPv4,Download Min,Download Max,Upload Max,Comment";

fn load_with(devices: &str, network: Option<&str>, options: Options) -> Result<Inventory> {
    let network = network.map(|text| ("n".into(), text.into()));
    parse(&Sources::decode(("d".into(), devices.into()), network)?, options)
}

fn load(devices: &str, network: Option<&str>) -> Result<Inventory> {
    load_with(devices, network, Options { tolerance: Tolerance::Strict, ..Options::default() })
}

fn limits(min_kbps: u64, max_kbps: u64) -> Limits {
    Limits::new(min_kbps * 1000, Some(max_kbps * 1000), Sqm::Cake)
}

#[track_caller]
fn assert_lines(found: &str, expected: &[(&str, &str)]) {
    assert_eq!(found.lines().count(), expected.len(), "{found}");
    for (line, (place, cause)) in found.lines().zip(expected) {
        assert!(line.starts_with(&format!("{place}: ")) && line.contains(cause), "{found}");
    }
}

#[track_caller]
fn assert_errors(devices: &str, network: Option<&str>, expected: &[(&str, &str)]) {
    assert_lines(&load(devices, network).unwrap_err().to_string(), expected);
}

#[test]
fn the_samples_mean_what_they_say() {
    let configs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../configs");
    let files = Sources::read(
        Some(&configs.join("ShapedDevices.csv")),
        Some(&configs.join("network.json")),
    );
    let Inventory { sites, circuits, warnings, .. } =
        parse(&files.unwrap(), Options { link_bps: [Some(u64::MAX); 2], ..Options::default() })
            .unwrap();
    assert_eq!(warnings, [""; 0]);
    let tree: Vec<_> = sites.iter().map(|site: &Site| (&*site.name, site.parent)).collect();
    assert_eq!(
        tree,
        [("Hill", None), ("Hill AP 1", Some(0)), ("Hill AP 2", Some(0)), ("Harbour", None)]
    );
    assert_eq!((sites[2].upload.max_bps, sites[3].upload), (None, limits(300_000, 1_000_000)));
    let places: Vec<_> = circuits.iter().map(|circuit| (circuit.site, circuit.line)).collect();
    assert_eq!(places, [(Some(1), 2), (Some(3), 3), (Some(2), 5), (None, 6)]);
    let prefixes = ["192.0.2.11/32", "198.51.100.8/29", "2001:db8:0:200::/56", "192.0.2.12/32"];
    assert_eq!(circuits[1].prefixes, prefixes.map(|text| text.parse().unwrap()));
    assert_eq!(circuits[2].download, Limits { sqm: Sqm::None, ..limits(250, 2500) });
}

#[test]
fn sqm_is_read_for_each_direction() {
    for (cell, expected) in [
        ("", [Sqm::Cake; 2]),
        ("FQ_CoDel", [Sqm::FqCodel; 2]),
        ("cake/none", [Sqm::Cake, Sqm::None]),
        ("/fq_codel", [Sqm::Cake, Sqm::FqCodel]),
    ] {
        let file = format!("Circuit ID,IPv4,Download Max,Upload Max,sqm\na,192.0.2.1,5,5,{cell}\n");
        let circuit = &load(&file, None).unwrap().circuits[0];
        assert_eq!([circuit.download.sqm, circuit.upload.sqm], expected, "{cell}");
    }
}

#[test]
fn every_layout_and_dialect_gives_the_same_circuit() {
    let row = r#"7,Mill,,,Hill,,"192.0.2.1,192.0.2.2",,1,0.5,20,2.048"#;
    let european = "7;Mill;;;Hill;;192.0.2.1,192.0.2.2;;1;0,5;20;2,048;";
    let files = [
        format!("{HEADER}\n{row},\n"),
        format!("{HEADER}\n{row}"),
        format!("{row},\n"),
        format!("Export of May\n\n{row}\n"),
        format!("{european}\n"),
        format!("{HEADER}\n{row},,cake,,\n"),
        format!("{HEADER},sqm\n{row},\"two\n# \"\"lines\"\"\",FQ_CODEL/\n"),
        format!("{}\n{row}", HEADER.replace("Min", "Min Mbps").replace("Max", "Max (Mbit/s)")),
        format!("{}\n{row}", HEADER.replace(' ', "_").to_lowercase()),
        format!("\"{}\"\n{row}", HEADER.replace(',', "\",\"")),
        format!("ID del circuito,Nombre,c,d,Nodo,MAC,IPv4,IPv6,i,j,k,l,m\n{row}"),
        format!("Export, \"May\n\n# it's \"odd\n{HEADER}\n,,,\n\"# a, b\",,\n \n{row}\n#x"),
        format!("{HEADER}\n {} ", row.replace(',', " ,\u{a0}\t")),
        format!("{}\n{european}", HEADER.replace(',', ";")),
        format!("{}\n{}", HEADER.replace(',', "\t"), european.replace(';', "\t")),
        format!("sep=^\n{}\n{}", HEADER.replace(',', "^"), european.replace(';', "^")),
        format!(
            "{}\n{}",
            HEADER.replace("Node", "Node,Parent Node ID,Anchor Node ID"),
            row.replace("Hill", "Harbour,site-2,site-1")
        ),
    ];
    for file in files {
        let circuits = load(&file, Some(NETWORK)).expect(&file).circuits;
        let sqm = if file.contains("FQ_CODEL/") { Sqm::FqCodel } else { Sqm::Cake };
        let expected = Circuit {
            id: "7".into(),
            name: "Mill".into(),
            site: Some(0),
            prefixes: vec!["192.0.2.1/32".parse().unwrap(), "192.0.2.2/32".parse().unwrap()],
            download: Limits { sqm, ..limits(1000, 20_000) },
            upload: limits(500, 2048),
            line: circuits[0].line,
        };
        assert_eq!(circuits, [expected], "{file}");
    }
}

#[test]
fn every_bad_row_is_listed_on_its_physical_line() {
    let rows = [
        ("b,Hill,192.0.2.300,1,5,5,", "\"192.0.2.300\" is not a valid address"),
        ("c,Hill,192.0.2.1/32,1,5,5,", "already assigned to circuit \"a\" on line 4"),
        ("d,Hill,,9,5,5,", "Download Min \"9\" is above Download Max \"5\""),
        ("e,Harbor,,1,5,5,", "did you mean \"Harbour\"?"),
        ("f,Hill,,1,5", "has 7 columns but the row has 5"),
        ("g,Hill,,1,5,2,5,", "has 7 columns but the row has 8"),
        (
            "h,Hill,,1,NaN,,",
            "not a number: write Mbit/s, as in 25 or 2.5; also Upload Max is empty",
        ),
        ("i,Hill,,1,5,5,\"open", "not closed"),
        ("j,Hill,,1,\"1,000\",5,", "ambiguous: write 1000 or 1"),
        ("#N/A,Hill,,1,5,5,", "Circuit ID \"#N/A\" starts with #"),
        ("1.23457E+11,Hill,,1,5,5,", "a spreadsheet has rounded"),
        ("a,Harbour,,1,5,5,", "another parent on line 4"),
        (",Hill,,1,5,5,", "Circuit ID is empty"),
        ("k,Hill,010.0.0.1,-1,5,5,", "prefix; also Download Min \"-1\" is below"),
        ("l,\x1b[2J,,1,5,5,", r"\u{1b}[2J"),
        ("m,Hill,,1,5,5,\"stray\nn,Hill,,1,5,5,dish 12\"", "not closed"),
    ];
    let body = rows.map(|(row, _)| row).join("\n");
    let file = format!("# note\n{SHORT}\n\na,Hill,192.0.2.1,1,5,5,\"two\nlines\"\n\n{body}");
    let places: Vec<_> = (7..).take(rows.len()).map(|line| format!("d:{line}")).collect();
    let expected: Vec<_> = places.iter().zip(rows).map(|(at, (_, cause))| (&**at, cause)).collect();
    assert_errors(&file, Some(NETWORK), &expected);
}

#[test]
fn a_header_must_come_first_and_be_whole() {
    let row = "a,,192.0.2.1,1,5,5,";
    assert_errors("", None, &[("d:1", "is empty")]);
    assert_errors(&format!("\n{row}"), None, &[("d:2", "no header")]);
    assert_errors(&format!("{row}\n{SHORT}"), None, &[("d:1", "above the header")]);
    assert_errors(&format!("{SHORT},ipv4"), None, &[("d:1", "IPv4 twice")]);
    assert_errors(&HEADER.replace("Max", "Max kbps"), None, &[("d:1", "lacks Download Max")]);
    let european = format!("{SHORT}\na,,,1,1.000,5,").replace(',', ";");
    assert_errors(&european, None, &[("d:2", "ambiguous")]);
}

#[test]
fn a_file_that_ends_within_a_rate_is_refused() {
    let cut = format!("{SHORT}\na,,192.0.2.1,1,500,200,\nb,,192.0.2.2,1,500,2");
    assert_errors(&cut, None, &[("d:3", "cut off")]);
    for end in ["\n", "00,", "00,a comm"] {
        assert_eq!(load(&format!("{cut}{end}"), None).unwrap().circuits.len(), 2);
    }
}

#[test]
fn a_row_that_is_passed_over_or_may_have_slipped_is_a_warning() {
    let rows = "a,,192.0.2.1,1,5,5\n#NV,,192.0.2.2,1,5,5\n# a, b, c, d\nc,,192.0.2.3,1,5,5\n\
                d,,192.0.2.4,1,12,5,20\ne,,192.0.2.5,1,5,5,note\nf,,192.0.2.6,1,5,5\n";
    let warnings = load(&format!("{SHORT}\n{rows}"), None).unwrap().warnings;
    assert_lines(&warnings.join("\n"), &[("d:3", "is a comment"), ("d:6", "split at a comma")]);
}

#[test]
fn what_libreqos_tolerates_is_a_warning() {
    let file = format!("{SHORT}\na,X,192.0.2.5/24,1,5,5\na,Y,192.0.2.0/24,1,9,9\nb,Z,,,5,5");
    for network in [None, Some("{}")] {
        let Inventory { circuits, warnings, .. } = load(&file, network).unwrap();
        let expected = [
            ("d:2", "Parent Node is ignored"),
            ("d:2", "read as 192.0.2.0/24"),
            ("d:3", "other rates"),
            ("d:3", "already assigned"),
            ("d:4", "no address"),
        ];
        assert_lines(&warnings.join("\n"), &expected);
        assert_eq!((circuits[0].download, circuits[0].prefixes.len()), (limits(1000, 5000), 1));
    }
}

#[test]
fn virtual_nodes_aliases_and_ids_lead_to_real_sites() {
    let network = r#"{"Top": {"type": "Virtual", "children": {
        "A": {"name": "Alias", "downloadBandwidthMbps": "2.5", "uploadBandwidthMbps": 0,
              "notes": {"x": 1}, "uploadBandwidth": 5, "children": {"V": {"virtual": true, "children": {"B": {"id": 9}}}}}}}}"#;
    let file = "Circuit ID,Parent Node,id,IPv6,Download Max,Upload Max\n\
                1,Top,,::6,1,1\n2,Alias,,::2,1,1\n3,V,gone,::3,1,1\n4,,9,::4,1,1\n5,None,,::5,1,1";
    let Inventory { sites, circuits, warnings, .. } = load(file, Some(network)).unwrap();
    assert_eq!((sites.len(), sites[1].parent), (2, Some(0)));
    assert_eq!((sites[0].download, sites[0].upload.max_bps), (limits(0, 2500), None));
    let places: Vec<_> = circuits.iter().map(|circuit| circuit.site).collect();
    assert_eq!(places, [None, Some(0), Some(0), Some(1), None]);
    assert_lines(
        &warnings.join("\n"),
        &[("n:2", "did you mean uploadBandwidthMbps?"), ("d:4", "\"gone\" is unknown")],
    );
}

#[test]
fn faults_of_both_files_are_listed_together() {
    let network = "{\"A\": {},\n\"A\": {},\n\"B\": {\"uploadBandwidthMbps\": \"fast\"},\n\
                   \"C\": {\"children\": {}, \"children\": {}},\n\"D\": 5}";
    let devices = format!("{SHORT}\na,D,x,1,5,5");
    let row = ("d:2", "not a valid address");
    let expected = [
        ("n:2", "already on line 1"),
        ("n:3", "not a number"),
        ("n:4", "twice"),
        ("n:5", "object"),
        ("d:2", "unknown parent"),
    ];
    assert_errors(&devices, Some(network), &expected);
    let reserved = r#"{"D": {}, "(unknown)": {}}"#;
    assert_errors(&devices, Some(reserved), &[("n:1", "rename it"), row]);
    assert_errors(&devices, Some("[1]"), &[("n:1", "one object"), row]);
    assert_errors(&devices, Some("{\"A\": {"), &[("n:1", "cut off"), row]);
    assert!(load(SHORT, Some(" [ ]")).is_ok());
    assert_errors(&devices, Some(" "), &[("n:1", "empty"), row]);
    assert_errors(&devices, Some("{\n\"A\": {},\n}"), &[("n:3", "trailing comma"), row]);
}

#[test]
fn the_tree_has_limits() {
    let deep = |levels| {
        let opening: String = (0..levels).map(|n| format!("{{\"{n}\":{{\"children\":")).collect();
        format!("{opening}{{}}{}", "}}".repeat(levels))
    };
    assert_eq!(load(SHORT, Some(&deep(32))).unwrap().sites[31].parent, Some(30));
    for levels in [33, 10_000] {
        assert_errors(SHORT, Some(&deep(levels)), &[("n:1", "limit of 32 levels")]);
    }
    let leaves: Vec<_> = (0..65_536).map(|n| format!("\"{n}\":{{}}")).collect();
    let wide = format!("{{{}}}", leaves.join(","));
    assert_eq!(load(SHORT, Some(&wide)).unwrap().sites.len(), 65_536);
    let wider = format!("{{\"root\":{{\"children\":{wide}}}}}");
    assert_errors(SHORT, Some(&wider), &[("n:1", "limit of 65536")]);
}

#[test]
fn damaged_files_are_refused_by_line_or_are_consistent() {
    let check = |devices: &str, network: &str| match load_with(
        devices,
        Some(network),
        Options::default(),
    ) {
        Ok(Inventory { sites, circuits, .. }) => {
            assert!((0..).zip(&sites).all(|(index, site)| site.parent < Some(index)));
            for circuit in circuits {
                assert!(circuit.site < Some(sites.len() as u32));
                assert!(Some(circuit.download.min_bps) <= circuit.download.max_bps());
            }
        }
        Err(error) => {
            let list = format!("{error:#}");
            assert!(list.lines().all(|l| l.starts_with("d:") || l.starts_with("n:")), "{list}");
        }
    };
    for sample in [DEVICES.to_owned(), DEVICES.replace(',', ";")] {
        for bytes in mutants(sample.as_bytes(), 1500) {
            check(&String::from_utf8_lossy(&bytes), NETWORK);
        }
    }
    for bytes in mutants(NETWORK.as_bytes(), 1500) {
        check(DEVICES, &String::from_utf8_lossy(&bytes));
    }
}
