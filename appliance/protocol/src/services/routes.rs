//! BGP's routes, in the form that the forwarder builds its tables from.

use std::sync::Arc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// As many as fit in a labelled prefix's 255 bits (RFC 8277).
const MAX_LABELS: usize = 10;
const LABEL_BITS: u32 = 20;

/// Each list is sorted, has a prefix once, and is meant for longest-prefix matching.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Routes {
    /// The class names that the two lists below index.
    pub classes: Vec<String>,
    /// `None` is a route that matches no rule but lies within one that does, and shadows it.
    /// Routes that match no rule and shadow nothing are left out.
    pub by_destination: Vec<(IpNet, Option<u16>)>,
    pub by_source: Vec<(IpNet, Option<u16>)>,
    /// Labels as announced, outermost first. Label 3, implicit null, means "push nothing".
    pub labelled: Vec<(IpNet, Arc<[u32]>)>,
}

impl Routes {
    pub fn prefixes(&self) -> usize {
        self.by_destination.len() + self.by_source.len() + self.labelled.len()
    }

    /// Whether BGP could have carried its labels. The packet cores rely on that.
    pub fn has_sound_labels(&self) -> bool {
        self.labelled.iter().all(|(_, labels)| {
            labels.len() <= MAX_LABELS && labels.iter().all(|label| label >> LABEL_BITS == 0)
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct RouteUpdate {
    pub routes: Routes,
    /// While `routes` has the stale ones of an earlier process among them: the routes without those.
    pub without_stale: Option<Routes>,
}
