//! The logins, indexed by subscriber, by prefix and by when they were last heard of.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::ops::Bound;
use std::sync::Arc;

use compact_str::CompactString;
use hashbrown::HashMap;
use ipnet::IpNet;

use super::records::{LOGIN, Login, Moment};
use crate::journal::Journal;
use crate::time::UnixTime;

/// Names have no control characters, so a tab can part them.
const SEPARATOR: char = '\t';

pub(super) type Key = Arc<str>;

pub(super) fn key(nas: &str, session: &str) -> String {
    format!("{nas}{SEPARATOR}{session}")
}

pub(super) fn nas_of(key: &str) -> &str {
    key.split(SEPARATOR).next().unwrap_or_default()
}

pub(super) struct Entry {
    pub(super) login: Login,
    /// The newest request. This and `heard` change with every Interim, so they are not stored.
    pub(super) latest: Moment,
    heard: UnixTime,
}

/// The longest silent comes first.
pub(super) type Queue = BTreeSet<(UnixTime, Key)>;

#[derive(Default)]
pub(super) struct Table {
    entries: BTreeMap<Key, Box<Entry>>,
    /// These two have only the logins that are in force.
    by_subscriber: HashMap<CompactString, Vec<Key>>,
    by_prefix: HashMap<IpNet, Vec<Key>>,
    in_force: Queue,
    past: Queue,
}

impl Table {
    pub(super) fn get(&self, key: &str) -> Option<&Entry> {
        self.entries.get(key).map(|entry| &**entry)
    }

    fn each<'a>(
        &'a self,
        keys: Option<&'a Vec<Key>>,
    ) -> impl Iterator<Item = (&'a Key, &'a Entry)> {
        keys.into_iter().flatten().filter_map(|key| Some((key, self.get(key)?)))
    }

    pub(super) fn of_subscriber(&self, id: &str) -> impl Iterator<Item = (&Key, &Entry)> + use<'_> {
        self.each(self.by_subscriber.get(id))
    }

    /// They are all one subscriber's.
    pub(super) fn holding(&self, prefix: IpNet) -> impl Iterator<Item = (&Key, &Entry)> {
        self.each(self.by_prefix.get(&prefix))
    }

    pub(super) fn of_nas<'a>(&'a self, nas: &'a str) -> impl Iterator<Item = (&'a Key, &'a Login)> {
        let first = key(nas, "");
        let from = self.entries.range::<str, _>((Bound::Included(&*first), Bound::Unbounded));
        from.take_while(move |(key, _)| nas_of(key) == nas).map(|(key, entry)| (key, &entry.login))
    }

    pub(super) fn subscribers(&self) -> impl Iterator<Item = &str> {
        self.by_subscriber.keys().map(CompactString::as_str)
    }

    pub(super) fn in_force(&self) -> &Queue {
        &self.in_force
    }

    pub(super) fn past(&self) -> &Queue {
        &self.past
    }

    /// Sets or removes a login, and journals that.
    pub(super) fn write(
        &mut self,
        key: &str,
        next: Option<Login>,
        now: UnixTime,
        journal: &mut Journal,
    ) {
        let before = self.get(key).map(|entry| &entry.login);
        journal.record(LOGIN, key, before, next.as_ref());
        for login in before.into_iter().chain(&next).filter(|login| login.is_in_force()) {
            journal.touch(&login.subscriber);
        }
        self.set(key, next, now);
    }

    /// Marks a prefix as lost, which is no sign of life of the login.
    pub(super) fn take_prefix(
        &mut self,
        key: &str,
        prefix: IpNet,
        now: UnixTime,
        journal: &mut Journal,
    ) {
        let Some(&Entry { ref login, latest, heard }) = self.get(key) else { return };
        let mut login = login.clone();
        for claim in login.addresses.iter_mut().filter(|claim| claim.prefix == prefix) {
            (claim.lost, claim.since) = (true, now);
        }
        let heard = if login.is_in_force() { heard } else { now };
        self.write(key, Some(login), now, journal);
        self.hear(key, Some(latest), heard);
    }

    pub(super) fn set(&mut self, key: &str, next: Option<Login>, heard: UnixTime) {
        if let Some((key, old)) = self.entries.remove_entry(key) {
            if old.login.is_in_force() {
                unlist(&mut self.by_subscriber, &old.login.subscriber, &key);
                old.login.held().for_each(|claim| unlist(&mut self.by_prefix, &claim.prefix, &key));
            }
            self.queue(old.login.is_in_force()).remove(&(old.heard, key));
        }
        let Some(mut login) = next else { return };
        let key = Key::from(key);
        if login.is_in_force() {
            list(&mut self.by_subscriber, login.subscriber.clone(), &key);
            login.held().for_each(|claim| list(&mut self.by_prefix, claim.prefix, &key));
        }
        self.queue(login.is_in_force()).insert((heard, key.clone()));
        login.addresses.shrink_to_fit();
        login.plan_names.shrink_to_fit();
        self.entries.insert(key, Box::new(Entry { latest: login.changed, login, heard }));
    }

    /// Notes a sign of life, and the newest request if it is one.
    pub(super) fn hear(&mut self, key: &str, latest: Option<Moment>, heard: UnixTime) {
        let only = (Bound::Included(key), Bound::Included(key));
        let Some((key, entry)) = self.entries.range_mut::<str, _>(only).next() else { return };
        entry.latest = latest.unwrap_or(entry.latest);
        let (key, is_in_force) = (key.clone(), entry.login.is_in_force());
        let before = std::mem::replace(&mut entry.heard, heard);
        if before != heard {
            self.queue(is_in_force).remove(&(before, key.clone()));
            self.queue(is_in_force).insert((heard, key));
        }
    }

    fn queue(&mut self, is_in_force: bool) -> &mut Queue {
        if is_in_force { &mut self.in_force } else { &mut self.past }
    }

    /// How many items each structure has.
    #[cfg(test)]
    pub(super) fn sizes(&self) -> [usize; 3] {
        let listed = self.by_subscriber.values().chain(self.by_prefix.values());
        assert!(listed.clone().all(|keys| !keys.is_empty()));
        [self.entries.len(), self.in_force.len() + self.past.len(), listed.flatten().count()]
    }
}

fn list<T: Eq + Hash>(index: &mut HashMap<T, Vec<Key>>, under: T, key: &Key) {
    index.entry(under).or_insert_with(|| Vec::with_capacity(1)).push(key.clone());
}

fn unlist<T: Eq + Hash>(index: &mut HashMap<T, Vec<Key>>, under: &T, key: &Key) {
    if let Some(keys) = index.get_mut(under) {
        keys.retain(|listed| !Arc::ptr_eq(listed, key));
        if keys.is_empty() {
            index.remove(under);
        }
    }
}
