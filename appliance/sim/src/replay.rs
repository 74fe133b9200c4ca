//! Sends a capture through one link, on the capture's own clock.

use anyhow::Result;
use weir_files::capture::{CaptureClock, Reader, Writer};
use weir_files::output::progress_bar;
use weir_files::tally::Tally;
use weir_pipeline::{Fate, Frame, Link, Nanos, VirtualLink, VlanId};

/// Protected flows must be swept at least once a month.
const SWEEP_INTERVAL: Nanos = Nanos::from_secs(24 * 3600);

/// What became of a capture's frames.
pub struct Replay {
    pub tally: Tally,
    /// Left out, since they are not of the link's `from_vlan`.
    pub other_vlan_packets: u64,
}

impl Replay {
    /// What leaves by the link's `to` port is written to `output`.
    pub fn run(link: Link, mut input: Reader, mut output: Writer) -> Result<Self> {
        let (vlan, to) = (link.settings().from_vlan(), link.settings().to().to_owned());
        let diverts_elsewhere = link.settings().diverts_to().is_some_and(|port| port != to);
        let mut link = VirtualLink::new(link);

        let progress = progress_bar(input.size());
        let (mut clock, mut swept, mut other_vlans) = (CaptureClock::default(), Nanos::ZERO, 0u64);
        let mut write_departures = |link: &mut VirtualLink<()>, clock: &CaptureClock| {
            while let Some(outcome) = link.next_outcome() {
                if outcome.fate == Fate::Sent
                    || outcome.fate == Fate::Diverted && !diverts_elsewhere
                {
                    output.write(
                        clock.stamp(outcome.time).0,
                        &outcome.frame.bytes,
                        outcome.frame.length,
                    )?;
                }
            }
            anyhow::Ok(())
        };
        while let Some(record) = input.next_record()? {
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
            link.arrive(
                now,
                Frame { bytes: record.bytes, length: record.original_length, note: () },
            );
            write_departures(&mut link, &clock)?;
        }
        link.advance(Nanos::NEVER);
        write_departures(&mut link, &clock)?;
        output.finish()?;
        progress.finish_and_clear();

        let volumes = link.ingress().class_volumes().to_vec();
        let tally = Tally::new(&link.counters(), link.link().class_names().zip(&volumes));
        Ok(Self { tally, other_vlan_packets: other_vlans })
    }
}
