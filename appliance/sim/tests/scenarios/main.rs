//! Scenarios, judged by the JSON that `weir sim` would print.

mod overload;
mod publications;
mod sources;

use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;
use weir_sim::{BUILT_IN, Scenario};

/// A folder that holds `s.toml`.
fn folder_with(scenario: &str) -> TempDir {
    let folder = TempDir::new().expect("a folder");
    std::fs::write(folder.path().join("s.toml"), scenario).expect("a file");
    folder
}

fn built_in(name: &str) -> Scenario {
    let found =
        BUILT_IN.iter().find(|scenario| scenario.name == name).expect("a built-in scenario");
    Scenario::built_in(found).expect("a valid scenario")
}

/// The JSON of a run, or a part of it.
struct Json(Value);

impl Json {
    fn run(scenario: &Scenario) -> Self {
        Self(weir_sim::run(scenario).expect("a run").into_json(true))
    }

    fn of(folder: &Path, scenario: &str) -> Self {
        Self::run(&Scenario::load(&folder.join(scenario)).expect("a valid scenario"))
    }

    fn of_text(scenario: &str) -> Self {
        Self::of(folder_with(scenario).path(), "s.toml")
    }

    fn of_built_in(name: &str) -> Self {
        Self::run(&built_in(name))
    }

    fn all(&self, list: &str) -> Vec<Self> {
        let items = self.0.pointer(&format!("/{list}")).and_then(Value::as_array);
        items.unwrap_or_else(|| panic!("no list {list}")).iter().cloned().map(Self).collect()
    }

    fn find(&self, list: &str, key: &str, name: &str) -> Self {
        let found = self.all(list).into_iter().find(|item| item.0[key] == name);
        found.unwrap_or_else(|| panic!("no {name} among the {list}"))
    }

    fn variant(&self, name: &str) -> Self {
        self.find("variants", "variant", name)
    }

    fn flow(&self, name: &str) -> Self {
        self.find("flows", "name", name)
    }

    fn link(&self, name: &str) -> Self {
        self.find("links", "name", name)
    }

    /// `path` is keys with slashes between them.
    fn number(&self, path: &str) -> f64 {
        let value = self.0.pointer(&format!("/{path}")).and_then(Value::as_f64);
        value.unwrap_or_else(|| panic!("no number at {path}"))
    }

    fn mbit(&self) -> f64 {
        self.number("throughput_bps") / 1e6
    }

    fn wait_ms(&self, statistic: &str) -> f64 {
        self.number(&format!("queue_delay_seconds/{statistic}")) * 1e3
    }
}

/// `tolerance` is a share of `expected`.
#[track_caller]
fn assert_near(ours: f64, expected: f64, tolerance: f64) {
    let is_near = (ours - expected).abs() <= tolerance * expected;
    assert!(is_near, "{ours} is not within {}% of {expected}", tolerance * 100.0);
}
