//! The forwarding decision: Kortebi, Oueslati and Roberts, "Cross-protect", section II-B.

use std::sync::Arc;

use super::{
    Control, FlowList, Gate, Mode, Settings,
    flow_list::{Listing, Moment},
};
use crate::{
    BURST, Bytes, Counters, Event, FlowKey, Nanos, Rate,
    meter::{TokenBucket, TokenSource},
    packet::{FlowHasher, Headers, Packet, Selection},
    random::Random,
    sync::{AtomicU64, Relaxed},
};

/// What survives a reload.
struct Memory {
    list: FlowList,
    first_packet: AtomicU64,
}

/// One link's admission, shared by its RX cores.
pub(crate) struct Admission {
    settings: Settings,
    memory: Arc<Memory>,
    allowances: [(TokenSource, TokenBucket); Control::KINDS],
}

impl Admission {
    pub(crate) fn new(
        settings: &Settings,
        rate: Option<Rate>,
        named_flows: bool,
        previous: Option<&Self>,
    ) -> Result<Self, String> {
        let memory = match previous {
            Some(previous) if previous.settings.max_flows != settings.max_flows => {
                return Err("a new `max_flows` needs a restart".into());
            }
            Some(previous) => Arc::clone(&previous.memory),
            None => Arc::new(Memory {
                list: FlowList::new(settings.max_flows, named_flows),
                first_packet: AtomicU64::new(u64::MAX),
            }),
        };
        let control_rate = settings.control_rate.unwrap_or(Control::allowance(rate));
        let depth = control_rate.bytes_in(Nanos::from_millis(100)).max(Bytes(1 << 16));
        let allowances =
            [(); _].map(|()| (TokenSource::new(control_rate), TokenBucket::new(depth)));
        Ok(Self { settings: settings.clone(), memory, allowances })
    }

    #[inline]
    pub(crate) fn list(&self) -> &FlowList {
        &self.memory.list
    }

    #[inline]
    fn moment(&self, now: Nanos) -> Moment {
        Moment::new(now, self.settings.flow_timeout)
    }

    pub(crate) fn sweep(&self, now: Nanos) -> u64 {
        self.list().sweep(self.moment(now))
    }

    /// Each listed flow, whether it is diverted, and how long ago it was last noted.
    pub(crate) fn flows(
        &self,
        hasher: FlowHasher,
        now: Nanos,
    ) -> impl Iterator<Item = (FlowKey, bool, Nanos)> {
        let flows = self.list().flows(hasher, self.moment(now));
        flows.map(|(key, listing, idle)| (key, listing == Listing::Diverted, idle))
    }

    /// Settles the packets of protected flows, and returns the others for [`Self::decide`].
    #[inline]
    pub(crate) fn unsettled(&self, packets: &[Packet], now: Nanos) -> Selection {
        let (list, now) = (self.list(), self.moment(now));
        let mut unsettled = Selection::default();
        for (index, packet) in packets.iter().enumerate() {
            if !list.is_fresh(packet.flow, now) {
                unsettled.insert(index);
            }
        }
        self.touch_nearby(packets, unsettled, now)
    }

    /// How long a flow that [`Self::unsettled_for_cache`] has settled may go unnoted.
    #[inline]
    pub(crate) fn cache_life(&self) -> Nanos {
        self.moment(Nanos::ZERO).for_cache().fresh()
    }

    #[inline]
    pub(crate) fn prefetch(&self, packets: &[Packet; BURST], chosen: Selection) {
        chosen.into_iter().map(|index| packets[index].flow).for_each(self.list().prefetcher());
    }

    /// As [`Self::unsettled`], of the `chosen` only.
    #[inline]
    pub(crate) fn unsettled_for_cache(
        &self,
        packets: &[Packet; BURST],
        chosen: Selection,
        now: Nanos,
    ) -> Selection {
        let (now, mut unsettled) = (self.moment(now).for_cache(), Selection::default());
        for index in chosen {
            unsettled.insert_if(index, !self.list().is_fresh(packets[index].flow, now));
        }
        self.touch_nearby(packets, unsettled, now)
    }

    #[inline(always)]
    fn touch_nearby(&self, packets: &[Packet], mut unsettled: Selection, now: Moment) -> Selection {
        for index in unsettled {
            if self.list().touch_nearby(packets[index].flow, now) == Some(Listing::Protected) {
                unsettled.remove(index);
            }
        }
        unsettled
    }

    /// Whether the packet goes on. It may go on diverted.
    pub(crate) fn decide(
        &self,
        packet: &mut Packet,
        headers: impl FnOnce() -> Headers,
        gate: &Gate,
        now: Nanos,
        random: &mut Random,
        counters: &mut Counters,
    ) -> bool {
        let moment = self.moment(now);
        if let Some(listing) = self.list().touch(packet.flow, moment) {
            packet.diverted = listing == Listing::Diverted && self.diverts();
            return true;
        }
        let headers = headers();
        let control = Control::of(&headers);
        if control.is_some_and(|kind| self.is_within_allowance(kind, packet.length, now)) {
            counters.count(Event::ControlExempted);
            // A routing session is worth a slot: then no flood on its port can cost it anything.
            if control == Some(Control::Routing) {
                self.list().insert(packet.flow, headers.key, Listing::Protected, moment);
            }
            return true;
        }

        let protect = random.chance(self.settings.protect_probability);
        let admitted = self.is_in_grace(now)
            || !gate.is_throttling(now) && if protect { gate.admit() } else { gate.has_room() };
        let listing = match (admitted, self.settings.mode) {
            (true, _) => Listing::Protected,
            (false, Mode::Observe) => {
                counters.count(Event::FlowWouldBeRefused);
                Listing::Protected
            }
            (false, Mode::Enforce) if self.diverts() => Listing::Diverted,
            (false, Mode::Enforce) => return false,
        };
        if protect || listing == Listing::Diverted {
            let listed = self.list().insert(packet.flow, headers.key, listing, moment);
            counters.count(match listed {
                Some(Listing::Protected) => Event::FlowProtected,
                Some(Listing::Diverted) => Event::FlowDiverted,
                None => Event::FlowListFull,
            });
            packet.diverted = listed.unwrap_or(listing) == Listing::Diverted && self.diverts();
        }
        true
    }

    fn diverts(&self) -> bool {
        self.settings.divert.is_some()
    }

    /// Connections that were running before weir was must get onto the list.
    fn is_in_grace(&self, now: Nanos) -> bool {
        let first_packet = &self.memory.first_packet;
        if first_packet.load(Relaxed) == u64::MAX {
            first_packet.store(now.0, Relaxed);
        }
        now - Nanos(first_packet.load(Relaxed)) < self.settings.grace
    }

    fn is_within_allowance(&self, kind: Control, length: u32, now: Nanos) -> bool {
        let (source, bucket) = &self.allowances[kind as usize];
        bucket.spend(source.claim(now), length.into())
    }
}
