//! `weir sim` as a command: its flags, what it writes, and what it makes of wrong scenarios.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

fn sim(folder: &Path, args: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
    command.current_dir(folder).arg("sim").args(args).output().expect("weir starts")
}

/// A folder that holds `s.toml`.
fn folder_with(scenario: &str) -> TempDir {
    let folder = TempDir::new().expect("a folder");
    std::fs::write(folder.path().join("s.toml"), scenario).expect("a file");
    folder
}

fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).expect("text")
}

fn variants(folder: &Path, scenario: &str) -> Value {
    let text = stdout(sim(folder, &[scenario, "--json", "--series"]));
    let variants = serde_json::from_str::<Value>(&text).expect("JSON")["variants"].take();
    assert!(variants.is_array());
    variants
}

const SMALL: &str = "duration = '1s'
[links.l]
from = 'a'
to = 'b'
rate = '1mbit'
[flows.f]
kind = 'poisson'
rate = '500kbit'
";

#[test]
fn every_file_in_configs_is_listed_and_printed() {
    let folder = folder_with("");
    let list = stdout(sim(folder.path(), &["--list"]));
    let mut listed = Vec::from_iter(list.lines().filter_map(|line| line.split(' ').next()));
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../configs/scenarios")).unwrap()
    {
        let path = entry.unwrap().path();
        if let Some(name) = path.file_name().unwrap().to_str().unwrap().strip_suffix(".toml") {
            let printed = stdout(sim(folder.path(), &[name, "--print"]));
            assert_eq!(printed, fs::read_to_string(&path).unwrap());
            listed.retain(|&other| other != name);
        }
    }
    assert_eq!(listed, [""; 0]);
}

#[test]
fn a_saved_scenario_runs_as_the_built_in_one_and_is_never_overwritten() {
    let folder = folder_with("");
    stdout(sim(folder.path(), &["subscribers", "--save", "mine"]));
    let saved = variants(folder.path(), "mine/subscribers.toml");
    assert!(saved == variants(folder.path(), "subscribers"));
    let edited = folder.path().join("mine/subscribers.csv");
    fs::write(&edited, "edited").unwrap();
    assert_eq!(sim(folder.path(), &["subscribers", "--save", "mine"]).status.code(), Some(1));
    assert_eq!(fs::read_to_string(edited).unwrap(), "edited");
}

#[test]
fn the_seed_alone_decides_the_traffic() {
    let folder = folder_with(&format!("{SMALL}[variants.one]\n[variants.two]\nlinks.l.buffer = 1"));
    let run = |args: &[&str]| stdout(sim(folder.path(), &[&["s.toml"], args].concat()));
    assert_eq!(run(&[]), run(&["--seed", "1"]));
    assert_ne!(run(&[]).replace("seed 1", "seed 2"), run(&["--seed", "2"]));
    assert!(run(&[]).contains(&run(&["--variant", "two"])));
    let variants = variants(folder.path(), "s.toml");
    let offered = |variant: usize| variants[variant]["flows"][0]["offered_bps"].as_f64().unwrap();
    assert_eq!(offered(0), offered(1));
}

#[test]
fn the_report_stands_alone_and_names_stay_text() {
    let name = r#""<script>\u001b[2J&""#;
    let scenario = SMALL.replace(".f]", &format!(".{name}]")).replace(".l]", &format!(".{name}]"));
    let folder =
        folder_with(&format!("description = {name}\n{scenario}[variants.{name}]\n[variants.b]"));
    let table = stdout(sim(folder.path(), &["s.toml", "--report", "out.html"]));
    let page = fs::read_to_string(folder.path().join("out.html")).unwrap();
    assert!(page.matches("<svg").count() >= 7 && page.contains("&lt;script&gt;"));
    assert!(["<script", "src=", "href=", "\x1b"].iter().all(|&text| !page.contains(text)));
    assert!(!table.contains('\x1b'));
    assert_eq!(sim(folder.path(), &["s.toml", "--report", "s.toml"]).status.code(), Some(1));
}

#[test]
fn a_wrong_scenario_names_its_line_and_the_cause() {
    let many_variants = String::from_iter((0..65).map(|number| format!("[variants.v{number}]\n")));
    let tcp = "[flows.t]\nkind = 'tcp'\n";
    for (addition, message) in [
        ("cuont = 2", "line 9: unknown key `cuont`; did you mean `count`?"),
        ("ecn = true", "line 9: flow f: `ecn` means nothing to this `kind`"),
        ("count = 0", "line 9: flow f: `count` must be from 1"),
        ("start = '2s'", "line 9: flow f: `start` must be before the end"),
        ("packet_size = '42B'", "line 9: flow f: `packet_size` is the whole frame"),
        ("path = ['m']", "line 9: flow f: there is no link `m`"),
        ("path = ['l', 'l']", "line 9: flow f: l goes to `b`, but l comes from `a`"),
        ("src = '::1'\ndst = '192.0.2.1'", "line 10: flow f: `dst` and `src` must both be"),
        ("load = '1mbit'", "line 9: flow f: `load` needs the flows' mean `lifetime`"),
        ("[delays]\nm = '1ms'", "line 10: there is no link `m`"),
        (
            &format!("{tcp}size = {{ shape = nan, min = '1B', max = '2B' }}"),
            "line 11: flow t: `size`",
        ),
        ("[variants.v]\nlinks.l.bufer = 1", "line 10: unknown key `bufer`; did you mean `buffer`?"),
        ("[variants.v]\nlinks.l.buffer = 0", "line 10: variant v: link l: `buffer` must be above"),
        ("[variants.v]\nwarmup = '1s'", "line 10: variant v: `warmup` is part of `duration`"),
        ("[variants.v]\nduration = '25h'", "line 10: variant v: `duration` must be from"),
        ("[variants.v]\nflows.g.count = 2", "line 10: the key `kind` is missing"),
        (
            "[variants.v]\nflows.g = false",
            "line 10: invalid type: boolean `false`, expected a table",
        ),
        (
            &format!("{tcp}[variants.v]\nlinks.l.rate = false"),
            "has no link with a `rate` and no delay",
        ),
        ("[flows.g]\nkind = 'constant'\nrate = '9tbit'\ncount = 9", "line 9: flow g: it may send"),
        (&many_variants, "more than 64 variants"),
        ("[flows.c]\nkind = 'capture'\nfile = 'absent.pcap'", "absent.pcap: No such file"),
        (
            "[flows.g]\nkind = 'constant'\nrate = '20kbit'\nload = '100gbit'\nlifetime = '10s'",
            "200000 flows",
        ),
    ] {
        let output = sim(folder_with(&format!("{SMALL}{addition}\n")).path(), &["s.toml"]);
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{addition}: {error}");
        assert!(error.contains("s.toml") && error.contains(message), "{addition}: {error}");
    }
}
