//! The whole procedure, on made-up wires and a virtual clock.

use std::collections::VecDeque;

use weir_pipeline::Nanos;

use super::exchange::{Circulation, Exchange, Wire};
use super::frames::Side;
use super::procedure::{self, Settings};
use super::{Findings, Path};
use crate::doctor::Verdict;

const LAP: Nanos = Nanos::from_millis(1);
const SETTINGS: Settings = Settings {
    ports: ["lan", "wan"],
    mtu: 1600,
    required_mtu: 1500,
    wait: Nanos::from_secs(2),
    trial: Nanos::from_millis(4),
};

/// What arrives where, for a frame that is sent from a side.
type Arrivals = Vec<(Side, Vec<u8>)>;

struct MadeUp<F> {
    carry: F,
    now: Nanos,
    links: [bool; 2],
    /// What it can hold, in both directions together.
    room: usize,
    arrived: VecDeque<(Side, Vec<u8>)>,
}

impl<F: FnMut(Side, Vec<u8>) -> Arrivals> Wire for MadeUp<F> {
    fn now(&self) -> Nanos {
        self.now
    }

    fn rest(&mut self) {
        self.now += Nanos::from_millis(10);
    }

    fn has_link(&self, side: Side) -> bool {
        self.links[side]
    }

    fn send(&mut self, from: Side, frame: &[u8]) -> bool {
        self.arrived.extend((self.carry)(from, frame.into()));
        self.arrived.truncate(self.room);
        true
    }

    fn receive(&mut self, take: &mut dyn FnMut(Side, &[u8])) {
        self.arrived.drain(..).for_each(|(side, frame)| take(side, &frame));
    }

    fn circulate(&mut self, time: Nanos, _: [[u8; 6]; 2]) -> Circulation {
        let mut run = Circulation::default();
        while run.elapsed < time {
            for (side, frame) in std::mem::take(&mut self.arrived) {
                run.frames += u64::from(self.send(1 - side, &frame));
            }
            run.elapsed += LAP;
        }
        self.now += run.elapsed;
        run
    }
}

fn wire<F: FnMut(Side, Vec<u8>) -> Arrivals>(carry: F) -> MadeUp<F> {
    MadeUp { carry, now: Nanos::ZERO, links: [true; 2], room: usize::MAX, arrived: VecDeque::new() }
}

fn test(wire: impl Wire) -> Findings {
    let mut exchange = Exchange::new(wire, 1);
    let findings = procedure::run(&mut exchange, &SETTINGS);
    assert!(exchange.wire.now() < Nanos::from_secs(120));
    findings
}

/// `change` may edit each frame, and says whether it crosses.
fn filtered(mut change: impl FnMut(Side, &mut Vec<u8>) -> bool) -> Findings {
    test(wire(|from, mut frame| {
        Vec::from_iter(change(from, &mut frame).then_some((1 - from, frame)))
    }))
}

fn with_verdict(findings: &Findings, verdict: Verdict) -> Vec<&str> {
    findings.checks.iter().filter(|it| it.verdict == verdict).map(|it| it.check.as_str()).collect()
}

/// Exactly these checks fail, each for this cause.
#[track_caller]
fn assert_fails(findings: &Findings, checks: &[&str], cause: &str) {
    assert_eq!(with_verdict(findings, Verdict::Failure), checks);
    findings.failures().for_each(|it| assert!(it.summary.contains(cause), "{}", it.summary));
}

fn is_link_local(frame: &[u8]) -> bool {
    frame[..5] == [1, 0x80, 0xc2, 0, 0] && frame[5] < 0x10
}

fn crosses_a_switch(frame: &[u8]) -> bool {
    !is_link_local(frame) && frame[..6] != frame[6..12]
}

const TAGGED: [&str; 4] = ["802.1Q", "802.1Q priority", "802.1Q VLAN 0", "QinQ"];

#[test]
fn a_cable_passes_with_every_length_tried_each_way() {
    let mut lengths = [[false; 1615]; 2];
    let findings = filtered(|from, frame| {
        lengths[from][frame.len()] = true;
        true
    });
    assert!(
        lengths.iter().all(|seen| seen[60..].iter().all(|&it| it) && !seen[..60].contains(&true))
    );
    assert_eq!(findings.path, Path::Cable);
    assert!(findings.checks.iter().all(|it| it.verdict == Verdict::Ok && it.summary.is_empty()));
    // 1,024 frames each way, once a millisecond.
    let rates = findings.rates.iter().map(|it| (it.packets_per_second, it.bits_per_second));
    assert_eq!(
        Vec::from_iter(rates),
        [(2_048_000, 2_048_000 * 84 * 8), (2_048_000, 2_048_000 * 1538 * 8)]
    );
}

#[test]
fn a_switch_may_keep_what_is_link_local_and_a_cable_may_not() {
    let switch = filtered(|_, frame| crosses_a_switch(frame));
    let converter = filtered(|_, frame| !is_link_local(frame));
    for findings in [switch, converter] {
        assert_fails(&findings, &[], "");
        let kept = findings.checks.iter().filter(|it| it.summary.contains("link-local"));
        assert_eq!((findings.path, kept.count()), (Path::Switch, 4));
    }
    let lldp_agent = filtered(|from, frame| from == 0 || frame[12..14] != [0x88, 0xcc]);
    assert_fails(&lldp_agent, &["LLDP"], "from wan to lan, all were lost: a port filters");
}

#[test]
fn a_switch_is_no_excuse_for_other_loss() {
    let no_multicast =
        filtered(|_, frame| crosses_a_switch(frame) && (frame[0] & 1 == 0 || frame[0] == 0xff));
    assert_fails(
        &no_multicast,
        &["OSPF multicast", "IPv6 all nodes", "IS-IS multicast"],
        "all were lost",
    );
    let access_ports = filtered(|_, frame| crosses_a_switch(frame) && frame[12..14] != [0x81, 0]);
    assert_fails(&access_ports, &["802.1Q", "QinQ"], "carry VLAN 100");
}

#[test]
fn each_thing_that_is_done_to_a_tag_is_named() {
    let edit_tagged = |edit: fn(&mut Vec<u8>)| {
        filtered(move |_, frame| {
            if frame[12..14] == [0x81, 0] {
                edit(frame);
            }
            true
        })
    };
    assert_fails(&edit_tagged(|frame| drop(frame.drain(12..16))), &TAGGED, "VLAN tag stripped");
    let double = |frame: &mut Vec<u8>| drop(frame.splice(12..12, frame[12..16].to_vec()));
    assert_fails(&edit_tagged(double), &TAGGED, "VLAN tag added");
    assert_fails(&edit_tagged(|frame| frame[14] &= 0x0f), &TAGGED[1..3], "priority changed");
    assert_fails(&edit_tagged(|frame| frame[12] = 0x91), &TAGGED, "type changed");
}

#[test]
fn a_small_mtu_is_measured_and_fails_only_if_it_is_below_the_chosen_one() {
    let small = filtered(|from, frame| from == 0 || frame.len() <= 1414);
    assert_fails(
        &small,
        &["60 to 1514 bytes"],
        "from wan to lan, frames longer than 1414 bytes were lost: the path's MTU is only 1400",
    );
    let standard = filtered(|_, frame| frame.len() <= 1518);
    assert_fails(&standard, &[], "");
    assert_eq!(with_verdict(&standard, Verdict::Warning), ["1515 to 1614 bytes"]);
    assert_fails(&filtered(|_, frame| frame.len() <= 1514), &TAGGED[..3], "no room");
}

#[test]
fn one_flipped_bit_is_found_wherever_it_is() {
    // Each of the first hundred bytes in turn, and then each of the last eight.
    let findings = filtered(|_, frame| {
        if let Some(at) = frame.len().checked_sub(100).filter(|&at| at < 100) {
            frame[at] ^= 4;
        } else if (200..208).contains(&frame.len()) {
            frame[199] ^= 4;
        }
        true
    });
    let sizes = &findings.checks[0];
    assert_eq!((sizes.verdict, sizes.altered, sizes.lost), (Verdict::Failure, 2 * 108, 0));
}

#[test]
fn one_frame_lost_or_duplicated_at_any_stage_fails() {
    // Of the shortest frames, some 470 go between batches, and the next 320 circulate.
    for (length, nth, check) in
        [(777, 1, "60 to 1514 bytes"), (60, 600, "32 of 60 bytes in flight")]
    {
        for (copies, cause) in [(0, "1 of"), (2, "duplicated")] {
            let mut seen = 0;
            let findings = test(wire(|from, frame| {
                seen += usize::from(frame.len() == length);
                vec![
                    (1 - from, frame.clone());
                    if frame.len() == length && seen == nth { copies } else { 1 }
                ]
            }));
            assert_fails(&findings, &[check], cause);
        }
    }
}

#[test]
fn the_rate_is_the_best_at_which_nothing_was_lost() {
    let findings = test(MadeUp { room: 600, ..wire(|from, frame| vec![(1 - from, frame)]) });
    assert_fails(&findings, &[], "");
    assert_eq!(with_verdict(&findings, Verdict::Warning).len(), 2);
    assert!(
        findings
            .rates
            .iter()
            .map(|it| (it.in_flight, it.packets_per_second))
            .eq([(256, 512_000); 2])
    );
}

#[test]
fn a_wire_that_is_missing_dead_or_looped_is_named_in_bounded_time() {
    let unplugged = test(MadeUp { links: [true, false], ..wire(|_, _| vec![]) });
    assert_fails(&unplugged, &["wire"], "no link on wan");
    assert_fails(&filtered(|_, _| false), &["wire"], "nothing crosses");
    assert_fails(&filtered(|from, _| from == 0), &["wire"], "from wan to lan are lost");
    assert_fails(&test(wire(|from, frame| vec![(from, frame)])), &["wire"], "its own frames");
    let mut budget = 0..1000;
    assert_fails(&filtered(|_, _| budget.next().is_some()), &["wire"], "began to be lost");
    // One frame in 20 crosses, so each of 200 batches waits 1.1 s for its twelfth plain frame.
    let mut turns = [(); 2].map(|()| (0..20).cycle());
    let hopeless = filtered(|from, _| turns[from].next() == Some(0));
    let causes = Vec::from_iter(hopeless.failures().map(|check| &check.summary));
    assert!(causes.iter().any(|cause| cause.contains("not across in 90 s")), "{causes:?}");
}

#[test]
fn other_peoples_frames_are_counted_and_do_no_harm() {
    let findings = test(wire(|from, frame| {
        let noise =
            (frame.len() == 999).then(|| [0, 13, 64].map(|length| (from, vec![0xff; length])));
        noise.into_iter().flatten().chain([(1 - from, frame)]).collect()
    }));
    assert_fails(&findings, &[], "");
    assert_eq!(findings.foreign_frames, 6);
}
