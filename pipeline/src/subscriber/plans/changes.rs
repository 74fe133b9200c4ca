//! Makes the next [`Plans`], from a whole list of subscribers or from single changes.

use std::sync::Arc;

use ipnet::IpNet;

use super::{
    FIRST_SITE, FIRST_SUBSCRIBER, LINK, MAX_SLOTS, Plans,
    addresses::AddressTable,
    built_in::MULTICAST,
    members::{MemberTable, Plan},
    ties::{Tags, Ties},
};
use crate::{
    packet::{Wire, ip::End},
    subscriber::{
        model::{Change, Member, Place, Subscribers, Unknown},
        policy::{Policy, Rules, Scope},
    },
    units::{MIN_RATE, Rate},
};

/// Bounds the work that one packet can ask for.
const MAX_DEPTH: usize = 60;

/// What the plans need to know of their link.
pub(crate) struct LinkFacts {
    pub(crate) rate: Option<Rate>,
    pub(crate) wire: Wire,
    pub(crate) shards: usize,
    pub(crate) secret: [u64; 2],
}

impl Plans {
    /// Whoever is in `previous` as well keeps their slot.
    pub(crate) fn new(
        (given, policy): (&Subscribers, &Policy),
        link: &LinkFacts,
        previous: Option<&Self>,
    ) -> Result<Self, String> {
        let rules = Rules::new(given, policy, link.wire);
        let end = if given.by_source { End::Source } else { End::Destination };
        let drops_unknown = given.unknown == Unknown::Drop;
        let mut plans = match previous {
            Some(previous) => Self {
                rules,
                end,
                drops_unknown,
                revision: previous.revision.wrapping_add(1),
                address_moves: previous.address_moves.wrapping_add(1),
                displaced: None,
                ..previous.clone()
            },
            None => Self {
                rules,
                end,
                drops_unknown,
                sites: MemberTable::new(FIRST_SITE),
                subscribers: MemberTable::new(FIRST_SUBSCRIBER),
                addresses: AddressTable::new(0, link.secret),
                ties: None,
                scope: None,
                shared_shapers: Default::default(),
                shared: Vec::new(),
                shards: link.shards,
                revision: 0,
                address_moves: 0,
                displaced: None,
            },
        };
        plans.set_built_in(given.unknown, link.rate);
        plans.replace_members(given, policy)?;
        let ties = || Ties::new(&policy.vlans, &given.prefixes, &plans.subscribers, link.secret);
        plans.ties = (!policy.vlans.is_empty()).then(ties).transpose()?.map(Arc::new);
        plans.scope = (policy.scope != Scope::default()).then(|| Arc::new(policy.scope.clone()));
        plans.replace_prefixes(&given.prefixes);
        plans.finish()
    }

    pub(crate) fn changed(&self, changes: &[Change]) -> Result<Self, String> {
        let mut plans = self.clone();
        let mut displaced = Vec::new();
        for change in changes {
            if let Change::Assign(prefix, _) = *change {
                displaced.extend(plans.addresses.covering(prefix));
            }
            plans.apply(change)?;
        }
        plans.revision = self.revision.wrapping_add(1);
        plans.address_moves = self.address_moves.wrapping_add((!displaced.is_empty()).into());
        // An address that was nobody's may have had traffic with a group.
        displaced.push(MULTICAST);
        plans.displaced = Some(displaced);
        plans.finish()
    }

    fn finish(mut self) -> Result<Self, String> {
        if self.sites.plans.len().max(self.subscribers.plans.len()) > MAX_SLOTS {
            return Err(format!("there are more than {MAX_SLOTS} sites or subscribers, the limit"));
        }
        self.extend_shared();
        Ok(self)
    }

    fn replace_members(&mut self, given: &Subscribers, policy: &Policy) -> Result<(), String> {
        self.sites.replace_all(given.sites.iter().map(|site| site.identity));
        self.subscribers.replace_all(given.subscribers.iter().map(|member| member.identity));
        let mut children = vec![0; self.sites.plans.len()];
        for (index, site) in (0..).zip(&given.sites) {
            if site.site.is_some_and(|parent| parent >= index) {
                return Err("a site is under a site that does not come first".into());
            }
            let plan = self.plan_of(site, true)?;
            children[plan.parent as usize] += 1;
            self.sites.store(index, plan);
        }
        for (index, member) in (0..).zip(&given.subscribers) {
            let plan = self.plan_of(member, policy.without_tins.binary_search(&index).is_err())?;
            children[plan.parent as usize] += 1;
            self.subscribers.store(index, plan);
        }
        (0..).zip(children).for_each(|(slot, count)| self.sites.dependants.set(slot, count));
        Ok(())
    }

    fn check_depth(&self, parent: u32) -> Result<(), String> {
        match self.path(parent).nth(MAX_DEPTH - 1) {
            Some(_) => Err(format!("the tree is more than {MAX_DEPTH} levels deep, the limit")),
            None => Ok(()),
        }
    }

    fn plan_of(&self, member: &Member, has_tins: bool) -> Result<Plan, String> {
        let parent = member.site.map_or(Some(LINK), |site| self.sites.slot(site));
        let parent = parent.ok_or("a site or subscriber is under a site that does not exist")?;
        self.check_depth(parent)?;
        Ok(Plan {
            identity: member.identity,
            guarantee: member.guarantee.min(member.ceiling.unwrap_or(member.guarantee)),
            ceiling: member.ceiling.map_or(Rate(0), |rate| rate.max(MIN_RATE)),
            parent,
            managed: member.managed,
            has_tins: has_tins && member.managed,
        })
    }

    fn replace_prefixes(&mut self, prefixes: &[(IpNet, u32)]) {
        let mut wanted = Vec::with_capacity(prefixes.len());
        self.addresses.make_room_for(prefixes.len());
        for &(prefix, index) in prefixes {
            if let Some(slot) = self.subscribers.slot(index).filter(|&slot| !self.is_tied(slot)) {
                self.assign(prefix, slot);
                wanted.push(self.addresses.key_of(prefix, Tags::NONE.0));
            }
        }
        wanted.sort_unstable();
        let gone = self.addresses.keys().filter(|key| wanted.binary_search(key).is_err());
        Vec::from_iter(gone).into_iter().for_each(|key| self.unassign(key));
    }

    fn is_tied(&self, slot: u32) -> bool {
        self.ties.as_ref().is_some_and(|ties| ties.has(slot))
    }

    fn assign(&mut self, prefix: IpNet, slot: u32) {
        let before = self.addresses.insert(prefix, Tags::NONE.0, slot);
        self.subscribers.move_dependant(before, Some(slot));
    }

    fn unassign(&mut self, key: u64) {
        let before = self.addresses.remove(key);
        self.subscribers.move_dependant(before, None);
    }

    fn apply(&mut self, change: &Change) -> Result<(), String> {
        match *change {
            Change::Assign(_, Some(index)) | Change::Remove(Place::Subscriber(index))
                if self.subscribers.slot(index).is_some_and(|slot| self.is_tied(slot)) =>
            {
                return Err("the subscriber is tied to a VLAN, so that needs a reload".into());
            }
            Change::SetSite(ref site) => {
                let (plan, slot) = (self.plan_of(site, true)?, self.sites.find(site.identity));
                if self.path(plan.parent).any(|above| Some(above) == slot) {
                    return Err("a site cannot be under itself".into());
                }
                let depth = |plans: &Self, site| plans.path(site).count();
                let before = self.sites.set(plan);
                // Only a move down the tree can take the sites below it too deep.
                if before.is_some_and(|before| depth(self, before) < depth(self, plan.parent)) {
                    for site in self.sites.slots() {
                        let has_members = self.sites.dependants[site as usize] > 0;
                        let above = self.sites.plans[site as usize].parent;
                        self.check_depth(if has_members { site } else { above })?;
                    }
                }
                self.sites.move_dependant(before, Some(plan.parent));
            }
            Change::SetSubscriber { ref member, has_tins } => {
                let plan = self.plan_of(member, has_tins)?;
                let before = self.subscribers.set(plan);
                self.sites.move_dependant(before, Some(plan.parent));
            }
            Change::Assign(prefix, Some(index)) => {
                self.assign(
                    prefix,
                    self.subscribers.slot(index).ok_or("there is no such subscriber")?,
                );
            }
            Change::Assign(prefix, None) => {
                self.unassign(self.addresses.key_of(prefix, Tags::NONE.0))
            }
            Change::Remove(place) => {
                let parent = match place {
                    Place::Site(index) => self.sites.remove(index)?,
                    Place::Subscriber(index) => self.subscribers.remove(index)?,
                    Place::Unknown => return Err("the site of unknown addresses must stay".into()),
                };
                self.sites.move_dependant(Some(parent), None);
            }
        }
        Ok(())
    }
}
