//! Files in legacy code pages.

use encoding_rs::*;

use super::*;

const NAMES: [(&Encoding, &str); 12] = [
    (WINDOWS_1252, "Montaña"),
    (WINDOWS_1250, "Łąka Górna"),
    (WINDOWS_1250, "Ař"),
    (ISO_8859_2, "Śląsk"),
    (WINDOWS_1251, "Северная"),
    (KOI8_R, "Юг, 2"),
    (WINDOWS_1253, "Αθήνα"),
    (WINDOWS_1254, "Dağ"),
    (WINDOWS_1257, "Rīga"),
    (MACINTOSH, "Café"),
    (SHIFT_JIS, "東京"),
    (GBK, "北塔"),
];

fn read(devices: &[u8], network: &[u8]) -> Inventory {
    let sources = Sources::decode(("d".into(), devices.into()), Some(("n".into(), network.into())));
    parse(&sources.unwrap(), Options::default()).unwrap()
}

fn rows(parent: &str) -> String {
    format!("{SHORT}\na,\"{parent}\",192.0.2.1,1,5,5,\n")
}

#[test]
fn the_other_files_names_settle_the_code_page() {
    for (encoding, name) in NAMES {
        let (devices, network) = (rows(name), format!("{{\"{name}\": {{}}}}"));
        let escapes = String::from_iter(name.encode_utf16().map(|unit| format!("\\u{unit:04x}")));
        let clean = read(devices.as_bytes(), network.as_bytes());
        assert_eq!(clean.circuits[0].site, Some(0));
        let (old_devices, old_network) = (encoding.encode(&devices).0, encoding.encode(&network).0);
        assert_eq!(read(&old_devices, network.as_bytes()), clean, "{name}");
        assert_eq!(read(&old_devices, network.replace(name, &escapes).as_bytes()), clean, "{name}");
        assert_eq!(read(devices.as_bytes(), &old_network), clean, "{name}");
        // Nothing settles it then, but both are read alike.
        assert_eq!(read(&old_devices, &old_network).circuits[0].site, Some(0), "{name}");
    }
}

#[test]
fn without_such_names_it_is_guessed_from_the_subscribers() {
    for (encoding, name) in [
        (WINDOWS_1251, "Иванов Сергей Петрович"),
        (WINDOWS_1250, "Małgorzata Wiśniewska"),
        (WINDOWS_1252, "Bäckerei Müller"),
        (WINDOWS_1252, "Café"),
        (WINDOWS_1252, "José Muñoz"),
    ] {
        let file = format!("{HEADER}\n1,{name},,,,,192.0.2.1,,1,1,5,5,\n");
        assert_eq!(read(&encoding.encode(&file).0, b"{}").circuits[0].name, name);
    }
}

#[test]
fn a_parent_that_no_code_page_finds_names_the_encoding() {
    // "Łąka" in DOS's code page 852.
    let devices = [SHORT.as_bytes(), b"\na,\x9d\xa5ka,192.0.2.1,1,5,5,\n"].concat();
    let warnings = read(&devices, r#"{"Łąka": {}}"#.as_bytes()).warnings;
    assert_lines(&warnings.join("\n"), &[("d:2", "not UTF-8")]);
}

#[test]
fn a_stray_byte_after_a_byte_order_mark_costs_no_row() {
    let devices =
        ["\u{feff}".as_bytes(), rows("Łąka").as_bytes(), b"b,,192.0.2.2,1,5,5,caf\xe9\n"].concat();
    let inventory = read(&devices, r#"{"Łąka": {}}"#.as_bytes());
    assert_eq!((inventory.circuits.len(), inventory.bad_rows), (2, 0));
}

#[test]
fn an_accent_may_be_a_character_of_its_own_in_either_file() {
    for (parent, site) in [("Cafe\u{301}", "Café"), ("Café", "Cafe\u{301}")] {
        let inventory = read(rows(parent).as_bytes(), format!("{{\"{site}\": {{}}}}").as_bytes());
        assert_eq!(inventory.circuits[0].site, Some(0));
    }
}
