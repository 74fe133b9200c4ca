//! Groups the rows of ShapedDevices.csv into circuits, and checks them against each other.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashSet, HashTable};
use ipnet::IpNet;

use super::columns::Column;
use super::inventory::{Circuit, Limits, Tags};
use super::owners::Owners;
use super::parents::{Parents, Place};
use super::report::{Report, SKIPPED, quoted};
use super::row::Row;
use super::table::Table;

pub const MAX_CIRCUITS: usize = 1_000_000;

/// The circuits in the file's order, and their VLANs.
pub(super) fn read(
    text: &str,
    parents: Parents,
    by_vlan: bool,
    report: &mut Report,
) -> (Vec<Circuit>, Vec<(u32, Tags)>) {
    let Some(table) = Table::find(text, by_vlan, report) else { return Default::default() };
    if let Some(line) = line_past_limit(&table, MAX_CIRCUITS) {
        report.refuse(line, format_args!("more circuits than the limit of {MAX_CIRCUITS}"));
        return Default::default();
    }
    let marks = table.decimal_marks();
    let expected = table.row_count().min(MAX_CIRCUITS);
    let mut grouping = Grouping {
        parents,
        // Growing would copy it. What rows of the same circuit leave unused is never touched.
        circuits: Vec::with_capacity(expected),
        states: Vec::with_capacity(expected),
        by_id: HashTable::with_capacity(expected),
        hasher: DefaultHashBuilder::default(),
        owners: Owners::with_capacity(expected),
        without_plans: Vec::new(),
    };
    let mut has_rows = false;
    table.visit(|line, cells| {
        has_rows = true;
        report.count_row();
        if let Some(cells) = report.check(line, cells, SKIPPED) {
            if table.header_line > Some(line) {
                report.fault(line, "this row is above the header: move it below", "it is used");
            }
            if let Some(doubt) = table.doubt_about(cells) {
                report.warn(line, doubt);
            }
            grouping.add(&Row { line, cells, columns: &table.columns, marks }, report);
        }
        !report.is_full()
    });
    if !has_rows {
        report.warn(table.header_line.unwrap_or(1), "there are no subscribers under the header");
    }
    grouping.finish(report)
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

fn circuit_id<'a>(row: &'a Row) -> Result<&'a str, String> {
    let cause = match row.cell(Column::CircuitId) {
        "" => return Err("Circuit ID is empty".into()),
        id if id.starts_with('#') => "starts with #, which marks comments",
        id if is_rounded_number(id) => {
            "is a number that a spreadsheet has rounded: save the column as text"
        }
        id => return Ok(id),
    };
    Err(format!("{} {cause}", row.describe(Column::CircuitId)))
}

struct Grouping {
    parents: Parents,
    circuits: Vec<Circuit>,
    /// One for each circuit.
    states: Vec<State>,
    /// Keyed by the IDs in `circuits`, which spares a second copy of each.
    by_id: HashTable<u32>,
    hasher: DefaultHashBuilder,
    owners: Owners,
    /// Rows with a bad plan, each with its ID and the cause. A later row may give their circuit one.
    without_plans: Vec<(String, String, Device)>,
}

#[derive(Clone, Copy, Default)]
struct State {
    /// One of its rows has a parent that was found, or none.
    is_placed: bool,
    /// One of its rows has addresses, though perhaps none that could be used.
    names_addresses: bool,
}

/// What a row adds to its circuit.
struct Device {
    line: u32,
    /// `None` if its parent was not found.
    site: Option<Place>,
    prefixes: Vec<IpNet>,
    names_addresses: bool,
    vlans: Vec<Tags>,
}

impl Grouping {
    fn add(&mut self, row: &Row, report: &mut Report) {
        let line = row.line;
        let id = report.check(line, circuit_id(row), SKIPPED);
        let (site, prefixes) = (self.parents.site_of(row, report), row.prefixes(report));
        // Without its VLAN, the row's addresses would take other subscribers' traffic.
        let (vlans, plan) = (report.check(line, row.vlans(), SKIPPED), row.plan(report));
        let Some((id, vlans)) = id.zip(vlans) else {
            report.check(line, plan, SKIPPED);
            return;
        };
        let device = Device { line, site, prefixes, names_addresses: row.names_addresses(), vlans };
        let index = match (self.find(id), plan) {
            (None, Err(cause)) => return self.without_plans.push((id.into(), cause, device)),
            (None, Ok(plan)) => self.add_circuit(row, plan, &device),
            (Some(index), Err(cause)) => {
                return self.add_without_plan(index, &cause, device, report);
            }
            (Some(index), Ok(plan)) => {
                let first = &self.circuits[index as usize];
                if plan != [first.download, first.upload] {
                    report.warn(line, differs(first, "other rates or sqm") + ", which are used");
                }
                index
            }
        };
        self.add_device(index, device, report);
    }

    fn find(&self, id: &str) -> Option<u32> {
        self.by_id
            .find(self.hasher.hash_one(id), |&index| self.circuits[index as usize].id == id)
            .copied()
    }

    fn add_circuit(&mut self, row: &Row, [download, upload]: [Limits; 2], device: &Device) -> u32 {
        let index = self.circuits.len() as u32;
        self.circuits.push(Circuit {
            id: row.cell(Column::CircuitId).into(),
            name: row.cell(Column::CircuitName).into(),
            site: None,
            prefixes: Vec::with_capacity(device.prefixes.len()),
            download,
            upload,
            line: row.line,
        });
        self.states.push(State::default());
        let hash = |&index: &u32| self.hasher.hash_one(&*self.circuits[index as usize].id);
        self.by_id.insert_unique(hash(&index), index, hash);
        self.owners.tie(index, &device.vlans);
        index
    }

    fn add_without_plan(&mut self, index: u32, cause: &str, device: Device, report: &mut Report) {
        report.fault(device.line, cause, "the plan in another row of the circuit is used");
        self.add_device(index, device, report);
    }

    fn add_device(&mut self, index: u32, device: Device, report: &mut Report) {
        let (circuit, state) =
            (&mut self.circuits[index as usize], &mut self.states[index as usize]);
        if circuit.line != device.line
            && !device.vlans.is_empty()
            && !self.owners.is_tied_to(index, &device.vlans)
        {
            let cause = differs(circuit, "other VLANs") + ": list all of them in that row";
            return report.fault(device.line, cause, SKIPPED);
        }
        state.names_addresses |= device.names_addresses;
        match device.site {
            Some(site) if !state.is_placed => (circuit.site, state.is_placed) = (site, true),
            Some(site) if site != circuit.site => {
                let cause = differs(circuit, "another parent") + ": give all its rows the same one";
                report.fault(device.line, cause, "the first is used");
            }
            _ => {}
        }
        for prefix in device.prefixes {
            self.owners.assign(prefix, index, device.line, &mut self.circuits, report);
        }
    }

    fn finish(mut self, report: &mut Report) -> (Vec<Circuit>, Vec<(u32, Tags)>) {
        for (id, cause, device) in std::mem::take(&mut self.without_plans) {
            match self.find(&id) {
                Some(index) => self.add_without_plan(index, &cause, device, report),
                None => report.fault(device.line, cause, SKIPPED),
            }
        }
        let mut vlans = Vec::new();
        for (index, (circuit, state)) in (0..).zip(self.circuits.iter().zip(&self.states)) {
            let own = match (circuit.prefixes.is_empty(), state.names_addresses) {
                (false, _) => self.owners.vlans_of(index).to_vec(),
                (true, false) => self.owners.assign_whole_vlans(index, &self.circuits, report),
                // It has lost its addresses, and must not get its whole VLAN for that.
                (true, true) => Vec::new(),
            };
            if circuit.prefixes.is_empty() && own.is_empty() {
                let id = quoted(&circuit.id);
                report.warn(
                    circuit.line,
                    format_args!("circuit {id} has no address, so it gets no traffic"),
                );
            }
            vlans.extend(own.into_iter().map(|tags| (index, tags)));
        }
        self.circuits.iter_mut().for_each(|circuit| circuit.prefixes.shrink_to_fit());
        (self.circuits, vlans)
    }
}

fn differs(circuit: &Circuit, what: &str) -> String {
    format!("circuit {} has {what} on line {}", quoted(&circuit.id), circuit.line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_counts_circuits_and_not_rows() {
        let text = "Circuit ID,IPv4,Download Max,Upload Max\na,,1,1\nb,,1,1\na,,1,1\nc,,1,1";
        let table = Table::find(text, false, &mut Report::default()).unwrap();
        assert_eq!(line_past_limit(&table, 2), Some(5));
        assert_eq!(line_past_limit(&table, 3), None);
    }
}
