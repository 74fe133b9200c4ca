//! Who is logged in, by RADIUS accounting.

use ipnet::IpNet;
use weir_files::config::radius::RadiusSettings;
use weir_protocol::control::RateEdit;
use weir_protocol::services::radius::AccountingEvent;

use crate::journal::Journal;
use crate::time::UnixTime;

/// The kinds of record that [`Logins::restore`] takes.
pub(crate) const KINDS: &[&str] = &[];

#[derive(Default)]
pub(crate) struct Logins {}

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
        _event: &AccountingEvent,
        _settings: &RadiusSettings,
        _now: UnixTime,
        _journal: &mut Journal,
    ) {
    }

    /// Ends the logins that have been silent for too long. It is called about ten times a second.
    pub(crate) fn expire(
        &mut self,
        _settings: &RadiusSettings,
        _now: UnixTime,
        _journal: &mut Journal,
    ) {
    }

    /// Sets or removes a record as it was journalled: at a start, in any order, or to undo a
    /// transaction, last first. A record that is refused changes nothing.
    pub(crate) fn restore(
        &mut self,
        _kind: &str,
        _key: &str,
        _json: Option<&str>,
        _now: UnixTime,
    ) -> serde_json::Result<()> {
        Ok(())
    }

    pub(crate) fn of(&self, _subscriber: &str, _settings: &RadiusSettings) -> Option<LoggedIn> {
        None
    }

    /// The subscriber who holds this very prefix.
    pub(crate) fn holder(&self, _prefix: IpNet) -> Option<&str> {
        None
    }

    /// All who are logged in, each once.
    pub(crate) fn subscribers(&self) -> impl Iterator<Item = &str> {
        std::iter::empty()
    }

    /// The number of logins.
    pub(crate) fn len(&self) -> usize {
        0
    }
}
