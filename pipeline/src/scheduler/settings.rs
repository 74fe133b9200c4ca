//! The `scheduler` key, and building the discipline that it names.

use std::sync::Arc;

use serde::Deserialize;

use super::{
    Discipline, Entitlement,
    arbiter::Arbiter,
    class_queues::{ClassQueue, ClassQueues, MAX_QUEUES},
    drr::{self, Drr},
    fifo::{self, Fifo},
    flow_queues::FlowQueues,
    pfq,
    sfq::Sfq,
    stateless::{self, Csfq, Rainbow, Role, Stateless, Variant},
    virtual_clock::VirtualClock,
    wfq::{self, Wfq},
    wrr::Wrr,
};
use crate::{
    aqm::Aqm,
    packet::{FrameSizes, Wire},
    port::Pacer,
    units::{Backlog, Nanos, Probability, Rate},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) enum Scheduler {
    Pfq(pfq::Settings),
    Fifo(fifo::Settings),
    Priority {},
    Wrr {},
    Drr(drr::Settings),
    VirtualClock {},
    Wfq(wfq::Settings),
    Sfq {},
    Csfq(stateless::CsfqSettings),
    Mcsfq(stateless::CsfqSettings),
    Rfq(stateless::RainbowSettings),
}

impl Default for Scheduler {
    fn default() -> Self {
        Self::Pfq(pfq::Settings::default())
    }
}

/// What a discipline is built for: the rate, buffer and AQM of its link or class.
#[derive(Clone, Debug)]
pub(crate) struct Queueing {
    pub(crate) rate: Option<Rate>,
    pub(crate) wire: Wire,
    pub(crate) limit: Backlog,
    pub(crate) aqm: Aqm,
    /// For a flow of each class.
    pub(crate) entitlements: Arc<[Entitlement]>,
    pub(crate) frame_sizes: FrameSizes,
    /// Present if classes have queues of their own.
    pub(crate) layout: Option<Arc<Layout>>,
}

/// The classes' queues, and the index of each class's.
#[derive(Debug)]
pub(crate) struct Layout {
    /// From the highest priority down.
    pub(crate) queues: Vec<QueueSpec>,
    pub(crate) of_class: Arc<[u8]>,
}

#[derive(Debug)]
pub(crate) struct QueueSpec {
    pub(crate) scheduler: Scheduler,
    pub(crate) queueing: Queueing,
    pub(crate) priority: u8,
    pub(crate) entitlement: Entitlement,
    /// The shaper's rate, and the time that it may save up.
    pub(crate) shape: Option<(Rate, Nanos)>,
}

impl Queueing {
    /// For one class, and without an AQM.
    pub(crate) fn plain(rate: Option<Rate>, wire: Wire, limit: Backlog) -> Self {
        Self {
            rate,
            wire,
            limit,
            aqm: Aqm::None,
            entitlements: [Entitlement::default()].into(),
            frame_sizes: FrameSizes::between(0, u32::MAX),
            layout: None,
        }
    }

    /// The size of the active flow list: a flow for every packet, and room for those that have
    /// none queued but have not ended.
    pub(super) fn flows(&self) -> u32 {
        let packets = self.limit.packets;
        (16 * packets).clamp(4096, (2 * packets).max(1 << 17))
    }
}

impl Scheduler {
    pub(crate) fn fifo() -> Self {
        Self::Fifo(fifo::Settings::default())
    }

    fn stateless(&self) -> Option<stateless::Common> {
        match self {
            Self::Csfq(settings) | Self::Mcsfq(settings) => Some(settings.common()),
            Self::Rfq(settings) => Some(settings.common()),
            _ => None,
        }
    }

    /// The length of frame that a new flow may send with priority.
    pub(crate) fn mtu(&self) -> u32 {
        if let Self::Pfq(settings) = self { settings.mtu() } else { 0 }
    }

    pub(crate) fn is_stateless(&self) -> bool {
        self.stateless().is_some()
    }

    pub(crate) fn role(&self) -> Option<Role> {
        self.stateless()?.role
    }

    /// Whether it goes by the labels that it receives, and knows nothing of flows.
    pub(crate) fn trusts_labels(&self) -> bool {
        self.stateless().is_some_and(|common| !common.labels_flows())
    }

    pub(crate) fn weighs_flows(&self) -> bool {
        !(matches!(self, Self::Pfq(_) | Self::Fifo(_) | Self::Priority {}) || self.trusts_labels())
    }

    pub(crate) fn guarantees_flows(&self) -> bool {
        match self {
            Self::Fifo(settings) => settings.headroom.is_some(),
            Self::Csfq(_) | Self::Mcsfq(_) => !self.trusts_labels(),
            _ => matches!(self, Self::VirtualClock {}),
        }
    }

    /// Checks its keys, and that it can work where it is put.
    pub(crate) fn check(&self, Queueing { rate, limit, aqm, .. }: &Queueing) -> Result<(), String> {
        let is_one_queue = self.is_stateless() || matches!(self, Self::Fifo(_) | Self::Priority {});
        if let Aqm::Wred(wred) = aqm {
            if let Some(key) = wred.key_for_fifo().filter(|_| !is_one_queue) {
                return Err(format!(
                    r#"WRED's {key} works on one queue; use `scheduler = "fifo"`"#
                ));
            }
            if wred.kind.is_fair() && self.trusts_labels() {
                return Err("FRED keeps flow state, which a `core` or `egress` does not".into());
            }
        }
        match self {
            Self::Fifo(fifo::Settings { headroom: Some(_) }) if rate.is_none() || limit.bytes >= 1 << 31 => {
                Err("`headroom` needs a `rate`, and a `buffer` that is a time or a size under 2 GiB".into())
            }
            Self::Fifo(settings) if settings.headroom == Some(Probability::ONE) => {
                Err("`headroom` must be below 1".into())
            }
            Self::Drr(settings) => settings.check(),
            Self::Wfq(settings) => settings.check(),
            Self::Csfq(settings) | Self::Mcsfq(settings) => settings.check(),
            Self::Rfq(settings) => settings.check(*rate),
            _ => Ok(()),
        }
    }

    pub(crate) fn build(&self, queueing: &Queueing) -> Box<dyn Discipline> {
        if let Some(layout) = &queueing.layout {
            return Box::new(self.compose(layout, queueing));
        }
        fn by_flow(arbiter: impl Arbiter + 'static, queueing: &Queueing) -> Box<dyn Discipline> {
            Box::new(FlowQueues::new(arbiter, queueing))
        }
        let csfq = |settings: &stateless::CsfqSettings, variant| {
            let scheme = Csfq::new(settings, variant, queueing);
            Box::new(Stateless::new(scheme, settings.common(), queueing))
        };
        let flows = queueing.flows();
        match self {
            Self::Pfq(settings) => Box::new(pfq::Pfq::new(settings, queueing)),
            Self::Fifo(settings) => Box::new(Fifo::new(settings, queueing)),
            Self::Priority {} => Self::fifo().build(queueing),
            Self::Wrr {} => by_flow(Wrr::new(flows), queueing),
            Self::Drr(settings) => by_flow(Drr::new(settings, flows), queueing),
            Self::VirtualClock {} => by_flow(VirtualClock::new(queueing.rate, flows), queueing),
            Self::Wfq(settings) => by_flow(Wfq::new(settings, flows), queueing),
            Self::Sfq {} => by_flow(Sfq::new(flows), queueing),
            Self::Csfq(settings) => csfq(settings, Variant::Original),
            Self::Mcsfq(settings) => csfq(settings, Variant::Modified),
            Self::Rfq(settings) => Box::new(Stateless::new(
                Rainbow::new(settings, queueing),
                settings.common(),
                queueing,
            )),
        }
    }

    /// How queues of one priority share.
    fn arbiter_for_classes(&self, rate: Option<Rate>) -> Box<dyn Arbiter> {
        let queues = MAX_QUEUES as u32;
        match self {
            Self::Wrr {} => Box::new(Wrr::new(queues)),
            Self::Drr(settings) => Box::new(Drr::new(settings, queues)),
            Self::VirtualClock {} => Box::new(VirtualClock::new(rate, queues)),
            Self::Wfq(settings) => Box::new(Wfq::new(settings, queues)),
            _ => Box::new(Sfq::new(queues)),
        }
    }

    fn compose(&self, layout: &Layout, link: &Queueing) -> ClassQueues {
        let mut priorities: Vec<_> = layout.queues.iter().map(|spec| spec.priority).collect();
        priorities.dedup();
        let packets_of = |spec: &QueueSpec| u64::from(spec.queueing.limit.packets);
        let planned: u64 = layout.queues.iter().map(packets_of).sum();
        let queue = |spec: &QueueSpec| {
            // The driver may have memory for fewer packets than were planned.
            let packets =
                (packets_of(spec) * u64::from(link.limit.packets) / planned).max(1) as u32;
            let limit = Backlog { packets, ..spec.queueing.limit };
            ClassQueue {
                discipline: spec.scheduler.build(&Queueing { limit, ..spec.queueing.clone() }),
                entitlement: spec.entitlement,
                level: priorities.partition_point(|&priority| priority > spec.priority),
                shaper: Pacer::new(spec.shape.map(|(rate, _)| rate)),
                credit: spec.shape.map_or(Nanos::ZERO, |(_, credit)| credit),
                packets: 0,
                random: None,
            }
        };
        ClassQueues::new(
            layout.queues.iter().map(queue).collect(),
            Arc::clone(&layout.of_class),
            priorities.iter().map(|_| self.arbiter_for_classes(link.rate)).collect(),
        )
    }
}
