//! The scenarios of configs/scenarios, which are compiled into the program.

pub struct BuiltIn {
    pub name: &'static str,
    pub text: &'static str,
    /// The name and text of each other file that it needs.
    pub files: &'static [(&'static str, &'static str)],
}

macro_rules! embedded {
    ($($name:expr),+) => { include_str!(concat!("../../../configs/scenarios/", $($name),+)) };
}

macro_rules! scenarios {
    ($($name:literal $(with $($file:literal)+)?,)+) => {
        &[$(BuiltIn {
            name: $name,
            text: embedded!($name, ".toml"),
            files: &[$($(($file, embedded!($file))),+)?],
        }),+]
    };
}

pub const BUILT_IN: &[BuiltIn] = scenarios![
    "bufferbloat",
    "subscribers" with "subscribers.csv" "subscribers-network.json",
    "overload",
    "cross-protect",
    "cross-protect-100m",
    "mcsfq",
    "gfc",
    "rfq-32-flows",
    "rfq-weights",
    "rfq-tcp",
    "rfq-parking-lot",
    "rfq-step",
    "rfq-video",
    "fairtc",
    "congestion-collapse",
    "sample-network",
    "tcp-check",
];
