//! The one order of precedence. For each value, the first of these that has it decides:
//!
//! 1. the operator's change for a time
//! 2. the operator's lasting change
//! 3. a RADIUS login's attributes, or the plan that it names
//! 4. the file's row
//! 5. RADIUS's default plan, and then that of unknown addresses
//!
//! A login's addresses come in addition to the others. Where several subscribers claim one prefix,
//! the same order says who has it.

use compact_str::CompactString;
use ipnet::IpNet;
use weir_files::config::{Config, Direction, UnknownPolicy};
use weir_files::libreqos::{Circuit, Limits};
use weir_protocol::control::{Origin, Origins, Source};

use crate::logins::LoggedIn;
use crate::overrides::Setting;
use crate::records::Records;
use crate::roster::{Changed, Roster};
use crate::time::UnixTime;
use crate::values::{MAX_BPS, MIN_BPS, Values};

/// Of the `roster`, only the files and the sites are read.
#[derive(Clone, Copy)]
pub(crate) struct Sources<'a> {
    pub(crate) records: &'a Records,
    pub(crate) roster: &'a Roster,
    pub(crate) config: &'a Config,
}

/// What gave a value.
#[derive(Clone, Copy)]
pub(crate) enum Giver<'a> {
    Operator(&'a Setting),
    Radius(Option<&'a str>),
    File,
    Default,
}

impl Giver<'_> {
    pub(crate) fn origin(self, now: UnixTime) -> Origin {
        let (source, by, until) = match self {
            Self::Operator(setting) => (Source::Operator, Some(setting.by.as_str()), setting.until),
            Self::Radius(by) => (Source::Radius, by, None),
            Self::File => (Source::File, None, None),
            Self::Default => (Source::Default, None, None),
        };
        Origin {
            source,
            by: by.map(Into::into),
            seconds_left: until.map(|end| end.since(now).as_secs_f64()),
        }
    }
}

/// All that is said of one subscriber.
pub(crate) struct Subscriber<'a> {
    sources: Sources<'a>,
    id: &'a str,
    settings: &'a [Setting],
    login: Option<LoggedIn>,
    row: Option<&'a Circuit>,
}

impl<'a> Sources<'a> {
    /// `None` if nothing is said of them.
    pub(crate) fn subscriber(self, id: &'a str) -> Option<Subscriber<'a>> {
        let settings = self.records.subscribers.of(id);
        let login =
            self.config.radius.as_ref().and_then(|radius| self.records.logins.of(id, radius));
        let row = self.roster.file_row(id).map(|(_, row)| row);
        let is_known = !settings.is_empty() || login.is_some() || row.is_some();
        is_known.then_some(Subscriber { sources: self, id, settings, login, row })
    }

    /// Everybody who claims this very prefix, the strongest first. Those who are tied to VLANs have
    /// address spaces of their own.
    pub(crate) fn claimants(self, prefix: IpNet) -> impl Iterator<Item = &'a str> {
        let Records { subscribers, logins, .. } = self.records;
        let login = logins.holder(prefix).filter(|_| self.config.radius.is_some());
        let is_replaced =
            |id: &str| subscribers.get(id, |values| values.addresses.as_ref()).is_some();
        let file = self.roster.file_holder(prefix).filter(|id| !is_replaced(id));
        let set = subscribers
            .holder(prefix)
            .filter(|id| self.subscriber(id).is_some_and(|it| it.is_served()));
        let all = [set, login, file].into_iter().flatten();
        all.filter(move |id| !self.roster.is_tied(id))
    }
}

impl Subscriber<'_> {
    fn set<'a, T>(&'a self, value: impl Fn(&'a Values) -> Option<T>) -> Option<(T, Giver<'a>)> {
        self.settings.iter().find_map(|it| Some((value(&it.values)?, Giver::Operator(it))))
    }

    fn name(&self) -> Option<(&CompactString, Giver<'_>)> {
        self.set(|values| values.name.as_ref()).or(self.row.map(|row| (&row.name, Giver::File)))
    }

    /// A parent that has gone does not count.
    fn site(&self) -> Option<(Option<u32>, Giver<'_>)> {
        let site = |name: &str| match name {
            "" => Some(None),
            name => self.sources.roster.sites.index_of(name).map(Some),
        };
        self.set(|values| site(values.parent.as_ref()?))
            .or(self.row.map(|row| (row.site, Giver::File)))
    }

    fn row_limits(&self, direction: Direction) -> Option<Limits> {
        self.row.map(|row| direction.choose(row.download, row.upload))
    }

    pub(crate) fn max_bps(&self, direction: Direction) -> Option<(u64, Giver<'_>)> {
        let (at, login) = (direction as usize, self.login.as_ref());
        let of_unknown = || match self.sources.config.subscribers.as_ref()?.unknown {
            UnknownPolicy::Plan(plan) => Some(direction.choose(plan.download, plan.upload).0),
            _ => None,
        };
        let default = || login.and_then(|it| it.default_rates[at].max_bps).or_else(of_unknown);
        self.set(|values| values.max_bps[at])
            .or_else(|| {
                login.and_then(|it| {
                    Some((it.rates[at].max_bps?, Giver::Radius(it.rates_by.as_deref())))
                })
            })
            .or_else(|| Some((self.row_limits(direction)?.max_bps()?, Giver::File)))
            .or_else(|| Some((default()?, Giver::Default)))
    }

    pub(crate) fn min_bps(&self, direction: Direction) -> Option<(u64, Giver<'_>)> {
        let (at, login) = (direction as usize, self.login.as_ref());
        self.set(|values| values.min_bps[at])
            .or_else(|| {
                login.and_then(|it| {
                    Some((it.rates[at].min_bps?, Giver::Radius(it.rates_by.as_deref())))
                })
            })
            .or_else(|| Some((self.row_limits(direction)?.min_bps, Giver::File)))
            .or_else(|| Some((login?.default_rates[at].min_bps?, Giver::Default)))
    }

    /// When a trial's plan ends, what is left of its subscriber must not have the link for free.
    fn is_served(&self) -> bool {
        self.login.is_some() || Direction::BOTH.iter().any(|&it| self.max_bps(it).is_some())
    }

    fn prefixes(&self) -> impl Iterator<Item = (IpNet, Giver<'_>)> {
        let is_tied = self.sources.roster.is_tied(self.id);
        let given = self.set(|values| values.addresses.as_deref()).filter(|_| !is_tied);
        let (own, giver) =
            given.unwrap_or((self.row.map_or(&[], |row| &row.prefixes), Giver::File));
        let of_login = self.login.iter().filter(move |_| !is_tied).flat_map(|it| &it.prefixes);
        let of_login = of_login.filter(|it| !own.contains(it)).map(|&it| (it, Giver::Radius(None)));
        let claimed = own.iter().map(move |&prefix| (prefix, giver)).chain(of_login);
        claimed
            .filter(move |&(it, _)| is_tied || self.sources.claimants(it).next() == Some(self.id))
    }

    pub(crate) fn resolve(&self) -> Changed {
        let [download, upload] = Direction::BOTH.map(|direction| {
            let (min, max) = (self.min_bps(direction), self.max_bps(direction));
            let limits = self.row_limits(direction).unwrap_or(Limits::NONE);
            limits.with_rates(min.map_or(0, |it| it.0), max.map(|it| it.0))
        });
        let circuit = Circuit {
            id: self.id.into(),
            name: self.name().map_or(self.id, |(name, _)| name).into(),
            site: self.site().and_then(|(site, _)| site),
            prefixes: Box::<[_]>::from_iter(self.prefixes().map(|(prefix, _)| prefix)).into(),
            download,
            upload,
            line: self.row.map_or(0, |row| row.line),
        };
        let source = match (self.settings, &self.login) {
            ([_, ..], _) => Source::Operator,
            (_, Some(_)) => Source::Radius,
            _ => Source::File,
        };
        (circuit, source)
    }

    pub(crate) fn origins(&self, now: UnixTime) -> Origins {
        let rates = Direction::BOTH.into_iter().flat_map(|direction| {
            let at = direction as usize;
            [(MAX_BPS[at], self.max_bps(direction)), (MIN_BPS[at], self.min_bps(direction))]
        });
        let fields = [("name", self.name().map(|it| it.1)), ("parent", self.site().map(|it| it.1))];
        let fields =
            fields.into_iter().chain(rates.map(|(field, rate)| (field, rate.map(|it| it.1))));
        let fields = fields.filter_map(|(field, giver)| Some((field.to_owned(), giver?)));
        let prefixes = self.prefixes().map(|(prefix, giver)| (prefix.to_string(), giver));
        fields.chain(prefixes).map(|(key, giver)| (key, giver.origin(now))).collect()
    }
}
