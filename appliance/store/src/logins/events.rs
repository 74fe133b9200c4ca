//! What each accounting event does. Requests are lost, repeated and reordered, so every rule goes
//! by when things happened, and not by when they were heard of.
//!
//! A live login that loses its address costs a customer their service, and a dead one that keeps it
//! costs nothing. So where the requests leave a doubt, the login stays.

use std::time::Duration;

use weir_protocol::services::radius::{AccountingEvent, Session, Status};

use super::clock::before;
use super::nases::Nases;
use super::records::{Claim, Ending, Login, Moment, Nas, REORDERING};
use super::table::{Entry, Table, key};
use crate::journal::Journal;
use crate::time::UnixTime;

/// Acct-Delay-Time and Acct-Session-Time are in whole seconds, and a NAS may round either way.
const ROUNDING: Duration = Duration::from_secs(2);

/// One event as it is being applied.
pub(super) struct Accounting<'a> {
    pub(super) table: &'a mut Table,
    pub(super) nases: &'a mut Nases,
    pub(super) journal: &'a mut Journal,
    pub(super) event: &'a AccountingEvent,
    pub(super) now: UnixTime,
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

fn is_another_subscriber(login: &Login, session: &Session) -> bool {
    let (known, reported) = (&login.subscriber, &session.subscriber);
    !known.is_empty() && !reported.is_empty() && known != reported
}

impl Accounting<'_> {
    pub(super) fn apply(&mut self) {
        let at = before(self.now, seconds(self.event.delay_seconds));
        match &self.event.status {
            Status::Start(session) => self.report(session, Moment { at, seconds: Some(0) }),
            Status::Interim(session) => {
                self.report(session, Moment { at, seconds: session.seconds.map(|age| age.max(1)) });
            }
            Status::Stop(session) => self.stop(session, at),
            Status::Restart => self.restart(at),
        }
    }

    fn is_start(&self) -> bool {
        matches!(self.event.status, Status::Start(_))
    }

    fn nas(&self) -> Nas {
        self.nases.get(&self.event.nas)
    }

    /// How far the event's time may be from the truth, if it states its delay.
    fn rounding(&self) -> Duration {
        if self.event.delay_seconds > 0 { ROUNDING } else { Duration::ZERO }
    }

    /// A Start or an Interim. Some routers use the same Acct-Session-Ids again after a reboot.
    fn report(&mut self, session: &Session, moment: Moment) {
        let key = key(&self.event.nas, &session.id);
        let Some(&Entry { ref login, latest, .. }) = self.table.get(&key) else {
            return self.begin(&key, session, moment);
        };
        let is_much_later = moment.at.since(latest.at) > REORDERING;
        let has_reused_id = is_another_subscriber(login, session)
            || self.is_start() && (is_much_later || login.ended_by == Some(Ending::Restart));
        if has_reused_id {
            if latest.at.since(moment.at) <= self.rounding() {
                self.begin(&key, session, moment);
            }
        } else if login.ended_by.is_none() {
            self.update(&key, session, moment, (login.clone(), latest));
        } else if is_much_later {
            self.begin(&key, session, moment);
        }
    }

    fn begin(&mut self, key: &str, session: &Session, moment: Moment) {
        let age = seconds(moment.seconds.unwrap_or(0));
        let began = before(moment.at, age);
        let rounding = if age.is_zero() { self.rounding() } else { ROUNDING };
        // If it is still being reported well after an Accounting-On, that did not end it.
        let was_ended_by_restart = self.nas().restarted.is_some_and(|restarted| {
            restarted.since(began) > rounding && moment.at.since(restarted) <= REORDERING
        });
        if was_ended_by_restart || session.subscriber.is_empty() {
            return;
        }
        let siblings = self.table.of_subscriber(&session.subscriber).map(|(_, it)| &it.login);
        let order = siblings.filter(|it| it.began == began).map(|it| it.order.saturating_add(1));
        let mut login = Login {
            subscriber: session.subscriber.clone(),
            began,
            order: order.max().unwrap_or(0),
            changed: moment,
            ..Login::default()
        };
        login.merge(session, true, began);
        self.contest_addresses(key, &mut login);
        self.table.write(key, Some(login), self.now, self.journal);
    }

    fn update(&mut self, key: &str, session: &Session, moment: Moment, known: (Login, Moment)) {
        let (mut login, latest) = known;
        let is_newest = !moment.is_before(latest);
        // The session's age shows a delay that the request does not state.
        let by_age = moment.seconds.map(|age| login.began.plus(seconds(age) + ROUNDING));
        login.merge(session, is_newest, by_age.map_or(moment.at, |it| it.min(moment.at)));
        for claim in login.addresses.iter_mut().filter(|claim| claim.lost) {
            if moment.at.since(claim.since) > REORDERING
                && session.addresses.iter().any(|&(_, prefix)| prefix == claim.prefix)
                && self.table.holding(claim.prefix).next().is_none()
            {
                *claim = Claim { since: moment.at, lost: false, ..*claim };
            }
        }
        let newest = if is_newest { moment } else { latest };
        if self.table.get(key).is_some_and(|entry| entry.login != login) {
            login.changed = newest;
            self.contest_addresses(key, &mut login);
            return self.table.write(key, Some(login), self.now, self.journal);
        }
        self.table.hear(key, Some(newest), self.now);
        // Even a NAS without a timer for Interims may send one when something changes.
        if moment.at.since(latest.at) > REORDERING && !self.nas().sends_interims {
            let nas = Nas { sends_interims: true, ..self.nas() };
            self.nases.write(&self.event.nas, nas, self.journal);
        }
    }

    /// Between two subscribers, an address goes to the one who got it last.
    fn contest_addresses(&mut self, key: &str, login: &mut Login) {
        for claim in login.addresses.iter_mut().filter(|claim| !claim.lost) {
            let holders = self.table.holding(claim.prefix);
            let rivals = Vec::from_iter(holders.filter(|(other, entry)| {
                ***other != *key && entry.login.subscriber != login.subscriber
            }));
            let is_newer = |it: &Claim| it.prefix == claim.prefix && it.since > claim.since;
            if rivals.iter().any(|(_, entry)| entry.login.held().any(is_newer)) {
                (claim.lost, claim.since) = (true, self.now);
                continue;
            }
            for rival in Vec::from_iter(rivals.into_iter().map(|(key, _)| key.clone())) {
                self.table.take_prefix(&rival, claim.prefix, self.now, self.journal);
            }
        }
    }

    fn stop(&mut self, session: &Session, at: UnixTime) {
        let key = key(&self.event.nas, &session.id);
        let known = self.table.get(&key).map(|entry| entry.login.clone());
        let is_before_restart = |began| {
            let restarted = self.nas().restarted;
            restarted.is_some_and(|it| it <= began && it.since(at) > self.rounding())
        };
        let ended = match known {
            // It is about an earlier login with the same Acct-Session-Id.
            Some(login) if login.began.since(at) > REORDERING || is_before_restart(login.began) => {
                return;
            }
            Some(login) if login.ended_by.is_none() => {
                if !session.is_part {
                    self.free_from_older_logins(&login);
                }
                login.ended(Ending::Stop, at)
            }
            Some(login)
                if login.ended_by == Some(Ending::Stop)
                    && at.since(login.changed.at) <= REORDERING
                    && !is_another_subscriber(&login, session) =>
            {
                return;
            }
            _ => {
                let began = before(at, seconds(session.seconds.unwrap_or(0)));
                let subscriber = session.subscriber.clone();
                Login { subscriber, began, ..Login::default() }.ended(Ending::Stop, at)
            }
        };
        self.table.write(&key, Some(ended), self.now, self.journal);
    }

    /// A subscriber who came back to the same address, with no word of their earlier login since,
    /// had left that one. Its Stop was lost.
    fn free_from_older_logins(&mut self, ending: &Login) {
        for &Claim { prefix, .. } in ending.held() {
            let older = self.table.holding(prefix).filter(|(_, entry)| {
                entry.login.rank() < ending.rank() && entry.latest.at <= ending.began
            });
            for key in Vec::from_iter(older.map(|(key, _)| key.clone())) {
                self.table.take_prefix(&key, prefix, self.now, self.journal);
            }
        }
    }

    /// It ends only the logins that surely began before it.
    fn restart(&mut self, at: UnixTime) {
        let (at, nas) = (before(at, self.rounding()), self.nas());
        if nas.restarted.is_some_and(|restarted| restarted > at) {
            return;
        }
        self.nases.write(&self.event.nas, Nas { restarted: Some(at), ..nas }, self.journal);
        let older = self.table.of_nas(&self.event.nas).filter(|(_, login)| login.began <= at);
        let next = Vec::from_iter(older.map(|(key, login)| {
            (key.clone(), login.ended_by.is_none().then(|| login.ended(Ending::Restart, at)))
        }));
        for (key, ended) in next {
            self.table.write(&key, ended, self.now, self.journal);
        }
    }
}
