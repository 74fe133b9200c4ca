use weir_protocol::services::radius::Status::{Interim, Restart, Start, Stop};

use super::*;

const X: &str = "192.0.2.1";
const Y: &str = "192.0.2.2";
const V6: &str = "2001:db8:100::/56";

fn anna() -> Session {
    session("1", "anna", &[X])
}

fn bo() -> Session {
    session("2", "bo", &[X])
}

/// Calls `check` after each order of the events, whether they come in one batch or a second apart.
fn in_every_order(events: &[Status], check: impl Fn(&Testbed)) {
    for choice in 0..(1..=events.len()).product() {
        for gap in [0, SECOND] {
            let (mut testbed, mut left, mut choice) = (Testbed::new(""), events.to_vec(), choice);
            while let count @ 1.. = left.len() {
                testbed.send(left.remove(choice % count));
                testbed.wait(gap);
                choice /= count;
            }
            check(&testbed);
        }
    }
}

#[test]
fn a_stop_ends_a_login_in_any_order_with_its_other_requests() {
    let stop = Stop(session("1", "", &[]));
    in_every_order(&[Start(anna()), Start(anna()), Interim(aged(anna(), 5)), stop], |testbed| {
        assert_eq!((testbed.logins.len(), testbed.holder(X), testbed.of("anna")), (0, None, None));
    });
}

#[test]
fn the_newest_word_on_each_attribute_holds_in_any_order() {
    let events = [
        Start(with_rate(session("1", "anna", &[X]), 1000)),
        Interim(aged(with_rate(session("1", "anna", &[V6]), 2000), 1)),
        Interim(aged(with_rate(session("1", "anna", &[Y]), 1000), 2)),
        Interim(aged(session("1", "anna", &[]), 0)),
    ];
    in_every_order(&events[..3], |testbed| assert_eq!(testbed.download_of("anna"), Some(1000)));
    in_every_order(&events, |testbed| {
        assert_eq!(testbed.of("anna").unwrap().prefixes, [Y, V6].map(prefix));
    });
}

#[test]
fn what_changes_nothing_is_not_written() {
    let mut testbed = Testbed::new("");
    let named = Session { plan_names: vec![(Attribute::Class, "gold".into())], ..anna() };
    let login = with_rate(named, 1000);
    assert_eq!([0; 2].map(|_| testbed.send(Start(login.clone()))), [1, 0]);
    let writes = [300, 600, 900].map(|age| {
        testbed.wait(300 * SECOND);
        testbed.send(Interim(aged(login.clone(), age)))
    });
    assert_eq!(writes, [1, 0, 0], "only that the NAS sends Interims");
    assert_eq!([0; 2].map(|_| testbed.send(Stop(login.clone()))), [1, 0]);
}

#[test]
fn an_address_goes_to_the_newest_login_and_a_late_request_does_not_take_it_back() {
    let mut testbed = Testbed::new("");
    testbed.send(Start(session("1", "anna", &[X, V6])));
    testbed.wait(HOUR);
    testbed.send(Start(bo()));
    for late in [Interim(aged(anna(), 3590)), Interim(anna()), Stop(anna())] {
        assert_eq!(testbed.holder(V6), Some("anna"));
        testbed.send(late);
        assert_eq!(testbed.holder(X), Some("bo"));
    }
    testbed.send_from("bng", 60, Start(session("3", "cy", &[X])));
    testbed.send(Interim(aged(session("4", "di", &[X]), 60)));
    assert_eq!(Vec::from_iter(testbed.logins.subscribers()), ["bo"]);
    testbed.send(Stop(bo()));
    testbed.send(Interim(aged(session("4", "di", &[X]), 61)));
    assert_eq!(testbed.holder(X), None);
}

#[test]
fn a_login_that_lost_its_address_wrongly_gets_it_back_by_its_next_interim() {
    let mut testbed = Testbed::new("");
    for status in [Start(with_rate(anna(), 1000)), Start(bo()), Stop(bo())] {
        testbed.send(status);
    }
    assert_eq!(testbed.of("anna"), None);
    testbed.wait(60 * SECOND);
    testbed.send(Interim(aged(anna(), 60)));
    assert_eq!((testbed.holder(X), testbed.download_of("anna")), (Some("anna"), Some(1000)));
}

#[test]
fn several_logins_add_their_addresses_and_the_newest_gives_the_rates() {
    let mut testbed = Testbed::new("logins_per_subscriber = 3");
    testbed.send(Start(with_rate(session("9", "anna", &[X]), 1000)));
    testbed.send(Start(with_rate(session("8", "anna", &[Y]), 2000)));
    testbed.send(Start(session("7", "anna", &[V6])));
    assert_eq!(testbed.of("anna").unwrap().prefixes, [X, Y, V6].map(prefix));
    assert_eq!(testbed.download_of("anna"), Some(2000));
    testbed.send(Stop(session("8", "anna", &[X, Y])));
    assert_eq!((testbed.holder(X), testbed.download_of("anna")), (Some("anna"), Some(1000)));
    testbed.send(Start(session("6", "anna", &[])));
    testbed.send(Start(session("5", "anna", &[])));
    assert_eq!((testbed.logins.len(), testbed.holder(X)), (3, None));
}

#[test]
fn a_stop_frees_the_address_from_a_login_whose_stop_was_lost_but_not_from_a_live_one() {
    for (is_part, is_heard_of, holder) in
        [(false, false, None), (true, false, Some("anna")), (false, true, Some("anna"))]
    {
        let (mut testbed, second) = (Testbed::new(""), session("2", "anna", &[X]));
        testbed.send(Start(anna()));
        testbed.send(Start(second.clone()));
        testbed.wait(SECOND);
        if is_heard_of {
            testbed.send(Interim(anna()));
        }
        testbed.send(Stop(Session { is_part, ..second }));
        assert_eq!(testbed.holder(X), holder);
    }
}

#[test]
fn on_ends_only_that_nases_earlier_logins_however_often_it_is_resent() {
    let mut testbed = Testbed::new("");
    testbed.send(Start(anna()));
    testbed.send_from("bng2", 0, Start(session("1", "bo", &[V6])));
    testbed.wait(HOUR);
    testbed.send(Restart);
    testbed.send(Start(session("2", "cy", &[Y])));
    testbed.wait(3900);
    testbed.send_from("bng", 3, Restart);
    testbed.send(Interim(anna()));
    testbed.send(Interim(aged(session("3", "di", &[X]), 600)));
    testbed.send_from("bng", 60, Start(session("4", "ed", &[X])));
    assert_eq!([X, Y, V6].map(|it| testbed.holder(it)), [None, Some("cy"), Some("bo")]);

    testbed.wait(60 * SECOND);
    testbed.send(Interim(aged(anna(), 3663)));
    assert_eq!(testbed.holder(X), Some("anna"), "it is alive, so the On was no reboot");
}

#[test]
fn a_session_id_may_be_used_again_after_a_reboot_with_or_without_an_on() {
    for (subscriber, had_stopped, sends_on, pause) in [
        ("anna", false, true, 0),
        ("anna", true, true, 0),
        ("bo", false, false, 0),
        ("bo", true, false, 0),
        ("anna", false, false, 60),
        ("anna", true, false, 60),
    ] {
        let mut testbed = Testbed::new("");
        testbed.send(Interim(aged(session("1", "anna", &[X, V6]), 900)));
        let between = [had_stopped.then(|| Stop(anna())), sends_on.then_some(Restart)];
        between.into_iter().flatten().for_each(|status| _ = testbed.send(status));
        testbed.wait(pause * SECOND);
        testbed.send(Start(session("1", subscriber, &[Y])));
        testbed.send_from("bng", 100, Stop(anna()));
        assert_eq!([X, Y, V6].map(|it| testbed.holder(it)), [None, Some(subscriber), None]);
    }
}

#[test]
fn by_default_only_a_nas_that_sends_interims_has_its_logins_expire() {
    let mut testbed = Testbed::new("");
    testbed.send(Start(anna()));
    testbed.send_from("quiet", 0, Start(session("1", "bo", &[Y])));
    testbed.wait(HOUR);
    testbed.send(Interim(aged(anna(), 3600)));
    testbed.send_from("quiet", 0, Interim(aged(session("1", "bo", &[V6]), 3600)));
    testbed.wait(24 * HOUR - 1);
    assert_eq!(testbed.logins.len(), 2);
    testbed.wait(1);
    assert_eq!([X, Y].map(|it| testbed.holder(it)), [None, Some("bo")]);
    testbed.wait(48 * HOUR);
    assert_eq!(testbed.holder(Y), Some("bo"));
}

#[test]
fn time_in_which_weir_did_not_listen_is_no_silence() {
    let leaps: [fn(&mut Testbed); 3] = [
        |testbed| testbed.restart_at(UnixTime(testbed.now.0 + 100 * HOUR)),
        |testbed| testbed.restart_at(UnixTime(HOUR)),
        |testbed| testbed.now.0 += 100 * HOUR,
    ];
    for leap in leaps {
        let mut testbed = Testbed::new("expiry = '15min'");
        testbed.send(Start(anna()));
        testbed.wait(600 * SECOND);
        leap(&mut testbed);
        testbed.transact(Logins::expire);
        testbed.wait(900 * SECOND - 1);
        assert_eq!(testbed.holder(X), Some("anna"));
        testbed.wait(1);
        assert_eq!(testbed.holder(X), None);
    }
}

#[test]
fn a_clock_that_is_set_back_does_not_reorder_logins() {
    for restarts in [false, true] {
        let mut testbed = Testbed::new("");
        testbed.send(Restart);
        testbed.send(Start(anna()));
        testbed.now.0 -= HOUR;
        if restarts {
            testbed.restart_at(testbed.now);
        }
        testbed.send(Start(bo()));
        assert_eq!(testbed.holder(X), Some("bo"));
        testbed.send(Restart);
        assert_eq!(testbed.holder(X), None);
    }
}

#[test]
fn attributes_come_before_named_plans_and_each_direction_by_itself() {
    let mut testbed = Testbed::new(
        "default_plan = 'slow'\nplans.slow = { download = '1kbit', upload = '2kbit' }\n\
         plans.gold = { download = '9kbit', upload = '8kbit', upload_min = '7kbit' }",
    );
    let rate = |max_bps, min_bps| RateEdit { max_bps: Some(max_bps), min_bps };
    let names = [
        (Attribute::CiscoPolicyOut, "slow"),
        (Attribute::FilterId, "acl"),
        (Attribute::Class, "gold"),
    ];
    let named = Session { plan_names: names.map(|(by, name)| (by, name.into())).into(), ..anna() };
    testbed.send(Start(named.clone()));
    let logged_in = testbed.of("anna").unwrap();
    assert_eq!(logged_in.rates, [rate(1000, None), rate(8000, Some(7000))]);
    assert_eq!(logged_in.default_rates, [rate(1000, None), rate(2000, None)]);
    let rates = Some((Attribute::ErxCosShaping, [rate(5000, None), RateEdit::default()]));
    testbed.send(Interim(Session { rates, ..named }));
    let logged_in = testbed.of("anna").unwrap();
    assert_eq!(logged_in.rates, [rate(5000, None), rate(8000, Some(7000))]);
    assert_eq!(
        logged_in.rates_by.unwrap(),
        "ERX-CoS-Shaping-Pmt-Type and plan gold, named by Class"
    );
}

#[test]
fn unsound_events_and_records_change_nothing() {
    let mut testbed = Testbed::new("");
    let long = "a".repeat(513);
    for unsound in [
        session("1", "anna", &["0.0.0.0/0"]),
        session("1", "anna", &["192.0.2.1/24"]),
        session("1", "anna", &[X; 65]),
        session("1\t2", "anna", &[X]),
        session("1", "\x1b[2J", &[X]),
        session("1", &long, &[X]),
        session("1", "", &[X]),
    ] {
        assert_eq!(testbed.send(Start(unsound)), 0);
    }
    for json in ["{", "{}", r#"{"subscriber":"","began":1,"changed":{"at":1}}"#] {
        assert!(testbed.logins.restore(LOGIN, "bng\t1", Some(json), testbed.now).is_err());
    }
    assert_eq!(testbed.logins.table.sizes(), [0; 3]);
    testbed.send_from("bng", u32::MAX, Interim(aged(anna(), u32::MAX)));
    assert_eq!(testbed.holder(X), Some("anna"));
}

#[test]
fn the_released_records_keep_opening() {
    let mut testbed = Testbed::new("plans.gold.upload = '3kbit'");
    let login = r#"{"subscriber":"anna","began":1000,"order":1,"changed":{"at":2000,"seconds":1},
        "addresses":[{"prefix":"192.0.2.1/32","by":"Framed-IP-Address","since":1000},
                     {"prefix":"192.0.2.2/32","by":"Framed-Route","since":1500,"lost":true}],
        "rates":{"by":"WISPr-Bandwidth","max":[2000,null],"min":[1000,null]},
        "plan_names":[["Class","gold"]]}"#;
    let ended = r#"{"subscriber":"bo","began":1,"changed":{"at":2},"ended_by":"stop"}"#;
    let nas = r#"{"restarted":500,"sends_interims":true}"#;
    for (kind, key, json) in
        [("login", "bng\t1", login), ("login", "bng\t2", ended), ("nas", "bng", nas)]
    {
        testbed.logins.restore(kind, key, Some(json), testbed.now).unwrap();
    }
    let LoggedIn { prefixes, rates: [down, up], .. } = testbed.of("anna").unwrap();
    assert_eq!((prefixes, testbed.logins.len()), (vec![prefix(X)], 1));
    assert_eq!([down.max_bps, down.min_bps, up.max_bps], [2000, 1000, 3000].map(Some));
    let nas = Nas { restarted: Some(UnixTime(500)), sends_interims: true };
    assert_eq!(testbed.logins.nases.get("bng"), nas);
}

#[test]
fn endless_logins_with_lost_stops_take_bounded_room() {
    let Testbed { mut logins, settings, now, .. } = Testbed::new("");
    for number in 0..MAX_PAST_LOGINS + 3000 {
        let (name, address) = (number.to_string(), format!("192.0.2.{}", number % 100));
        let status = Start(session(&name, &name, &[&address]));
        let event = AccountingEvent { nas: "bng".into(), delay_seconds: 0, status };
        logins.account(&event, &settings, now, &mut Journal::default());
    }
    assert_eq!(logins.table.sizes(), [MAX_PAST_LOGINS + 100, MAX_PAST_LOGINS + 100, 200]);

    let mut journal = Journal::default();
    for number in 0..=nases::MAX_NASES {
        logins.nases.write(&number.to_string(), Nas::default(), &mut journal);
    }
    assert_eq!(journal.entries.iter().filter(|entry| entry.after.is_none()).count(), 1);
}
