//! `weir replay`: a capture through one link, on the capture's own clock.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::json;
use weir_pipeline::{Driver, Fate, Frame, Nanos, VirtualLink, VlanId};

use crate::capture::{CaptureClock, Reader, Writer};
use crate::config::Config;
use crate::output::{print, progress_bar};
use crate::tally::Tally;

/// Protected flows must be swept at least once a month.
const SWEEP_INTERVAL: Nanos = Nanos::from_secs(24 * 3600);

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
    let link = config.build_link(&args.link, &config.load_inventory()?, Driver::default())?;
    let (vlan, to) = (link.settings().from_vlan(), link.settings().to().to_owned());
    let diverts_elsewhere = link.settings().diverts_to().is_some_and(|port| port != to);
    let mut link = VirtualLink::new(link);

    let mut input = Reader::open(&args.input)?;
    let path = if args.output == Path::new("-") { STANDARD_OUTPUT.as_ref() } else { &*args.output };
    ensure!(!is_same_file(&args.input, path), "the output is the input; name another file");
    let takes_standard_output = is_same_file(path, STANDARD_OUTPUT.as_ref());
    let mut output = Writer::create(path)?;
    let progress = progress_bar(input.size());
    let (mut clock, mut swept, mut other_vlans) = (CaptureClock::default(), Nanos::ZERO, 0u64);
    let mut write_departures = |link: &mut VirtualLink<()>, clock: &CaptureClock| {
        while let Some(outcome) = link.next_outcome() {
            if outcome.fate == Fate::Sent || outcome.fate == Fate::Diverted && !diverts_elsewhere {
                output.write(
                    clock.stamp(outcome.time).0,
                    &outcome.frame.bytes,
                    outcome.frame.length,
                )?;
            }
        }
        anyhow::Ok(())
    };
    while let Some(record) = input.next()? {
        progress.set_position(input.position());
        if vlan.is_some() && vlan != VlanId::of(&record.bytes) {
            other_vlans += 1;
            continue;
        }
        let now = clock.read(Nanos(record.time_ns));
        if now - swept > SWEEP_INTERVAL {
            let time = now.min(swept + SWEEP_INTERVAL + SWEEP_INTERVAL);
            link.link().sweep_flows(time);
            link.link().sweep_waiting_flows(time);
            swept = now;
        }
        link.arrive(now, Frame { bytes: record.bytes, length: record.original_length, note: () });
        write_departures(&mut link, &clock)?;
    }
    link.advance(Nanos::NEVER);
    write_departures(&mut link, &clock)?;
    output.finish()?;
    progress.finish_and_clear();

    let volumes = link.ingress().class_volumes().to_vec();
    let tally = Tally::new(&link.counters(), link.link().class_names().zip(&volumes));
    let result = if args.json {
        let mut result = json!(tally);
        result["link"] = json!(args.link);
        result["other_vlan_packets"] = json!(other_vlans);
        serde_json::to_string_pretty(&result)?
    } else {
        if other_vlans > 0 {
            tracing::warn!(
                "{other_vlans} frames are not of the link's `from_vlan`, and were left out"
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
