//! Changes to subscribers and sites, and why one may be refused. See docs/changes.md.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The most edits in one request.
pub const MAX_EDITS: usize = 10_000;

/// One step of a batch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Edit {
    /// Adds or changes a subscriber.
    SetSubscriber { id: String, to: SubscriberEdit },
    /// Takes back all that was set, so that the file's row or a RADIUS login applies again.
    RemoveSubscriber { id: String },
    /// Adds a site, or changes its ceilings.
    SetSite { name: String, to: SiteEdit },
    /// Takes back all that was set, so that the network file applies again.
    RemoveSite { name: String },
}

/// What is not given stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SubscriberEdit {
    pub name: Option<String>,
    /// A site's name, or "" for the link itself.
    pub parent: Option<String>,
    /// Addresses and prefixes. They replace the file's, and those that were set before.
    pub addresses: Option<Vec<String>>,
    pub download: RateEdit,
    pub upload: RateEdit,
    /// Makes the change last for this long only.
    pub for_seconds: Option<f64>,
    /// Takes addresses that another subscriber has, which is otherwise refused.
    pub take_addresses: bool,
}

/// What is not given stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SiteEdit {
    /// Another site's name, or "" for the link itself. A site of the network file cannot be moved.
    pub parent: Option<String>,
    pub download: RateEdit,
    pub upload: RateEdit,
    /// Makes the change last for this long only.
    pub for_seconds: Option<f64>,
}

/// One direction's rates, in bits a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RateEdit {
    /// The plan, or a site's ceiling.
    pub max_bps: Option<u64>,
    /// The guarantee.
    pub min_bps: Option<u64>,
}

/// The answer to `edit`. The edits are on the disk and in force.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Edited {
    pub edits: usize,
    pub warnings: Vec<String>,
}

/// Why a request was not carried out. It changed nothing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    pub kind: RefusalKind,
    /// The position in its batch of the edit at fault, from 0.
    pub edit: Option<usize>,
    /// It begins with the field at fault, if there is one, as in `download.max_bps: ...`.
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RefusalKind {
    Invalid,
    NotFound,
    /// The request is sound, but the store cannot be written, as when the disk is full.
    NotStored,
}

impl Refusal {
    pub fn new(kind: RefusalKind, cause: impl Into<String>) -> Self {
        Self { kind, edit: None, cause: cause.into() }
    }
}

impl From<String> for Refusal {
    fn from(cause: String) -> Self {
        Self::new(RefusalKind::Invalid, cause)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.edit.iter().try_for_each(|position| write!(out, "edits[{position}]: "))?;
        out.write_str(&self.cause)
    }
}
