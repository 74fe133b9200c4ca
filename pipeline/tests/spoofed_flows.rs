//! Ten million flows of one packet each, beside flows that were there first. It is the only test in
//! its process, because it reads the process's memory.

mod support;

use std::collections::HashSet;

use support::*;
use weir_pipeline::*;

const SPOOFED: u64 = 10_000_000;
const ADMITTED: u32 = 20;
const MIN_FAIR_MBPS: f64 = 2.0;
/// Each admitted flow sends a full frame this often, which makes 6 Mbit/s.
const FRAME_GAP: Nanos = Nanos::from_millis(2);
const FLOOD_START: Nanos = Nanos::from_secs(2);
/// The flows that are silent through the flood must outlast it.
const ADMISSION: &str = "[admission]\nmin_fair_rate = '2mbit'\nflow_timeout = '30s'";

fn resident_bytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux");
    let field = status.split("VmRSS:").nth(1).and_then(|rest| rest.split_whitespace().next());
    field.and_then(|kibibytes| kibibytes.parse::<u64>().ok()).expect("a number") << 10
}

/// Gives the counters, and the rate of the slowest admitted flow in its worst second.
fn flood(link: Link, gap: Nanos) -> (Counters, f64) {
    let mut link = VirtualLink::new(link);
    let head = |nth| flow(nth).frame(1514)[..64].to_vec();
    let heads = Vec::from_iter((0..ADMITTED).map(head));
    let silent = Vec::from_iter((100..1100).map(|nth| flow(nth).frame(60)));
    for (nth, bytes) in (0..).zip(&silent) {
        link.arrive(Nanos::from_micros(nth * 100), frame(bytes.clone(), None));
    }

    let end = FLOOD_START + Nanos(gap.0 * SPOOFED);
    let mut bytes_by_second = vec![[0; ADMITTED as usize]; end.as_secs_f64() as usize + 2];
    let (mut next_admitted, mut turn, mut early_memory) = (Nanos::from_millis(100), 0, 0);
    let template = flow(0).frame(60);
    for nth in 0..SPOOFED {
        let now = FLOOD_START + Nanos(gap.0 * nth);
        while next_admitted <= now {
            let bytes = heads[turn].clone();
            link.arrive(next_admitted, Frame { bytes, length: 1514, note: Some(turn) });
            next_admitted += Nanos(FRAME_GAP.0 / u64::from(ADMITTED));
            turn = (turn + 1) % heads.len();
        }
        let mut bytes = template.clone();
        bytes[26..30].copy_from_slice(&(0x0b00_0000 + nth as u32).to_be_bytes());
        link.arrive(now, frame(bytes, None));
        while let Some(Outcome { frame, fate, time }) = link.next_outcome() {
            let Some(flow) = frame.note else { continue };
            assert_ne!(fate, Fate::Dropped(DropReason::AdmissionRefused), "flow {flow} at {time}");
            if fate == Fate::Sent {
                bytes_by_second[time.as_secs_f64() as usize][flow] += frame.length + 24;
            }
        }
        if nth == SPOOFED / 10 {
            early_memory = resident_bytes();
        }
    }
    // One bit for each of the nine million flows since would be more.
    let growth = resident_bytes().saturating_sub(early_memory);
    assert!(growth < 1 << 20, "memory grew by {growth} bytes");

    let silent_keys = HashSet::<_>::from_iter(silent.iter().map(|bytes| FlowKey::of(bytes)));
    let listed = link.link().listed_flows(end).filter(|flow| silent_keys.contains(&flow.key));
    assert_eq!(listed.count(), silent.len(), "protected flows were evicted");

    let flooded = &bytes_by_second[FLOOD_START.as_secs_f64() as usize..end.as_secs_f64() as usize];
    let least = flooded.iter().flatten().min().expect("the flood lasts seconds");
    (link.counters(), f64::from(*least) * 8e-6)
}

#[test]
fn admitted_flows_keep_their_place_and_most_of_the_least_fair_rate() {
    let mut driver = Driver::default();
    driver.name_flows = true;
    let build = |rate: &str, mode: &str, subscribers: Option<&Subscribers>| {
        let settings = settings(&format!("rate = '{rate}'\n{ADMISSION}\nmode = '{mode}'"));
        Link::new(&settings, subscribers, driver.clone()).expect("valid settings")
    };
    let site = subscribers(vec![plan(None, 0.0, 100.0)], vec![plan(Some(0), 0.0, 500.0); 2]);
    // A microsecond between the shortest frames is 672 Mbit/s.
    for (name, link, fills_the_list) in [
        ("a flood above the link's rate", build("100mbit", "enforce", None), false),
        ("a flood that the link can carry", build("1gbit", "enforce", None), true),
        ("a flood above a site's rate", build("1gbit", "enforce", Some(&site)), false),
    ] {
        let (counters, least_mbps) = flood(link, Nanos::from_micros(1));
        let refused = counters.dropped(DropReason::AdmissionRefused);
        let unlisted = counters.events(Event::FlowListFull);
        println!("{name}: {least_mbps:.2} Mbit/s at least, {refused} refused, {unlisted} unlisted");
        assert!(least_mbps >= MIN_FAIR_MBPS / 2.0, "{name}: {least_mbps} Mbit/s");
        assert!(if fills_the_list { unlisted } else { refused } > SPOOFED / 2, "{name}");
    }
    for (name, link) in [
        ("a link that defers", build("100mbit", "defer", None)),
        ("a subscriber who defers", build("1gbit", "defer", Some(&site))),
    ] {
        let (counters, least_mbps) = flood(link, Nanos::from_micros(1));
        println!("{name}: {least_mbps:.2} Mbit/s at least");
        assert!(least_mbps >= 0.9 * MIN_FAIR_MBPS, "{name}: {least_mbps} Mbit/s");
        // Only the admitted and the silent flows.
        assert_eq!(counters.events(Event::FlowProtected), u64::from(ADMITTED) + 1000, "{name}");
    }
}
