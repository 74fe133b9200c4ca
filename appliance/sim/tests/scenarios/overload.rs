//! What admission is worth to users who give up. docs/admission.md has the figures.

use crate::Json;

#[test]
fn defer_wastes_little_in_overload_and_spares_calls_and_pages() {
    let mut scenario = crate::built_in("overload");
    let variants = ["fair-200", "enforce-200", "defer-200", "defer-90"];
    scenario.keep_variants(&variants.map(String::from)).unwrap();
    let run = Json::run(&scenario);
    let useful =
        |variant, flow| run.variant(variant).flow(flow).number("transfers/useful_goodput_bps");
    let both = |variant| useful(variant, "downloads") + useful(variant, "pages");

    // Calls take 2 of the 20 Mbit/s, waiting flows' trickle 1, and headers a 28th of the rest.
    // The factors here, and the pages' 1%, guard measured figures.
    assert!(both("defer-200") > 0.85 * 17e6 * 27.0 / 28.0, "{}", both("defer-200"));
    assert!(both("defer-200") > 2.0 * both("fair-200"));
    assert!(useful("defer-200", "pages") > 1.5 * useful("enforce-200", "pages"));
    for variant in ["defer-90", "defer-200"] {
        let (calls, pages) =
            (run.variant(variant).flow("calls"), run.variant(variant).flow("pages"));
        assert_eq!(calls.number("dropped_packets") + calls.number("refused_packets"), 0.0);
        assert!(calls.wait_ms("max") < 5.0, "{variant}");
        let ended = |key| pages.number(&format!("transfers/{key}"));
        assert!(ended("abandoned_flows") < 0.01 * ended("finished_flows"), "{variant}");
    }
}

#[test]
fn a_user_gives_up_at_a_deadline_or_once_the_transfer_has_fallen_behind() {
    // 10 MB take a little over 8 s at 10 Mbit/s.
    for (keys, finished) in [
        ("deadline = { time = '8s' }", 0.0),
        ("deadline = { time = '5s', rate = '20mbit' }", 1.0),
        ("patience = { time = '1s', rate = '9mbit' }", 1.0),
        // It falls a second behind every two.
        ("patience = { time = '3s', rate = '20mbit' }", 0.0),
    ] {
        let run = Json::of_text(&format!(
            "duration = '12s'\nlinks.line = {{ from = 'a', to = 'b', rate = '10mbit' }}\n\
             flows.one = {{ kind = 'tcp', delay = '5ms', size = '10MB', {keys} }}"
        ));
        let ended = |key| run.flow("one").number(&format!("transfers/{key}"));
        assert_eq!(
            [ended("finished_flows"), ended("abandoned_flows")],
            [finished, 1.0 - finished],
            "{keys}"
        );
        assert_eq!(ended("useful_goodput_bps"), finished * 80e6 / 12.0, "{keys}");
    }
}

#[test]
fn a_crowd_of_tcp_costs_calls_nothing_and_leaves_downloads_their_floor() {
    let mut scenario = "duration = '15s'\nwarmup = '5.5s'\ndelays.line = '10ms'\n\
         [links.line]\nfrom = 'a'\nto = 'b'\nrate = '50mbit'\noverhead = 0\n\
         admission = { mode = 'defer', min_fair_rate = '2mbit' }\n\
         [flows]\ncrowd = { kind = 'tcp', count = 300, start = '5s' }\n\
         calls = { kind = 'constant', rate = '100kbit', packet_size = '214B', count = 15, start = '2s', start_spread = '4s' }\n"
        .to_owned();
    scenario
        .extend((0..12).map(|n| format!("old{n} = {{ kind = 'tcp', start = '{}ms' }}\n", 200 * n)));
    let run = Json::of_text(&scenario);
    assert_eq!(run.flow("calls").number("dropped_packets"), 0.0);
    assert!(run.flow("calls").wait_ms("max") < 5.0);
    assert!((0..12).all(|n| run.flow(&format!("old{n}")).mbit() >= 0.9 * 2.0));
    assert!(run.link("line").number("utilisation") > 0.95);
}
