//! Which circuit has each prefix, and each VLAN. The first to name one keeps it.

use std::fmt::Display;
use std::hash::BuildHasher;

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use ipnet::IpNet;

use super::inventory::{Circuit, Tags};
use super::report::{Report, quoted};

const KEPT_BY_THE_FIRST: &str = "that circuit keeps it";

#[derive(Clone, Copy)]
struct Owner {
    circuit: u32,
    /// Among the circuit's prefixes.
    index: u32,
    line: u32,
}

pub(super) struct Owners {
    /// Of circuits without VLANs. It is keyed by the prefixes in the circuits, which spares a copy.
    untied: HashTable<Owner>,
    hasher: DefaultHashBuilder,
    /// Of the others. No prefix stands for the whole VLAN.
    tied: HashMap<(Option<IpNet>, Tags), Owner>,
    vlans: HashMap<u32, Vec<Tags>>,
}

impl Owners {
    pub(super) fn with_capacity(prefixes: usize) -> Self {
        Self {
            untied: HashTable::with_capacity(prefixes),
            hasher: DefaultHashBuilder::default(),
            tied: HashMap::new(),
            vlans: HashMap::new(),
        }
    }

    pub(super) fn tie(&mut self, circuit: u32, vlans: &[Tags]) {
        for &tags in vlans {
            if !self.vlans_of(circuit).contains(&tags) {
                self.vlans.entry(circuit).or_default().push(tags);
            }
        }
    }

    pub(super) fn vlans_of(&self, circuit: u32) -> &[Tags] {
        self.vlans.get(&circuit).map_or(&[], Vec::as_slice)
    }

    pub(super) fn is_tied_to(&self, circuit: u32, vlans: &[Tags]) -> bool {
        vlans.iter().all(|tags| self.vlans_of(circuit).contains(tags))
    }

    /// Adds the prefix to the circuit, unless somebody has it already.
    pub(super) fn assign(
        &mut self,
        prefix: IpNet,
        circuit: u32,
        line: u32,
        circuits: &mut [Circuit],
        report: &mut Report,
    ) {
        let new = Owner { circuit, index: circuits[circuit as usize].prefixes.len() as u32, line };
        let Some(first) = self.insert(prefix, new, circuits) else {
            return circuits[circuit as usize].prefixes.push(prefix);
        };
        let cause = already_assigned(prefix, first, circuits);
        if first.circuit == circuit {
            report.warn(line, cause);
        } else {
            report.fault(line, cause, KEPT_BY_THE_FIRST);
        }
    }

    /// Returns the earlier owner instead, if there is one.
    fn insert(&mut self, prefix: IpNet, new: Owner, circuits: &[Circuit]) -> Option<Owner> {
        if let Some(vlans) = self.vlans.get(&new.circuit) {
            let keys = vlans.iter().map(|&tags| (Some(prefix), tags));
            let first = keys.clone().find_map(|key| self.tied.get(&key).copied());
            if first.is_none() {
                self.tied.extend(keys.map(|key| (key, new)));
            }
            return first;
        }
        let prefix_of =
            |owner: &Owner| circuits[owner.circuit as usize].prefixes[owner.index as usize];
        let hash = |prefix| self.hasher.hash_one(prefix);
        match self.untied.entry(
            hash(prefix),
            |it| prefix_of(it) == prefix,
            |it| hash(prefix_of(it)),
        ) {
            Entry::Occupied(taken) => return Some(*taken.get()),
            Entry::Vacant(free) => free.insert(new),
        };
        None
    }

    /// For a circuit that has VLANs and no addresses: those that nobody else has whole.
    pub(super) fn assign_whole_vlans(
        &mut self,
        circuit: u32,
        circuits: &[Circuit],
        report: &mut Report,
    ) -> Vec<Tags> {
        let (mut vlans, line) = (self.vlans_of(circuit).to_vec(), circuits[circuit as usize].line);
        vlans.retain(|&tags| {
            let first = *self.tied.entry((None, tags)).or_insert(Owner { circuit, index: 0, line });
            if first.circuit != circuit {
                let cause = already_assigned(format_args!("VLAN {tags}"), first, circuits);
                report.fault(line, cause, KEPT_BY_THE_FIRST);
            }
            first.circuit == circuit
        });
        vlans
    }
}

fn already_assigned(what: impl Display, owner: Owner, circuits: &[Circuit]) -> String {
    let id = quoted(&circuits[owner.circuit as usize].id);
    format!("{what} is already assigned to circuit {id} on line {}", owner.line)
}
