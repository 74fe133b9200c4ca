//! Random edits, logins, reloads and restarts. A change at a time must end where a fresh start does.

use std::collections::HashSet;

use fastrand::Rng;

use super::*;

const ADDRESSES: u8 = 12;

fn id(random: &mut Rng) -> String {
    format!("c{}", random.u8(..8))
}

fn address(random: &mut Rng) -> String {
    format!("192.0.2.{}", random.u8(..ADDRESSES))
}

fn site(random: &mut Rng) -> &'static str {
    ["Hill", "Mast", "Roof", "Dale"][random.usize(..4)]
}

fn edit(random: &mut Rng) -> Value {
    let parent = (random.u8(..4) == 0).then(|| if random.u8(..4) == 0 { "" } else { site(random) });
    let more =
        json!({ "parent": parent, "for_seconds": (random.u8(..3) == 0).then(|| random.u8(1..9)) });
    let mut to = if random.u8(..4) == 0 { more } else { plan(random.u64(1..99), more) };
    match random.u8(..10) {
        0 | 1 => remove(&id(random)),
        2 => remove_site(site(random)),
        3 | 4 => set_site(site(random), to),
        5 => set(&id(random), to),
        _ => {
            to["addresses"] = (0..random.u8(..3)).map(|_| address(random)).collect();
            to["take_addresses"] = random.bool().into();
            set(&id(random), to)
        }
    }
}

fn random_files(random: &mut Rng) -> Arc<Inventory> {
    let (site, network) = if random.u8(..4) == 0 { ("", "{}") } else { ("Hill", NETWORK) };
    let shift = random.u8(..ADDRESSES);
    let rows = (0..8).filter(|_| random.bool());
    let rows = rows.map(|n| format!("c{n},,{site},192.0.2.{},,1,1,9,9\n", (n + shift) % ADDRESSES));
    files(&String::from_iter(rows), network)
}

#[test]
fn the_link_the_roster_and_the_disk_always_agree() {
    let mut accepted = 0;
    for seed in 0..6 {
        let (mut isp, random) = (Isp::with(RADIUS), &mut Rng::with_seed(seed));
        for step in 0..300 {
            let before = isp.subscribers();
            match random.u8(..28) {
                0 => drop(isp.reload(random_files(random))),
                1 => {
                    isp.restart(|_| {});
                    assert_eq!(isp.subscribers(), before, "seed {seed}, step {step}");
                }
                2..5 => isp.wait(random.u64(..4)),
                5..13 => {
                    let session =
                        session(&id(random), &address(random), random.bool().then_some(7));
                    isp.account(match random.u8(..12) {
                        0 => Status::Restart,
                        1..4 => Status::Stop(session),
                        _ => Status::Start(session),
                    });
                }
                _ => match isp.edit(&Vec::from_iter((0..random.u8(1..4)).map(|_| edit(random)))) {
                    Ok(_) => accepted += 1,
                    Err(_) => assert_eq!(isp.subscribers(), before, "seed {seed}, step {step}"),
                },
            }
            let (afresh, _) =
                isp.store.over(Arc::clone(isp.roster.file()), &isp.roster, &isp.config);
            assert_eq!(isp.subscribers(), listed(&afresh), "seed {seed}, step {step}");
            let sites =
                |roster| isp.store.list_sites(&Page::default(), roster, isp.now).unwrap().sites;
            assert_eq!(sites(&isp.roster), sites(&afresh), "seed {seed}, step {step}");

            let mut unowned =
                HashSet::<_>::from_iter((0..ADDRESSES).map(|n| format!("192.0.2.{n}")));
            for (index, circuit) in (0..).zip(isp.roster.circuits()) {
                assert_eq!(isp.roster.index_of(&circuit.id), Some(index));
                for address in circuit.prefixes.iter().map(|prefix| prefix.addr().to_string()) {
                    assert_eq!(isp.owner(&address), Some(&*circuit.id), "seed {seed}, step {step}");
                    assert!(unowned.remove(&address), "seed {seed}, step {step}");
                }
            }
            assert!(unowned.iter().all(|address| isp.owner(address).is_none()));
        }
    }
    assert!(accepted > 300, "too few edits were taken to show anything: {accepted}");
}
