//! Opens the store, and changes it by transactions.

use std::collections::BTreeMap;
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use compact_str::CompactString;
use weir_files::config::Config;
use weir_files::libreqos::Inventory;
use weir_files::text::{path_name, printable};
use weir_protocol::control::{
    NewToken, Refusal, RefusalKind, Role, StoreState, StoreStatus, TokenHolder,
};
use weir_protocol::services::radius::AccountingEvent;

use crate::database::{Database, Found, explain};
use crate::journal::Journal;
use crate::precedence::Sources;
use crate::records::{Records, SITE};
use crate::roster::Roster;
use crate::time::UnixTime;
use crate::update::Update;
use crate::values::key;

/// After this long without a change, the file alone is made to hold everything.
const FOLD_AFTER: Duration = Duration::from_secs(1);

pub struct Store {
    path: PathBuf,
    disk: Disk,
    pub(crate) records: Records,
    /// What has run out, by kind and key, while the disk could not be written.
    unwritten: BTreeMap<(&'static str, CompactString), Option<String>>,
    /// What the start found wrong with the file, which has been replaced since.
    damage: Option<String>,
    /// Why the latest write failed, if it did.
    write_error: Option<String>,
    /// When the log was last written, unless it has been folded into the file since.
    logged: Option<UnixTime>,
    changes: u64,
    failed_writes: u64,
}

enum Disk {
    /// The first change makes the file, so that a weir which gets none writes nothing.
    NoFile,
    Open(Database),
    /// Why not.
    Unusable(String),
}

impl Store {
    /// One that has nothing, and refuses every change for this cause.
    pub fn unusable(path: &Path, cause: &str) -> Self {
        Self {
            path: path.into(),
            disk: Disk::Unusable(cause.into()),
            records: Records::default(),
            unwritten: BTreeMap::new(),
            damage: None,
            write_error: None,
            logged: None,
            changes: 0,
            failed_writes: 0,
        }
    }

    /// It neither fails nor waits. Whatever is wrong is logged, and is in [`Self::status`].
    pub fn open(path: &Path, now: UnixTime) -> Self {
        let (mut store, name) = (Self::unusable(path, ""), path_name(path));
        store.disk = store.read(now).unwrap_or_else(|error| {
            let cause = printable(&explain(&error)).into_owned();
            tracing::error!(
                store = name,
                "THE STORE CANNOT BE USED. Going on with what could be read, and refusing every \
                 change. Mend it and reload: {name}: {cause}"
            );
            Disk::Unusable(cause)
        });
        store
    }

    fn read(&mut self, now: UnixTime) -> Result<Disk> {
        let records = &mut self.records;
        let mut take =
            |kind: &str, key: &str, json: &str| records.restore(kind, key, Some(json), now).is_ok();
        let damage = match Database::read(&self.path, &mut take)? {
            Found::Nothing => return Ok(Disk::NoFile),
            Found::Sound(database) => return Ok(Disk::Open(database)),
            Found::Damaged(damage) => printable(&damage).into_owned(),
        };
        // Only a damaged store is worth holding twice, so it is read again.
        let mut saved = BTreeMap::new();
        Database::read(&self.path, |kind, key, json| {
            let is_sound = take(kind, key, json);
            saved.extend(is_sound.then(|| ((kind.to_owned(), key.to_owned()), json.to_owned())));
            is_sound
        })?;
        let records = saved.iter().map(|((kind, key), json)| (&**kind, &**key, Some(&**json)));
        let (database, kept) = match Database::replace(&self.path, records) {
            Ok(replaced) => replaced,
            Err(error) => {
                bail!("it is damaged ({damage}), and cannot be replaced: {}", explain(&error))
            }
        };
        let (name, count) = (path_name(&self.path), saved.len());
        let damage = format!(
            "{damage}; {count} records were saved, and the file is kept as {}",
            path_name(&kept)
        );
        tracing::error!(
            store = name,
            "THE STORE WAS DAMAGED, so changes, logins and tokens may be missing. Going on with the \
             rest: {name}: {damage}"
        );
        self.damage = Some(damage);
        Ok(Disk::Open(database))
    }

    /// Call it several times a second.
    pub fn fold_log_if_idle(&mut self, now: UnixTime) {
        let is_due = self.logged.take_if(|logged| now.since(*logged) >= FOLD_AFTER).is_some();
        if let (true, Disk::Open(database)) = (is_due, &self.disk) {
            // The log keeps what the file has no room for.
            let _ = database.fold_log();
        }
    }

    /// Folds the log into the file, and refuses every change from now on.
    pub fn close(&mut self) {
        self.disk = Disk::Unusable("weir is stopping".into());
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_empty(&self) -> bool {
        let Records { subscribers, sites, logins, tokens } = &self.records;
        subscribers.len() + sites.len() + logins.len() + tokens.holders().len() == 0
    }

    pub fn status(&self) -> StoreStatus {
        let (state, error) = match (&self.disk, &self.write_error, &self.damage) {
            (Disk::Unusable(cause), ..) => (StoreState::Unusable, Some(cause)),
            (_, Some(cause), _) => (StoreState::Unwritable, Some(cause)),
            (_, _, Some(cause)) => (StoreState::Salvaged, Some(cause)),
            _ => (StoreState::Sound, None),
        };
        StoreStatus {
            path: path_name(&self.path),
            state,
            error: error.cloned(),
            set_subscribers: self.records.subscribers.len(),
            set_sites: self.records.sites.len(),
            logins: self.records.logins.len(),
            changes: self.changes,
            failed_writes: self.failed_writes,
        }
    }

    /// The roster for other files, or another configuration, and warnings about it.
    pub fn over(
        &self,
        file: Arc<Inventory>,
        in_force: &Roster,
        config: &Config,
    ) -> (Roster, Vec<String>) {
        let roster = Sources { records: &self.records, roster: in_force, config }.over(file);
        let parents = self.records.subscribers.parents().chain(self.records.sites.parents());
        let is_gone = |site: &str| !site.is_empty() && roster.sites.index_of(site).is_none();
        let mut orphans = parents.filter(|(_, site)| config.subscribers.is_some() && is_gone(site));
        let warning = orphans.next().map(|(child, site)| {
            format!(
                "{child:?} was set under the site {site:?}, which has gone, so it is where the file \
                 has it, or else under the link ({} such in all)",
                1 + orphans.count()
            )
        });
        (roster, Vec::from_iter(warning))
    }

    pub fn token_holder(&self, token: &str) -> Option<TokenHolder> {
        self.records.tokens.holder(token)
    }

    pub fn token_holders(&self) -> Vec<TokenHolder> {
        self.records.tokens.holders()
    }

    /// `roster` is the one in force, which this store has made.
    pub fn begin<'a>(
        &'a mut self,
        roster: &'a Roster,
        config: &'a Config,
        now: UnixTime,
    ) -> Transaction<'a> {
        Transaction {
            store: self,
            roster,
            config,
            now,
            journal: Journal::default(),
            log: Vec::new(),
            is_expiry: false,
        }
    }

    fn write(&mut self, journal: &Journal, now: UnixTime) -> Result<(), String> {
        self.logged = Some(now);
        let earlier =
            self.unwritten.iter().map(|((kind, key), json)| (*kind, key.as_str(), json.as_deref()));
        let entries =
            journal.entries.iter().map(|it| (it.kind, it.key.as_str(), it.after.as_deref()));
        let records = earlier.chain(entries);
        let outcome = match &mut self.disk {
            Disk::Unusable(cause) => return Err(cause.clone()),
            Disk::Open(database) => database.write(records),
            Disk::NoFile => Database::create(&self.path).and_then(|mut database| {
                let outcome = database.write(records);
                self.disk = Disk::Open(database);
                outcome
            }),
        };
        let (error, name) = (outcome.err().map(|error| explain(&error)), path_name(&self.path));
        match (mem::replace(&mut self.write_error, error.clone()), &error) {
            (None, Some(cause)) => tracing::error!(
                store = name,
                "changes are refused, since {name} cannot be written: {cause}"
            ),
            (Some(_), None) => tracing::info!(store = name, "{name} can be written again"),
            _ => {}
        }
        self.failed_writes += u64::from(error.is_some());
        error.map_or(Ok(()), Err).inspect(|()| self.unwritten.clear())
    }
}

/// Changes that stand or fall together. Dropping it undoes them.
pub struct Transaction<'a> {
    pub(crate) store: &'a mut Store,
    pub(crate) roster: &'a Roster,
    pub(crate) config: &'a Config,
    pub(crate) now: UnixTime,
    pub(crate) journal: Journal,
    /// Who did what, to be logged once it holds.
    log: Vec<(String, String)>,
    /// Nobody waits for its answer, and a boost must end even while the disk is full.
    is_expiry: bool,
}

impl Transaction<'_> {
    pub(crate) fn sources(&self) -> Sources<'_> {
        Sources { records: &self.store.records, roster: self.roster, config: self.config }
    }

    pub(crate) fn log(&mut self, by: &str, what: String) {
        self.log.push((printable(by).into_owned(), what));
    }

    pub fn account(&mut self, events: &[AccountingEvent]) -> Result<(), Refusal> {
        let settings = self
            .config
            .radius
            .as_ref()
            .ok_or_else(|| String::from("the configuration has no [radius] table"))?;
        let logins = &mut self.store.records.logins;
        events
            .iter()
            .for_each(|event| logins.account(event, settings, self.now, &mut self.journal));
        Ok(())
    }

    /// Ends the changes whose time is up, and the logins that have fallen silent.
    pub fn expire(&mut self) {
        self.is_expiry = true;
        let (records, journal) = (&mut self.store.records, &mut self.journal);
        self.config
            .radius
            .iter()
            .for_each(|settings| records.logins.expire(settings, self.now, journal));
        let (subscribers, sites) = (
            records.subscribers.expire(self.now, journal),
            records.sites.expire(self.now, journal),
        );
        subscribers.iter().for_each(|(id, _)| journal.touch(id));
        for (kind, ended) in [("subscriber", subscribers), ("site", sites)] {
            for (key, setting) in ended {
                self.log(
                    &setting.by,
                    format!("{kind} {key:?}: the time is up for {}, which was set", setting.values),
                );
            }
        }
    }

    pub fn add_token(&mut self, name: &str, role: Role, by: &str) -> Result<NewToken, Refusal> {
        let name = key("name", name)?;
        let token = self.store.records.tokens.add(&name, role, &mut self.journal)?;
        self.log(by, format!("token {name:?} is added as {role:?}"));
        Ok(NewToken { name: name.into(), role, token })
    }

    pub fn remove_token(&mut self, name: &str, by: &str) -> Result<(), Refusal> {
        self.store.records.tokens.remove(name.trim(), &mut self.journal)?;
        self.log(by, format!("token {:?} is revoked", name.trim()));
        Ok(())
    }

    /// `None` if no subscriber or site can have changed.
    pub fn update(&self) -> Option<Update> {
        let Journal { entries, subscribers } = &self.journal;
        let is_changed = !subscribers.is_empty() || entries.iter().any(|it| it.kind == SITE);
        (is_changed && self.config.subscribers.is_some())
            .then(|| self.sources().update(&self.journal))
    }

    /// The changes are on the disk when it returns, or else undone.
    pub fn commit(mut self) -> Result<(), Refusal> {
        let written = if self.journal.entries.is_empty() {
            Ok(())
        } else {
            self.store.write(&self.journal, self.now)
        };
        if let (Err(cause), false) = (&written, self.is_expiry) {
            let name = path_name(&self.store.path);
            let cause =
                format!("nothing was changed, since the store {name} cannot be written: {cause}");
            return Err(Refusal::new(RefusalKind::NotStored, cause));
        }
        let entries = mem::take(&mut self.journal.entries);
        self.store.changes += entries.len() as u64;
        if written.is_err() {
            self.store
                .unwritten
                .extend(entries.into_iter().map(|it| ((it.kind, it.key), it.after)));
        }
        self.log.iter().for_each(|(by, what)| tracing::info!(by, "{what} (by {by})"));
        Ok(())
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        for entry in self.journal.entries.iter().rev() {
            // It is a record that was in memory a moment ago, so it parses.
            let _ = self.store.records.restore(
                entry.kind,
                &entry.key,
                entry.before.as_deref(),
                self.now,
            );
        }
    }
}
