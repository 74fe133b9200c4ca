//! The admission stage of the ingress. A packet of a protected flow always passes. Any other flow
//! is protected if the gate has a place, and is otherwise refused, diverted or deferred, unless it
//! is exempt.
//!
//! Source: Kortebi, Oueslati and Roberts, "Cross-protect", section II-B.

use std::sync::Arc;

use super::{
    Bottleneck, Control, FlowList, Mode, Settings, WaitingFlows,
    defer::{Candidate, DeferState, Deferral, Verdict},
    exemptions::{Exemption, Exemptions},
    flow_list::{FlowClock, FlowStatus},
};
use crate::{
    base::{
        random::Random,
        sync::{AtomicU64, Relaxed},
    },
    counters::{Counters, DropReason, Event},
    packet::{BURST, FlowHasher, FlowKey, Headers, Packet, Selection},
    units::{Nanos, Rate},
};

/// A flow on the protected flow list.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ListedFlow {
    pub key: FlowKey,
    pub diverted: bool,
    /// Overstated by up to a 64th of the time-out.
    pub idle: Nanos,
    /// If it is not protected, but waits for a place: for how long it has.
    pub waited: Option<Nanos>,
    /// The index of its subscriber. Unlike its key, this allows for its VLAN.
    pub subscriber: Option<u32>,
}

/// What survives a reload.
struct PersistentFlows {
    list: FlowList,
    first_packet: AtomicU64,
}

/// One link's admission, shared by its RX cores.
pub(crate) struct Admission {
    settings: Settings,
    persistent: Arc<PersistentFlows>,
    exemptions: Exemptions,
    deferral: Option<Deferral>,
}

/// A packet whose flow may not be protected.
pub(crate) struct Arrival<'a, H> {
    pub(crate) packet: &'a mut Packet,
    pub(crate) headers: H,
    /// Its bytes as charged `at` its bottleneck, which is its subscriber or else the `link`.
    pub(crate) cost: u32,
    pub(crate) at: Bottleneck<'a>,
    pub(crate) link: Bottleneck<'a>,
    pub(crate) now: Nanos,
    /// A running total of new flows' bytes, which the caller passes to [`Bottleneck::count_new`].
    pub(crate) new_bytes: &'a mut u32,
}

impl Admission {
    pub(crate) fn new(
        settings: &Settings,
        rate: Option<Rate>,
        named_flows: bool,
        previous: Option<&Self>,
    ) -> Result<Self, String> {
        let persistent = match previous {
            Some(previous) if previous.settings.max_flows != settings.max_flows => {
                return Err("a new `max_flows` needs a restart".into());
            }
            Some(previous) => Arc::clone(&previous.persistent),
            None => Arc::new(PersistentFlows {
                list: FlowList::new(settings.max_flows, named_flows),
                first_packet: AtomicU64::new(u64::MAX),
            }),
        };
        let deferral = || Deferral::new(settings, previous.and_then(|old| old.deferral.as_ref()));
        Ok(Self {
            settings: settings.clone(),
            persistent,
            exemptions: Exemptions::new(settings, rate, previous.map(|old| &old.exemptions)),
            deferral: settings.defers().then(deferral),
        })
    }

    #[inline]
    pub(crate) fn list(&self) -> &FlowList {
        &self.persistent.list
    }

    #[inline]
    fn clock(&self, now: Nanos) -> FlowClock {
        FlowClock::new(now, self.settings.flow_timeout)
    }

    pub(crate) fn sweep(&self, now: Nanos) -> u64 {
        self.list().sweep(self.clock(now))
    }

    pub(crate) fn sweep_waiting(&self, now: Nanos) -> WaitingFlows {
        self.deferral.as_ref().map(|deferral| deferral.sweep(self.clock(now))).unwrap_or_default()
    }

    /// Each flow, as yet without its subscriber, and its domain.
    pub(crate) fn flows(
        &self,
        (hasher, has_domains): (FlowHasher, bool),
        now: Nanos,
    ) -> impl Iterator<Item = (ListedFlow, u32)> {
        let now = self.clock(now);
        self.list().flows((hasher, has_domains), now).filter_map(
            move |(key, domain, status, idle)| {
                let waited = match status {
                    FlowStatus::Waiting => Some(
                        self.deferral
                            .as_ref()?
                            .wait_of(hasher.hash(&key).in_domain(domain), now)?,
                    ),
                    _ => None,
                };
                let diverted = status == FlowStatus::Diverted;
                Some((ListedFlow { key, diverted, idle, waited, subscriber: None }, domain))
            },
        )
    }

    /// The fast path: refreshes the protected flows, and returns the other packets for
    /// [`Self::decide`].
    #[inline]
    pub(crate) fn undecided(&self, packets: &[Packet], now: Nanos) -> Selection {
        let (list, now) = (self.list(), self.clock(now));
        let mut undecided = Selection::default();
        for (index, packet) in packets.iter().enumerate() {
            if !list.is_fresh(packet.flow, now) {
                undecided.insert(index);
            }
        }
        self.touch_nearby(packets, undecided, now)
    }

    /// How long the flow cache may vouch for a flow that [`Self::undecided_for_cache`] found
    /// protected.
    #[inline]
    pub(crate) fn cache_life(&self) -> Nanos {
        self.clock(Nanos::ZERO).for_cache().fresh()
    }

    #[inline]
    pub(crate) fn prefetch(&self, packets: &[Packet; BURST], chosen: Selection) {
        chosen.into_iter().map(|index| packets[index].flow).for_each(self.list().prefetcher());
    }

    /// As [`Self::undecided`], of the `chosen` only.
    #[inline]
    pub(crate) fn undecided_for_cache(
        &self,
        packets: &[Packet; BURST],
        chosen: Selection,
        now: Nanos,
    ) -> Selection {
        let (now, mut undecided) = (self.clock(now).for_cache(), Selection::default());
        for index in chosen {
            undecided.insert_if(index, !self.list().is_fresh(packets[index].flow, now));
        }
        self.touch_nearby(packets, undecided, now)
    }

    #[inline(always)]
    fn touch_nearby(
        &self,
        packets: &[Packet],
        mut undecided: Selection,
        now: FlowClock,
    ) -> Selection {
        let deferral = self.deferral.as_ref().filter(|_| !undecided.is_empty());
        let known = deferral.map(|deferral| deferral.known(packets, undecided));
        for index in undecided.without(known.unwrap_or_default()) {
            if self.list().touch_nearby(packets[index].flow, now) == Some(FlowStatus::Protected) {
                undecided.remove(index);
            }
        }
        undecided
    }

    /// The slow path, for one packet. `Ok` lets it go on, perhaps with `diverted` set.
    #[inline]
    pub(crate) fn decide(
        &self,
        arrival: Arrival<impl Fn() -> Headers>,
        random: &mut Random,
        counters: &mut Counters,
    ) -> Result<(), DropReason> {
        if let Some(deferral) = self.deferral.as_ref().zip(arrival.at.defer_state)
            && !self.is_in_grace(arrival.now)
        {
            return self.defer(arrival, deferral, counters);
        }
        match self.list().touch(arrival.packet.flow, self.clock(arrival.now)) {
            Some(FlowStatus::Protected) => {}
            Some(FlowStatus::Diverted) => arrival.packet.diverted = self.diverts(),
            Some(FlowStatus::Waiting) | None => return self.admit(arrival, random, counters),
        }
        Ok(())
    }

    fn admit(
        &self,
        Arrival { packet, headers, at, link, now, .. }: Arrival<impl Fn() -> Headers>,
        random: &mut Random,
        counters: &mut Counters,
    ) -> Result<(), DropReason> {
        let headers = headers();
        let exemption = self.exemptions.charge(&headers, (packet.flow, packet.length), now);
        let is_listed = match exemption {
            // Protect a routing session if there is a place, so that a flood on its port cannot
            // hurt it.
            Some(exemption) => exemption == Exemption::Control(Control::Routing),
            None => random.chance(self.settings.protect_probability),
        };
        let is_admitted = self.is_in_grace(now) || link.admit(false) && at.admit(is_listed);
        let status = match self.settings.mode {
            _ if is_admitted => Some(FlowStatus::Protected).filter(|_| is_listed),
            _ if exemption.is_some() => None,
            Mode::Observe => {
                counters.count(Event::FlowWouldBeRefused);
                Some(FlowStatus::Protected).filter(|_| is_listed)
            }
            _ if self.diverts() => Some(FlowStatus::Diverted),
            _ => return Err(DropReason::AdmissionRefused),
        };
        if exemption.is_some() {
            counters.count(Event::ControlExempted);
        }
        if let Some(status) = status {
            let listed = self.insert_flow((packet, headers.key), status, now, counters);
            packet.diverted = listed == FlowStatus::Diverted && self.diverts();
        }
        Ok(())
    }

    #[inline]
    fn defer(
        &self,
        Arrival { packet, headers, cost, at, now, new_bytes, .. }: Arrival<impl Fn() -> Headers>,
        (deferral, defer_state): (&Deferral, &DeferState),
        counters: &mut Counters,
    ) -> Result<(), DropReason> {
        let is_exempt = || {
            let exemption = self.exemptions.charge(&headers(), (packet.flow, packet.length), now);
            exemption.inspect(|_| counters.count(Event::ControlExempted)).is_some()
        };
        let clock = self.clock(now);
        let touch = || self.list().touch(packet.flow, clock);
        // A flow that was diverted before a reload has come this far, and stays.
        let is_protected = || touch().is_some_and(|status| status != FlowStatus::Waiting);
        let candidate = Candidate { bytes: cost, at, defer_state, now, clock };
        match deferral.judge(packet.flow, candidate, is_protected, is_exempt) {
            Verdict::Pass => {}
            Verdict::Trickle => _ = touch(),
            Verdict::PassAsNew => *new_bytes += cost,
            Verdict::Protect { has_waited } => {
                if has_waited {
                    counters.count(Event::FlowPromoted);
                }
                self.insert_flow((packet, headers().key), FlowStatus::Protected, now, counters);
            }
            Verdict::Wait => {
                counters.count(Event::FlowDeferred);
                // It is listed only so that `weir flows` can show it.
                self.list().insert(packet.flow, headers().key, FlowStatus::Waiting, clock);
                return Err(DropReason::AdmissionDeferred);
            }
            Verdict::Drop(reason) => return Err(reason),
        }
        Ok(())
    }

    /// Returns how the flow is to be treated, since another core may just have listed it.
    fn insert_flow(
        &self,
        (packet, key): (&Packet, FlowKey),
        status: FlowStatus,
        now: Nanos,
        counters: &mut Counters,
    ) -> FlowStatus {
        let listed = self.list().insert(packet.flow, key, status, self.clock(now));
        counters.count(match listed {
            Some(FlowStatus::Diverted) => Event::FlowDiverted,
            Some(_) => Event::FlowProtected,
            None => Event::FlowListFull,
        });
        listed.unwrap_or(status)
    }

    fn diverts(&self) -> bool {
        self.settings.divert.is_some()
    }

    /// Just after the start every flow is admitted, so that existing connections get onto the list.
    #[inline]
    fn is_in_grace(&self, now: Nanos) -> bool {
        let first_packet = &self.persistent.first_packet;
        if first_packet.load(Relaxed) == u64::MAX {
            first_packet.store(now.0, Relaxed);
        }
        now - Nanos(first_packet.load(Relaxed)) < self.settings.grace
    }
}
