//! The `tunnel_endpoints` key: the addresses between which tunnels are the operator's own.

use std::{fmt, sync::Arc};

use serde::Deserialize;

use crate::{
    classify::{Prefix, PrefixTable},
    packet::{Family, FlowKey},
};

#[derive(Clone, Default, Deserialize)]
#[serde(from = "Vec<Prefix>")]
pub(crate) struct TunnelEndpoints {
    written: Vec<Prefix>,
    /// `None` if there are none.
    table: Option<Arc<PrefixTable>>,
}

impl TunnelEndpoints {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.table.is_none()
    }

    /// One end is not enough: anybody can send to an endpoint.
    #[inline]
    pub(crate) fn has_both_ends_of(&self, key: &FlowKey) -> bool {
        self.has(key.family, key.source) && self.has(key.family, key.destination)
    }

    #[inline]
    pub(crate) fn has(&self, family: Family, address: u128) -> bool {
        self.table.as_ref().is_some_and(|table| table.get(family, address).is_some())
    }
}

impl From<Vec<Prefix>> for TunnelEndpoints {
    fn from(written: Vec<Prefix>) -> Self {
        let table = || Arc::new(PrefixTable::new(written.iter().map(|prefix| (prefix.0, 0))));
        Self { table: (!written.is_empty()).then(table), written }
    }
}

impl PartialEq for TunnelEndpoints {
    fn eq(&self, other: &Self) -> bool {
        self.written == other.written
    }
}

impl fmt::Debug for TunnelEndpoints {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.written.fmt(out)
    }
}
