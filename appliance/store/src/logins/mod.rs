//! Who is logged in, by RADIUS accounting. See docs/radius.md.
//!
//! Two things always hold: no prefix is held by two subscribers, and the stored records alone say
//! who holds what.

mod clock;
mod events;
mod nases;
mod plans;
mod records;
mod table;
#[cfg(test)]
mod tests;

use std::time::Duration;

use ipnet::IpNet;
use serde::de::Error;
use weir_files::config::radius::{Expiry, RadiusSettings};
use weir_protocol::control::RateEdit;
use weir_protocol::services::radius::{AccountingEvent, Status};

use crate::journal::Journal;
use crate::time::UnixTime;
use clock::Clock;
use events::Accounting;
use nases::Nases;
use plans::{rates_of_login, rates_of_plan};
use records::{LOGIN, Login, NAS, Nas};
use table::{Table, nas_of};

/// The kinds of record that [`Logins::restore`] takes.
pub(crate) const KINDS: &[&str] = &[LOGIN, NAS];

/// Beyond these, the one that has been silent for longest ends.
const MAX_LOGINS: usize = 1_000_000;
/// So many logins that have ended are remembered, for up to a day.
const MAX_PAST_LOGINS: usize = 50_000;
const DAY: Duration = Duration::from_secs(24 * 3600);
/// Keeps one call short when many fall silent together.
const MAX_EXPIRED_AT_ONCE: usize = 2048;

#[derive(Default)]
pub(crate) struct Logins {
    table: Table,
    nases: Nases,
    clock: Clock,
}

/// What a subscriber's logins say of them.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct LoggedIn {
    /// Those that it holds now, without host bits.
    pub(crate) prefixes: Vec<IpNet>,
    /// Download, then upload.
    pub(crate) rates: [RateEdit; 2],
    /// What gave those rates, such as an attribute or a named plan.
    pub(crate) rates_by: Option<String>,
    /// For where nothing else gives a rate.
    pub(crate) default_rates: [RateEdit; 2],
}

impl Logins {
    /// Records each change in `journal`, and touches every subscriber that it bears on.
    pub(crate) fn account(
        &mut self,
        event: &AccountingEvent,
        settings: &RadiusSettings,
        now: UnixTime,
        journal: &mut Journal,
    ) {
        if !event.is_sound() {
            return;
        }
        let now = self.clock.read(now);
        Accounting { table: &mut self.table, nases: &mut self.nases, journal, event, now }.apply();
        if let Status::Start(session) | Status::Interim(session) = &event.status
            && let Some(entry) = self.table.get(&table::key(&event.nas, &session.id))
        {
            self.limit_logins_of(&entry.login.subscriber.clone(), settings, now, journal);
        }
        for (queue, limit) in
            [(Table::in_force as fn(&_) -> &_, MAX_LOGINS), (Table::past, MAX_PAST_LOGINS)]
        {
            while queue(&self.table).len() > limit
                && let Some((_, key)) = queue(&self.table).first().cloned()
            {
                self.table.write(&key, None, now, journal);
            }
        }
    }

    /// The newest stay.
    fn limit_logins_of(
        &mut self,
        subscriber: &str,
        settings: &RadiusSettings,
        now: UnixTime,
        journal: &mut Journal,
    ) {
        while self.table.of_subscriber(subscriber).nth(settings.logins_per_subscriber).is_some()
            && let Some((oldest, _)) =
                self.table.of_subscriber(subscriber).min_by_key(|&(key, it)| (it.login.rank(), key))
        {
            self.table.write(&oldest.clone(), None, now, journal);
        }
    }

    /// Ends the logins that have been silent for too long. It is called about ten times a second.
    /// After a minute without a call, weir was not listening, so every login gets its full time again.
    pub(crate) fn expire(
        &mut self,
        settings: &RadiusSettings,
        now: UnixTime,
        journal: &mut Journal,
    ) {
        let now = self.clock.read(now);
        let steady_since = self.clock.steady_since;
        let silent_for = |queue: &table::Queue, limit| {
            let silent =
                queue.iter().take_while(|&&(heard, _)| now.since(heard.max(steady_since)) >= limit);
            Vec::from_iter(silent.take(MAX_EXPIRED_AT_ONCE).map(|(_, key)| key.clone()))
        };
        let limit = if let Expiry::After(limit) = settings.expiry { limit } else { DAY };
        for key in silent_for(self.table.in_force(), limit) {
            let has_ended = match settings.expiry {
                Expiry::Auto => self.nases.get(nas_of(&key)).sends_interims,
                Expiry::After(_) => true,
                Expiry::Never => false,
            };
            if has_ended {
                self.table.write(&key, None, now, journal);
            } else {
                self.table.hear(&key, None, now);
            }
        }
        for key in silent_for(self.table.past(), DAY) {
            self.table.write(&key, None, now, journal);
        }
    }

    /// Sets or removes a record as it was journalled: at a start, in any order, or to undo a
    /// transaction, last first. A record that is refused changes nothing. A login counts as heard of
    /// `now`, since its Interims are not stored.
    pub(crate) fn restore(
        &mut self,
        kind: &str,
        key: &str,
        json: Option<&str>,
        now: UnixTime,
    ) -> serde_json::Result<()> {
        let now = self.clock.read(now);
        match kind {
            LOGIN => {
                let login: Option<Login> = json.map(serde_json::from_str).transpose()?;
                if let Some(login) = &login {
                    if !login.is_sound() {
                        return Err(Error::custom("the login's subscriber or address is invalid"));
                    }
                    self.clock.has_passed(login.changed.at);
                }
                self.table.set(key, login, now);
            }
            NAS => {
                let nas: Option<Nas> = json.map(serde_json::from_str).transpose()?;
                self.clock.has_passed(nas.and_then(|nas| nas.restarted).unwrap_or_default());
                self.nases.set(key, nas);
            }
            _ => return Err(Error::custom("it is not a record of RADIUS")),
        }
        Ok(())
    }

    /// The addresses are those of all their logins, and the rates those of the newest that has any.
    pub(crate) fn of(&self, subscriber: &str, settings: &RadiusSettings) -> Option<LoggedIn> {
        let mut logins = Vec::from_iter(self.table.of_subscriber(subscriber));
        logins.first()?;
        logins.sort_by_key(|&(key, entry)| (entry.login.rank(), key));
        let held =
            logins.iter().flat_map(|(_, entry)| entry.login.held()).map(|claim| claim.prefix);
        let mut prefixes = Vec::from_iter(held.filter(|&it| self.holder(it) == Some(subscriber)));
        prefixes.sort_unstable();
        prefixes.dedup();
        let (rates, rates_by) =
            logins.iter().rev().find_map(|(_, it)| rates_of_login(&it.login, settings)).unzip();
        let default_rates = settings.default_plan().map(rates_of_plan).unwrap_or_default();
        Some(LoggedIn { prefixes, rates: rates.unwrap_or_default(), rates_by, default_rates })
    }

    /// The subscriber who holds this very prefix.
    pub(crate) fn holder(&self, prefix: IpNet) -> Option<&str> {
        self.table.holding(prefix).next().map(|(_, entry)| entry.login.subscriber.as_str())
    }

    /// All who are logged in, each once.
    pub(crate) fn subscribers(&self) -> impl Iterator<Item = &str> {
        self.table.subscribers()
    }

    /// The number of logins.
    pub(crate) fn len(&self) -> usize {
        self.table.in_force().len()
    }
}
