//! One neighbour's routes (RFC 4271's Adj-RIB-In), with each set of attributes stored once.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;

use super::message::Fault;
use super::nlri::Nlri;
use super::path::Path;
use super::update::Update;

/// Attributes may take this much for each prefix allowed, and a little more, so that small
/// limits work. Without a bound, every prefix could bring 4 kB of its own.
const ATTRIBUTE_BYTES_PER_PREFIX: usize = 128;
const ATTRIBUTE_BYTES_SPARE: usize = 1 << 16;

/// The routes of one session.
#[derive(Default)]
struct Table {
    unicast: BTreeMap<IpNet, Arc<Path>>,
    labelled: BTreeMap<IpNet, (Arc<Path>, Arc<[u32]>)>,
}

impl Table {
    fn len(&self) -> usize {
        self.unicast.len() + self.labelled.len()
    }

    fn remove(&mut self, nlri: &Nlri) -> bool {
        if nlri.labels.is_empty() {
            self.unicast.remove(&nlri.prefix).is_some()
        } else {
            self.labelled.remove(&nlri.prefix).is_some()
        }
    }

    /// False if the very same route was there.
    fn insert(&mut self, nlri: Nlri, path: &Arc<Path>) -> bool {
        if nlri.labels.is_empty() {
            self.unicast.insert(nlri.prefix, path.clone()).as_ref() != Some(path)
        } else {
            let route = (path.clone(), nlri.labels.into());
            self.labelled.insert(nlri.prefix, route.clone()) != Some(route)
        }
    }
}

/// A route, as a candidate for its prefix.
pub(super) struct Route<Labels = ()> {
    pub(super) prefix: IpNet,
    pub(super) stale: bool,
    pub(super) path: Arc<Path>,
    pub(super) labels: Labels,
}

#[derive(Default)]
pub(super) struct Rib {
    live: Table,
    /// What the lost session left and the new one has not yet replaced.
    stale: Table,
    stale_until: Option<Instant>,
    paths: HashSet<Arc<Path>>,
    path_bytes: usize,
    /// `path_bytes` after unused paths were last dropped.
    swept_bytes: usize,
}

impl Rib {
    /// True if anything changed. Past a limit, every route is dropped.
    pub(super) fn apply(&mut self, update: Update, max_prefixes: usize) -> Result<bool, Fault> {
        let mut changed = false;
        for nlri in &update.withdrawn {
            changed |= self.live.remove(nlri) | self.stale.remove(nlri);
        }
        if update.announced.is_empty() {
            return Ok(changed);
        }
        let path = self.intern(update.path);
        for nlri in update.announced {
            changed |= self.stale.remove(&nlri) | self.live.insert(nlri, &path);
        }
        self.keep_within(max_prefixes).inspect_err(|_| *self = Self::default())?;
        Ok(changed)
    }

    fn intern(&mut self, path: Path) -> Arc<Path> {
        if let Some(known) = self.paths.get(&path) {
            return known.clone();
        }
        self.path_bytes += bytes(&path);
        let path = Arc::new(path);
        self.paths.insert(path.clone());
        path
    }

    fn keep_within(&mut self, max_prefixes: usize) -> Result<(), Fault> {
        if self.live.len() > max_prefixes {
            let cause = format!("more than {max_prefixes} prefixes: raise `max_prefixes`");
            return Err(Fault::new(Fault::TOO_MANY_PREFIXES, cause));
        }
        if self.live.len() + self.stale.len() > max_prefixes {
            self.drop_stale();
        }
        // Sweeping only after growth by half keeps its cost constant for each update.
        if self.path_bytes > self.swept_bytes + self.swept_bytes / 2 + ATTRIBUTE_BYTES_SPARE {
            self.sweep();
            let limit = max_prefixes * ATTRIBUTE_BYTES_PER_PREFIX + ATTRIBUTE_BYTES_SPARE;
            if self.path_bytes > limit {
                let cause = format!("more than {limit} bytes of attributes: raise `max_prefixes`");
                return Err(Fault::new(Fault::OUT_OF_RESOURCES, cause));
            }
        }
        Ok(())
    }

    fn sweep(&mut self) {
        self.paths.retain(|path| Arc::strong_count(path) > 1);
        self.path_bytes = self.paths.iter().map(|path| bytes(path)).sum();
        self.swept_bytes = self.path_bytes;
    }

    fn drop_stale(&mut self) {
        self.stale = Table::default();
        self.stale_until = None;
        self.sweep();
    }

    /// Keeps the lost session's routes until `until`. Any that are still stale from the session
    /// before go now, as in RFC 4724, so that flapping cannot keep a route for ever.
    pub(super) fn lose_session(&mut self, until: Instant) {
        if self.live.len() > 0 {
            self.stale = std::mem::take(&mut self.live);
            self.stale_until = Some(until);
        }
    }

    /// True if the stale routes' time was up.
    pub(super) fn expire(&mut self, now: Instant) -> bool {
        let due = self.stale_until.is_some_and(|until| until <= now);
        if due {
            self.drop_stale();
        }
        due
    }

    /// How many routes are live, and how many stale.
    pub(super) fn counts(&self) -> (usize, usize) {
        (self.live.len(), self.stale.len())
    }

    pub(super) fn copy_routes(
        &self,
        plain: &mut Vec<Route>,
        labelled: &mut Vec<Route<Arc<[u32]>>>,
    ) {
        for (table, stale) in [(&self.live, false), (&self.stale, true)] {
            plain.extend(table.unicast.iter().map(|(&prefix, path)| Route {
                prefix,
                stale,
                path: path.clone(),
                labels: (),
            }));
            labelled.extend(table.labelled.iter().map(|(&prefix, (path, labels))| Route {
                prefix,
                stale,
                path: path.clone(),
                labels: labels.clone(),
            }));
        }
    }
}

fn bytes(path: &Path) -> usize {
    size_of::<Path>() + path.variable_bytes()
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::time::Duration;

    use super::*;

    fn announce(host: u32, communities: impl Iterator<Item = u32>) -> Update {
        let prefix = IpNet::new(Ipv4Addr::from(host).into(), 32).unwrap();
        Update {
            announced: vec![Nlri { prefix, labels: Vec::new() }],
            path: Path { communities: communities.collect(), ..Path::default() },
            ..Update::default()
        }
    }

    #[test]
    fn equal_attributes_are_stored_once_and_a_repeat_is_no_change() {
        let mut rib = Rib::default();
        for host in 0..100 {
            assert_eq!(rib.apply(announce(host, 0..3), 100), Ok(true));
        }
        assert_eq!(rib.apply(announce(5, 0..3), 100), Ok(false));
        assert_eq!((rib.counts(), rib.paths.len()), ((100, 0), 1));
    }

    #[test]
    fn churn_leaves_no_attributes_behind() {
        let mut rib = Rib::default();
        for round in 0..20_000 {
            rib.apply(announce(1, round..round + 10), 10).unwrap();
            assert!(rib.path_bytes < 2 * ATTRIBUTE_BYTES_SPARE);
        }
    }

    #[test]
    fn large_attributes_meet_a_limit() {
        let mut rib = Rib::default();
        let fault = (0..1000).find_map(|n| rib.apply(announce(n, n..n + 1000), 1000).err());
        assert_eq!(fault.unwrap().code, Fault::OUT_OF_RESOURCES);
        assert_eq!(rib.counts(), (0, 0));
    }

    #[test]
    fn a_new_session_saves_only_what_it_announces_again() {
        let (mut rib, until) = (Rib::default(), Instant::now() + Duration::from_secs(30));
        rib.apply(announce(1, 0..1), 10).unwrap();
        rib.apply(announce(2, 0..1), 10).unwrap();
        rib.lose_session(until);
        // A session that brings nothing neither shortens nor extends the time.
        rib.lose_session(until + Duration::from_secs(9));
        rib.apply(announce(2, 0..1), 10).unwrap();
        assert!(!rib.expire(until - Duration::from_nanos(1)));
        assert_eq!(rib.counts(), (1, 1));
        assert!(rib.expire(until));
        assert_eq!(rib.counts(), (1, 0));
    }
}
