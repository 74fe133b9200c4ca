//! Whole links at the moments when a clock or a count outgrows its bits. No test can wait for the
//! 64-bit packet counters, whose wrap is tried in their own module.

use crate::support::*;
use weir_pipeline::*;

/// Where 32 bits run out: of nanoseconds, microseconds, CoDel's ticks, milliseconds and the flow
/// list's ticks. Then the end of a float's whole numbers, and of a signed 64-bit clock.
const WRAPS: [u64; 7] = [1 << 32, 1000 << 32, 1 << 42, 1_000_000 << 32, 1 << 52, 1 << 53, 1 << 63];
const SECOND: Nanos = Nanos::from_secs(1);
const CALL: usize = 0;

const METER: &str = "[[classes]]\nname = 'bulk'\nmatch = { src_port = '10001-10002' }\nred = 'drop'
    meter = { kind = 'trtcm', cir = '1mbit', cbs = '5kB', pir = '4mbit', pbs = '5kB' }";
const WRED: &str = "wred.green = { min = '10ms', max = '40ms', probability = 0.1 }";

/// A call and two flows of 8 Mbit/s, for three seconds. Gives what left in the last two.
fn run(link: Link, start: Nanos) -> [Report; 3] {
    let (mut link, mut reports) = (VirtualLink::new(link), [(); 3].map(|()| Report::default()));
    for millisecond in 0..3000 {
        let now = start + Nanos::from_millis(millisecond);
        for nth in (0..3).filter(|&nth| nth != CALL || millisecond % 20 == 0) {
            let length = if nth == CALL { 226 } else { 976 };
            link.arrive(now, frame(flow(nth as u32).frame(length), (nth, now)));
        }
        while let Some(Outcome { frame, fate, time }) = link.next_outcome() {
            let (report, wait) = (&mut reports[frame.note.0], time - frame.note.1);
            if time >= start + SECOND && fate == Fate::Sent {
                report.mbps += f64::from(frame.length + 24) * 8e-6 / 2.0;
                report.longest_wait = report.longest_wait.max(wait);
            }
            report.refused += u64::from(fate == Fate::Dropped(DropReason::AdmissionRefused));
        }
    }
    reports
}

#[test]
fn shares_and_delays_hold_across_every_wrap_of_the_clock() {
    let ten_megabits = subscribers(vec![], vec![plan(None, 0.0, 10.0); 2]);
    // The call takes 0.1 Mbit/s. The meter counts the 962 IP bytes of 1,000 on the wire.
    let (fair, metered) = (9.9 / 2.0, 4.0 / 0.962);
    for start in WRAPS.map(|wrap| Nanos(wrap) - SECOND - SECOND) {
        let shaped = |keys: &str| link(&format!("rate = '10mbit'\n{keys}"));
        for (name, link, bulk_mbps) in [
            ("admission", shaped("admission.min_fair_rate = '1mbit'"), 2.0 * fair),
            ("shards", shaped("shards = 2"), 2.0 * fair),
            ("wred", shaped(WRED), 2.0 * fair),
            ("meter", shaped(METER), metered),
            ("subscriber", tree("rate = '1gbit'", &ten_megabits), 2.0 * fair),
        ] {
            println!("{name}, from {start}");
            let [call, first, second] = run(link, start);
            assert_near(call.mbps, 0.1, 0.02);
            assert!(call.longest_wait < Nanos::from_millis(5), "{call:?}");
            assert_near(first.mbps + second.mbps, bulk_mbps, 0.01);
            if name != "meter" {
                assert_near(first.mbps, fair, 0.02);
            }
            assert_eq!(call.refused + first.refused + second.refused, 0);
        }
    }
}

/// With no sample of its own to go by, it is compared with itself far from any wrap.
#[test]
fn codel_drops_as_many_across_its_wrap_as_elsewhere() {
    let dropped = |start: Nanos| {
        let mut link = VirtualLink::new(link("rate = '10mbit'\nbuffer = '1s'\ncodel = {}"));
        for nth in 0..4000 {
            link.arrive(start + Nanos::from_micros(750 * nth), frame(flow(0).frame(976), ()));
        }
        link.counters().dropped(DropReason::QueueCodel)
    };
    let ordinary = dropped(Nanos(1 << 30));
    assert!(ordinary > 100, "{ordinary}");
    for before in [1 << 24, 1 << 27, 1 << 30] {
        assert_eq!(dropped(Nanos((1 << 42) - before)), ordinary, "{before} ns before");
    }
}

#[test]
fn shares_hold_while_each_flows_bytes_and_virtual_time_pass_32_bits() {
    let gigabit = subscribers(vec![], vec![plan(None, 0.0, 1000.0); 2]);
    for link in [link("rate = '1gbit'"), tree("rate = '10gbit'", &gigabit)] {
        let sources = [600.0, 900.0].into_iter().zip(0..);
        let sources = sources.map(|(mbps, nth)| Source::new(flow(nth), 9000, mbps));
        let mut testbed = Testbed::new(link, sources);
        testbed.run(1.0);
        // 500 Mbit/s makes 2^32 bytes in 69 s.
        for second in 2..75 {
            testbed.run(second.into()).iter().for_each(|flow| assert_near(flow.mbps, 500.0, 0.01));
        }
        assert!(testbed.link.counters().sent().bytes > 2 << 32);
    }
}
