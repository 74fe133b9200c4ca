use super::*;
use crate::text;

const PLAIN: &str = r#"[ports.wan]
device = "net_null0"
[ports.lan]
device = "net_null1"

[links.download]
from = "wan"
to = "lan"
rate = "100mbit"
"#;

fn parse(text: &str) -> Result<Config> {
    Config::from_document(&Document::new("weir.toml", text), Path::new("/etc/weir"))
}

#[test]
fn a_fault_names_its_line_and_its_remedy() {
    let subscribers = "[subscribers]\nfile = \"a.csv\"\n";
    for (tail, expected) in [
        ("bufer = 5", "line 10: unknown key `bufer`; did you mean `buffer`?"),
        ("scheduler = \"PFQ\"", "line 10: unknown value `PFQ`; did you mean `pfq`?"),
        ("[links.download.scheduler]\nkind = \"pfq\"\nmut = 5", "line 12: unknown key `mut`; did"),
        ("[links.download.admission]\nmode = \"observe\"", "line 10: the key `min_fair_rate` is"),
        ("buffer = “5ms”", "curly quotes"),
        (
            "[[links.download.classes]]\nname = \"a\"\nqueue = \"b\"",
            "line 12: link download: class",
        ),
        ("shards = 0", "line 10: link download: `shards` must be from 1"),
        (
            "[links.up]\nfrom = \"lann\"\nto = \"wan\"",
            "line 11: link up: there is no port `lann`; did",
        ),
        ("[links.up]\nfrom = \"wan\"\nto = \"lan\"", "link download takes the same frames"),
        ("[links.up]\nfrom = \"lan\"\nto = \"wan\"\nrate = 100", "line 13"),
        ("[dpdk]\ncores = [1]\nrx_cores = [2]", "line 11: keep either"),
        ("[dpdk]\nrx_cores = [2]\ntx_cores = [2]", "line 12: a core is named twice"),
        ("[ports.dmz]\ndevice = \"net_null0,size=99\"", "another port has this device"),
        ("[metrics]\nlisten = \"9464\"", "line 11: \"9464\" is not an address"),
        (&format!("{subscribers}upload_link = \"downlod\""), "line 12: there is no link `downlod`"),
        (subscribers, "line 10: name a `download_link`"),
        ("\"\\u001b[2J\" = 1", "unknown key `\\u{1b}[2J`"),
    ] {
        let message = parse(&format!("{PLAIN}{tail}")).unwrap_err().to_string();
        assert!(message.starts_with("weir.toml, line") && message.contains(expected), "{message}");
    }
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let windows = format!("\u{feff}{}", PLAIN.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.as_bytes(), &utf16] {
        assert_eq!(parse(&text::decode(bytes).unwrap()).unwrap(), parse(PLAIN).unwrap());
    }
}

#[test]
fn paths_are_relative_to_the_file() {
    let tables = "[control]\nsocket = \"c.sock\"\n[subscribers]\nfile = \"a.csv\"\nupload_link = \"download\"";
    let config = parse(&format!("{PLAIN}{tables}")).unwrap();
    assert_eq!(config.control.path(), Path::new("/etc/weir/c.sock"));
    assert_eq!(config.subscribers.unwrap().file.unwrap(), Path::new("/etc/weir/a.csv"));
}

#[test]
fn a_reload_names_all_that_needs_a_restart() {
    let running = parse(PLAIN).unwrap();
    running.check_reload(&parse(&PLAIN.replace("100mbit", "1gbit")).unwrap()).unwrap();
    let next = format!("{}shards = 2\n[dpdk]\ncores = [1]", PLAIN.replace("null1", "null2"));
    assert_eq!(
        running.check_reload(&parse(&next).unwrap()).unwrap_err().to_string(),
        "a restart is needed to change dpdk.cores, links.download.shards, ports.lan"
    );
}

#[test]
fn deep_nesting_is_refused() {
    for (open, close) in [("[", "]"), ("{a=", "}")] {
        assert!(parse(&format!("a = {}1{}", open.repeat(100_000), close.repeat(100_000))).is_err());
    }
    assert!(parse(&format!("[{}a]", "a.".repeat(100_000))).is_err());
}
