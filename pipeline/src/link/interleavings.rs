//! Two cores at each lock-free structure, in every order that the memory model allows.
//! `scripts/test loom` runs these.

use std::sync::Arc;

use crate::{
    admission::{Budget, FlowClock, FlowList, FlowStatus, Policer},
    base::random::Random,
    counters::Colour,
    meter::{Batch, Meter, trace_queue::TraceQueue},
    packet::{BURST, FlowId, FlowKey, Packet, Selection},
    shard::SharedShaper,
    units::{Bytes, Nanos},
};

/// Runs `work` for cores 0 and 1 at once, and then `check` on what they returned.
fn race<S: Send + Sync + 'static, R: Send + 'static>(
    make: impl Fn() -> S + Send + Sync + 'static,
    work: fn(&S, u64) -> R,
    check: impl Fn(&S, [R; 2]) + Send + Sync + 'static,
) {
    loom::model(move || {
        let shared = Arc::new(make());
        let theirs = Arc::clone(&shared);
        let other = loom::thread::spawn(move || work(&theirs, 1));
        let results = [work(&shared, 0), other.join().unwrap()];
        check(&shared, results);
    });
}

fn at(seconds: u64) -> FlowClock {
    FlowClock::new(Nanos::from_secs(seconds), Nanos::from_secs(20))
}

/// They all have the same first choice of slot.
fn flow(number: u64) -> FlowId {
    FlowId((number + 1) << 40)
}

fn list(list: &FlowList, number: u64, status: FlowStatus, seconds: u64) -> Option<FlowStatus> {
    list.insert(flow(number), FlowKey::default(), status, at(seconds))
}

fn holding_flow_0() -> FlowList {
    let flows = FlowList::new(1, false);
    list(&flows, 0, FlowStatus::Protected, 0);
    flows
}

#[test]
fn two_cores_agree_on_one_new_flow() {
    race(
        || FlowList::new(1, false),
        |flows, core| {
            list(flows, 0, [FlowStatus::Protected, FlowStatus::Diverted][core as usize], 0)
        },
        |flows, [one, other]| {
            assert!(one.is_some() && one == other);
            assert_eq!(flows.touch(flow(0), at(0)), one);
        },
    );
}

#[test]
fn two_new_flows_that_want_one_slot_are_both_listed() {
    race(
        || FlowList::new(1, false),
        |flows, core| list(flows, core, FlowStatus::Protected, 0),
        |flows, _| assert_eq!(flows.sweep(at(0)), 2),
    );
}

#[test]
fn a_flow_that_was_found_is_not_evicted_by_a_core_with_a_later_clock() {
    race(
        holding_flow_0,
        |flows, core| match core {
            0 => flows.touch(flow(0), at(20)),
            _ => list(flows, 1, FlowStatus::Protected, 21),
        },
        |flows, [found, _]| {
            assert_eq!(flows.touch(flow(0), at(22)), found);
            assert!(flows.touch(flow(1), at(22)).is_some());
        },
    );
}

#[test]
fn a_sweep_spares_a_flow_that_has_just_taken_an_old_slot() {
    race(
        holding_flow_0,
        |flows, core| match core {
            0 => drop(flows.sweep(at(30))),
            _ => drop(list(flows, 1, FlowStatus::Protected, 30)),
        },
        |flows, _| assert!(flows.touch(flow(1), at(30)).is_some()),
    );
}

#[test]
fn the_last_place_for_a_new_flow_goes_to_one_core() {
    let one_place = || {
        let budget = Budget::default();
        budget.grant(1.0);
        budget
    };
    race(one_place, |budget, _| budget.spend(), |_, [one, other]| assert_ne!(one, other));
}

#[test]
fn a_policer_with_time_for_one_packet_passes_one() {
    race(
        Policer::default,
        |policer, core| policer.pass(Nanos(100), Nanos(50), Nanos(1000 + core)),
        |_, [one, other]| assert_ne!(one, other),
    );
}

#[test]
fn a_waiting_flow_that_two_cores_promote_is_listed_once() {
    race(
        || {
            let flows = FlowList::new(1, false);
            list(&flows, 0, FlowStatus::Waiting, 0);
            flows
        },
        |flows, _| list(flows, 0, FlowStatus::Protected, 1),
        |flows, listed| {
            assert_eq!(listed, [Some(FlowStatus::Protected); 2]);
            assert_eq!(flows.sweep(at(1)), 1);
        },
    );
}

/// How many of a burst of 1000-byte packets are green.
fn green(meter: &Meter, count: usize, now: Nanos) -> usize {
    let mut packets = [Packet { ip_length: 1000, ..Packet::NONE }; BURST];
    let (chosen, bytes) = (Selection::first(count), 1000 * count as u64);
    meter.colour(
        Batch { packets: &mut packets, chosen, bytes, all_green: true, now },
        &mut Random::new(1),
    );
    packets[..count].iter().filter(|packet| packet.colour == Colour::Green).count()
}

#[test]
fn a_meter_neither_makes_nor_loses_tokens() {
    for settings in [
        "kind = 'token-bucket'\nrate = '8kbit'\nburst = '5kB'",
        "kind = 'virtual-clock'\nrate = '8kbit'\nburst = '5kB'",
        "kind = 'srtcm'\ncir = '8kbit'\ncbs = '5kB'\nebs = '5kB'",
        "kind = 'trtcm'\ncir = '8kbit'\ncbs = '5kB'\npir = '80kbit'\npbs = '50kB'",
        "kind = 'rfc4115'\ncir = '8kbit'\ncbs = '5kB'\neir = '8kbit'\nebs = '5kB'",
    ] {
        let emptied = move || {
            let meter = Meter::new(&toml::from_str(settings).unwrap()).unwrap();
            assert_eq!(green(&meter, 5, Nanos::ZERO), 5);
            meter
        };
        // Three seconds earn three packets, whichever core gets them, and whenever.
        race(
            emptied,
            |meter, core| green(meter, 2, Nanos::from_secs(2 + core)),
            move |meter, [one, other]| {
                assert_eq!(one + other + green(meter, 5, Nanos::from_secs(3)), 3, "{settings}");
            },
        );
    }
}

#[test]
fn shards_charges_add_up_and_their_idle_time_does_not() {
    // Both skipped to 1000, and then spent 30 and 40.
    race(
        || SharedShaper::new(2),
        |shared_shaper, core| shared_shaper.clock.reconcile(1030 + 10 * core, 30 + 10 * core),
        |shared_shaper, seen| {
            assert_eq!(shared_shaper.clock.reconcile(0, 0), 1070);
            assert!(seen == [1030, 1070] || seen == [1070, 1040]);
        },
    );
}

#[test]
fn two_shards_never_both_wait_for_the_other() {
    race(
        || SharedShaper::new(2),
        |shared_shaper, core| {
            let (shard, tag) = (core as usize, 1_000_000 * core);
            shared_shaper.peers.publish(shard, Some(tag), tag);
            shared_shaper.peers.view(shard).is_ahead(tag)
        },
        |shared_shaper, [behind_waits, _]| {
            assert!(!behind_waits);
            assert!(shared_shaper.peers.view(1).is_ahead(1_000_000));
        },
    );
}

#[test]
fn every_trace_that_fairtc_records_is_taken_out_once() {
    race(
        || TraceQueue::new(Bytes(80)),
        |traces, core| {
            traces.push(FlowId(0), 40, 0);
            u32::from(core == 1 && traces.pop(0, true))
        },
        |traces, [one, other]| {
            let left = std::iter::repeat_with(|| traces.pop(0, true)).take_while(|&more| more);
            assert_eq!(one + other + left.count() as u32, 2);
            assert_eq!((traces.flow(FlowId(0)).bytes(), traces.active_flows()), (0, 0));
        },
    );
}
