//! Groups the rows of ShapedDevices.csv into circuits, and checks them against each other.

use std::hash::BuildHasher;

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashSet, HashTable};
use ipnet::IpNet;

use super::columns::Column;
use super::inventory::{Circuit, Limits, Sqm};
use super::parents::Parents;
use super::report::{Report, quoted};
use super::row::Row;
use super::table::Table;

const MAX_CIRCUITS: usize = 1_000_000;

/// Stands in for a bad plan, so that the row's addresses are still checked against later rows.
const NO_PLAN: Limits = Limits { min_bps: 0, max_bps: None, sqm: Sqm::Cake };

/// The circuits in the file's order. They are complete only if `report` gains no error.
pub(super) fn read(text: &str, parents: Parents, report: &mut Report) -> Vec<Circuit> {
    let Some(table) = Table::find(text, report) else { return Vec::new() };
    if let Some(line) = line_past_limit(&table, MAX_CIRCUITS) {
        report.error(line, format_args!("more circuits than the limit of {MAX_CIRCUITS}"));
        return Vec::new();
    }
    let marks = table.decimal_marks();
    let expected = table.row_count().min(MAX_CIRCUITS);
    let mut grouping = Grouping {
        parents,
        // Growing would copy it. What rows of the same circuit leave unused is never touched.
        circuits: Vec::with_capacity(expected),
        by_id: HashTable::with_capacity(expected),
        hasher: DefaultHashBuilder::default(),
        owners: HashTable::with_capacity(expected),
    };
    table.visit(|line, cells| {
        if let Some(cells) = report.check(line, cells) {
            if let Some(doubt) = table.doubt_about(cells) {
                report.warn(line, doubt);
            }
            grouping.add(&Row { line, cells, columns: &table.columns, marks }, report);
        }
        !report.is_full()
    });

    if grouping.circuits.is_empty() {
        report.warn(table.header_line, "there are no subscribers under the header");
    }
    for circuit in grouping.circuits.iter().filter(|circuit| circuit.prefixes.is_empty()) {
        let cause =
            format!("circuit {} has no address, so it gets no traffic", quoted(&circuit.id));
        report.warn(circuit.line, cause);
    }
    grouping.circuits.iter_mut().for_each(|circuit| circuit.prefixes.shrink_to_fit());
    grouping.circuits
}

/// Such as `1.23457E+11`, which many customers may then share.
fn is_rounded_number(id: &str) -> bool {
    id.contains("E+") && id.replace(',', ".").parse::<f64>().is_ok()
}

/// The line of the first circuit too many, found without the cost of building any.
fn line_past_limit(table: &Table, limit: usize) -> Option<u32> {
    if table.row_count() <= limit {
        return None;
    }
    let hasher = DefaultHashBuilder::default();
    let mut ids = HashSet::new();
    let mut found = None;
    table.visit(|line, cells| {
        ids.extend(
            cells.map(|cells| hasher.hash_one(table.columns.cell(cells, Column::CircuitId))),
        );
        found = (ids.len() > limit).then_some(line);
        found.is_none()
    });
    found
}

struct Grouping {
    parents: Parents,
    circuits: Vec<Circuit>,
    /// Keyed by the IDs in `circuits`, which spares a second copy of each.
    by_id: HashTable<Known>,
    hasher: DefaultHashBuilder,
    /// Keyed by the prefixes in `circuits`, likewise.
    owners: HashTable<Owner>,
}

#[derive(Clone, Copy)]
struct Known {
    circuit: u32,
    /// False if the first row's parent was an error, which later rows should not repeat.
    placed: bool,
}

#[derive(Clone, Copy)]
struct Owner {
    circuit: u32,
    /// Among the circuit's prefixes.
    index: u32,
    line: u32,
}

impl Grouping {
    fn add(&mut self, row: &Row, report: &mut Report) {
        let (id, line) = (row.cell(Column::CircuitId), row.line);
        if id.is_empty() {
            report.error(line, "Circuit ID is empty");
        } else if id.starts_with('#') {
            let id = row.describe(Column::CircuitId);
            report.error(line, format_args!("{id} starts with #, which marks comments"));
        } else if is_rounded_number(id) {
            let id = row.describe(Column::CircuitId);
            let cause = "is a number that a spreadsheet has rounded: save the column as text";
            report.error(line, format_args!("{id} {cause}"));
        }
        let site = self.parents.site_of(row, report);
        let prefixes = row.prefixes(report);
        let plan = row.plan(report);
        if id.is_empty() {
            return;
        }

        let id_of = |known: &Known| &*self.circuits[known.circuit as usize].id;
        let entry = self.by_id.entry(
            self.hasher.hash_one(id),
            |known| id_of(known) == id,
            |known| self.hasher.hash_one(id_of(known)),
        );
        let entry = entry.or_insert_with(|| {
            let [download, upload] = plan.unwrap_or([NO_PLAN; 2]);
            self.circuits.push(Circuit {
                id: id.into(),
                name: row.cell(Column::CircuitName).into(),
                site: site.flatten(),
                prefixes: Vec::with_capacity(prefixes.len()),
                download,
                upload,
                line,
            });
            Known { circuit: self.circuits.len() as u32 - 1, placed: site.is_some() }
        });
        let known = *entry.get();
        let first = &self.circuits[known.circuit as usize];
        let differs = |what| format!("circuit {} has {what} on line {}", quoted(id), first.line);
        if known.placed && site.is_some_and(|site| site != first.site) {
            report.error(line, differs("another parent") + ": give all its rows the same one");
        }
        if plan.is_some_and(|plan| plan != [first.download, first.upload]) {
            report.warn(line, differs("other rates or sqm") + ", which are used");
        }
        for prefix in prefixes {
            self.assign(prefix, known.circuit, line, report);
        }
    }

    fn assign(&mut self, prefix: IpNet, circuit: u32, line: u32, report: &mut Report) {
        let claim =
            Owner { circuit, index: self.circuits[circuit as usize].prefixes.len() as u32, line };
        let prefix_of =
            |owner: &Owner| self.circuits[owner.circuit as usize].prefixes[owner.index as usize];
        let entry = self.owners.entry(
            self.hasher.hash_one(prefix),
            |owner| prefix_of(owner) == prefix,
            |owner| self.hasher.hash_one(prefix_of(owner)),
        );
        match entry {
            Entry::Vacant(free) => {
                self.circuits[circuit as usize].prefixes.push(prefix);
                free.insert(claim);
            }
            Entry::Occupied(taken) => {
                let Owner { circuit, line, .. } = *taken.get();
                let id = quoted(&self.circuits[circuit as usize].id);
                let cause = format!("{prefix} is already assigned to circuit {id} on line {line}");
                if circuit == claim.circuit {
                    report.warn(claim.line, cause);
                } else {
                    report.error(claim.line, cause);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_counts_circuits_and_not_rows() {
        let text = "Circuit ID,IPv4,Download Max,Upload Max\na,,1,1\nb,,1,1\na,,1,1\nc,,1,1";
        let table = Table::find(text, &mut Report::default()).unwrap();
        assert_eq!(line_past_limit(&table, 2), Some(5));
        assert_eq!(line_past_limit(&table, 3), None);
    }
}
