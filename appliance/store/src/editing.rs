//! Judges and makes the operator's edits.

use std::iter;
use std::time::Duration;

use hashbrown::HashMap;
use ipnet::IpNet;
use weir_files::config::Direction;
use weir_files::libreqos::{MAX_CIRCUITS, MAX_DEPTH, MAX_SITES, UNKNOWN_SITE, composed};
use weir_files::text::printable;
use weir_pipeline::Rate;
use weir_protocol::control::{
    Edit, Edited, MAX_EDITS, Refusal, RefusalKind, SiteEdit, SubscriberEdit,
};

use crate::overrides::Setting;
use crate::sites::parent_name;
use crate::store::Transaction;
use crate::values::{MAX_BPS, MIN_BPS, Values, key, lifetime};

/// A batch of 10,000 may well earn the same warning 10,000 times.
const MAX_WARNINGS: usize = 100;

fn not_found(cause: String) -> Refusal {
    Refusal::new(RefusalKind::NotFound, cause)
}

/// A billing system that sends every plan each night would otherwise lift suspensions unnoticed.
fn ends_early(earlier: &[Setting], new: &Setting, key: &str) -> Option<String> {
    let is_cut = |old: &&Setting| {
        let mut left = old.values.clone();
        left.give_way_to(&new.values);
        old.until.is_some() && new.until.is_none() && left != old.values
    };
    earlier
        .iter()
        .find(is_cut)
        .map(|old| format!("this ends early what {} had set on {key:?} for a time", old.by))
}

impl Transaction<'_> {
    /// Makes the edits in order. `by` says who asked. After a refusal the transaction must be dropped.
    pub fn edit(&mut self, edits: &[Edit], by: &str) -> Result<Edited, Refusal> {
        if self.config.subscribers.is_none() {
            return Err(String::from(
                "the configuration has no [subscribers] table, so nobody has a plan",
            )
            .into());
        }
        if edits.len() > MAX_EDITS {
            return Err(format!("edits: there are more than {MAX_EDITS}, the limit").into());
        }
        let at =
            |position, refusal| Refusal { edit: (edits.len() > 1).then_some(position), ..refusal };
        let (mut warnings, mut removed_sites) = (Vec::new(), HashMap::new());
        for (position, edit) in edits.iter().enumerate() {
            let mut make = || match edit {
                Edit::SetSubscriber { id, to } => {
                    warnings.extend(self.set_subscriber(&key("id", id)?, to, by)?);
                    Ok(())
                }
                Edit::RemoveSubscriber { id } => self.remove_subscriber(id.trim(), by),
                Edit::SetSite { name, to } => {
                    warnings.extend(self.set_site(&key("name", &composed(name))?, to, by)?);
                    Ok(())
                }
                Edit::RemoveSite { name } => {
                    let name = composed(name.trim());
                    self.remove_site(&name, by)
                        .map(|()| _ = removed_sites.insert(name.into_owned(), position))
                }
            };
            make().map_err(|refusal| at(position, refusal))?;
        }
        // Checked last, so that a batch may empty a site and remove it in either order.
        removed_sites.retain(|name, _| !self.has_site(name));
        if !removed_sites.is_empty() {
            let records = &self.store.records;
            let mut children = records.subscribers.parents().chain(records.sites.parents());
            if let Some((child, site)) =
                children.find(|(_, site)| removed_sites.contains_key(*site))
            {
                let cause = format!(
                    "name: {child:?} is still under the site {site:?}; move or remove it first"
                );
                return Err(at(removed_sites[site], cause.into()));
            }
        }
        warnings.truncate(MAX_WARNINGS);
        Ok(Edited { edits: edits.len(), warnings })
    }

    /// Returns warnings.
    fn set_subscriber(
        &mut self,
        id: &str,
        edit: &SubscriberEdit,
        by: &str,
    ) -> Result<Vec<String>, String> {
        let (values, is_new) =
            (Values::of_subscriber(edit)?, self.sources().subscriber(id).is_none());
        let setting = self.setting(("subscriber", id), values, lifetime(edit.for_seconds)?, by)?;
        if is_new && self.store.records.subscribers.len() >= MAX_CIRCUITS {
            return Err(format!("id: {MAX_CIRCUITS} subscribers have been set, the limit"));
        }
        if setting.values.addresses.is_some() && self.roster.is_tied(id) {
            return Err(format!(
                "addresses: {id:?} is tied to a VLAN, so their addresses change only in the file"
            ));
        }
        for &prefix in setting.values.addresses.iter().flatten() {
            self.claim(id, prefix, edit.take_addresses, by)?;
        }
        let prefixes = setting.values.addresses.iter().flatten();
        let wide = prefixes.filter(|prefix| prefix.prefix_len() < prefix.max_prefix_len() / 8);
        let mut warnings = Vec::from_iter(wide.map(|prefix| {
            format!(
                "addresses: by {prefix}, {id:?} gets the traffic of all in it who are nobody else's"
            )
        }));
        warnings.extend(ends_early(self.store.records.subscribers.of(id), &setting, id));
        let wanted_minimums = setting.values.min_bps;
        self.store.records.subscribers.set(id, setting, &mut self.journal);
        self.journal.touch(id);
        warnings.extend(self.judge_rates(id, is_new, wanted_minimums)?);
        Ok(warnings)
    }

    /// Refuses to give `id` a prefix that is somebody else's, unless it `may_take` it.
    fn claim(&mut self, id: &str, prefix: IpNet, may_take: bool, by: &str) -> Result<(), String> {
        let claimant = self.store.records.subscribers.claimant(prefix);
        let owner = claimant.or_else(|| self.sources().claimants(prefix).next());
        let Some(owner) = owner.filter(|&owner| owner != id).map(str::to_owned) else {
            return Ok(());
        };
        if !may_take {
            return Err(format!(
                "addresses: {prefix} belongs to {owner:?}; to move it, add take_addresses"
            ));
        }
        self.store.records.subscribers.take_away(&owner, prefix, &mut self.journal);
        self.journal.touch(&owner);
        self.log(by, format!("subscriber {owner:?} loses {prefix} to {id:?}"));
        Ok(())
    }

    fn judge_rates(
        &self,
        id: &str,
        is_new: bool,
        minimums: [Option<u64>; 2],
    ) -> Result<Vec<String>, String> {
        let Some(subscriber) = self.sources().subscriber(id) else { return Ok(Vec::new()) };
        // A login may yet bring the rest.
        let awaits_login = self.config.radius.is_some();
        if is_new
            && !awaits_login
            && Direction::BOTH.iter().all(|&it| subscriber.max_bps(it).is_none())
        {
            return Err(format!(
                "{}: there is no subscriber {id:?}, and a new one needs a plan",
                MAX_BPS[0]
            ));
        }
        let is_shaped =
            |&it: &Direction| self.config.subscribers.as_ref().is_some_and(|all| all.shapes(it));
        let warning = |direction: Direction| match (
            subscriber.max_bps(direction),
            minimums[direction as usize],
        ) {
            (None, _) if !awaits_login => Some(format!(
                "{id:?} has no {} plan, so only the sites and the link limit it",
                direction.choose("download", "upload")
            )),
            (Some((max, _)), Some(min)) if min > max => Some(format!(
                "{}: for {id:?} it counts only up to their plan, {}",
                MIN_BPS[direction as usize],
                Rate(max)
            )),
            _ => None,
        };
        Ok(Direction::BOTH.into_iter().filter(is_shaped).filter_map(warning).collect())
    }

    fn remove_subscriber(&mut self, id: &str, by: &str) -> Result<(), Refusal> {
        if self.store.records.subscribers.of(id).is_empty() {
            return Err(not_found(
                match self.sources().subscriber(id).map(|it| it.resolve().1.label()) {
                    Some(source) => format!(
                        "id: nothing was set on {id:?}, whose source is {source}; remove them there"
                    ),
                    None => format!("id: there is no subscriber {id:?}"),
                },
            ));
        }
        self.store.records.subscribers.remove(id, &mut self.journal);
        self.journal.touch(id);
        self.log(by, format!("all that was set on subscriber {id:?} is removed"));
        Ok(())
    }

    /// Returns a warning.
    fn set_site(
        &mut self,
        name: &str,
        edit: &SiteEdit,
        by: &str,
    ) -> Result<Option<String>, String> {
        let setting =
            self.setting(("site", name), Values::of_site(edit)?, lifetime(edit.for_seconds)?, by)?;
        if name == UNKNOWN_SITE {
            return Err(format!(
                "name: {UNKNOWN_SITE} is weir's own name for the unknown addresses"
            ));
        }
        if !self.has_site(name) {
            let settings = self.config.subscribers.as_ref();
            let lacks = |it: &Direction| {
                setting.values.max_bps[*it as usize].is_none()
                    && settings.is_some_and(|all| all.shapes(*it))
            };
            // So that a slip in a name makes no site.
            if let Some(direction) = Direction::BOTH.into_iter().find(lacks) {
                return Err(format!(
                    "{}: a new site needs it, and {}",
                    MAX_BPS[direction as usize],
                    self.roster.sites.no_such(name)
                ));
            }
            if setting.until.is_some() {
                return Err(format!(
                    "for_seconds: {name:?} is a new site, and must outlast whoever is put under it"
                ));
            }
            if self.store.records.sites.len() >= MAX_SITES {
                return Err(format!("name: {MAX_SITES} sites have been set, the limit"));
            }
        }
        if let Some(parent) = &setting.values.parent {
            self.check_move(name, parent)?;
        }
        let warning = ends_early(self.store.records.sites.of(name), &setting, name);
        self.store.records.sites.set(name, setting, &mut self.journal);
        Ok(warning)
    }

    fn check_move(&self, name: &str, parent: &str) -> Result<(), String> {
        if let Some(index) = self.file_site(name) {
            let sites = self.roster.sites();
            let present = sites[index as usize].parent.map_or("", |it| &sites[it as usize].name);
            let cause =
                || format!("parent: {name:?} is in the network file, so it moves only there");
            return (composed(present) == parent).then_some(()).ok_or_else(cause);
        }
        let above = |site: &&str| {
            parent_name(&self.store.records.sites, site).filter(|_| self.file_site(site).is_none())
        };
        match Vec::from_iter(iter::successors(Some(parent), above).take(MAX_DEPTH)) {
            path if path.contains(&name) => Err(format!("parent: {name:?} would be under itself")),
            path if path.len() == MAX_DEPTH => {
                Err(format!("parent: added sites would be {MAX_DEPTH} levels deep, the limit"))
            }
            _ => Ok(()),
        }
    }

    fn remove_site(&mut self, name: &str, by: &str) -> Result<(), Refusal> {
        if self.store.records.sites.of(name).is_empty() {
            return Err(not_found(match self.file_site(name) {
                Some(_) => {
                    format!("name: nothing was set on {name:?}; remove it from the network file")
                }
                None => format!("name: {}", self.roster.sites.no_such(name)),
            }));
        }
        self.store.records.sites.remove(name, &mut self.journal);
        self.log(by, format!("all that was set on site {name:?} is removed"));
        Ok(())
    }

    /// Checks what subscribers' and sites' edits have in common, and logs the edit.
    fn setting(
        &mut self,
        (kind, key): (&str, &str),
        values: Values,
        lifetime: Option<Duration>,
        by: &str,
    ) -> Result<Setting, String> {
        if values.is_empty() {
            return Err(format!("there is nothing to set on {key:?}; give a rate, for one"));
        }
        if let Some(parent) =
            values.parent.as_ref().filter(|it| !it.is_empty() && !self.has_site(it))
        {
            return Err(format!("parent: {}", self.roster.sites.no_such(parent)));
        }
        let span = lifetime.map(|span| format!(" for {span:?}")).unwrap_or_default();
        self.log(by, format!("{kind} {key:?} is set{span}: {values}"));
        Ok(Setting {
            values,
            by: printable(by).into(),
            until: lifetime.map(|span| self.now.plus(span)),
        })
    }

    fn file_site(&self, name: &str) -> Option<u32> {
        self.roster
            .sites
            .index_of(name)
            .filter(|&index| (index as usize) < self.roster.file().sites.len())
    }

    /// As of the edits so far.
    fn has_site(&self, name: &str) -> bool {
        self.file_site(name).is_some() || !self.store.records.sites.of(name).is_empty()
    }
}
