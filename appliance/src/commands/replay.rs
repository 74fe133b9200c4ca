//! `weir replay`: a capture through one link, on the capture's own clock.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::json;
use weir_files::capture::{Reader, Writer};
use weir_files::config::Config;
use weir_files::output::print;
use weir_pipeline::Driver;
use weir_sim::Replay;

const STANDARD_OUTPUT: &str = "/dev/stdout";

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
    /// The link to send the capture through
    #[arg(long, value_name = "NAME")]
    link: String,
    /// A pcap or pcapng capture of Ethernet frames
    #[arg(long, value_name = "IN")]
    input: PathBuf,
    /// Where to write what leaves the link, as a nanosecond pcap; - for standard output
    #[arg(long, value_name = "OUT")]
    output: PathBuf,
    /// Print the counters as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let config = Config::load(&args.config)?;
    let files = config.loader(&args.config).map(|loader| loader.load(false)).transpose()?;
    let inventory = files.map(|(_, inventory)| inventory).unwrap_or_default();
    inventory.warnings[..inventory.bad_rows].iter().for_each(|fault| tracing::warn!("{fault}"));
    let link = config.build_link(&args.link, &inventory, Driver::default())?;
    let input = Reader::open(&args.input)?;
    let path = if args.output == Path::new("-") { STANDARD_OUTPUT.as_ref() } else { &*args.output };
    ensure!(!is_same_file(&args.input, path), "the output is the input; name another file");
    let takes_standard_output = is_same_file(path, STANDARD_OUTPUT.as_ref());
    let Replay { tally, other_vlan_packets } = Replay::run(link, input, Writer::create(path)?)?;
    let result = if args.json {
        let mut result = json!(tally);
        result["link"] = json!(args.link);
        result["other_vlan_packets"] = json!(other_vlan_packets);
        serde_json::to_string_pretty(&result)?
    } else {
        if other_vlan_packets > 0 {
            tracing::warn!(
                "{other_vlan_packets} frames are not of the link's `from_vlan`, and were left out"
            );
        }
        tally.summary()
    };
    if takes_standard_output { Ok(writeln!(io::stderr(), "{result}")?) } else { print(&result) }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path| fs::metadata(path).map(|found| (found.dev(), found.ino())).ok();
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
