//! From the fates of one check's frames to a verdict and its cause.

use super::exchange::Record;
use super::frames::{ETHERNET_HEADER, Side};
use super::kinds::{AtSwitch, Destination, Kind, VLAN};
use super::report::{Check, Path};
use crate::doctor::Verdict;

pub(super) fn is_lost(record: &Record) -> bool {
    record.arrivals == 0
}

fn is_duplicated(record: &Record) -> bool {
    record.arrivals > 1 || record.returns > 0
}

/// The length above which every frame was lost, if none was below it.
pub(super) fn size_limit(records: &[&Record]) -> Option<usize> {
    let lengths =
        |lost| records.iter().filter(move |it| is_lost(it) == lost).map(|it| it.frame.length);
    let longest_across = lengths(false).max()?;
    (lengths(true).min()? > longest_across).then_some(longest_across)
}

pub(super) struct Judge<'a> {
    pub(super) ports: [&'a str; 2],
    pub(super) path: Path,
}

impl Judge<'_> {
    pub(super) fn direction(&self, from: Side) -> String {
        format!("from {} to {}", self.ports[from], self.ports[1 - from])
    }

    /// `if_lost` is the verdict on a loss that no switch excuses.
    pub(super) fn check(&self, name: &str, records: &[&Record], if_lost: Verdict) -> Check {
        let count = |test: fn(&Record) -> bool| records.iter().filter(|it| test(it)).count();
        let [there, back] = [0, 1].map(|from| {
            let own = Vec::from_iter(records.iter().copied().filter(|it| it.frame.from == from));
            self.faults(&own, if_lost)
        });
        let verdicts = Vec::from_iter(there.iter().chain(&back).map(|&(verdict, _)| verdict));
        let worst =
            [Verdict::Failure, Verdict::Warning].into_iter().find(|it| verdicts.contains(it));
        let told = |faults: &[(Verdict, String)], way: &str| {
            Vec::from_iter(faults.iter().map(|(_, cause)| format!("{way}, {cause}")))
        };
        let causes = match there == back {
            true => told(&there, "each way"),
            false => [told(&there, &self.direction(0)), told(&back, &self.direction(1))].concat(),
        };
        Check {
            check: name.into(),
            verdict: worst.unwrap_or(Verdict::Ok),
            sent: records.len(),
            lost: count(is_lost),
            altered: count(|record| record.alteration.is_some()),
            duplicated: count(is_duplicated),
            summary: causes.join("; "),
        }
    }

    /// In one direction.
    fn faults(&self, records: &[&Record], if_lost: Verdict) -> Vec<(Verdict, String)> {
        let Some(kind) = records.first().map(|record| record.frame.kind) else { return Vec::new() };
        let at_switch = if self.path == Path::Switch { kind.at_switch } else { AtSwitch::Passes };
        let mut faults = Vec::new();
        if records.iter().any(|record| record.returns > 0) {
            faults.push((
                Verdict::Failure,
                "frames were duplicated to the port that sent them: look for a loop".into(),
            ));
        } else if records.iter().any(|record| is_duplicated(record)) {
            faults.push((
                Verdict::Failure,
                "frames were duplicated: look for a second path, or a mirror port".into(),
            ));
        }
        if let Some(how) = records.iter().find_map(|record| record.alteration.as_ref()) {
            let is_excused = at_switch == AtSwitch::MayBeRetagged && how.contains("VLAN tag");
            faults.push(match is_excused {
                true => (Verdict::Ok, format!("frames came back {how}, as a switch may do")),
                false => (Verdict::Failure, format!("frames were altered, and came back {how}")),
            });
        }
        if records.iter().any(|record| is_lost(record)) {
            let kept = |reason| (Verdict::Ok, format!("the switch kept them, as {reason}"));
            faults.push(match at_switch {
                AtSwitch::Passes => (if_lost, self.loss(kind, records, if_lost)),
                AtSwitch::AlwaysKept => kept("it is link-local"),
                AtSwitch::MayBeKept(reason) => kept(reason),
                AtSwitch::MayBeRetagged => kept("it may with such a tag"),
            });
        }
        faults
    }

    fn loss(&self, kind: &Kind, records: &[&Record], verdict: Verdict) -> String {
        let (sent, lost) = (records.len(), records.iter().filter(|it| is_lost(it)).count());
        let shortest = records.iter().map(|record| record.frame.length).min().unwrap_or(0);
        if let Some(longest) = size_limit(records) {
            let has_next = records.iter().any(|record| record.frame.length == longest + 1);
            return match has_next {
                true => format!(
                    "frames longer than {longest} bytes were lost: the path's MTU is only {}",
                    longest - ETHERNET_HEADER
                ),
                false => {
                    "the longest frames were lost: the path's MTU leaves no room for them".into()
                }
            };
        }
        let cause = match (kind.destination, self.path) {
            _ if lost < sent && verdict == Verdict::Warning => {
                return format!(
                    "{lost} of {sent} frames were lost: a buffer may be too small for them"
                );
            }
            _ if lost < sent => {
                return format!(
                    "{lost} of {sent} frames were lost: check the cable, the optics and the ports' errors"
                );
            }
            _ if shortest > 1514 => "the path's MTU is smaller than the ports'".into(),
            (_, Path::Switch) if kind.is_tagged() => {
                format!("let the switch carry VLAN {VLAN}, tagged")
            }
            (_, Path::Switch) => "the switch or a port filters them".into(),
            (Destination::Group(_), _) => {
                "a port filters this address, or its firmware takes them".into()
            }
            _ => "a port filters them".into(),
        };
        format!("all were lost: {cause}")
    }
}
