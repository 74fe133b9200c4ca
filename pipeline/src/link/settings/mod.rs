//! One `[links.NAME]` table of the configuration.

mod buffer;
pub(super) mod classes;
mod phb;
mod ports;
mod queues;
mod tunnel_endpoints;

pub(crate) use buffer::MAX_BUFFER;
use serde::Deserialize;

use classes::ClassSettings;
use ports::Ports;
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
/// A bond's link-local frames wait in their egress only while every member is full.
const LINK_LOCAL_PACKETS: u32 = 256;

/// The keys of a link. The keys of a stage are declared in that stage's own module.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LinkSettings {
    from: Ports,
    to: Ports,
    from_vlan: Option<VlanId>,
    pub(crate) to_vlan: Option<VlanId>,
    rate: Option<Rate>,
    member_rate: Option<Rate>,
    /// No key: the driver says so.
    #[serde(skip)]
    members_down: usize,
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
    #[serde(default = "ipv6_subnet")]
    pub(crate) aggregate_ipv6_prefix: u8,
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

fn ipv6_subnet() -> u8 {
    64
}

impl LinkSettings {
    /// The port that the link reads, or a bond's first.
    pub fn from(&self) -> &str {
        &self.ports_in()[0]
    }

    pub fn to(&self) -> &str {
        &self.ports_out()[0]
    }

    /// All of `from`.
    pub fn ports_in(&self) -> &[String] {
        self.from.names()
    }

    /// All of `to`.
    pub fn ports_out(&self) -> &[String] {
        self.to.names()
    }

    /// Each port that the link reads, with the port by which its frames leave.
    pub fn wires(&self) -> impl Iterator<Item = (&str, &str)> {
        self.ports_in().iter().zip(self.ports_out()).map(|(from, to)| (&**from, &**to))
    }

    /// Whether several wires, its *members*, make up the link.
    pub fn is_bond(&self) -> bool {
        self.ports_in().len() > 1
    }

    /// Lowers [`Self::rate`] to what the other members carry, if `member_rate` is set. The last
    /// member always counts.
    pub fn set_members_down(&mut self, members: usize) {
        self.members_down = self.member_rate.map_or(0, |_| members.min(self.ports_in().len() - 1));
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
        Some(divert.to.as_deref().unwrap_or(self.to()))
    }

    /// Over how many egresses the link's flows or subscribers are spread.
    #[inline]
    pub fn shards(&self) -> usize {
        self.shards.map_or(1, usize::from)
    }

    /// The lesser of `rate`, and `member_rate` for each member that is up.
    pub fn rate(&self) -> Option<Rate> {
        let up = (self.ports_in().len() - self.members_down) as u64;
        let of_members = self.member_rate.map(|each| Rate(each.0.saturating_mul(up)));
        self.rate.into_iter().chain(of_members).min()
    }

    /// From a frame's first bit to its last. Zero without a rate.
    pub fn time_to_send(&self, frame_length: u32) -> Nanos {
        self.rate().map_or(Nanos::ZERO, |rate| rate.time_for(self.bytes_charged(frame_length).0))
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
        classes::resolve(
            &self.classes,
            matches!(self.scheduler, Scheduler::Priority {}),
            self.rate(),
        )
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
        self.check_members()?;
        if !(1..=128).contains(&self.aggregate_ipv6_prefix) {
            return Err("`aggregate_ipv6_prefix` must be from 1 to 128".into());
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
            admission.check(self.rate(), has_subscribers)?;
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
            if self.rate().is_none() {
                return Err("`reservations` needs the link's `rate`".into());
            }
            if self.shards() > 1 || self.scheduler.is_stateless() {
                return Err("`reservations` rules out `shards`, `csfq`, `mcsfq` and `rfq`".into());
            }
        }
        let has_rate = self.rate().is_some() || has_subscribers;
        let aqm = match Aqm::chosen(self.wred.as_ref(), self.codel, has_rate)? {
            Aqm::None if has_subscribers => Aqm::Codel(Codel::default()),
            aqm => aqm,
        };
        let whole = buffer::limit(self.buffer, self.rate(), self.wire(), has_subscribers)?;
        let plain = Queueing::plain(self.rate(), self.wire(), buffer::part(whole, self.shards()));
        queues::lay_out(&self.scheduler, classes, Queueing { aqm, ..plain })
    }

    fn check_members(&self) -> Result<(), String> {
        ports::check(&self.from, &self.to)?;
        if self.member_rate.is_some() && !self.is_bond() {
            return Err("`member_rate` is for a bond; use `rate`, or list the members".into());
        }
        if self.member_rate.is_some_and(|rate| rate < MIN_RATE) {
            return Err(format!("`member_rate` must be at least {MIN_RATE}"));
        }
        let divert = self.admission.as_ref().and_then(|it| it.divert.as_ref()?.to.as_ref());
        match divert.filter(|port| self.is_bond() && self.ports_out().contains(port)) {
            Some(port) => Err(format!(
                "`admission` diverts to {port}, which is only one member; give `divert` another \
                 port, or a `vlan` alone"
            )),
            None => Ok(()),
        }
    }

    /// How many reserved packets may be queued, in addition to a buffer of `buffer` packets.
    pub(crate) fn reserved_packets(&self, buffer: u32) -> u32 {
        self.reservations.as_ref().map_or(0, |_| (buffer / 2).max(MIN_RESERVED_PACKETS))
    }

    /// The queues that only wait for a port: for diverted flows, and for a bond's link-local frames.
    pub(crate) fn unshaped_queues(&self) -> impl Iterator<Item = Queueing> {
        let diverted = self.diverts_to().map(|_| buffer::UNSHAPED_PACKETS);
        let sizes = diverted.into_iter().chain(self.is_bond().then_some(LINK_LOCAL_PACKETS));
        sizes.map(|packets| Queueing::plain(None, self.wire(), Backlog { packets, ..MAX_BUFFER }))
    }

    /// The number of a bond's last egress.
    pub(crate) fn link_local_egress(&self) -> usize {
        self.shards() + usize::from(self.diverts_to().is_some())
    }
}
