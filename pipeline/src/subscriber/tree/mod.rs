//! Holds subscribers to their plans, and shares the link and its sites among them.
//!
//! Each plan and site is a pacer. A packet that need not wait is charged to those above it and sent
//! at once ([`arrivals`]). Otherwise it is queued in its subscriber's home. A subscriber with a
//! queue is *busy*, and has exactly one *request* for service, which waits either:
//!
//! - in the timing wheel, until their plan has credit; or
//! - at the lowest site that is out of credit, or at the link ([`requests`], [`site`]).
//!
//! A request that gets past them all earns a *visit*, which sends up to [`VISIT`] of the
//! subscriber's rate and charges the sites once ([`departures`], [`visit`]). It is subscribers who
//! wait at each bottleneck, not the sites below it, so they share it max-min whatever the tree's
//! shape.
//!
//! The design is weir's own. Each file names the sources of its part.

mod account;
mod admission;
mod arrivals;
mod batch;
mod buffer;
mod departures;
mod fair_rate;
mod group;
mod last_tags;
mod moving_sums;
mod record;
mod requests;
mod sender;
mod site;
mod unknown;
mod update;
mod visit;

use std::{ops::Range, sync::Arc};

use admission::Measurement;
use last_tags::LastTags;
use record::{ColdRecord, Record};
use requests::Request;
use site::Site;
use unknown::UnknownAddresses;
use update::Update;

use super::{
    home::{
        Home, Sent, Store,
        descriptors::{Descriptor, PacketQueue},
        flow_aqm::HomeAqm,
    },
    model::Place,
    plans::{
        FIRST_SUBSCRIBER, LINK, MAX_SLOTS, Plans, UNKNOWN_SITE,
        built_in::{INFRASTRUCTURE_SITE, MULTICAST, NOT_IP, PASSED},
    },
    policy::Rules,
    usage::{ColdCounters, Usage},
};
use crate::{
    admission::{Progress, Thresholds},
    aqm::{Aqm, Codel},
    base::prefetch::prefetch,
    counters::Volume,
    packet::{BURST, Packet, Wire},
    port::Pacer,
    scheduler::Context,
    table::{paged_vec::PagedVec, tag_queue::TagLinks, timing_wheel::TimingWheel},
    units::{Backlog, ByteTime, Nanos, Rate},
};

/// A visit sends this much of a subscriber's rate, or one packet. Finding a subscriber's queue
/// costs far more than sending a packet from it.
const VISIT: Nanos = Nanos::from_millis(1);

/// A page of records is one huge page.
const RECORDS_PER_PAGE: usize = 1 << 15;
const SITES_PER_PAGE: usize = 512;

/// So many subscribers of one shard can have a queue at once: one for every other packet of the
/// buffer, within these bounds. Beyond that, a packet that would start a queue is dropped.
const BUSY_SUBSCRIBERS: Range<u32> = 16_384..1 << 18;

/// What the tree takes from its link's configuration.
#[derive(Clone)]
pub(crate) struct TreeSettings {
    pub(crate) rate: Option<Rate>,
    pub(crate) wire: Wire,
    pub(crate) limit: Backlog,
    pub(crate) aqm: Aqm,
    /// The bytes that a new flow may send with priority.
    pub(crate) priority_quantum: u32,
    pub(crate) admission: Option<Thresholds>,
    pub(crate) defers: bool,
    pub(crate) poll_slack: Nanos,
    /// Which of the link's shards it is, if there are several.
    pub(crate) shard: Option<usize>,
}

/// A subscriber who has a queue.
#[derive(Clone, Copy)]
#[repr(C)]
struct Busy {
    request: Request,
    home: Home,
}

const _: () = assert!(size_of::<Busy>() == 384);

impl Busy {
    /// Starts loading what a visit needs.
    #[inline(always)]
    fn prefetch(&self) {
        prefetch(&self.request);
        self.home.prefetch();
    }
}

pub(crate) struct Tree {
    plans: Arc<Plans>,
    settings: TreeSettings,
    /// Copied from `plans` and `settings`, to spare each packet a pointer to follow.
    rules: Rules,
    codel: Option<Codel>,
    /// Plans and the link charge a frame alike.
    has_one_wire: bool,
    /// By slot.
    records: PagedVec<Record, RECORDS_PER_PAGE>,
    cold: PagedVec<ColdRecord, RECORDS_PER_PAGE>,
    sites: PagedVec<Site, SITES_PER_PAGE>,
    unknown: UnknownAddresses,
    /// These four are indexed by a *number*, which a subscriber takes from `free_numbers` while
    /// busy.
    busy: Vec<Busy>,
    measurements: Vec<Measurement>,
    last_tags: Vec<LastTags>,
    links: Vec<TagLinks>,
    free_numbers: Vec<u32>,
    /// For each packet of the burst that is being taken in, its subscriber's number.
    numbers: [u32; BURST],
    store: Store,
    /// Packets that have been charged to their plans and sites, and wait only for the link.
    priority: PacketQueue,
    /// The bytes that may wait there.
    priority_limit: u32,
    wheel: TimingWheel,
    /// What has left the wheel and is being loaded: a ring, with the part in `due_range` in use.
    due: [u32; departures::DUE],
    due_range: Range<usize>,
    /// The link had time to send and nothing to send.
    is_idle: bool,
    /// The link has run out of credit since it was last idle, so every request must queue there.
    link_is_full: bool,
    /// The link's virtual time when it was last read, and what that came to in bytes.
    progress: (u64, u64),
    update: Option<Update>,
    /// Where [`Self::drain_one`] goes on looking.
    drain_cursor: usize,
}

impl Tree {
    /// It can hold so many `packets`.
    pub(crate) fn new(plans: &Arc<Plans>, settings: TreeSettings, packets: u32) -> Self {
        let mut tree = Self::without_queues(plans, settings, (0, 0));
        (tree.unknown, tree.store) = (UnknownAddresses::new(), Store::new(packets));
        tree.reserve(packets);
        tree.configure_all();
        tree
    }

    /// A tree that is good only as the argument of [`Self::take_over`]. It brings the pages that
    /// the running tree lacks, which `had` so many slots for sites and for subscribers.
    pub(crate) fn without_queues(
        plans: &Arc<Plans>,
        settings: TreeSettings,
        had: (usize, usize),
    ) -> Self {
        let (sites, subscribers) = (plans.sites.plans.len(), plans.subscribers.plans.len());
        Self {
            plans: Arc::clone(plans),
            settings,
            rules: plans.rules,
            codel: None,
            has_one_wire: true,
            records: PagedVec::pages_between(had.1, subscribers, MAX_SLOTS),
            cold: PagedVec::pages_between(had.1, subscribers, MAX_SLOTS),
            sites: PagedVec::pages_between(had.0, sites, MAX_SLOTS),
            unknown: UnknownAddresses::default(),
            busy: Vec::new(),
            last_tags: Vec::new(),
            measurements: Vec::new(),
            links: Vec::new(),
            free_numbers: Vec::new(),
            numbers: [0; BURST],
            store: Store::new(0),
            priority: PacketQueue::default(),
            priority_limit: 0,
            wheel: TimingWheel::default(),
            due: [0; departures::DUE],
            due_range: 0..0,
            is_idle: true,
            link_is_full: false,
            progress: (0, 0),
            update: None,
            drain_cursor: 0,
        }
    }

    /// Makes room for so many packets in all.
    fn reserve(&mut self, packets: u32) {
        let had = self.busy.len() as u32;
        let most =
            (packets / 2).clamp(BUSY_SUBSCRIBERS.start, BUSY_SUBSCRIBERS.end).min(packets).max(had);
        self.store.descriptors.reserve(packets);
        self.busy.extend(
            (had..most).map(|number| Busy { request: Request::default(), home: Home::new(number) }),
        );
        self.measurements.resize(most as usize, Measurement::default());
        self.last_tags.resize(most as usize, LastTags::default());
        self.links.resize(most as usize, TagLinks::default());
        self.free_numbers.reserve_exact(most as usize - self.free_numbers.len());
        self.free_numbers.extend((had..most).rev());
        // A site is in the wheel only while a request waits at it, so there is at most one item for
        // each request.
        self.wheel.reserve(most as usize);
    }

    /// The burst allowance of the subscriber in `slot`, if they have one.
    #[inline(always)]
    fn allowance(&self, slot: u32) -> Option<Nanos> {
        self.rules.burst.filter(|_| slot >= FIRST_SUBSCRIBER).map(|(allowance, _)| allowance)
    }

    /// The rate that a subscriber's flows share, as far as it is known.
    #[inline(always)]
    fn service(&self, plan: &Pacer) -> ByteTime {
        if plan.byte_time == ByteTime::ZERO {
            self.sites[LINK].clock.byte_time
        } else {
            plan.byte_time
        }
    }

    #[inline(always)]
    fn push_priority(&mut self, packet: Descriptor) {
        self.store.descriptors.backlog.add(packet.length());
        self.priority.push(packet, &mut self.store.descriptors);
        self.is_idle = false;
    }

    #[inline(always)]
    fn pop_priority(&mut self) -> Option<Descriptor> {
        let packet = self.priority.pop(&mut self.store.descriptors)?;
        self.store.descriptors.backlog.remove(packet.length());
        Some(packet)
    }

    /// Changes a counter of the subscriber in `slot`, and of each site above them.
    #[inline(always)]
    fn count(&mut self, slot: u32, change: impl Fn(&mut ColdCounters)) {
        change(&mut self.cold[slot].counters);
        let mut above = self.records[slot].site;
        while above != LINK {
            let site = &mut self.sites[above];
            change(&mut site.counters);
            above = site.parent;
        }
    }

    /// Counts drops and marks against a subscriber and their sites.
    #[inline(always)]
    fn count_losses(&mut self, slot: u32, drops: u64, marks: u64) {
        let record = &mut self.records[slot];
        record.dropped_packets += drops;
        let mut above = record.site;
        while above != LINK {
            let site = &mut self.sites[above];
            site.dropped_packets += drops;
            above = site.parent;
        }
        if marks > 0 {
            self.count(slot, |counters| counters.marked_packets += marks);
        }
    }

    #[inline(always)]
    pub(crate) fn backlog(&self) -> Backlog {
        self.store.descriptors.backlog
    }

    pub(crate) fn progress(&mut self) -> Progress {
        let (link, (read, bytes)) = (&self.sites[LINK], self.progress);
        let gained = (link.virtual_time - read) as f32 * link.fair_rate.plain();
        self.progress = (link.virtual_time, bytes.wrapping_add(gained as u64));
        Progress {
            virtual_bytes: self.progress.1,
            backlogged_flows: 0,
            active_flows: self.active_flows(),
        }
    }

    pub(crate) fn active_flows(&self) -> u32 {
        self.store.descriptors.busy_queues - u32::from(!self.priority.is_empty())
    }

    pub(crate) fn usage(&self, place: Place) -> Option<Usage> {
        let slot = match place {
            Place::Unknown => return Some(self.sites[UNKNOWN_SITE].usage()),
            Place::Site(index) => return Some(self.sites[self.plans.sites.slot(index)?].usage()),
            Place::Subscriber(index) => self.plans.subscribers.slot(index)?,
        };
        Some(self.usage_of_slot(slot))
    }

    /// Of the traffic that has no [`Place`], by name.
    pub(crate) fn other_usage(&self) -> [(&'static str, Usage); 4] {
        [
            ("multicast", self.usage_of_slot(MULTICAST)),
            ("infrastructure", self.sites[INFRASTRUCTURE_SITE].usage()),
            ("not_ip", self.usage_of_slot(NOT_IP)),
            ("passed", self.usage_of_slot(PASSED)),
        ]
    }

    fn usage_of_slot(&self, slot: u32) -> Usage {
        let Record { sent, dropped_packets, total_delay, busy, .. } = self.records[slot];
        let queued_packets =
            self.busy.get(busy as usize).map_or(0, |busy| busy.home.packets.into());
        let cold = self.cold[slot].counters.usage();
        Usage { sent, dropped_packets, total_delay, queued_packets, ..cold }
    }

    /// The packets in some of the buffer's entries, with their waits; and how many entries it has.
    pub(crate) fn packets(
        &self,
        entries: (usize, usize),
        now: Nanos,
    ) -> (impl Iterator<Item = (Packet, Nanos)>, usize) {
        let descriptors = &self.store.descriptors;
        (descriptors.packets(entries, now), descriptors.entries())
    }

    /// For a reload or a shutdown: takes out a packet that is first of its flow, whatever the
    /// pacers say, with its time of arrival. The search is bounded, so `None` does not prove that
    /// the tree is empty.
    pub(crate) fn drain_one(&mut self, cx: &mut Context) -> Option<(Packet, Nanos)> {
        const MAX_LOOKED_AT: usize = 1024;
        let held = self.pop_priority().or_else(|| {
            (0..MAX_LOOKED_AT).find_map(|_| {
                let home = &mut self.busy.get_mut(self.drain_cursor)?.home;
                let mut held = None;
                home.drain(&HomeAqm::NONE, &mut self.store, cx, |departure| {
                    held = Some(departure.packet);
                    Sent { cost: departure.packet.length(), wants_more: false }
                });
                held.inspect(|held| {
                    home.count_sent(
                        Volume { packets: 1, bytes: held.length().into() },
                        &mut self.store,
                    )
                });
                self.drain_cursor =
                    (self.drain_cursor + usize::from(held.is_none())) % self.busy.len();
                held
            })
        })?;
        Some((held.packet(), cx.now - held.arrived.age(cx.now)))
    }
}
