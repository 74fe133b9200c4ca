//! The steps of the test, in order: contact, sizes, kinds, and rates.

use weir_pipeline::Encapsulation::Vlan;
use weir_pipeline::Nanos;

use super::diagnosis::{Judge, is_lost, size_limit};
use super::exchange::{Exchange, Record, Stop, TIME_LIMIT, Wire};
use super::frames::{ETHERNET_HEADER, Frame, SHORTEST};
use super::kinds::{AtSwitch, Content, KINDS, Kind, PLAIN, TO_SENDER};
use super::report::{Check, Findings, Path, Rate};
use crate::doctor::Verdict;

const STANDARD_FRAME: usize = 1514;
/// The checksum, the preamble and the gap.
const UNSEEN_BYTES: usize = 24;
/// Frames on the wire in each direction. Any path holds the first; a fast one needs the last.
const IN_FLIGHT: [usize; 3] = [32, 256, 1024];

pub(super) struct Settings<'a> {
    pub(super) ports: [&'a str; 2],
    /// What the ports are set to, and the part of that which the operator has chosen.
    pub(super) mtu: usize,
    pub(super) required_mtu: usize,
    /// For the links to come up, and then for the first frame.
    pub(super) wait: Nanos,
    /// Of each measurement of a rate.
    pub(super) trial: Nanos,
}

/// A check whose frames have been sent. It is judged at the end, when the last copy has come.
struct Step {
    name: String,
    numbers: Vec<usize>,
    if_lost: Verdict,
}

struct Procedure<'a, W> {
    exchange: &'a mut Exchange<W>,
    settings: &'a Settings<'a>,
    steps: Vec<Step>,
    path: Path,
    rates: Vec<Rate>,
}

pub(super) fn run<W: Wire>(exchange: &mut Exchange<W>, settings: &Settings) -> Findings {
    let mut it =
        Procedure { exchange, settings, steps: Vec::new(), path: Path::Unknown, rates: Vec::new() };
    let fault =
        it.make_contact().and_then(|()| it.try_everything().map_err(|stop| it.explain(stop)));
    let judge = it.judge();
    let steps = it.steps.iter().filter(|step| !step.numbers.is_empty());
    let checks =
        steps.map(|step| judge.check(&step.name, &it.records(&step.numbers), step.if_lost));
    let checks = checks.chain(fault.err().map(|cause| Check::failed("wire", cause))).collect();
    Findings { path: it.path, checks, rates: it.rates, foreign_frames: it.exchange.foreign }
}

fn each_way(kind: &'static Kind, lengths: impl IntoIterator<Item = usize>) -> Vec<Frame> {
    lengths.into_iter().flat_map(|length| [0, 1].map(|from| Frame { kind, from, length })).collect()
}

impl<'a, W: Wire> Procedure<'a, W> {
    fn judge(&self) -> Judge<'a> {
        Judge { ports: self.settings.ports, path: self.path }
    }

    fn records(&self, numbers: &[usize]) -> Vec<&Record> {
        numbers.iter().map(|&number| &self.exchange.records[number]).collect()
    }

    fn make_contact(&mut self) -> Result<(), String> {
        let Settings { ports, wait, .. } = *self.settings;
        self.exchange.wait(wait, |it| it.wire.has_link(0) && it.wire.has_link(1));
        let dark = Vec::from_iter(
            (0..2).filter(|&side| !self.exchange.wire.has_link(side)).map(|side| ports[side]),
        );
        if !dark.is_empty() {
            return Err(format!(
                "there is no link on {} after {wait}: check the cable",
                dark.join(" or ")
            ));
        }
        let Err(stop) = self.exchange.synchronise(wait) else { return Ok(()) };
        let looped = self.exchange.records.iter().find(|record| record.returns > 0);
        Err(match (stop, looped) {
            (_, Some(record)) => {
                let (own, other) = (ports[record.frame.from], ports[1 - record.frame.from]);
                format!("{own} gets its own frames back: cable it to {other}, and not to itself")
            }
            (Stop::Silent(_), _) if self.exchange.latest == [None; 2] => format!(
                "nothing crosses in {wait}: cable {} to {}, or put both in one VLAN of a switch, \
                 whose spanning tree may need `--wait 60s`",
                ports[0], ports[1]
            ),
            (Stop::Silent(from), _) => format!(
                "all frames {} are lost, though they cross the other way: check the cable, and that \
                 {} may be promiscuous",
                self.judge().direction(from),
                ports[1 - from]
            ),
            _ => self.explain(stop),
        })
    }

    fn explain(&self, stop: Stop) -> String {
        match stop {
            Stop::Refused(from) => format!("{} takes no frames to send", self.settings.ports[from]),
            Stop::Silent(from) => {
                format!("frames {} began to be lost, all of them", self.judge().direction(from))
            }
            Stop::NoSize => "no frame of any size crosses: cable the ports to each other".into(),
            Stop::OutOfTime => format!(
                "the frames were not across in {TIME_LIMIT}: the wire is too slow, or loses too many"
            ),
        }
    }

    /// Gives the frames' numbers.
    fn step(&mut self, name: &str, frames: &[Frame], if_lost: Verdict) -> Result<Vec<usize>, Stop> {
        let mut numbers = Vec::new();
        let result = self.exchange.send(frames, &mut numbers);
        self.steps.push(Step { name: name.into(), numbers: numbers.clone(), if_lost });
        result.map(|()| numbers)
    }

    fn try_everything(&mut self) -> Result<(), Stop> {
        self.exchange.start_time_limit();
        let longest = self.try_sizes()?;
        self.try_kinds(longest)?;
        // Copies would multiply at every lap.
        if self.exchange.records.iter().all(|record| record.arrivals <= 1 && record.returns == 0) {
            self.measure(SHORTEST)?;
            self.measure(longest.min(STANDARD_FRAME))?;
        }
        Ok(())
    }

    /// Gives the longest frame that crosses both ways.
    fn try_sizes(&mut self) -> Result<usize, Stop> {
        let [required, most] =
            [self.settings.required_mtu, self.settings.mtu].map(|mtu| mtu + ETHERNET_HEADER);
        let mut numbers = Vec::new();
        for (first, last, if_lost) in
            [(SHORTEST, required, Verdict::Failure), (required + 1, most, Verdict::Warning)]
        {
            let name = format!("{first} to {last} bytes");
            numbers.extend(self.step(&name, &each_way(&PLAIN, first..=last), if_lost)?);
        }
        self.exchange.await_stragglers(&numbers);
        // The null driver hands back whatever its buffers last held.
        if self.records(&numbers).into_iter().all(is_lost) {
            self.steps.clear();
            return Err(Stop::NoSize);
        }
        let limit = |from| {
            let mut records = self.records(&numbers);
            records.retain(|record| record.frame.from == from);
            size_limit(&records).unwrap_or(most)
        };
        Ok(limit(0).min(limit(1)))
    }

    fn try_kinds(&mut self, longest: usize) -> Result<(), Stop> {
        let required = self.settings.required_mtu + ETHERNET_HEADER;
        // A small MTU has been told already. Its last four bytes may be meant for a tag alone.
        let longest = if longest < required { (longest - 4).max(SHORTEST) } else { longest };
        let (mut all, mut link_local, mut to_sender) = (Vec::new(), Vec::new(), Vec::new());
        self.exchange.send(&each_way(&TO_SENDER, [SHORTEST; 2]), &mut to_sender)?;
        for kind in KINDS {
            let full = match (kind.content, kind.layers()) {
                // Anything more would read as a type.
                (Content::Llc, _) => longest.min(STANDARD_FRAME),
                // One tag may exceed an MTU.
                (_, [Vlan(_)]) if longest >= required => required + kind.wrapping_bytes(),
                _ => longest.min(required + kind.wrapping_bytes()),
            };
            // A switch that removes the tags for a moment must not have to pad.
            let short = SHORTEST + kind.wrapping_bytes();
            let lengths =
                [short, short + 1, short.midpoint(full), full].map(|length| length.min(full));
            let numbers = self.step(kind.name, &each_way(kind, lengths), Verdict::Failure)?;
            if kind.at_switch == AtSwitch::AlwaysKept {
                link_local.extend(&numbers);
            }
            all.extend(numbers);
        }
        self.exchange.await_stragglers(&[all, to_sender.clone()].concat());
        // A media converter may learn no addresses and still keep what a bridge must.
        let is_kept = |numbers| self.records(numbers).into_iter().all(is_lost);
        self.path =
            if is_kept(&to_sender) || is_kept(&link_local) { Path::Switch } else { Path::Cable };
        Ok(())
    }

    /// Keeps the best rate at which nothing went wrong, as RFC 2544's throughput does.
    fn measure(&mut self, length: usize) -> Result<(), Stop> {
        let mut best: Option<Rate> = None;
        for count in IN_FLIGHT {
            let (numbers, run) = self.exchange.circulate(length, count, self.settings.trial)?;
            let (numbers, is_first) = (Vec::from_iter(numbers), count == IN_FLIGHT[0]);
            // A small buffer on the path may overflow with more.
            let if_lost = if is_first { Verdict::Failure } else { Verdict::Warning };
            let is_sound =
                self.judge().check("", &self.records(&numbers), if_lost).verdict == Verdict::Ok;
            let seconds = run.elapsed.as_secs_f64().max(f64::MIN_POSITIVE);
            let packets_per_second = (run.frames as f64 / seconds) as u64;
            let rate = Rate {
                frame_bytes: length,
                packets_per_second,
                bits_per_second: packets_per_second * 8 * (length + UNSEEN_BYTES) as u64,
                in_flight: numbers.len() / 2,
                core_busy_ratio: run.busy.as_secs_f64() / seconds,
            };
            if is_first || !is_sound {
                let name = format!("{} of {length} bytes in flight", rate.in_flight);
                self.steps.push(Step { name, numbers, if_lost });
            }
            if !is_sound {
                break;
            }
            best = best.into_iter().chain([rate]).max_by_key(|rate| rate.packets_per_second);
        }
        self.rates.extend(best);
        Ok(())
    }
}
