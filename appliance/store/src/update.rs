//! Works out the next [`Roster`], and the few changes that take a link there.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::IpNet;
use weir_files::config::Direction;
use weir_files::libreqos::{Circuit, Inventory};
use weir_pipeline::{Change, Place};

use crate::journal::Journal;
use crate::precedence::Sources;
use crate::records::SITE;
use crate::roster::{Changed, Roster};

pub struct Update {
    pub roster: Roster,
    /// `None` if the links must take the whole roster afresh.
    steps: Option<Vec<Step>>,
}

/// A [`Change`], for either direction.
enum Step {
    Site(usize),
    /// Without the prefixes.
    Subscriber(Circuit),
    Assign(IpNet, Option<u32>),
    Remove(u32),
}

impl Update {
    /// What takes a link of this direction from the last roster to this, unless it must be rebuilt.
    pub fn changes(&self, direction: Direction) -> Option<Vec<Change>> {
        let change = |step: &Step| match *step {
            Step::Site(index) => Change::SetSite(direction.site(&self.roster.sites()[index])),
            Step::Subscriber(ref circuit) => Change::SetSubscriber {
                member: direction.subscriber(circuit),
                has_tins: direction.has_tins(circuit),
            },
            Step::Assign(prefix, index) => Change::Assign(prefix, index),
            Step::Remove(index) => Change::Remove(Place::Subscriber(index)),
        };
        Some(self.steps.as_ref()?.iter().map(change).collect())
    }
}

fn missing_from<'a>(own: &'a [IpNet], other: &[IpNet]) -> impl Iterator<Item = IpNet> + use<'a> {
    let other = HashSet::<IpNet>::from_iter(other.iter().copied());
    own.iter().copied().filter(move |prefix| !other.contains(prefix))
}

impl<'a> Sources<'a> {
    /// Lays everything in the store over other files.
    pub(crate) fn over(self, file: Arc<Inventory>) -> Roster {
        let mut roster = Roster::new(file);
        if self.config.subscribers.is_none() {
            return roster;
        }
        roster.sites = Arc::new(self.roster.sites.next(roster.file(), &self.records.sites));
        let logins = self.records.logins.subscribers().filter(|_| self.config.radius.is_some());
        let ids = self.records.subscribers.keys().chain(logins).collect();
        Sources { roster: &roster, ..self }.resolve(ids, Vec::new()).roster
    }

    /// What the changes in `journal` mean for the roster.
    pub(crate) fn update(self, journal: &Journal) -> Update {
        let mut ids = BTreeSet::from_iter(journal.subscribers.iter().map(|id| id.as_str()));
        let (mut roster, mut steps) = (self.roster.clone(), Vec::new());
        if journal.entries.iter().any(|entry| entry.kind == SITE) {
            let (old, new) = (&roster.sites, roster.sites.next(roster.file(), &self.records.sites));
            if !new.extends(old) {
                return Update { roster: self.over(Arc::clone(roster.file())), steps: None };
            }
            let differs = |&index: &usize| old.all().get(index) != new.all().get(index);
            steps.extend((0..new.all().len()).filter(differs).map(Step::Site));
            if new.all().len() > old.all().len() {
                // Subscribers may have been waiting for a site that had gone.
                let is_new = |name| old.index_of(name) != new.index_of(name);
                let parents = self.records.subscribers.parents();
                ids.extend(parents.filter(|&(_, site)| is_new(site)).map(|(id, _)| id));
            }
            roster.sites = Arc::new(new);
        }
        Sources { roster: &roster, ..self }.resolve(ids, steps)
    }

    /// Brings these subscribers up to date, and those who gain or lose a prefix by that.
    fn resolve(self, ids: BTreeSet<&'a str>, mut steps: Vec<Step>) -> Update {
        let mut roster = self.roster.clone();
        let (mut gained, mut removed, mut rivals) = (Vec::new(), Vec::new(), BTreeSet::new());
        let mut resolve = |id: &'a str| {
            let index = self.roster.index_of(id);
            let old = index.map(|index| self.roster.circuit(index));
            let new: Option<Changed> = self.subscriber(id).map(|it| it.resolve());
            let had = old.map_or(&[][..], |old| &old.prefixes);
            let has = new.as_ref().map_or(&[][..], |(new, _)| &new.prefixes);
            let (lost, won) =
                (Vec::from_iter(missing_from(had, has)), Vec::from_iter(missing_from(has, had)));
            steps.extend(lost.iter().map(|&prefix| Step::Assign(prefix, None)));
            if let Some(new) = new {
                let plan = |it: &Circuit| (it.site, it.download, it.upload);
                if old.map(plan) != Some(plan(&new.0)) {
                    steps.push(Step::Subscriber(Circuit { prefixes: Vec::new(), ..new.0.clone() }));
                }
                let index = roster.put(index, new);
                gained.extend(won.iter().map(|&prefix| Step::Assign(prefix, Some(index))));
            } else {
                removed.extend(index);
            }
            lost.into_iter().chain(won).flat_map(move |prefix| self.claimants(prefix))
        };
        ids.iter().for_each(|id| rivals.extend(resolve(id).filter(|rival| !ids.contains(rival))));
        // Their own claims have not changed, so they displace nobody further.
        rivals.into_iter().for_each(|id| _ = resolve(id));
        steps.append(&mut gained);
        // From the last down, so that no removal changes the index of one that is yet to come.
        removed.sort_unstable();
        for index in removed.into_iter().rev() {
            roster.remove(index);
            steps.push(Step::Remove(index));
        }
        Update { roster, steps: Some(steps) }
    }
}
