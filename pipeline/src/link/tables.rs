//! One configuration of a link, as its ingresses and egresses share it. A reload builds new
//! [`Tables`] and swaps them in.

use std::sync::Arc;

use super::settings::LinkSettings;
use crate::{
    admission::{Admission, Bottleneck, DeferState, Gate},
    classify::Aggregate,
    conditioning::Classes,
    mpls::LabelTable,
    packet::{FlowHasher, FlowKey, Fragments, FrameSizes, Headers, Packet, Surroundings},
    reserved::{ServiceClass, ServiceStats},
    shard::SharedShaper,
    subscriber::plans::Plans,
    units::Nanos,
};

/// Where the IP header is in the frames that every NIC hashes: untagged, or with one tag.
const SEEN_BY_RSS: [u16; 2] = [14, 18];

/// What lasts through a reload.
pub(crate) struct PersistentState {
    pub(crate) hasher: FlowHasher,
    pub(crate) fragments: Fragments,
    pub(crate) gate: Gate,
    pub(crate) defer_state: DeferState,
    pub(crate) services: Arc<ServiceStats>,
}

pub(crate) struct Tables {
    /// Counts the reloads.
    pub(crate) generation: u32,
    pub(crate) settings: LinkSettings,
    pub(crate) persistent: Arc<PersistentState>,
    pub(crate) admission: Option<Arc<Admission>>,
    pub(crate) classes: Arc<Classes>,
    pub(crate) labels: Option<LabelTable>,
    /// Each class of the configuration before, as it is numbered now.
    pub(crate) renumbered_classes: Vec<u16>,
    /// Whether classes, aggregates or homes bear on where a packet from before the reload must
    /// wait.
    pub(crate) requeues_by_headers: bool,
    /// Whether packets queued before the reload have had their VLAN tags replaced.
    pub(crate) were_retagged: bool,
    pub(crate) plans: Option<Arc<Plans>>,
    /// How many configurations before this one had subscribers too, and so the same slots.
    pub(crate) plans_age: u32,
    /// Present if the link has several shards.
    pub(crate) shared_shaper: Option<Arc<SharedShaper>>,
    pub(crate) frame_sizes: FrameSizes,
    pub(crate) poll_slack: Nanos,
    /// The size of the packet pool. It is at least the previous one's, so that every queued packet
    /// can be moved.
    pub(crate) pool_packets: u32,
}

impl Tables {
    /// The slots that have lost an address, if that is all that an ingress needs to know of the
    /// change from `old`.
    pub(crate) fn displaced_since(&self, old: &Self) -> Option<&[u32]> {
        let (plans, before) = (self.plans.as_ref()?, old.plans.as_ref()?);
        plans.displaced.as_deref().filter(|_| plans.revision == before.revision.wrapping_add(1))
    }

    /// The link as a bottleneck. With subscribers, flows wait at their subscriber's bottleneck
    /// instead.
    #[inline]
    pub(crate) fn bottleneck(&self) -> Bottleneck<'_> {
        let has_defer_state = self.settings.defers() && self.plans.is_none();
        Bottleneck {
            gate: &self.persistent.gate,
            defer_state: has_defer_state.then_some(&self.persistent.defer_state),
        }
    }

    /// The number of the egress for a packet. Shards are chosen in software because RSS cannot see
    /// through PPPoE or MPLS. A flow that RSS has spread stays on `local_shard`, if there is one.
    #[inline]
    pub(crate) fn egress_of(&self, packet: &Packet, local_shard: Option<usize>) -> usize {
        let shards = self.settings.shards();
        match &self.plans {
            _ if packet.diverted => shards,
            Some(plans) => plans.shard_of(packet.slot, || {
                local_shard.filter(|_| SEEN_BY_RSS.contains(&packet.ip_offset))
            }),
            None => match local_shard {
                Some(local_shard)
                    if SEEN_BY_RSS.contains(&packet.ip_offset)
                        && self.settings.aggregate.is_none() =>
                {
                    local_shard
                }
                _ => ((packet.flow.0 >> 40) as usize * shards) >> 24,
            },
        }
    }

    /// All of a frame's headers, through the operator's tunnels, with a fragment's ports filled in.
    #[inline]
    pub(crate) fn headers(&self, frame: &[u8], length: u32, now: Nanos) -> Headers {
        Headers::read(frame, length, &(self, now))
    }

    /// Brings a packet's class, flow and slot up to date after a reload, so that it waits where
    /// the rest of its flow will.
    pub(crate) fn renumber(&self, packet: &mut Packet, frame: &[u8], now: Nanos) {
        if ServiceClass::of(packet).is_some() && self.settings.reservations().is_some() {
            return;
        }
        let renumbered = self.renumbered_classes.get(usize::from(packet.class));
        packet.class = renumbered.copied().unwrap_or(self.classes.unmatched());
        let (headers, hasher) = (self.headers(frame, packet.length, now), &self.persistent.hasher);
        // One frame does not show where its wire or its first fragment waits. Slots are for life.
        let follows_others = headers.is_sequenced() || headers.continues.is_some();
        if follows_others && self.plans.is_some() && self.plans_age > 0 {
            return;
        }
        if self.requeues_by_headers {
            // The label or the tag that chose its class may be gone.
            if self.labels.is_none() && !self.were_retagged && !follows_others {
                packet.class = self.classes.reclassify(packet.class, &headers);
            }
            packet.flow = match self.settings.aggregate {
                _ if headers.continues.is_some() => packet.flow,
                Some(Aggregate::Vlan) if self.were_retagged => packet.flow,
                Some(aggregate) if headers.sequence.is_none() || !aggregate.is_by_address() => {
                    aggregate.of(packet, frame, self.settings.aggregate_ipv6_prefix, hasher)
                }
                _ => headers.flow(hasher),
            };
        }
        if let Some(plans) = &self.plans {
            plans.reassign(packet, frame, self.settings.aggregate.is_some(), || headers);
        }
    }
}

impl Surroundings for (&Tables, Nanos) {
    #[inline]
    fn is_between_endpoints(&self, key: &FlowKey) -> bool {
        self.0.settings.tunnel_endpoints.has_both_ends_of(key)
    }

    #[inline]
    fn resolve_fragment(&self, headers: &mut Headers) {
        let (PersistentState { fragments, hasher, .. }, now) = (&*self.0.persistent, self.1);
        fragments.resolve(headers, hasher, now);
    }
}
