//! Queues among very many flows.

use crate::support::*;
use weir_pipeline::*;

#[test]
fn a_flood_of_new_flows_at_one_subscriber_is_held_to_max_priority_load_and_is_then_forgotten() {
    let home = subscribers(Vec::new(), vec![plan(None, 0.0, 100.0)]);
    let keys = "rate = '1gbit'\nadmission = { min_fair_rate = '2mbit', grace = '10ms' }";
    let mut link = VirtualLink::new(tree(keys, &home));
    let (running, template) = (flow_to(0, 0).frame(1226), flow_to(0, 1).frame(60));
    let spoofed = |nth: u64| {
        let mut bytes = template.clone();
        bytes[26..30].copy_from_slice(&(0x0b00_0000 + nth as u32).to_be_bytes());
        frame(bytes, false)
    };
    // For two seconds: 336 Mbit/s of new flows, and 50 Mbit/s of one that was there first.
    for nth in 0..1_000_000 {
        let now = Nanos::from_micros(2 * nth);
        if nth % 100 == 0 {
            link.arrive(now, frame(running.clone(), true));
        }
        link.arrive(now, spoofed(nth));
    }
    let outcomes = std::iter::from_fn(|| link.next_outcome());
    let late = |outcome: &Outcome<bool>| outcome.time >= secs(1.0) && outcome.fate == Fate::Sent;
    let (own, flood): (Vec<_>, Vec<_>) =
        outcomes.filter(late).partition(|outcome| outcome.frame.note);
    // In Mbit/s. The frames cost 1,250 and 84 bytes.
    let (own, flood) = (own.len() as f64 * 0.01, flood.len() as f64 * 672e-6);
    // `max_priority_load` is 90% by default, which leaves the rest.
    assert!(own >= 10.0 && flood <= 90.0, "{own} and {flood}");

    let refused = link.counters().dropped(DropReason::AdmissionRefused);
    (0..1000).for_each(|nth| link.arrive(secs(3.0), spoofed(1_000_000 + nth)));
    assert_eq!(link.counters().dropped(DropReason::AdmissionRefused), refused);
}

#[test]
fn a_thousand_unequal_flows_share_a_short_buffer_fairly_and_keep_the_link_full() {
    let mut link = VirtualLink::new(link("rate = '100mbit'\nbuffer = 8000"));
    let frames = Vec::from_iter((0..1000).map(|nth| flow(nth).frame(226)));
    let (mut random, mut sent) = (fastrand::Rng::with_seed(1), [0; 1000]);
    // The link takes 50,000 packets a second. Flows offer from 2 to 6 times their share.
    for nth in 0..1_200_000 {
        let [one, other] = [(); 2].map(|()| random.usize(..1000));
        let chosen = if random.bool() { one } else { one.max(other) };
        link.arrive(Nanos::from_micros(5 * nth), frame(frames[chosen].clone(), chosen));
        while let Some(Outcome { frame, fate, time }) = link.next_outcome() {
            sent[frame.note] += u32::from(fate == Fate::Sent && time >= secs(2.0));
        }
    }
    assert_near(sent.iter().sum::<u32>().into(), 200_000.0, 0.002);
    for part in sent.chunks(50) {
        assert_near(part.iter().sum::<u32>().into(), 10_000.0, 0.02);
    }
}
