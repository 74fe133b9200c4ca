//! All that the store holds, in memory.

use serde::de::DeserializeOwned;

use crate::logins::{self, Logins};
use crate::overrides::Overrides;
use crate::time::UnixTime;
use crate::tokens::{self, Tokens};

pub(crate) const SUBSCRIBER: &str = "subscriber";
pub(crate) const SITE: &str = "site";

pub(crate) struct Records {
    pub(crate) subscribers: Overrides,
    pub(crate) sites: Overrides,
    pub(crate) logins: Logins,
    pub(crate) tokens: Tokens,
}

impl Default for Records {
    fn default() -> Self {
        Self {
            subscribers: Overrides::new(SUBSCRIBER),
            sites: Overrides::new(SITE),
            logins: Logins::default(),
            tokens: Tokens::default(),
        }
    }
}

impl Records {
    /// Sets or removes a record as it was journalled. A kind that only a later release knows is left
    /// on the disk for that release.
    pub(crate) fn restore(
        &mut self,
        kind: &str,
        key: &str,
        json: Option<&str>,
        now: UnixTime,
    ) -> serde_json::Result<()> {
        fn parse<T: DeserializeOwned>(json: Option<&str>) -> serde_json::Result<Option<T>> {
            json.map(serde_json::from_str).transpose()
        }
        match kind {
            SUBSCRIBER => self.subscribers.restore(key, parse(json)?),
            SITE => self.sites.restore(key, parse(json)?),
            tokens::KIND => self.tokens.restore(key, parse(json)?),
            _ if logins::KINDS.contains(&kind) => self.logins.restore(kind, key, json, now)?,
            _ => {}
        }
        Ok(())
    }
}
