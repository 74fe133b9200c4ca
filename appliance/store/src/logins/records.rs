//! What is stored of logins and of their NASes. The JSON of these types is a released format.

use std::time::Duration;

use compact_str::CompactString;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_files::config::radius::Attribute;
use weir_protocol::services::radius::{Session, can_be_a_subscribers, is_name};

use crate::time::UnixTime;

/// Its key is the NAS, a tab, and the Acct-Session-Id.
pub(super) const LOGIN: &str = "login";
/// Its key is the NAS.
pub(super) const NAS: &str = "nas";

/// For how long a client retransmits a request (RFC 5080, section 2.2.1). So one that does not
/// state its delay may be this much older than it seems.
pub(super) const REORDERING: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Login {
    /// It is empty if all that came was a Stop without one.
    pub(super) subscriber: CompactString,
    pub(super) began: UnixTime,
    /// Orders a subscriber's logins that began in the same millisecond.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) order: u32,
    /// The latest request that changed it.
    pub(super) changed: Moment,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) addresses: Vec<Claim>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) rates: Option<Rates>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) plan_names: Vec<(Attribute, CompactString)>,
    /// It ended at `changed`, and is remembered so that a late request cannot bring it back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) ended_by: Option<Ending>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Ending {
    Stop,
    Restart,
}

/// When what a request reports had happened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Moment {
    /// Its arrival, less its Acct-Delay-Time.
    pub(super) at: UnixTime,
    /// The session's age by the NAS, which is 0 for a Start alone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) seconds: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) prefix: IpNet,
    pub(super) by: Attribute,
    /// When the login got it, or lost it.
    pub(super) since: UnixTime,
    /// A newer login took it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) lost: bool,
}

/// In bits a second: download, then upload.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Rates {
    pub(super) by: Attribute,
    pub(super) max: [Option<u64>; 2],
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) min: [Option<u64>; 2],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Nas {
    /// Its latest Accounting-On or -Off.
    pub(super) restarted: Option<UnixTime>,
    pub(super) sends_interims: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Moment {
    /// Among requests that came close together, the NAS's own count of seconds is the better guide.
    pub(super) fn is_before(self, other: Self) -> bool {
        let are_close = self.at.since(other.at).max(other.at.since(self.at)) <= REORDERING;
        match (self.seconds, other.seconds) {
            (Some(own), Some(others)) if are_close && own != others => own < others,
            (Some(0), None) if are_close => true,
            (None, Some(0)) if are_close => false,
            _ => self.at < other.at,
        }
    }
}

impl Login {
    /// One whose addresses have all gone to others has ended, although its Stop never came.
    pub(super) fn is_in_force(&self) -> bool {
        self.ended_by.is_none() && (self.addresses.is_empty() || self.held().next().is_some())
    }

    pub(super) fn held(&self) -> impl Iterator<Item = &Claim> {
        self.addresses.iter().filter(|claim| !claim.lost)
    }

    /// Higher for a newer login of the same subscriber.
    pub(super) fn rank(&self) -> (UnixTime, u32) {
        (self.began, self.order)
    }

    pub(super) fn is_sound(&self) -> bool {
        let is_well_formed = match self.ended_by {
            Some(_) => self.addresses.is_empty(),
            None => is_name(&self.subscriber),
        };
        is_well_formed && self.addresses.iter().all(|claim| can_be_a_subscribers(claim.prefix))
    }

    /// What is left of it once it has ended.
    pub(super) fn ended(&self, ending: Ending, at: UnixTime) -> Self {
        let (subscriber, changed) = (self.subscriber.clone(), Moment { at, seconds: None });
        Self { subscriber, began: self.began, changed, ended_by: Some(ending), ..Self::default() }
    }

    /// Takes in a request. An attribute that it lacks stays as it is, since a NAS need not repeat
    /// everything. One that is known already is replaced only by a request that `is_newest`.
    pub(super) fn merge(&mut self, session: &Session, is_newest: bool, since: UnixTime) {
        let Session { addresses, plan_names, .. } = session;
        if is_newest {
            self.addresses.retain(|claim| {
                addresses.iter().any(|&(_, prefix)| prefix == claim.prefix)
                    || addresses.iter().all(|&(by, _)| by != claim.by)
            });
            self.plan_names.retain(|(own, _)| plan_names.iter().all(|(by, _)| by != own));
        }
        let known = self.addresses.len();
        for &(by, prefix) in addresses {
            let is_outdated = !is_newest && self.addresses[..known].iter().any(|it| it.by == by);
            if !is_outdated && self.addresses.iter().all(|claim| claim.prefix != prefix) {
                self.addresses.push(Claim { prefix, by, since, lost: false });
            }
        }
        let is_new = |by: &Attribute| self.plan_names.iter().all(|(own, _)| own != by);
        let new_names = Vec::from_iter(plan_names.iter().filter(|(by, _)| is_new(by)).cloned());
        self.plan_names.extend(new_names);
        self.plan_names.sort_by_key(|&(by, _)| by);
        if let Some((by, rates)) = session.rates.filter(|_| is_newest || self.rates.is_none()) {
            let (max, min) = (rates.map(|it| it.max_bps), rates.map(|it| it.min_bps));
            self.rates = Some(Rates { by, max, min });
        }
    }
}
