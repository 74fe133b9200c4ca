//! The sites and subscribers in force: the files', with the store's changes laid over them.
//!
//! A copy shares nearly all of its memory with the original. So a change costs little however many
//! subscribers there are, one that fails spoils nothing, and a slow reader keeps the copy that it began
//! with.
//!
//! Each has the index that the links know it by. The files' come first, and keep theirs until a reload.

use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};

use hashbrown::{DefaultHashBuilder, HashTable};
use ipnet::IpNet;
use weir_files::config::{Config, LinkSubscribers};
use weir_files::libreqos::{Circuit, Inventory, Site};
use weir_protocol::control::Source;

use crate::sites::Sites;

const PAGE: usize = 256;
/// The index of added subscribers is in parts, so that a change copies only one.
const PARTS: usize = 1024;

/// A subscriber who is not just as the file has them.
pub(crate) type Changed = (Circuit, Source);

#[derive(Clone)]
pub struct Roster {
    file: Arc<File>,
    pub(crate) sites: Arc<Sites>,
    /// By index.
    changed: Vec<Arc<[Option<Arc<Changed>>; PAGE]>>,
    /// The indexes of those who have no row in the file, by their IDs.
    added: Vec<Arc<HashTable<u32>>>,
    len: u32,
}

struct File {
    inventory: Arc<Inventory>,
    hasher: DefaultHashBuilder,
    /// Built when first needed, by when a reload has freed the last one.
    index: OnceLock<FileIndex>,
}

/// Indexes of the file's circuits.
struct FileIndex {
    by_id: HashTable<u32>,
    /// Without those who are tied to VLANs, whose addresses are not unique.
    by_prefix: HashTable<u32>,
}

impl File {
    fn index(&self) -> &FileIndex {
        self.index.get_or_init(|| {
            let circuits = &self.inventory.circuits;
            let prefixes = circuits.iter().map(|circuit| circuit.prefixes.len()).sum();
            let [mut by_id, mut by_prefix] =
                [circuits.len(), prefixes].map(HashTable::with_capacity);
            // Both have room for all, so they never ask for a hash again.
            for (index, circuit) in (0..).zip(circuits) {
                by_id.insert_unique(self.hasher.hash_one(circuit.id.as_str()), index, |_| 0);
                for prefix in circuit.prefixes.iter().filter(|_| !self.inventory.is_tied(index)) {
                    by_prefix.insert_unique(self.hasher.hash_one(prefix), index, |_| 0);
                }
            }
            FileIndex { by_id, by_prefix }
        })
    }
}

impl Roster {
    /// The files alone.
    pub fn new(inventory: Arc<Inventory>) -> Self {
        Self {
            sites: Arc::new(Sites::of_file(&inventory)),
            changed: Vec::new(),
            added: vec![Arc::default(); PARTS],
            len: inventory.circuits.len() as u32,
            file: Arc::new(File { inventory, hasher: Default::default(), index: OnceLock::new() }),
        }
    }

    /// Spares the first change the time that this takes.
    pub fn build_index(&self) {
        self.file.index();
    }

    pub fn file(&self) -> &Arc<Inventory> {
        &self.file.inventory
    }

    /// Parents come before their children.
    pub fn sites(&self) -> &[Site] {
        self.sites.all()
    }

    pub fn subscriber_count(&self) -> u32 {
        self.len
    }

    pub fn circuits(&self) -> impl ExactSizeIterator<Item = &Circuit> + Clone {
        (0..self.len).map(|index| self.circuit(index))
    }

    pub fn circuit(&self, index: u32) -> &Circuit {
        self.changed(index).map_or_else(|| &self.file().circuits[index as usize], |it| &it.0)
    }

    pub fn source(&self, index: u32) -> Source {
        self.changed(index).map_or(Source::File, |changed| changed.1)
    }

    fn changed(&self, index: u32) -> Option<&Arc<Changed>> {
        self.changed.get(index as usize / PAGE)?[index as usize % PAGE].as_ref()
    }

    pub fn index_of(&self, id: &str) -> Option<u32> {
        self.file_row(id).map(|(index, _)| index).or_else(|| {
            let hash = self.file.hasher.hash_one(id);
            self.added[part(hash)].find(hash, |&index| self.circuit(index).id == id).copied()
        })
    }

    /// The index here of the subscriber who has `index` in an `earlier` roster.
    pub fn index_from(&self, earlier: &Self, index: u32) -> Option<u32> {
        let id = &earlier.circuit(index).id;
        Some(index)
            .filter(|&it| it < self.len && self.circuit(it).id == *id)
            .or_else(|| self.index_of(id))
    }

    /// `None` if the link has no subscribers.
    pub fn for_link(&self, config: &Config, link: &str) -> Option<LinkSubscribers> {
        let settings = config.subscribers.as_ref()?;
        settings.for_members(link, self.sites(), self.circuits(), &self.file().vlans)
    }

    pub(crate) fn file_row(&self, id: &str) -> Option<(u32, &Circuit)> {
        let (rows, hash) = (&self.file().circuits, self.file.hasher.hash_one(id));
        let &index = self.file.index().by_id.find(hash, |&index| rows[index as usize].id == id)?;
        Some((index, &rows[index as usize]))
    }

    pub(crate) fn is_tied(&self, id: &str) -> bool {
        !self.file().vlans.is_empty()
            && self.file_row(id).is_some_and(|(index, _)| self.file().is_tied(index))
    }

    /// The ID of the row that has this very prefix.
    pub(crate) fn file_holder(&self, prefix: IpNet) -> Option<&str> {
        let (rows, hash) = (&self.file().circuits, self.file.hasher.hash_one(prefix));
        let has_it = |&index: &u32| rows[index as usize].prefixes.contains(&prefix);
        Some(&rows[*self.file.index().by_prefix.find(hash, has_it)? as usize].id)
    }

    /// Replaces the subscriber at `index`, or adds one after the last. Returns their index.
    pub(crate) fn put(&mut self, index: Option<u32>, changed: Changed) -> u32 {
        let is_as_in_file = |index: u32| {
            changed.1 == Source::File
                && self.file().circuits.get(index as usize) == Some(&changed.0)
        };
        let entry = (!index.is_some_and(is_as_in_file)).then(|| Arc::new(changed));
        let at = index.unwrap_or(self.len);
        *self.entry(at) = entry;
        if index.is_none() {
            self.len += 1;
            self.list(at);
        }
        at
    }

    /// Removes one who has no row in the file. The last takes their index, as in a link.
    pub(crate) fn remove(&mut self, index: u32) {
        let last = self.len - 1;
        self.unlist(index);
        if index != last {
            self.unlist(last);
            *self.entry(index) = self.changed(last).cloned();
            self.list(index);
        }
        (*self.entry(last), self.len) = (None, last);
    }

    fn entry(&mut self, index: u32) -> &mut Option<Arc<Changed>> {
        let page = index as usize / PAGE;
        if self.changed.len() <= page {
            self.changed.resize(page + 1, Arc::new([const { None }; PAGE]));
        }
        &mut Arc::make_mut(&mut self.changed[page])[index as usize % PAGE]
    }

    fn hash_of(&self, index: u32) -> u64 {
        self.file.hasher.hash_one(self.circuit(index).id.as_str())
    }

    fn list(&mut self, index: u32) {
        let hash = self.hash_of(index);
        let mut table = std::mem::take(Arc::make_mut(&mut self.added[part(hash)]));
        table.insert_unique(hash, index, |&index| self.hash_of(index));
        *Arc::make_mut(&mut self.added[part(hash)]) = table;
    }

    fn unlist(&mut self, index: u32) {
        let hash = self.hash_of(index);
        let table = Arc::make_mut(&mut self.added[part(hash)]);
        let _ = table.find_entry(hash, |&listed| listed == index).map(|entry| entry.remove());
    }
}

/// A table itself goes by the lowest and the highest bits.
fn part(hash: u64) -> usize {
    (hash >> 32) as usize % PARTS
}
