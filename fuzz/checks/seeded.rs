//! Every check, on its seeds and on the same few thousand mutations of them in every run.

use std::{fs, panic, path::Path};

use super::mutation::mutants;

fn run(name: &str, check: fn(&[u8]), inputs: usize) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds").join(name);
    let seeds = Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    assert!(!seeds.is_empty(), "{name} has no seeds");
    for path in &seeds {
        let seed = fs::read(path).unwrap();
        for input in [seed.clone()].into_iter().chain(mutants(&seed, inputs / seeds.len())) {
            let passed = panic::catch_unwind(|| check(&input)).is_ok();
            assert!(passed, "from {}: b\"{}\"", path.display(), input.escape_ascii());
        }
    }
}

macro_rules! seeded {
    ($($name:ident: $inputs:literal,)*) => {$(
        #[test]
        fn $name() {
            run(stringify!($name), super::$name, $inputs);
        }
    )*};
}

seeded! {
    bgp: 10_000,
    capture: 4000,
    config: 3000,
    control: 10_000,
    devices: 2000,
    frames: 2000,
    network: 2000,
    radius: 10_000,
    rsvp: 10_000,
    scenario: 1000,
    text: 10_000,
    units: 10_000,
}
