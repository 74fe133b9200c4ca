//! One `[links.NAME]` table of the configuration.

mod buffer;
pub(super) mod classes;
mod phb;
mod queues;
mod tunnel_endpoints;

pub(crate) use buffer::MAX_BUFFER;
use serde::Deserialize;

use classes::ClassSettings;
use tunnel_endpoints::TunnelEndpoints;

use crate::{
    admission,
    aqm::{Aqm, Codel, Wred},
    classify::Aggregate,
    mpls::{LabelSettings, MplsSettings},
    packet::{Wire, vlan::VlanId},
    reserved::ReservationSettings,
    scheduler::{Queueing, Scheduler},
    shard::MAX_SHARDS,
    units::{Backlog, Bytes, Depth, MIN_RATE, Nanos, Rate, by_name_or_table},
};

const MIN_RESERVED_PACKETS: u32 = 2048;

/// The keys of a link. The keys of a stage are declared in that stage's own module.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LinkSettings {
    from: String,
    to: String,
    from_vlan: Option<VlanId>,
    pub(crate) to_vlan: Option<VlanId>,
    rate: Option<Rate>,
    #[serde(default = "ethernet_overhead")]
    overhead: Wire,
    pub(crate) buffer: Option<Depth>,
    shards: Option<u8>,
    #[serde(default, deserialize_with = "by_name_or_table")]
    pub(crate) scheduler: Scheduler,
    pub(crate) admission: Option<admission::Settings>,
    #[serde(default)]
    pub(crate) clear_dscp: bool,
    #[serde(default)]
    classes: Vec<ClassSettings>,
    pub(crate) aggregate: Option<Aggregate>,
    wred: Option<Wred>,
    codel: Option<Codel>,
    #[serde(default)]
    pub(crate) labels: Vec<LabelSettings>,
    #[serde(default)]
    pub(crate) mpls: MplsSettings,
    reservations: Option<ReservationSettings>,
    #[serde(default)]
    pub(crate) tunnel_endpoints: TunnelEndpoints,
}

fn ethernet_overhead() -> Wire {
    Wire::ETHERNET
}

impl LinkSettings {
    /// The port that the link reads.
    pub fn from(&self) -> &str {
        &self.from
    }

    pub fn to(&self) -> &str {
        &self.to
    }

    /// If set, the link takes only the port's frames of this VLAN.
    pub fn from_vlan(&self) -> Option<VlanId> {
        self.from_vlan
    }

    pub fn to_vlan(&self) -> Option<VlanId> {
        self.to_vlan
    }

    /// The classes that take packets by their routes.
    pub fn bgp_classes(&self) -> impl Iterator<Item = &str> {
        self.classes.iter().filter(|class| class.rule.is_by_route).map(|class| class.name.as_str())
    }

    pub fn has_labels_from_bgp(&self) -> bool {
        self.mpls.from_bgp
    }

    pub fn reservations(&self) -> Option<&ReservationSettings> {
        self.reservations.as_ref()
    }

    /// The port for refused flows, if they are diverted.
    pub fn diverts_to(&self) -> Option<&str> {
        let divert = self.admission.as_ref()?.divert.as_ref()?;
        Some(divert.to.as_deref().unwrap_or(&self.to))
    }

    /// Over how many egresses the link's flows or subscribers are spread.
    #[inline]
    pub fn shards(&self) -> usize {
        self.shards.map_or(1, usize::from)
    }

    pub fn rate(&self) -> Option<Rate> {
        self.rate
    }

    /// From a frame's first bit to its last. Zero without a rate.
    pub fn time_to_send(&self, frame_length: u32) -> Nanos {
        self.rate.map_or(Nanos::ZERO, |rate| rate.time_for(self.bytes_charged(frame_length).0))
    }

    pub fn bytes_charged(&self, frame_length: u32) -> Bytes {
        Bytes(self.wire().cost(frame_length).into())
    }

    /// The protected flow list's capacity, if the link has admission.
    pub fn max_flows(&self) -> Option<u32> {
        Some(self.admission.as_ref()?.max_flows)
    }

    pub fn min_fair_rate(&self) -> Option<Rate> {
        Some(self.admission.as_ref()?.min_fair_rate)
    }

    /// Whether its admission has `mode = "defer"`.
    pub fn defers(&self) -> bool {
        self.admission.as_ref().is_some_and(admission::Settings::defers)
    }

    pub(crate) fn admission_thresholds(&self) -> Option<admission::Thresholds> {
        self.admission.as_ref().map(admission::Settings::thresholds)
    }

    pub(crate) fn wire(&self) -> Wire {
        self.overhead
    }

    pub(crate) fn classes(&self) -> Result<Vec<ClassSettings>, String> {
        classes::resolve(&self.classes, matches!(self.scheduler, Scheduler::Priority {}), self.rate)
    }

    /// Whether two packets of one flow may wait apart if their classes differ.
    pub(crate) fn queues_by_class(&self) -> bool {
        matches!(self.scheduler, Scheduler::Priority {})
            || self.aggregate == Some(Aggregate::Class)
            || self.classes.iter().any(|class| class.queue_key().is_some())
    }

    /// Checks the keys against each other, and works out the queues for [`Self::classes`].
    pub(crate) fn queueing(
        &self,
        classes: &[ClassSettings],
        has_subscribers: bool,
    ) -> Result<Queueing, String> {
        if self.rate.is_some_and(|rate| rate < MIN_RATE) {
            return Err(format!("`rate` must be at least {MIN_RATE}; leave it out for no limit"));
        }
        if !(1..=usize::from(MAX_SHARDS)).contains(&self.shards()) {
            return Err(format!("`shards` must be from 1 to {MAX_SHARDS}"));
        }
        if has_subscribers || self.shards() > 1 {
            let what = if has_subscribers { "a link with subscribers" } else { "`shards`" };
            if !matches!(self.scheduler, Scheduler::Pfq(_)) {
                return Err(format!(r#"{what} needs `scheduler = "pfq"`"#));
            }
            if let Some((class, key)) =
                classes.iter().find_map(|class| Some((class, class.queue_key()?)))
            {
                return Err(
                    class.error(format!("`{key}` gives it a queue, which {what} rules out"))
                );
            }
        }
        if let Some(admission) = &self.admission {
            admission.check(self.rate, has_subscribers)?;
        }
        let has_one_queue = matches!(self.scheduler, Scheduler::Fifo(_) | Scheduler::Priority {});
        if self.defers() && (has_one_queue || self.scheduler.is_stateless()) {
            return Err(
                r#"`mode = "defer"` needs a scheduler with a queue for each flow, such as "pfq""#
                    .into(),
            );
        }
        if self.scheduler.trusts_labels() && (self.admission.is_some() || self.aggregate.is_some())
        {
            return Err(
                "a `core` or `egress` knows no flows; move `admission` and `aggregate` to the edge"
                    .into(),
            );
        }
        if let Some(reservations) = &self.reservations {
            reservations.validate().map_err(|cause| format!("in `reservations`, {cause}"))?;
            if self.rate.is_none() {
                return Err("`reservations` needs the link's `rate`".into());
            }
            if self.shards() > 1 || self.scheduler.is_stateless() {
                return Err("`reservations` rules out `shards`, `csfq`, `mcsfq` and `rfq`".into());
            }
        }
        let has_rate = self.rate.is_some() || has_subscribers;
        let aqm = match Aqm::chosen(self.wred.as_ref(), self.codel, has_rate)? {
            Aqm::None if has_subscribers => Aqm::Codel(Codel::default()),
            aqm => aqm,
        };
        let whole = buffer::limit(self.buffer, self.rate, self.wire(), has_subscribers)?;
        let plain = Queueing::plain(self.rate, self.wire(), buffer::part(whole, self.shards()));
        queues::lay_out(&self.scheduler, classes, Queueing { aqm, ..plain })
    }

    /// How many reserved packets may be queued, in addition to a buffer of `buffer` packets.
    pub(crate) fn reserved_packets(&self, buffer: u32) -> u32 {
        self.reservations.as_ref().map_or(0, |_| (buffer / 2).max(MIN_RESERVED_PACKETS))
    }

    /// The queue for diverted flows, which only waits for its port.
    pub(crate) fn divert_queueing(&self) -> Queueing {
        let limit = Backlog { packets: buffer::UNSHAPED_PACKETS, ..buffer::MAX_BUFFER };
        Queueing::plain(None, self.wire(), limit)
    }
}
