//! The keys of the `[subscribers]` table that the pipeline reads as they are written.
//!
//! To add a key, add a line to the list at the end of this file, and read it from the tree's or the
//! plans' `rules`. Parsing it and applying it on a reload follow from the list.

mod scope;
mod table;

pub(crate) use scope::Scope;
use serde::de::MapAccess;

use super::model::{Share, Subscribers};
use crate::{
    packet::{Wire, vlan::VlanId},
    units::{Nanos, Rate},
};

/// Declares [`Policy`] and [`Rules`] with the listed keys. Each has a type that is `Copy`, and a
/// default.
macro_rules! policy_keys {
    ($($(#[$doc:meta])* $key:ident: $type:ty = $default:expr,)*) => {
        /// How a link treats its [`Subscribers`].
        #[derive(Clone, Debug, PartialEq)]
        #[non_exhaustive]
        pub struct Policy {
            $($(#[$doc])* pub $key: $type,)*
            /// If given, it overrides [`Subscribers::overhead`].
            pub overhead: Option<Wire>,
            /// The indexes of the subscribers whose DSCPs are ignored, in ascending order.
            pub without_tins: Vec<u32>,
            /// Ties subscribers to VLANs: a subscriber's index, an outer tag, and for QinQ the
            /// inner one, in any order. Their prefixes then count only within those tags, and one
            /// who has no prefixes is identified by the tags alone.
            pub vlans: Vec<(u32, VlanId, Option<VlanId>)>,
            pub(super) scope: Scope,
        }

        impl Default for Policy {
            fn default() -> Self {
                let (overhead, without_tins, vlans, scope) = Default::default();
                Self { $($key: $default,)* overhead, without_tins, vlans, scope }
            }
        }

        impl Policy {
            const KEYS: &[&str] = &["overhead", $(stringify!($key),)* "only_vlans", "only_labels"];

            /// Reads the value of `key` from `table`. False, with nothing read, if it is not one
            /// of [`Self::KEYS`].
            fn read<'de, A: MapAccess<'de>>(
                &mut self,
                key: &str,
                table: &mut A,
            ) -> Result<bool, A::Error> {
                match key {
                    "overhead" => self.overhead = table.next_value()?,
                    "only_vlans" => self.scope.vlans = table.next_value()?,
                    "only_labels" => self.scope.labels = table.next_value()?,
                    $(stringify!($key) => self.$key = table.next_value()?,)*
                    _ => return Ok(false),
                }
                Ok(true)
            }
        }

        /// What applies to every subscriber alike, as the packet cores read it.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(crate) struct Rules {
            $($(#[$doc])* pub(crate) $key: $type,)*
            /// What plans and sites charge for a frame.
            pub(crate) wire: Wire,
            /// Each subscriber's buffer, as time at their plan.
            pub(crate) buffer: Nanos,
            /// How much unused plan may be saved up, and at what multiple of the plan it may be
            /// spent.
            pub(crate) burst: Option<(Nanos, f64)>,
        }

        impl Rules {
            pub(super) fn new(given: &Subscribers, policy: &Policy, link_wire: Wire) -> Self {
                Self {
                    $($key: policy.$key,)*
                    wire: policy.overhead.or(given.overhead.map(Wire::plain)).unwrap_or(link_wire),
                    buffer: given.buffer,
                    burst: given.burst,
                }
            }
        }
    };
}

impl Policy {
    /// Whether `only_vlans` lets this outer tag carry subscribers. A tie to one that does not has
    /// no effect.
    pub fn covers(&self, vlan: VlanId) -> bool {
        self.scope.covers_vlan(Some(vlan))
    }
}

policy_keys! {
    /// How busy subscribers divide a bottleneck.
    share: Share = Share::Equal,
    /// Drop queued TCP acknowledgements that later ones make needless.
    ack_filter: bool = false,
    /// The ceiling for all the multicast that is no subscriber's.
    multicast_rate: Option<Rate> = None,
}
