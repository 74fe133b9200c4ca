//! A link: one direction between two ports.
//!
//! [`Link`] builds the [`ingress`] and [`egress`] halves from the [`settings`], and owns the
//! [`tables`] that they share. Only those two halves run per packet.

pub(crate) mod egress;
pub(crate) mod ingress;
#[cfg(all(test, loom))]
mod interleavings;
pub(crate) mod settings;
mod tables;
pub(crate) mod virtual_link;

use std::{collections::BTreeSet, net::IpAddr, sync::Arc};

use egress::Egress;
use ingress::{Ingress, Signals};
use settings::{LinkSettings, MAX_BUFFER, classes::conditioners};
use tables::{PersistentState, Tables};

use crate::{
    admission::{Admission, DeferState, Gate, ListedFlow, WaitingFlows},
    aqm::Aqm,
    base::random::Random,
    mpls::LabelTable,
    packet::{Family, FlowHasher, Fragments, FrameSizes, ip::End, label},
    reserved::{ReservedFlow, ReservedFlows, ServiceUsage},
    routing::{RouteTable, Routing},
    scheduler::{Queueing, ReservedQueues, Role, Scheduler},
    shard::SharedShaper,
    subscriber::{
        home::descriptors::MAX_LENGTH,
        model::{Change, Oversold, Place, Subscribers},
        plans::{MIN_BUFFER, Plans, changes::LinkFacts, ties::Tags},
        policy::Policy,
        tree::{Tree, TreeSettings},
    },
    units::{Backlog, Nanos, Rate},
};

/// What the driver knows and the configuration does not.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Driver {
    /// The secret for flow hashes, and the start of every random sequence.
    pub seed: u64,
    /// How long before its poll a packet may really have arrived. Zero on a virtual clock.
    pub poll_slack: Nanos,
    /// The lengths that the outgoing port can send.
    pub frame_sizes: FrameSizes,
    /// The most packets that the driver has memory to keep queued.
    pub max_queued_packets: u32,
    /// Keep the five-tuples of protected flows, for [`Link::listed_flows`].
    pub name_flows: bool,
}

impl Default for Driver {
    /// Suits a virtual clock.
    fn default() -> Self {
        Self {
            seed: 1,
            poll_slack: Nanos::ZERO,
            frame_sizes: FrameSizes::between(0, 1 << 20),
            max_queued_packets: u32::MAX,
            name_flows: false,
        }
    }
}

/// One configuration of a link. A reload makes a new one, which shares what must last with the old.
#[derive(Clone)]
pub struct Link {
    tables: Arc<Tables>,
    queueing: Queueing,
    reserved_packets: u32,
    driver: Driver,
    /// How many slots for sites and for subscribers the previous configuration had, if it had
    /// subscribers.
    slots_before: Option<(usize, usize)>,
}

impl Link {
    /// The error says what is wrong with the settings.
    pub fn new(
        settings: &LinkSettings,
        subscribers: Option<&Subscribers>,
        driver: Driver,
    ) -> Result<Self, String> {
        Self::with_policy(settings, subscribers.zip(Some(&Policy::default())), driver)
    }

    /// As [`Self::new`], which has the default policy.
    pub fn with_policy(
        settings: &LinkSettings,
        subscribers: Option<(&Subscribers, &Policy)>,
        driver: Driver,
    ) -> Result<Self, String> {
        let plans = Self::plans(settings, subscribers, &driver, None)?;
        Self::build(settings, plans, driver, None)
    }

    /// The same link with other settings. It shares this one's protected flows.
    pub fn reconfigured(
        &self,
        settings: &LinkSettings,
        subscribers: Option<&Subscribers>,
    ) -> Result<Self, String> {
        self.reconfigured_with_policy(settings, subscribers.zip(Some(&Policy::default())))
    }

    /// As [`Self::reconfigured`], which has the default policy.
    pub fn reconfigured_with_policy(
        &self,
        settings: &LinkSettings,
        subscribers: Option<(&Subscribers, &Policy)>,
    ) -> Result<Self, String> {
        let egress_layout = |settings: &LinkSettings| {
            (settings.shards(), settings.diverts_to().is_some(), settings.is_bond())
        };
        if egress_layout(settings) != egress_layout(self.settings()) {
            return Err("a change to `shards`, `divert` or the members needs a restart".into());
        }
        let plans = Self::plans(settings, subscribers, &self.driver, self.tables.plans.as_deref())?;
        Self::build(settings, plans, self.driver.clone(), Some(&self.tables))
    }

    /// The same link with a few changes to its subscribers, all of them or none. What that costs,
    /// with [`Self::successors`], does not depend on how many subscribers there are.
    pub fn changed(&self, changes: &[Change]) -> Result<Self, String> {
        let plans =
            self.tables.plans.as_ref().ok_or("the link has no subscribers")?.changed(changes)?;
        Self::build(self.settings(), Some(plans), self.driver.clone(), Some(&self.tables))
    }

    fn plans(
        settings: &LinkSettings,
        subscribers: Option<(&Subscribers, &Policy)>,
        driver: &Driver,
        previous: Option<&Plans>,
    ) -> Result<Option<Plans>, String> {
        // This comes first, since building the plans relies on a valid number of shards.
        Self::check(settings, subscribers.is_some())?;
        let mut random = random(driver, 3, 0);
        let (rate, wire, shards) = (settings.rate(), settings.wire(), settings.shards());
        let facts = LinkFacts { rate, wire, shards, secret: [random.next(), random.next()] };
        subscribers.map(|subscribers| Plans::new(subscribers, &facts, previous)).transpose()
    }

    /// Checks the settings without building the tables, and says how many packets the link may
    /// have queued.
    pub fn check(settings: &LinkSettings, has_subscribers: bool) -> Result<u32, String> {
        let classes = settings.classes()?;
        LabelTable::new(&settings.labels, &settings.mpls, &conditioners(&classes)?)?;
        let each = settings.queueing(&classes, has_subscribers)?.limit.packets;
        Ok(each * settings.shards() as u32
            + settings.reserved_packets(each)
            + Self::unshaped_packets(settings))
    }

    fn unshaped_packets(settings: &LinkSettings) -> u32 {
        settings.unshaped_queues().map(|queueing| queueing.limit.packets).sum()
    }

    fn build(
        settings: &LinkSettings,
        plans: Option<Plans>,
        driver: Driver,
        previous: Option<&Tables>,
    ) -> Result<Self, String> {
        let class_settings = settings.classes()?;
        // Meters and allowances keep their tokens when only the subscribers change.
        let unchanged = previous.filter(|old| old.settings == *settings);
        let classes = match unchanged {
            Some(old) => Arc::clone(&old.classes),
            None => Arc::new(conditioners(&class_settings)?),
        };
        let mut queueing = settings.queueing(&class_settings, plans.is_some())?;
        let unshaped = Self::unshaped_packets(settings);
        let each = driver.max_queued_packets.saturating_sub(unshaped) / settings.shards() as u32;
        let wanted = settings.reserved_packets(queueing.limit.packets);
        // If the driver has too few buffers, reserved and other packets shrink in proportion.
        let part = u64::from(each) * u64::from(wanted) / u64::from(wanted + queueing.limit.packets);
        let reserved_packets = wanted.min(part as u32);
        queueing.limit.packets = queueing.limit.packets.min((each - reserved_packets).max(1));
        queueing.frame_sizes = driver.frame_sizes;
        let mut frame_sizes = driver.frame_sizes;
        if plans.is_some() {
            frame_sizes.longest = frame_sizes.longest.min(MAX_LENGTH);
            frame_sizes.longest_tagged = frame_sizes.longest_tagged.min(MAX_LENGTH);
        }
        if settings.scheduler.role() == Some(Role::Egress) {
            // Allow for the label. The scheduler checks the size again once it has removed it.
            frame_sizes.longest = frame_sizes.longest.saturating_add(label::BYTES.into());
            frame_sizes.longest_tagged =
                frame_sizes.longest_tagged.saturating_add(label::BYTES.into());
        }
        let admission = settings.admission.as_ref().map(|admission| {
            let before = previous.and_then(|tables| tables.admission.as_deref());
            let new = || {
                Admission::new(admission, settings.rate(), driver.name_flows, before).map(Arc::new)
            };
            unchanged.and_then(|old| old.admission.clone()).map_or_else(new, Ok)
        });
        plans.iter().filter(|_| settings.defers()).for_each(Plans::add_defer_states);
        let plans_before = previous.and_then(|old| old.plans.as_deref());
        let persistent =
            previous.map(|tables| Arc::clone(&tables.persistent)).unwrap_or_else(|| {
                Arc::new(PersistentState {
                    hasher: FlowHasher::new(&mut Random::new(driver.seed)),
                    fragments: Fragments::default(),
                    gate: Gate::default(),
                    defer_state: DeferState::default(),
                    services: Arc::default(),
                })
            });
        // What [`Self::changed`] makes is the same configuration still.
        let same = unchanged.filter(|_| plans.as_ref().is_some_and(|it| it.displaced.is_some()));
        let reloads = u32::from(same.is_none());
        let tables = Tables {
            generation: previous.map_or(0, |tables| tables.generation.wrapping_add(reloads)),
            settings: settings.clone(),
            persistent,
            admission: admission.transpose()?,
            labels: LabelTable::new(&settings.labels, &settings.mpls, &classes)?,
            renumbered_classes: previous
                .map(|old| classes.renumber(&old.classes))
                .unwrap_or_default(),
            classes,
            requeues_by_headers: queueing.layout.is_some()
                || plans_before.is_some()
                || settings.aggregate.or(previous.and_then(|old| old.settings.aggregate)).is_some(),
            were_retagged: previous.is_some_and(|old| old.settings.to_vlan.is_some()),
            plans: plans.map(Arc::new),
            plans_age: previous
                .filter(|_| plans_before.is_some())
                .map_or(0, |old| old.plans_age.saturating_add(reloads)),
            shared_shaper: same.and_then(|old| old.shared_shaper.clone()).or_else(|| {
                (settings.shards() > 1).then(|| Arc::new(SharedShaper::new(settings.shards())))
            }),
            frame_sizes,
            poll_slack: driver.poll_slack,
            pool_packets: (queueing.limit.packets + reserved_packets)
                .max(previous.map_or(0, |old| old.pool_packets)),
        };
        let slots_before =
            plans_before.map(|old| (old.sites.plans.len(), old.subscribers.plans.len()));
        Ok(Self { tables: Arc::new(tables), queueing, reserved_packets, driver, slots_before })
    }

    /// One for each RX queue, told apart by `number`.
    pub fn ingress(&self, number: usize) -> Ingress {
        let has_cache = self.tables.plans.is_some();
        Ingress::new(Arc::clone(&self.tables), has_cache, random(&self.driver, 1, number))
    }

    /// An ingress to pass to [`Ingress::reconfigure`] on an ingress of the previous configuration.
    /// It is cheaper to build than [`Self::ingress`], since the running one keeps its flow cache.
    pub fn ingress_successor(&self) -> Ingress {
        let has_cache = self.tables.plans.is_some() && self.slots_before.is_none();
        Ingress::new(Arc::clone(&self.tables), has_cache, random(&self.driver, 1, 0))
    }

    /// The egresses, as [`Ingress::process`] numbers them: one for each shard, then one for
    /// refused flows if they are diverted, and last one for a bond's link-local frames.
    pub fn egresses(&self) -> Vec<Egress> {
        self.build_egresses(None)
    }

    /// Egresses to pass to [`Egress::reconfigure`] on those of the previous configuration, and good
    /// for nothing else. They are far cheaper to build than [`Self::egresses`], since subscribers'
    /// queues stay where they are.
    pub fn successors(&self) -> Vec<Egress> {
        self.build_egresses(self.slots_before)
    }

    fn build_egresses(&self, slots_before: Option<(usize, usize)>) -> Vec<Egress> {
        let (tables, fifo) = (&self.tables, Scheduler::fifo());
        let egress = |egress_index, scheduler: &Scheduler, queueing: &Queueing, tree| {
            let mut discipline = scheduler.build(queueing);
            if egress_index == 0 && tables.settings.reservations().is_some() {
                let stats = Arc::clone(&tables.persistent.services);
                discipline = Box::new(ReservedQueues::new(
                    discipline,
                    queueing,
                    self.reserved_packets,
                    stats,
                ));
            }
            Egress::new(
                Arc::clone(tables),
                egress_index,
                queueing,
                (discipline, tree),
                random(&self.driver, 2, egress_index),
            )
        };
        let shard = |shard| match &tables.plans {
            None => egress(shard, &tables.settings.scheduler, &self.queueing, None),
            Some(plans) => {
                let tree = Box::new(self.tree(plans, shard, slots_before));
                egress(
                    shard,
                    &fifo,
                    &Queueing { aqm: Aqm::None, ..self.queueing.clone() },
                    Some(tree),
                )
            }
        };
        let mut egresses: Vec<_> = (0..tables.settings.shards()).map(shard).collect();
        for queueing in tables.settings.unshaped_queues() {
            egresses.push(egress(egresses.len(), &fifo, &queueing, None));
        }
        egresses
    }

    fn tree(&self, plans: &Arc<Plans>, shard: usize, slots_before: Option<(usize, usize)>) -> Tree {
        let (link, Queueing { rate, wire, limit, .. }) = (self.settings(), self.queueing.clone());
        // The default buffer grows with the subscribers, or many slow plans would fill it.
        let each = if link.buffer.is_none() { MIN_BUFFER } else { 0 };
        let bytes = limit.bytes + each * plans.subscribers.len().div_ceil(link.shards()) as u64;
        let settings = TreeSettings {
            rate,
            wire,
            limit: Backlog { bytes, ..limit },
            aqm: self.queueing.aqm.clone(),
            priority_quantum: wire.cost(link.scheduler.mtu()),
            admission: link.admission_thresholds(),
            defers: link.defers(),
            poll_slack: self.driver.poll_slack,
            shard: (link.shards() > 1).then_some(shard),
        };
        // With room for all that the driver can hold, no reload needs a larger tree.
        let most = self.driver.max_queued_packets / link.shards() as u32;
        let packets =
            self.tables.pool_packets.max(if most <= MAX_BUFFER.packets { most } else { 0 });
        match slots_before {
            Some(slots) => Tree::without_queues(plans, settings, slots),
            None => Tree::new(plans, settings, packets),
        }
    }

    /// What this configuration's ingresses need of the routes and of [`Self::reserve`]'s result.
    pub fn signals(
        &self,
        routes: Option<&Arc<RouteTable>>,
        reserved: Option<&Arc<ReservedFlows>>,
    ) -> Signals {
        let Tables { classes, settings, .. } = &*self.tables;
        Signals {
            routing: routes.map(|table| Routing::new(table, classes, settings.mpls.from_bgp)),
            reserved: reserved.filter(|_| settings.reservations().is_some()).cloned(),
        }
    }

    /// Sets what is reserved. Of equally narrow filters the first counts, and a reservation keeps
    /// the tokens that its id had in `previous`.
    pub fn reserve(
        &self,
        flows: &[ReservedFlow],
        previous: Option<&ReservedFlows>,
        now: Nanos,
    ) -> ReservedFlows {
        let PersistentState { hasher, services, .. } = &*self.tables.persistent;
        ReservedFlows::new(flows, (previous, now), *hasher, services)
    }

    /// Since the last call: of guaranteed service, and then of each predictive class.
    pub fn take_service_usage(&self) -> Vec<ServiceUsage> {
        self.tables.persistent.services.take_usage()
    }

    pub fn settings(&self) -> &LinkSettings {
        &self.tables.settings
    }

    /// Empty if the link has no classes.
    pub fn class_names(&self) -> impl Iterator<Item = &str> {
        let classes = &self.tables.classes;
        classes.all.iter().filter(|_| !classes.is_empty()).map(|class| class.name.as_str())
    }

    /// Counts the protected flows and clears out those that have ended. Call it at least once a
    /// month, and not on a packet core.
    pub fn sweep_flows(&self, now: Nanos) -> u64 {
        self.tables.admission.as_ref().map_or(0, |admission| admission.sweep(now))
    }

    pub fn listed_flows(&self, now: Nanos) -> impl Iterator<Item = ListedFlow> {
        let (hasher, plans) = (self.tables.persistent.hasher, self.tables.plans.as_deref());
        let has_domains = plans.is_some_and(Plans::has_ties);
        let subscriber = move |flow: &ListedFlow, tags| {
            let (plans, (source, destination)) = (plans?, flow.key.addresses().unzip());
            let address = if plans.end == End::Source { source } else { destination };
            plans.subscribers.index(plans.subscriber(tags, address.map(Family::of))?.0)
        };
        let admission = self.tables.admission.iter();
        let flows = admission.flat_map(move |it| it.flows((hasher, has_domains), now));
        flows.map(move |(flow, domain)| ListedFlow {
            subscriber: subscriber(&flow, Tags(domain)),
            ..flow
        })
    }

    /// As [`Self::sweep_flows`], for the flows that `defer` has not protected.
    pub fn sweep_waiting_flows(&self, now: Nanos) -> WaitingFlows {
        self.tables.admission.as_ref().map(|it| it.sweep_waiting(now)).unwrap_or_default()
    }

    /// The index of the subscriber who has this address. An untied one comes first. If several have
    /// it, each in their own VLANs, there is no answer: see [`Self::subscribers_at`].
    pub fn subscriber_at(&self, address: IpAddr) -> Option<u32> {
        let plans = self.tables.plans.as_ref()?;
        plans.subscribers.index(plans.likely_subscriber(Family::of(address))?)
    }

    /// The indexes of all who have this address, in whatever VLAN, in ascending order. It looks in
    /// every VLAN, so it is too slow to ask of each flow.
    pub fn subscribers_at(&self, address: IpAddr) -> Vec<u32> {
        let Some(plans) = &self.tables.plans else { return Vec::new() };
        let slots = plans.all_subscribers(Family::of(address));
        Vec::from_iter(BTreeSet::from_iter(slots.filter_map(|slot| plans.subscribers.index(slot))))
    }

    /// The guarantee that holds even if everybody is busy. It is less than was asked if a site
    /// above is oversold.
    pub fn guarantee(&self, place: Place) -> Option<Rate> {
        self.tables.plans.as_ref()?.guarantee_when_all_are_busy(place)
    }

    /// The link and the sites that could not meet every guarantee if everybody were busy.
    pub fn oversold(&self) -> Vec<Oversold> {
        self.tables.plans.as_ref().map(|plans| plans.oversold()).unwrap_or_default()
    }
}

/// A sequence that gives nothing away about the hash's secret or about other sequences.
fn random(driver: &Driver, purpose: u64, number: usize) -> Random {
    Random::new(Random::new(!driver.seed ^ purpose << 32 ^ number as u64).next())
}
