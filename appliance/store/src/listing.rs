//! Shows the sites and subscribers in force, and where their values came from.

use weir_files::config::{Config, Direction};
use weir_files::libreqos::{Limits, composed};
use weir_protocol::control::{
    DEFAULT_PAGE, ListedSite, ListedSubscriber, MAX_PAGE, Origins, Page, Rates, Refusal,
    RefusalKind, SiteList, Source, SubscriberList,
};

use crate::precedence::{Giver, Sources};
use crate::roster::Roster;
use crate::store::Store;
use crate::time::UnixTime;
use crate::values::{MAX_BPS, MIN_BPS};

/// The indexes on a page, and the key to go on after. Keys outlast any change, so nobody who is there
/// all along is missed or listed twice.
fn select<'a>(
    keys: impl Iterator<Item = &'a str>,
    page: &Page,
) -> Result<(Vec<u32>, Option<String>), String> {
    let limit = page.limit.unwrap_or(DEFAULT_PAGE);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(format!("limit: it must be from 1 to {MAX_PAGE}"));
    }
    let is_later = |(key, _): &(&str, u32)| page.after.as_deref().is_none_or(|after| *key > after);
    let mut keys = Vec::from_iter(keys.zip(0..).filter(is_later));
    let has_more = keys.len() > limit;
    if has_more {
        keys.select_nth_unstable(limit);
        keys.truncate(limit);
    }
    keys.sort_unstable();
    let next = keys.last().filter(|_| has_more).map(|(key, _)| key.to_string());
    Ok((keys.into_iter().map(|(_, index)| index).collect(), next))
}

fn rates(limits: Limits) -> Rates {
    Rates { max_bps: limits.max_bps(), min_bps: limits.min_bps }
}

impl Roster {
    pub fn list_subscribers(&self, page: &Page) -> Result<SubscriberList, String> {
        let (indexes, next) = select(self.circuits().map(|circuit| circuit.id.as_str()), page)?;
        let listed = |index| {
            let circuit = self.circuit(index);
            ListedSubscriber {
                id: circuit.id.to_string(),
                name: circuit.name.to_string(),
                parent: self.site_name(circuit.site),
                addresses: circuit.prefixes.iter().map(ToString::to_string).collect(),
                download: rates(circuit.download),
                upload: rates(circuit.upload),
                source: self.source(index),
            }
        };
        let subscribers = indexes.into_iter().map(listed).collect();
        Ok(SubscriberList { subscribers, total: self.subscriber_count() as usize, next })
    }

    fn site_name(&self, index: Option<u32>) -> Option<String> {
        index.map(|index| self.sites()[index as usize].name.clone())
    }
}

impl Store {
    pub fn origins(&self, id: &str, roster: &Roster, config: &Config, now: UnixTime) -> Origins {
        let sources = Sources { records: &self.records, roster, config };
        sources.subscriber(id).map(|subscriber| subscriber.origins(now)).unwrap_or_default()
    }

    pub fn list_sites(
        &self,
        page: &Page,
        roster: &Roster,
        now: UnixTime,
    ) -> Result<SiteList, String> {
        let (indexes, next) = select(roster.sites().iter().map(|site| site.name.as_str()), page)?;
        let sites = indexes.into_iter().map(|index| self.listed_site(index, roster, now)).collect();
        Ok(SiteList { sites, total: roster.sites().len(), next })
    }

    pub fn site(&self, name: &str, roster: &Roster, now: UnixTime) -> Result<ListedSite, Refusal> {
        let index = roster.sites.index_of(&composed(name.trim()));
        let index =
            index.ok_or_else(|| Refusal::new(RefusalKind::NotFound, roster.sites.no_such(name)))?;
        Ok(self.listed_site(index, roster, now))
    }

    fn listed_site(&self, index: u32, roster: &Roster, now: UnixTime) -> ListedSite {
        let (site, overrides) = (&roster.sites()[index as usize], &self.records.sites);
        let (name, is_in_file) =
            (composed(&site.name), (index as usize) < roster.file().sites.len());
        let rate_settings = Direction::BOTH.into_iter().flat_map(|direction| {
            let at = direction as usize;
            let max = overrides.get(&name, |values| values.max_bps[at]);
            let min = overrides.get(&name, |values| values.min_bps[at]);
            [(MAX_BPS[at], max.map(|it| it.1)), (MIN_BPS[at], min.map(|it| it.1))]
        });
        let parent = overrides.get(&name, |values| values.parent.as_ref()).filter(|_| !is_in_file);
        let origins = rate_settings.chain([("parent", parent.map(|it| it.1))]).filter_map(
            |(field, setting)| {
                let giver = setting.map(Giver::Operator).or(is_in_file.then_some(Giver::File))?;
                Some((field.to_owned(), giver.origin(now)))
            },
        );
        ListedSite {
            name: site.name.clone(),
            parent: roster.site_name(site.parent),
            download: rates(site.download),
            upload: rates(site.upload),
            source: if overrides.of(&name).is_empty() { Source::File } else { Source::Operator },
            origins: origins.collect(),
        }
    }
}
