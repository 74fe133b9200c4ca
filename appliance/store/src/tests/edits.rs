//! Precedence, time limits and refusals.

use weir_protocol::control::{RefusalKind, Role, Source};

use super::*;

fn down(mbps: u64, seconds: Option<u64>) -> Value {
    json!({ "download": { "max_bps": mbps * 1_000_000 }, "for_seconds": seconds })
}

#[test]
fn each_value_comes_from_the_operator_or_else_the_file_and_says_which() {
    let mut isp = Isp::new();
    isp.edit(&[set("anna", down(80, None))]).unwrap();
    isp.reload(files(&ROWS.replace("50,10", "60,12"), NETWORK));
    let anna = isp.subscribers().remove(0);
    assert_eq!((anna.download.max_bps, anna.upload.max_bps), (Some(80_000_000), Some(12_000_000)));
    assert_eq!(
        (anna.source, anna.parent.as_deref(), &*anna.name),
        (Source::Operator, Some("Hill"), "Anna")
    );
    let origins = isp.store.origins("anna", &isp.roster, &isp.config, isp.now);
    let source = |field: &str| (origins[field].source, origins[field].by.as_deref());
    assert_eq!(source("download.max_bps"), (Source::Operator, Some("the desk")));
    assert_eq!([source("upload.max_bps"), source("192.0.2.1/32")], [(Source::File, None); 2]);

    isp.edit(&[remove("anna")]).unwrap();
    assert_eq!((isp.mbps("anna"), isp.subscribers()[0].source), (Some(60), Source::File));
}

#[test]
fn radius_stands_between_the_operator_and_the_file() {
    let mut isp = Isp::with(RADIUS);
    let owners = |isp: &Isp| ["192.0.2.1", "192.0.2.2"].map(|it| isp.owner(it).map(String::from));
    let [anna, bo, cy] = ["anna", "bo", "cy"].map(|id| Some(id.to_owned()));
    let login = session("anna", "192.0.2.2", Some(70));
    isp.account(Status::Start(login.clone()));
    assert_eq!(isp.plan_of("anna"), Some((70, Some("Hill".into()))));
    assert_eq!(
        (isp.subscribers()[0].source, owners(&isp)),
        (Source::Radius, [anna.clone(), anna.clone()])
    );

    let taking = json!({ "addresses": ["192.0.2.2"], "take_addresses": true });
    isp.edit(&[set("anna", down(80, None)), set("cy", plan(5, taking))]).unwrap();
    assert_eq!((isp.mbps("anna"), owners(&isp)), (Some(80), [anna.clone(), cy]));
    isp.edit(&[remove("anna"), remove("cy")]).unwrap();
    assert_eq!((isp.mbps("anna"), owners(&isp)), (Some(70), [anna.clone(), anna.clone()]));
    isp.wait(1);
    isp.account(Status::Stop(login));
    assert_eq!((isp.mbps("anna"), owners(&isp)), (Some(50), [anna, bo]));
}

#[test]
fn a_timed_value_ends_on_time_across_a_restart_and_the_last_word_holds() {
    let mut isp = Isp::new();
    isp.edit(&[
        set("bo", down(30, None)),
        set("bo", down(90, Some(100))),
        set("cy", down(5, Some(50))),
    ])
    .unwrap();
    isp.wait(49);
    isp.restart(|_| {});
    assert_eq!((isp.mbps("bo"), isp.mbps("cy")), (Some(90), Some(5)));
    let origins = isp.store.origins("bo", &isp.roster, &isp.config, isp.now);
    assert_eq!(origins["download.max_bps"].seconds_left, Some(51.0));
    isp.wait(1);
    assert_eq!((isp.mbps("bo"), isp.mbps("cy")), (Some(90), None));
    isp.wait(50);
    assert_eq!(isp.mbps("bo"), Some(30));

    // A shorter boost replaces a longer one, and a lasting plan ends a suspension.
    isp.edit(&[set("bo", down(90, Some(100))), set("bo", down(70, Some(10)))]).unwrap();
    isp.wait(10);
    assert_eq!(isp.mbps("bo"), Some(30));
    isp.edit(&[set("bo", down(1, Some(100))), set("bo", json!({ "name": "B" }))]).unwrap();
    assert_eq!(isp.mbps("bo"), Some(1));
    let warnings = isp.edit(&[set("bo", down(40, None))]).unwrap().warnings;
    assert_eq!(warnings, ["this ends early what the desk had set on \"bo\" for a time"]);
    assert_eq!(isp.mbps("bo"), Some(40));
}

#[test]
fn one_whose_only_plan_has_run_out_is_an_unknown_address() {
    let mut isp = Isp::new();
    let address = json!({ "addresses": ["::ffff:192.0.2.9"] });
    isp.edit(&[set("cy", down(5, Some(1))), set("cy", address)]).unwrap();
    assert_eq!(isp.owner("192.0.2.9"), Some("cy"));
    isp.wait(1);
    assert_eq!(isp.owner("192.0.2.9"), None);
    isp.edit(&[set("cy", down(5, None))]).unwrap();
    assert_eq!(isp.owner("192.0.2.9"), Some("cy"));
}

#[test]
fn a_lowered_plan_lowers_the_guarantee_with_it() {
    let mut isp = Isp::new();
    isp.edit(&[set("anna", down(2, Some(1)))]).unwrap();
    assert_eq!(isp.subscribers()[0].download.min_bps, 2_000_000);
    isp.wait(1);
    assert_eq!(isp.subscribers()[0].download.min_bps, 5_000_000);
}

#[test]
fn an_address_moves_only_when_asked_and_returns_to_the_files_row() {
    let mut isp = Isp::new();
    let claim =
        |id, take| set(id, plan(9, json!({ "addresses": ["192.0.2.1"], "take_addresses": take })));
    assert!(isp.edit(&[claim("cy", false)]).unwrap_err().cause.contains("belongs to \"anna\""));
    isp.edit(&[claim("cy", true)]).unwrap();
    assert_eq!((isp.owner("192.0.2.1"), isp.subscribers()[0].addresses.len()), (Some("cy"), 0));
    isp.edit(&[claim("di", true)]).unwrap();
    isp.reload(files(ROWS, NETWORK));
    assert_eq!(isp.owner("192.0.2.1"), Some("di"));
    isp.edit(&[remove("di")]).unwrap();
    assert_eq!(isp.owner("192.0.2.1"), Some("anna"));

    // Addresses that are set replace the file's, which are then free.
    isp.edit(&[set("anna", json!({ "addresses": ["192.0.2.0/24"] })), claim("cy", false)]).unwrap();
    let owners = ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|address| isp.owner(address));
    assert_eq!(owners, [Some("cy"), Some("bo"), Some("anna")]);
}

#[test]
fn one_who_is_tied_to_a_vlan_changes_plan_but_not_address() {
    let mut isp = Isp::new();
    isp.reload(files(&format!("{ROWS}cy,Cy,,10.0.0.1,7,0,0,20,5\n"), NETWORK));
    assert!(isp.edit(&[set("cy", json!({ "addresses": [] }))]).unwrap_err().cause.contains("VLAN"));
    isp.edit(&[set("cy", down(7, None)), set("bo", json!({ "addresses": ["10.0.0.1"] }))]).unwrap();
    assert_eq!(isp.mbps("cy"), Some(7));
    assert_eq!(isp.link.subscribers_at("10.0.0.1".parse().unwrap()), [1, 2]);
}

#[test]
fn sites_are_changed_added_moved_and_removed() {
    let mut isp = Isp::new();
    let site = |isp: &Isp, name| {
        let site = isp.store.site(name, &isp.roster, isp.now).unwrap();
        (
            site.download.max_bps.unwrap() / 1_000_000,
            site.upload.max_bps.unwrap() / 1_000_000,
            site.parent,
        )
    };
    let under = |parent: &str| json!({ "parent": parent });
    isp.edit(&[set_site("Hill", down(40, Some(5)))]).unwrap();
    assert_eq!(site(&isp, "Hill"), (40, 30, None));
    isp.wait(5);
    assert_eq!(site(&isp, "Hill"), (100, 30, None));

    // The same name, with its accent written in two ways.
    isp.edit(&[set_site("Cafe\u{301}", plan(9, under("Hill"))), set("bo", under("Caf\u{e9}"))])
        .unwrap();
    isp.edit(&[set_site("Mast", plan(8, under(""))), set_site("Caf\u{e9}", under("Mast"))])
        .unwrap();
    assert_eq!(site(&isp, "Caf\u{e9}"), (9, 9, Some("Mast".into())));
    assert_eq!(isp.plan_of("bo"), Some((20, Some("Caf\u{e9}".into()))));
    assert!(
        isp.edit(&[set_site("Mast", under("Caf\u{e9}"))])
            .unwrap_err()
            .cause
            .contains("under itself")
    );
    assert!(
        isp.edit(&[remove_site("Caf\u{e9}")]).unwrap_err().cause.contains("\"bo\" is still under")
    );
    isp.edit(&[remove_site("Caf\u{e9}"), set("bo", under("Hill"))]).unwrap();

    // A site that leaves the file is missed aloud, and found again when it is back.
    let warnings = isp.reload(files(&ROWS.replace("Hill", ""), "{}"));
    assert!(warnings[0].contains("\"bo\" was set under the site \"Hill\""), "{warnings:?}");
    assert_eq!(isp.plan_of("bo"), Some((20, None)));
    isp.edit(&[set_site("Hill", plan(7, json!({})))]).unwrap();
    assert_eq!(isp.plan_of("bo"), Some((20, Some("Hill".into()))));
}

#[test]
fn a_bad_edit_names_its_field_and_takes_its_whole_batch_with_it() {
    let mut isp = Isp::new();
    let before = isp.subscribers();
    let rates = |max: u64, min: u64| json!({ "upload": { "max_bps": max, "min_bps": min } });
    let address = |text: &str| set("bo", json!({ "addresses": [text] }));
    for (bad, cause) in [
        (set(" ", down(5, None)), "id: it is empty"),
        (set(&"x".repeat(256), down(5, None)), "id: it is longer"),
        (set("a\nb", down(5, None)), "id: \"a\\nb\" has a control"),
        (set("bo", json!({})), "there is nothing to set"),
        (set("boo", json!({ "name": "Bo" })), "download.max_bps: there is no subscriber"),
        (
            set("bo", json!({ "parent": "hil" })),
            "parent: there is no site \"hil\"; did you mean \"Hill\"?",
        ),
        (set("bo", rates(0, 0)), "upload.max_bps: it cannot be zero"),
        (set("bo", rates(50, 0)), "upload.max_bps: 50 bit/s is not from 10 kbit/s"),
        (set("bo", rates(u64::MAX, 0)), "upload.max_bps: "),
        (set("bo", rates(1_000_000, 1_000_001)), "upload.min_bps: "),
        (set("bo", down(5, Some(0))), "for_seconds: "),
        (set("bo", down(5, Some(u64::MAX))), "for_seconds: "),
        (address("192.0.2.256"), "addresses: \"192.0.2.256\" is not"),
        (address("192.0.2.9/24"), "addresses: 192.0.2.9/24 has host bits"),
        (address("192.0.2.77"), "addresses: 192.0.2.77/32 belongs to \"cy\""),
        (remove("bo"), "id: nothing was set on \"bo\", whose source is file"),
        (set_site("Hil", down(5, None)), "upload.max_bps: a new site needs it"),
        (set_site("(unknown)", plan(5, json!({}))), "name: "),
        (set_site("Hill", json!({ "parent": "Hill" })), "parent: \"Hill\" is in the network file"),
        (
            set_site("Fair", plan(5, json!({ "for_seconds": 5 }))),
            "for_seconds: \"Fair\" is a new site",
        ),
        (remove_site("Hill"), "name: nothing was set"),
    ] {
        let good = set("cy", plan(5, json!({ "addresses": ["192.0.2.77"] })));
        let refusal = isp.edit(&[good, bad]).unwrap_err().to_string();
        assert!(refusal.starts_with(&format!("edits[1]: {cause}")), "{refusal}");
        isp.reload(files(ROWS, NETWORK));
        assert_eq!(isp.subscribers(), before);
    }
    assert_eq!(isp.edit(&[remove("nobody")]).unwrap_err().kind, RefusalKind::NotFound);
    assert!(!isp.path().exists(), "a weir that has taken no change writes nothing");
}

#[test]
fn pages_miss_nobody_while_others_come_and_go() {
    let mut isp = Isp::new();
    let id = |number: u32| format!("c{number:02}");
    isp.edit(&Vec::from_iter((0..40).map(|n| set(&id(n), down(5, None))))).unwrap();
    let (mut page, mut seen) = (Page { after: None, limit: Some(7) }, Vec::new());
    for gone in 0.. {
        let list = isp.roster.list_subscribers(&page).unwrap();
        seen.extend(list.subscribers.into_iter().map(|it| it.id));
        isp.edit(&[remove(&id(gone))]).unwrap();
        page.after = list.next;
        if page.after.is_none() {
            break;
        }
    }
    assert_eq!(
        seen,
        Vec::from_iter(["anna".into(), "bo".into()].into_iter().chain((0..40).map(id)))
    );
}

#[test]
fn a_token_is_stored_only_as_a_hash_and_can_be_revoked() {
    let mut isp = Isp::new();
    let token = isp.change(|it| it.add_token("billing", Role::Admin, "")).unwrap().token;
    assert!(isp.change(|it| it.add_token("billing", Role::View, "")).is_err());
    isp.restart(|path| {
        let stored = String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned();
        assert!(stored.contains("billing") && !stored.contains(&token[5..]));
    });
    assert_eq!(isp.store.token_holder(&token).map(|it| it.role), Some(Role::Admin));
    assert_eq!(isp.store.token_holder(&token[..token.len() - 1]), None);
    isp.change(|it| it.remove_token("billing", "")).unwrap();
    isp.restart(|_| {});
    assert_eq!(isp.store.token_holder(&token), None);
}
