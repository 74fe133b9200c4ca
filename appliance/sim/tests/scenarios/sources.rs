//! The sources and the measurements, against arithmetic and queueing theory.
//!
//! Where a source is random, the tolerance is two to four standard deviations of the run's mean.

use crate::{Json, assert_near, folder_with};

/// One FIFO of 10 Mbit/s with these further keys, and then `rest`.
fn on_fifo(seconds: u32, link_keys: &str, rest: &str) -> String {
    format!(
        "duration = '{seconds}s'\nwarmup = '{}s'\n[links.l]\nfrom = 'a'\nto = 'b'\nrate = '10mbit'\n\
         scheduler = 'fifo'\n{link_keys}\n{rest}",
        seconds / 10
    )
}

#[test]
fn poisson_packets_wait_as_in_m_d_1_and_even_ones_not_at_all() {
    let flows = "[flows.f]\nkind = 'poisson'\nrate = '7mbit'\npacket_size = '1000B'\n\
                 [variants.poisson]\n\
                 [variants.even]\nflows.f = { kind = 'constant', rate = '7mbit' }";
    let run = Json::of_text(&on_fifo(200, "overhead = 0", flows));
    // 157,500 packets give a rate within 0.25%, and a mean wait within about 1.3%.
    // load / (2 (1 - load)) frames of 0.8 ms
    assert_near(run.flow("f").wait_ms("mean"), 0.7 / 0.6 * 0.8, 0.04);
    assert_near(run.flow("f").mbit(), 7.0, 0.01);
    assert_near(run.flow("f").number("goodput_bps"), 7e6 * 0.958, 0.01);
    assert_near(run.link("l").number("utilisation"), 0.7, 0.01);
    assert_eq!(run.variant("even").flow("f").wait_ms("max"), 0.0);
}

#[test]
fn overload_is_lost_and_every_frame_pays_the_overhead() {
    let flows = "[flows.f]\nkind = 'constant'\nrate = '16mbit'\npacket_size = '96B'";
    let flow = Json::of_text(&on_fifo(10, "buffer = '20ms'", flows)).flow("f");
    assert_near(flow.mbit(), 10.0 * 96.0 / 120.0, 0.001);
    assert_near(flow.number("loss"), 0.5, 0.001);
    assert_near(flow.wait_ms("p50"), 20.0, 0.02);
}

#[test]
fn voice_video_and_arrivals_offer_their_mean_rates() {
    let flows = "[flows]\n\
        voice = { kind = 'voice', count = 20, on = '100ms', off = '300ms' }\n\
        video = { kind = 'video' }\n\
        calls = { kind = 'voice', load = '500kbit', lifetime = '1s' }\n\
        pages = { kind = 'tcp', load = '2mbit', size = { shape = 2, min = '2kB', max = '50kB' } }";
    let run = Json::of_text(&on_fifo(200, "", flows));
    // The deviations are 1.1% for 9,000 spurts, 1.3% for 10,000 pages, and for 2,800 calls 1.9% in
    // their number and 3% in their rate.
    assert_near(run.flow("voice").mbit(), 20.0 * 0.064 / 4.0, 0.03);
    assert_near(run.flow("video").mbit(), 0.426_667, 0.002);
    assert_near(run.flow("video").number("goodput_bps"), 426_667.0 * 458.0 / 500.0, 0.002);
    assert_near(run.flow("pages").mbit(), 2.0, 0.04);

    assert_near(run.flow("calls").number("started_flows"), 180.0 * 500.0 / 32.0, 0.05);
    assert_near(run.flow("calls").mbit(), 0.5, 0.06);
}

#[test]
fn a_transfer_takes_its_handshake_and_the_round_trips_of_slow_start() {
    // 10 + 20 + 40 segments, on links that take no time to send.
    let run = Json::of_text(
        "duration = '2s'\n\
         links.there = { from = 'a', to = 'b' }\nlinks.back = { from = 'b', to = 'a' }\n\
         delays = { there = '40ms', back = '10ms' }\n\
         flows.f = { kind = 'tcp', path = ['there'], size = '102200B', delay = '10ms' }\n\
         [variants.mirrored]\n[variants.routed]\nflows.f.return_path = ['back']",
    );
    for (variant, round_trip, acks) in [("mirrored", 0.1, 0.0), ("routed", 0.07, 71.0)] {
        let run = run.variant(variant);
        assert_near(run.flow("f").number("completion_seconds/max"), 4.0 * round_trip, 1e-6);
        assert_eq!(run.flow("f").number("goodput_bps"), 102_200.0 * 8.0 / 2.0);
        assert_eq!(run.link("back").number("counters/sent_packets"), acks);
    }
}

#[test]
fn a_delayed_acknowledgement_waits_for_a_second_segment_or_its_timer() {
    let run = Json::of_text(
        "duration = '2s'\nlinks.l = { from = 'a', to = 'b' }\n[flows]\n\
         odd = { kind = 'tcp', size = '4380B', delay = '10ms', ack_delay = '50ms' }\n\
         even = { kind = 'tcp', size = '5840B', delay = '10ms', ack_delay = '50ms' }",
    );
    assert_near(run.flow("odd").number("completion_seconds/max"), 0.09, 1e-6);
    assert_near(run.flow("even").number("completion_seconds/max"), 0.04, 1e-6);
}

#[test]
fn renos_sawtooth_fills_three_quarters_of_a_link_with_hardly_a_buffer() {
    let flows = "[flows.f]\nkind = 'tcp'\ncongestion_control = 'reno'\ndelay = '50ms'\n\
                 [variants.sack]\n[variants.newreno]\nflows.f.sack = false\n\
                 [variants.deep]\nlinks.l.buffer = '110ms'\n\
                 [variants.window]\nflows.f.max_window = '14600B'\nlinks.l.buffer = 20";
    let run = Json::of_text(&on_fifo(300, "buffer = 2", flows));
    let busy = |variant| run.variant(variant).link("l").number("utilisation");
    assert_near(busy("sack"), 0.75, 0.05);
    assert_near(busy("newreno"), 0.75, 0.05);
    assert_near(busy("deep"), 1.0, 0.005);
    assert_near(run.variant("window").number("goodput_bps"), 14_600.0 * 8.0 / 0.1, 0.03);
}

#[test]
fn ecn_takes_the_place_of_loss() {
    let flows = "[flows.f]\nkind = 'tcp'\necn = true\ncount = 2\ndelay = '10ms'\n\
                 [variants.cubic]\n\
                 [variants.reno]\nflows.f = { congestion_control = 'reno', dst = '::2', vlan = 7 }\n\
                 [variants.without]\nflows.f.ecn = false";
    let run = Json::of_text(&on_fifo(30, "buffer = '1s'\ncodel = {}", flows));
    for variant in ["cubic", "reno"] {
        let flow = run.variant(variant).flow("f");
        assert_eq!(flow.number("loss"), 0.0);
        assert!(flow.number("marked_packets") > 0.0 && flow.wait_ms("mean") < 10.0);
        // A guard. One Reno flow without a buffer would have 7.5.
        assert!(flow.mbit() > 8.5, "{}", flow.mbit());
    }
    let without = run.variant("without").flow("f");
    assert!(without.number("loss") > 0.0 && without.number("marked_packets") == 0.0);
}

#[test]
fn a_capture_keeps_its_spacing_and_its_lengths() {
    let flows = "[flows.f]\nkind = 'capture'\nfile = 'in.pcap'\nstart = '1s'";
    let folder = folder_with(&on_fifo(5, "overhead = 0", flows));
    // Pairs of 1250-byte frames, cut to 60 bytes, each second for ten seconds.
    let mut words = vec![0xa1b2_c3d4, 0x0004_0002, 0, 0, 60, 1u32];
    for frame in 0..20 {
        words.extend([1_700_000_000 + frame / 2, 0, 60, 1250].into_iter().chain([0; 15]));
    }
    let bytes = Vec::from_iter(words.into_iter().flat_map(u32::to_le_bytes));
    std::fs::write(folder.path().join("in.pcap"), bytes).unwrap();
    let flow = Json::of(folder.path(), "s.toml").flow("f");
    assert_eq!(flow.number("throughput_bps"), 8.0 * 1250.0 * 8.0 / 5.0);
    assert_near(flow.wait_ms("mean"), 0.5, 0.001);
}

#[test]
fn subscribers_share_their_site_whatever_their_connections() {
    let run = Json::of_built_in("subscribers");
    let of_wire = 1514.0 / 1538.0;
    assert_near(run.flow("ash-downloads").mbit(), 15.0 * of_wire, 0.02);
    assert_near(run.flow("birch-download").mbit(), 15.0 * of_wire, 0.02);
    assert_near(run.flow("cedar-flood").mbit(), 10.0 * of_wire, 0.005);
    assert!(run.flow("ash-call").wait_ms("max") < 2.0);
    let run = run.variant("no-plans");
    assert_near(run.flow("ash-downloads").mbit(), 20.0 * run.flow("birch-download").mbit(), 0.02);
}

#[test]
fn flows_to_one_port_stay_apart_when_the_source_ports_come_round() {
    let run = Json::of_text(
        "duration = '1s'\n[links.l]\nfrom = 'a'\nto = 'b'\nrate = '10gbit'\n\
         admission = { mode = 'observe', min_fair_rate = '1kbit' }\n\
         [flows.f]\nkind = 'constant'\nrate = '2kbit'\npacket_size = '100B'\ncount = 60000\n\
         dst_port = 443\nstart_spread = '100ms'",
    );
    assert_eq!(run.link("l").number("counters/events/flow_protected"), 60_000.0);
}

#[test]
fn a_full_link_reads_as_full_with_all_its_flows_however_fast_and_sharded() {
    let run = Json::of_text(
        "duration = '1ms'\nwarmup = '200us'\n\
         links.l = { from = 'a', to = 'b', rate = '400gbit', shards = 4, buffer = 9000 }\n\
         flows.f = { kind = 'constant', rate = '50gbit', packet_size = '60B', count = 8 }",
    );
    assert_near(run.link("l").number("utilisation"), 1.0, 0.01);
    assert_eq!(run.link("l").number("max_active_flows"), 8.0);
}

#[test]
fn jains_index_is_taken_within_groups_and_among_them() {
    let run = Json::of_text(
        "duration = '10s'\nlinks.l = { from = 'a', to = 'b' }\n[flows]\n\
         z = { kind = 'constant', rate = '1mbit', group = 'g' }\n\
         y = { kind = 'constant', rate = '3mbit', group = 'g' }\n\
         x = { kind = 'constant', rate = '1mbit', count = 2 }",
    );
    assert_eq!(run.0["flows"][0]["name"], "z");
    assert_near(run.number("groups/0/jain_index"), 16.0 / 20.0, 0.002);
    assert_near(run.number("jain_index"), 36.0 / 40.0, 0.002);
    assert_near(run.flow("x").number("jain_index"), 1.0, 0.002);
}
