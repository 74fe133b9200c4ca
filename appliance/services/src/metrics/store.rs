//! The metrics of the subscriber store.

use weir_protocol::control::StoreState;
use weir_protocol::services::Scrape;

use super::families::Families;

pub(super) fn collect(scrape: &Scrape, families: &mut Families) {
    let Some(store) = &scrape.status.store else { return };
    let mut add = |name, help, value: u64| {
        families.add(&format!("weir_store_{name}"), help, &[], value as f64)
    };
    let is_writable = matches!(store.state, StoreState::Sound | StoreState::Salvaged);
    add(
        "writable",
        "0 while changes are refused because the store cannot be written.",
        is_writable.into(),
    );
    add(
        "salvaged",
        "1 if the store was damaged at the start, so that changes may be missing.",
        (store.state == StoreState::Salvaged).into(),
    );
    add(
        "set_subscribers",
        "Subscribers that the operator has added or changed.",
        store.set_subscribers as u64,
    );
    add("set_sites", "Sites that the operator has added or changed.", store.set_sites as u64);
    add("logins", "RADIUS sessions that are in force.", store.logins as u64);
    add("changes_total", "Records added, changed or removed.", store.changes);
    add("failed_writes_total", "Writes to the store that failed.", store.failed_writes);
}
