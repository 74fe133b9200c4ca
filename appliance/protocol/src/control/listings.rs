//! The answers to `subscribers`, `sites` and `site`: what is in force, and where it came from.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub const DEFAULT_PAGE: usize = 1000;
pub const MAX_PAGE: usize = 10_000;

/// A part of a list that is sorted by ID, or by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Page {
    /// The `next` of the page before.
    pub after: Option<String>,
    pub limit: Option<usize>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SubscriberList {
    pub subscribers: Vec<ListedSubscriber>,
    /// On all the pages.
    pub total: usize,
    /// Give this as `after` for the next page. It is null on the last.
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SiteList {
    pub sites: Vec<ListedSite>,
    /// On all the pages.
    pub total: usize,
    /// Give this as `after` for the next page. It is null on the last.
    pub next: Option<String>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ListedSubscriber {
    pub id: String,
    pub name: String,
    /// Null directly under the link.
    pub parent: Option<String>,
    pub addresses: Vec<String>,
    pub download: Rates,
    pub upload: Rates,
    pub source: Source,
}

#[derive(Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ListedSite {
    pub name: String,
    /// Null directly under the link.
    pub parent: Option<String>,
    pub download: Rates,
    pub upload: Rates,
    pub source: Source,
    #[schema(value_type = BTreeMap<String, Origin>)]
    pub origins: Origins,
}

/// One direction's rates, in bits a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Rates {
    /// Null for no limit of its own.
    pub max_bps: Option<u64>,
    pub min_bps: u64,
}

/// From the weakest to the strongest. A subscriber's is the strongest that says anything of them.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    /// The configuration's default plan. Only a single value has this source.
    Default,
    #[default]
    File,
    Radius,
    Operator,
}

impl Source {
    pub fn label(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::File => "file",
            Self::Radius => "radius",
            Self::Operator => "operator",
        }
    }
}

/// By `name`, `parent`, `download.max_bps` and the like, or an address.
pub type Origins = BTreeMap<String, Origin>;

/// Where one value came from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Origin {
    pub source: Source,
    /// The user or token that set it, or what in a RADIUS login gave it.
    pub by: Option<String>,
    /// For a change that lasts for a time only.
    pub seconds_left: Option<f64>,
}
