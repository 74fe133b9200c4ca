//! The `[radius]` table. See docs/radius.md.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Config, Document};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RadiusSettings {
    pub listen: SocketAddr,
}

/// The table, with the contents of the files that it names.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RadiusConfiguration {
    pub listen: SocketAddr,
}

pub(super) fn check(_config: &Config, _document: &Document) -> Result<()> {
    Ok(())
}

impl RadiusSettings {
    pub(super) fn relative_to(&mut self, _folder: &Path) {}

    pub fn load(&self) -> Result<RadiusConfiguration> {
        Ok(RadiusConfiguration { listen: self.listen })
    }

    /// For a start, a reload and `weir check`.
    pub fn warnings(&self) -> Vec<String> {
        Vec::new()
    }
}
