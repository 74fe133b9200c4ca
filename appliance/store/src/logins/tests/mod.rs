//! Every event in these tests is also undone and redone, and checked against its journal.

mod model;
mod rules;

use std::collections::{BTreeMap, BTreeSet};

use weir_files::config::radius::Attribute;
use weir_protocol::services::radius::Session;

use super::*;

const SECOND: u64 = 1000;
const HOUR: u64 = 3600 * SECOND;

type Disk = BTreeMap<(&'static str, String), String>;

struct Testbed {
    logins: Logins,
    /// It is given every transaction twice, with an undo between.
    twin: Logins,
    settings: RadiusSettings,
    now: UnixTime,
    disk: Disk,
}

fn prefix(text: &str) -> IpNet {
    text.parse().unwrap_or_else(|_| text.parse::<std::net::IpAddr>().unwrap().into())
}

/// IPv6 prefixes are delegated ones.
fn session(id: &str, subscriber: &str, addresses: &[&str]) -> Session {
    let addresses = addresses.iter().map(|text| match prefix(text) {
        prefix @ IpNet::V4(_) => (Attribute::FramedIpAddress, prefix),
        prefix @ IpNet::V6(_) => (Attribute::DelegatedIpv6Prefix, prefix),
    });
    let (id, subscriber) = (id.into(), subscriber.into());
    Session { id, subscriber, addresses: addresses.collect(), ..Session::default() }
}

fn with_rate(session: Session, bps: u64) -> Session {
    let rate = RateEdit { max_bps: Some(bps), min_bps: None };
    Session { rates: Some((Attribute::MikrotikRateLimit, [rate; 2])), ..session }
}

fn aged(session: Session, seconds: u32) -> Session {
    Session { seconds: Some(seconds), ..session }
}

fn everybody(logins: &Logins, settings: &RadiusSettings) -> BTreeMap<String, LoggedIn> {
    logins.subscribers().map(|id| (id.into(), logins.of(id, settings).unwrap())).collect()
}

fn assert_matches(logins: &Logins, disk: &Disk) {
    for ((kind, key), json) in disk {
        let held = match *kind {
            LOGIN => serde_json::to_string(&logins.table.get(key).unwrap().login),
            _ => serde_json::to_string(&logins.nases.get(key)),
        };
        assert_eq!(held.unwrap(), *json);
    }
    let stored = disk.keys().filter(|(kind, _)| *kind == LOGIN).count();
    assert_eq!(logins.table.sizes()[..2], [stored; 2]);
}

fn copy(disk: &Disk, now: UnixTime) -> Logins {
    let mut logins = Logins::default();
    for ((kind, key), json) in disk.iter().rev() {
        logins.restore(kind, key, Some(json), now).unwrap();
    }
    logins
}

impl Testbed {
    fn new(keys: &str) -> Self {
        let settings = toml::from_str(&format!("clients = []\n{keys}")).unwrap();
        let (logins, twin, disk) = Default::default();
        Self { logins, twin, settings, now: UnixTime(1_800_000_000 * SECOND), disk }
    }

    /// Returns how many records it wrote.
    fn transact(
        &mut self,
        work: impl Fn(&mut Logins, &RadiusSettings, UnixTime, &mut Journal),
    ) -> usize {
        let (before, mut undone) = (everybody(&self.logins, &self.settings), Journal::default());
        work(&mut self.twin, &self.settings, self.now, &mut undone);
        for entry in undone.entries.iter().rev() {
            self.twin.restore(entry.kind, &entry.key, entry.before.as_deref(), self.now).unwrap();
        }
        assert_matches(&self.twin, &self.disk);
        assert_eq!(everybody(&self.twin, &self.settings), before, "after an undo");

        let mut journal = Journal::default();
        work(&mut self.logins, &self.settings, self.now, &mut journal);
        for entry in &journal.entries {
            self.twin.restore(entry.kind, &entry.key, entry.after.as_deref(), self.now).unwrap();
            let place = (entry.kind, entry.key.to_string());
            let replaced = match &entry.after {
                Some(json) => self.disk.insert(place, json.clone()),
                None => self.disk.remove(&place),
            };
            assert_eq!(replaced, entry.before);
        }
        assert_matches(&self.logins, &self.disk);
        let after = everybody(&self.logins, &self.settings);
        for id in before.keys().chain(after.keys()).filter(|&id| before.get(id) != after.get(id)) {
            assert!(journal.subscribers.contains(&id.into()), "{id} changed untouched");
        }
        for prefix in after.values().flat_map(|logged_in| &logged_in.prefixes) {
            let holders = self.logins.table.holding(*prefix).map(|(_, it)| &it.login.subscriber);
            assert_eq!(BTreeSet::from_iter(holders).len(), 1, "{prefix}");
        }
        journal.entries.len()
    }

    fn send_from(&mut self, nas: &str, delay_seconds: u32, status: Status) -> usize {
        let event = AccountingEvent { nas: nas.into(), delay_seconds, status };
        self.transact(|logins, settings, now, journal| {
            logins.account(&event, settings, now, journal)
        })
    }

    fn send(&mut self, status: Status) -> usize {
        self.send_from("bng", 0, status)
    }

    /// Lets time pass while weir runs.
    fn wait(&mut self, millis: u64) {
        let until = self.now.0 + millis;
        while self.now.0 < until {
            self.now.0 = until.min(self.now.0 + 60 * SECOND);
            self.transact(Logins::expire);
        }
    }

    fn restart_at(&mut self, now: UnixTime) {
        let before = everybody(&self.logins, &self.settings);
        (self.logins, self.twin, self.now) = (copy(&self.disk, now), copy(&self.disk, now), now);
        assert_eq!(everybody(&self.logins, &self.settings), before);
    }

    fn holder(&self, address: &str) -> Option<&str> {
        self.logins.holder(prefix(address))
    }

    fn of(&self, subscriber: &str) -> Option<LoggedIn> {
        self.logins.of(subscriber, &self.settings)
    }

    fn download_of(&self, subscriber: &str) -> Option<u64> {
        self.of(subscriber)?.rates[0].max_bps
    }
}
