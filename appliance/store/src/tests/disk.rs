//! The store's file: its format, and what a start makes of a damaged one.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rusqlite::Connection;
use weir_protocol::control::{RefusalKind, Role, StoreState};

use super::*;

const COUNT: u64 = 600;

/// Subscriber `c7` has 8 Mbit/s, and so on. They fill some twenty pages.
fn filled() -> Isp {
    let mut isp = Isp::new();
    isp.edit(&Vec::from_iter((0..COUNT).map(|n| set(&format!("c{n}"), plan(n + 1, json!({}))))))
        .unwrap();
    isp
}

/// How many are left. None may have a wrong plan.
fn survivors(isp: &Isp) -> u64 {
    let added = isp
        .subscribers()
        .into_iter()
        .filter_map(|it| Some((it.id.strip_prefix('c')?.parse::<u64>().unwrap(), it)));
    added.inspect(|(n, it)| assert_eq!(it.download.max_bps, Some((n + 1) * 1_000_000))).count()
        as u64
}

#[test]
fn version_1_opens_whole() {
    // The checksums are zlib's, and the hash is sha256sum's of "secret".
    let stored = r#"
        PRAGMA application_id = 2003134834; PRAGMA user_version = 1;
        CREATE TABLE records (kind TEXT, key TEXT, json TEXT NOT NULL, crc32 INTEGER NOT NULL,
            PRIMARY KEY (kind, key)) WITHOUT ROWID;
        INSERT INTO records VALUES
        ('site', 'Mast', '[{"parent":"Hill","max_bps":[80000000,20000000],"min_bps":[null,null],"by":"uid 0"}]', 4129569744),
        ('subscriber', 'cy', '[{"max_bps":[90000000,null],"min_bps":[null,null],"by":"uid 0","until":1700000060000},{"name":"Cy","parent":"Mast","addresses":["2001:db8::/56"],"max_bps":[30000000,5000000],"min_bps":[null,1000000],"by":"uid 0"}]', 3167670073),
        ('token', 'desk', '{"role":"view","sha256":"2bb80d537b1da3e38bd30361aa855686bde0eacd7162fef6a25fe97bf527a25b"}', 1512165239),
        ('of a later release', 'x', '{}', 3836827706);"#;
    let mut isp = Isp::new();
    isp.restart(|path| Connection::open(path).unwrap().execute_batch(stored).unwrap());
    assert_eq!(isp.store.status().state, StoreState::Sound);
    assert_eq!(
        (isp.plan_of("cy"), isp.owner("2001:db8::1")),
        (Some((90, Some("Mast".into()))), Some("cy"))
    );
    assert_eq!(
        isp.store.site("Mast", &isp.roster, isp.now).unwrap().parent.as_deref(),
        Some("Hill")
    );
    assert_eq!(isp.store.token_holder("secret").map(|it| it.role), Some(Role::View));
    isp.wait(60);
    let cy = isp.subscribers().remove(2);
    assert_eq!(
        (&*cy.name, cy.download.max_bps, cy.upload.min_bps),
        ("Cy", Some(30_000_000), 1_000_000)
    );
}

#[test]
fn a_damaged_store_is_kept_aside_and_what_can_be_read_goes_on() {
    type Damage = fn(&mut Vec<u8>);
    let one_digit: Damage = |bytes| {
        let at = bytes.windows(10).position(|text| text == b"[77000000,").unwrap();
        bytes[at + 1] = b'9';
    };
    // A page holds fewer than 60 records.
    let damages: [(Damage, _); 5] = [
        (one_digit, COUNT - 1..COUNT),
        (|bytes| bytes[5 * 4096..6 * 4096].fill(0), COUNT - 60..COUNT),
        (|bytes| bytes.truncate(5 * 4096), 60..COUNT),
        (|bytes| bytes[..100].fill(7), 0..1),
        (Vec::clear, 0..1),
    ];
    for (damage, left) in damages {
        let (mut isp, mut bytes) = (filled(), Vec::new());
        isp.restart(|path| {
            bytes = fs::read(path).unwrap();
            damage(&mut bytes);
            fs::write(path, &bytes).unwrap();
        });
        let (status, count) = (isp.store.status(), survivors(&isp));
        assert_eq!(status.state, StoreState::Salvaged, "{status:?}");
        assert!(left.contains(&count), "{count} are left, not {left:?}");
        assert!(fs::read(isp.path().with_extension("damaged-1")).unwrap() == bytes, "{status:?}");

        isp.edit(&[set("bo", plan(7, json!({})))]).unwrap();
        isp.restart(|path| {
            assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600)
        });
        assert_eq!(
            (isp.store.status().state, survivors(&isp), isp.mbps("bo")),
            (StoreState::Sound, count, Some(7))
        );
    }
}

#[test]
fn no_damage_yields_a_wrong_plan_or_passes_in_silence() {
    let (mut isp, mut random, mut sound) = (filled(), fastrand::Rng::with_seed(1), Vec::new());
    isp.restart(|path| sound = fs::read(path).unwrap());
    for round in 0..60 {
        let mut bytes = sound.clone();
        // The heads of pages are where the structure is.
        let at = random.usize(..bytes.len() / 4096) * 4096
            + random.usize(..if round % 2 == 0 { 24 } else { 4096 });
        bytes[at] ^= 1 << random.u8(..8);
        isp.restart(|path| fs::write(path, &bytes).unwrap());
        let is_whole = survivors(&isp) == COUNT;
        assert!(is_whole || isp.store.status().state != StoreState::Sound, "byte {at}");
    }
}

#[test]
fn the_log_of_a_crash_is_read_and_damage_to_it_is_told() {
    let mut isp = Isp::new();
    for n in 0..4 {
        isp.edit(&[set(&format!("c{n}"), plan(n + 1, json!({})))]).unwrap();
    }
    let (path, log) = (isp.path(), isp.path().with_file_name("store-wal"));
    let at_crash = [&path, &log].map(|file| fs::read(file).unwrap());
    isp.store.fold_log_if_idle(isp.now.plus(Duration::from_secs(1)));
    assert_eq!(fs::metadata(&log).unwrap().len(), 0);

    // The log has a header of 32 bytes, and then each commit is one page behind a header of 24.
    let page_of = |commit: usize| Some(32 + commit * (24 + 4096) + 100);
    for (flipped, left, state) in [
        (None, 4, StoreState::Sound),
        (page_of(3), 3, StoreState::Sound),
        (page_of(2), 2, StoreState::Salvaged),
        (Some(0), 0, StoreState::Salvaged),
    ] {
        let mut damaged = at_crash[1].clone();
        flipped.into_iter().for_each(|at| damaged[at] ^= 0x10);
        isp.restart(|_| {
            fs::write(&path, &at_crash[0]).unwrap();
            fs::write(&log, damaged).unwrap();
        });
        assert_eq!((survivors(&isp), isp.store.status().state), (left, state), "{flipped:?}");
    }
}

#[test]
fn a_store_that_is_not_ours_to_write_is_left_alone_and_changes_are_refused() {
    let refusal = |isp: &mut Isp| {
        let refusal = isp.edit(&[set("bo", plan(7, json!({})))]).unwrap_err();
        isp.reload(files(ROWS, NETWORK));
        assert_eq!((refusal.kind, isp.mbps("bo")), (RefusalKind::NotStored, Some(20)));
        refusal.cause
    };
    let mut isp = filled();
    let second = Store::open(&isp.path(), isp.now).status();
    assert!(second.state == StoreState::Unusable && second.error.unwrap().contains("another weir"));

    let mut later = Vec::new();
    isp.restart(|path| {
        Connection::open(path).unwrap().pragma_update(None, "user_version", 2).unwrap();
        later = fs::read(path).unwrap();
    });
    assert!(refusal(&mut isp).contains("later release"));
    isp.restart(|path| {
        assert!(fs::read(path).unwrap() == later);
        fs::remove_file(path).unwrap();
        fs::create_dir(path).unwrap();
    });
    assert!(refusal(&mut isp).contains("not a regular file"));

    let mut isp = filled();
    fs::remove_file(isp.path()).unwrap();
    assert!(refusal(&mut isp).contains("removed or replaced"));
}

#[test]
fn a_boost_ends_while_the_store_cannot_be_written_and_is_written_later() {
    let mut isp = Isp::new();
    isp.edit(&[set("bo", plan(90, json!({ "for_seconds": 5 })))]).unwrap();
    let away = isp.path().with_extension("away");
    fs::rename(isp.path(), &away).unwrap();
    isp.wait(5);
    assert_eq!((isp.mbps("bo"), isp.store.status().state), (Some(20), StoreState::Unwritable));
    fs::rename(away, isp.path()).unwrap();
    isp.edit(&[set("anna", plan(7, json!({})))]).unwrap();
    isp.restart(|_| {});
    assert_eq!(
        (isp.store.status().set_subscribers, isp.store.status().state),
        (1, StoreState::Sound)
    );
}
