//! Finds the site that a row means by a node's name, alias or id.

use std::borrow::Cow;

use hashbrown::HashMap;
use unicode_normalization::UnicodeNormalization;

use super::columns::Column;
use super::report::{Report, quoted};
use super::row::Row;
use crate::text::nearest;

/// The pairs of characters that all suggestions together may compare: a fraction of a second.
/// Without it, many misspelt parents in a large tree would take rows times nodes.
const SUGGESTION_BUDGET: usize = 100_000_000;
/// What comparing two names costs beyond their characters.
const NAME_OVERHEAD: usize = 8;

const UNPLACED: &str =
    "the circuit goes directly under the link, unless another of its rows places it";

/// An index into the sites, or `None` for the link itself.
pub(super) type Place = Option<u32>;

#[derive(Clone, Copy, PartialEq)]
enum Target {
    One(Place),
    Several,
}

#[derive(Default)]
pub(super) struct Parents {
    /// Each node's place and line.
    names: HashMap<String, (Place, u32)>,
    aliases: HashMap<String, Target>,
    ids: HashMap<String, Target>,
    /// The names in the file's order, so that suggestions are the same on every run.
    ordered_names: Vec<String>,
    name_cost: usize,
    suggestions: HashMap<String, String>,
    suggestion_cost: usize,
    /// Part of the tree was unreadable, so an unknown parent may be no fault of its row.
    incomplete: bool,
    warned_of_no_tree: bool,
    /// The legacy code page that a file was read in, which may be why a name does not match.
    pub(super) code_page: Option<&'static str>,
}

impl Parents {
    /// No node has the name yet.
    pub(super) fn add_name(&mut self, name: &str, place: Place, line: u32) {
        self.names.insert(composed(name).into(), (place, line));
        self.ordered_names.push(name.into());
        self.name_cost += name.len() + NAME_OVERHEAD;
    }

    pub(super) fn line_of(&self, name: &str) -> Option<u32> {
        Some(self.names.get(&*composed(name))?.1)
    }

    pub(super) fn add_alias(&mut self, alias: String, place: Place) {
        add_target(&mut self.aliases, composed(&alias).into(), place);
    }

    pub(super) fn add_id(&mut self, id: String, place: Place) {
        add_target(&mut self.ids, id, place);
    }

    pub(super) fn mark_incomplete(&mut self) {
        self.incomplete = true;
    }

    /// `None` if the row's parent cannot be found, which has then been reported.
    pub(super) fn site_of(&mut self, row: &Row, report: &mut Report) -> Option<Place> {
        let mut unknown = None;
        for column in [Column::AnchorNodeId, Column::ParentNodeId, Column::ParentNode] {
            let text = row.cell(column);
            if text.is_empty() {
                continue;
            }
            match self.find(column, text) {
                Some(Target::One(place)) => {
                    if let Some(unknown) = unknown {
                        let (unknown, used) = (row.describe(unknown), row.describe(column));
                        report.warn(row.line, format_args!("{unknown} is unknown; using {used}"));
                    }
                    return Some(place);
                }
                Some(Target::Several) => {
                    let cause = "fits several nodes: use a node's own name";
                    report.fault(
                        row.line,
                        format_args!("{} {cause}", row.describe(column)),
                        UNPLACED,
                    );
                    return None;
                }
                None if text.eq_ignore_ascii_case("none") => {}
                None => unknown = Some(column),
            }
        }
        unknown.map_or(Some(None), |column| self.unknown_parent(row, column, report))
    }

    fn find(&self, column: Column, text: &str) -> Option<Target> {
        if column == Column::ParentNode {
            let text = &*composed(text);
            let named = self.names.get(text).map(|&(place, _)| Target::One(place));
            named.or_else(|| self.aliases.get(text).copied())
        } else {
            self.ids.get(text).copied()
        }
    }

    fn unknown_parent(&mut self, row: &Row, column: Column, report: &mut Report) -> Option<Place> {
        if self.incomplete {
            return None;
        }
        if self.names.is_empty() {
            if !std::mem::replace(&mut self.warned_of_no_tree, true) {
                let cause =
                    "Parent Node is ignored in every row: network.json is flat or not given";
                report.warn(row.line, cause);
            }
            return Some(None);
        }
        let (name, parent) = (row.cell(column), row.describe(column));
        let encoding = self.code_page.filter(|_| !name.is_ascii()).map(|code_page| {
            format!(" (a file is not UTF-8, and its encoding was taken for {code_page}: save both as UTF-8)")
        });
        let hint = if column == Column::ParentNode { self.suggest(name) } else { "" };
        let hint = encoding.as_deref().unwrap_or(hint);
        let cause = format!("unknown parent: {parent} is not in the network file{hint}");
        report.fault(row.line, cause, UNPLACED);
        None
    }

    fn suggest(&mut self, name: &str) -> &str {
        if self.suggestion_cost < SUGGESTION_BUDGET && !self.suggestions.contains_key(name) {
            self.suggestion_cost += (name.len() + NAME_OVERHEAD) * self.name_cost;
            let found = nearest(name, self.ordered_names.iter().map(String::as_str));
            let hint = found.map(|found| format!(" (did you mean {}?)", quoted(found)));
            self.suggestions.insert(name.into(), hint.unwrap_or_default());
        }
        self.suggestions.get(name).map_or("", String::as_str)
    }
}

/// macOS writes an accent as a character of its own, and others as a part of its letter.
pub fn composed(name: &str) -> Cow<'_, str> {
    if name.is_ascii() { name.into() } else { name.nfc().collect::<String>().into() }
}

fn add_target(targets: &mut HashMap<String, Target>, key: String, place: Place) {
    let target = targets.entry(key).or_insert(Target::One(place));
    if *target != Target::One(place) {
        *target = Target::Several;
    }
}
