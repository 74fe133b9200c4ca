//! What users write and save.

use std::io::Cursor;
use std::path::Path;

use weir_files::capture::Reader;
use weir_files::config::{Config, Document};
use weir_files::libreqos::{self, Inventory, Options, Sources};
use weir_files::text::decode;
use weir_pipeline::{Bytes, Nanos, Rate};
use weir_sim::Scenario;

use super::frames::{driver, offer_ordinary_traffic};

const DEVICES: &str = include_str!("../../configs/ShapedDevices.csv");
const NETWORK: &str = include_str!("../../configs/network.json");
const WITH_SUBSCRIBERS: &str = include_str!("../seeds/config/subscribers.toml");

/// A message says something, and cannot drive a terminal.
fn assert_printable(message: &str) {
    assert!(!message.is_empty());
    assert!(!message.contains(|c: char| c.is_control() && c != '\n'), "{message:?}");
}

fn accepted<T>(result: anyhow::Result<T>) -> Option<T> {
    result.inspect_err(|error| assert_printable(&format!("{error:#}"))).ok()
}

pub(super) fn read_config(text: &str) -> anyhow::Result<Config> {
    Config::from_document(&Document::new("weir.toml", text), Path::new("/"))
}

fn read_inventory(devices: &[u8], network: &[u8]) -> anyhow::Result<Inventory> {
    let (devices, network) =
        (("ShapedDevices.csv".into(), devices.into()), ("network.json".into(), network.into()));
    let options = Options { by_vlan: true, link_bps: [Some(100_000_000); 2], ..Options::default() };
    libreqos::parse(&Sources::decode(devices, Some(network))?, options)
}

pub(super) fn sample_inventory() -> Inventory {
    read_inventory(DEVICES.as_bytes(), NETWORK.as_bytes()).unwrap()
}

/// Whatever was accepted must also carry traffic.
fn try_links(config: &Config, inventory: &Inventory) {
    for name in config.links.keys().take(2) {
        if let Some(link) = accepted(config.build_link(name, inventory, driver())) {
            offer_ordinary_traffic(link);
        }
    }
}

fn try_subscriber_files(devices: &[u8], network: &[u8]) {
    if let Some(inventory) = accepted(read_inventory(devices, network)) {
        inventory.warnings.iter().for_each(|warning| assert_printable(warning));
        try_links(&read_config(WITH_SUBSCRIBERS).unwrap(), &inventory);
    }
}

pub fn config(input: &[u8]) {
    if let Some(config) = accepted(decode(input).and_then(|text| read_config(&text))) {
        try_links(&config, &sample_inventory());
    }
}

pub fn devices(input: &[u8]) {
    try_subscriber_files(input, NETWORK.as_bytes());
}

pub fn network(input: &[u8]) {
    try_subscriber_files(DEVICES.as_bytes(), input);
}

/// It is read and not run: a valid scenario may take as long as its author likes.
pub fn scenario(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let files = [
        ("subscribers.csv", DEVICES.as_bytes()),
        ("subscribers-network.json", NETWORK.as_bytes()),
        ("scenario.toml", input),
    ];
    for (name, bytes) in files {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    accepted(Scenario::load(&folder.path().join("scenario.toml")));
}

pub fn text(input: &[u8]) {
    if let Some(text) = accepted(decode(input)) {
        assert!(!text.contains(['\0', '\r']), "{text:?}");
        // No encoding takes less than a byte for what UTF-8 writes in three.
        assert!(text.len() <= 3 * input.len());
    }
}

pub fn units(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let rate = text.parse::<Rate>().map(|rate| rate.to_string());
    let size = text.parse::<Bytes>().map(|size| size.to_string());
    let time = text.parse::<Nanos>().map(|time| time.to_string());
    let results = [rate, size, time];
    results.iter().for_each(|(Ok(shown) | Err(shown))| assert_printable(shown));
    let meanings = results.iter().flatten().count();
    assert!(meanings <= 1, "{text:?} is ambiguous: {results:?}");
}

pub fn capture(input: &[u8]) {
    let opened = Reader::new("capture".into(), Cursor::new(input.to_vec()), input.len() as u64);
    let Some(mut reader) = accepted(opened) else { return };
    let mut position = reader.position();
    while let Some(record) = accepted(reader.next_record()).flatten() {
        assert!(record.bytes.len() <= record.original_length as usize);
        assert!(reader.position() > position + record.bytes.len() as u64);
        position = reader.position();
    }
}
