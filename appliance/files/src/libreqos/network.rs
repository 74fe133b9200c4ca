//! network.json: the tree of sites.
//!
//! It is read one level at a time from raw JSON, which keeps repeated keys, the file's order and
//! each node's line, and never recurses deeper than the tree may be.

use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::inventory::{Limits, Site, Sqm};
use super::parents::{Parents, Place};
use super::rate::{self, DecimalMarks};
use super::report::{Report, quoted};
use crate::text::{nearest, printable};

pub const MAX_SITES: usize = 65_536;
pub const MAX_DEPTH: usize = 32;
/// Two brackets for each level, and as many again for an integration's notes.
const MAX_NESTING: usize = 4 * MAX_DEPTH;

/// The keys of a direction's guarantee and ceiling.
const DOWNLOAD: [&str; 2] = ["downloadBandwidthMbpsMin", "downloadBandwidthMbps"];
const UPLOAD: [&str; 2] = ["uploadBandwidthMbpsMin", "uploadBandwidthMbps"];
const SHAPING_KEYS: [&str; 6] =
    [DOWNLOAD[0], DOWNLOAD[1], UPLOAD[0], UPLOAD[1], "children", "virtual"];

pub(super) fn read(text: &str, report: &mut Report) -> (Vec<Site>, Parents) {
    let mut tree = Tree {
        text,
        report,
        sites: Vec::new(),
        parents: Parents::default(),
        nodes: 0,
        counted_bytes: 0,
        line: 1,
    };
    if let Some(line) = line_nested_too_deeply(text) {
        let cause = format!("this is nested far below the limit of {MAX_DEPTH} levels");
        tree.give_up(line, &cause);
        return (tree.sites, tree.parents);
    }
    match serde_json::from_str::<Object>(text) {
        Ok(roots) => roots.0.iter().for_each(|root| tree.add_node(root, None, 1)),
        // PHP writes an empty object so.
        Err(_) if serde_json::from_str::<[(); 0]>(text).is_ok() => {}
        Err(error) if error.is_data() => {
            let cause = match text.trim_start().starts_with('{') {
                true => format!("more nodes than the limit of {MAX_SITES}"),
                false => {
                    "the file must be one object, in { }, whose keys are the sites' names".into()
                }
            };
            tree.give_up(error.line().max(1) as u32, &cause);
        }
        Err(error) if error.is_eof() && !text.trim().is_empty() => {
            tree.give_up(
                error.line().max(1) as u32,
                "the file ends within a node: it seems cut off",
            );
        }
        Err(_) if text.trim().is_empty() => {
            tree.give_up(1, "the file is empty: write {} for a network without sites");
        }
        Err(error) => {
            let line = error.line().max(1);
            let found = quoted(text.lines().nth(line - 1).unwrap_or_default().trim());
            let error = error.to_string();
            let cause = format!(
                "{}, in {found}: the file must be strict JSON, without comments",
                printable(&error)
            );
            tree.give_up(line as u32, &cause);
        }
    }
    (tree.sites, tree.parents)
}

/// Each level reads all that is under it again, so a file that cannot fit is refused in one pass.
fn line_nested_too_deeply(text: &str) -> Option<u32> {
    let (mut bytes, mut line, mut depth, mut in_string) = (text.bytes(), 1, 0usize, false);
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'\n', _) => line += 1,
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => drop(bytes.next()),
            (b'{' | b'[', false) if depth == MAX_NESTING => return Some(line),
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    None
}

struct Tree<'a> {
    text: &'a str,
    report: &'a mut Report,
    sites: Vec<Site>,
    parents: Parents,
    nodes: usize,
    /// The last offset whose line was worked out, and that line.
    counted_bytes: usize,
    line: u32,
}

impl Tree<'_> {
    fn add_node(&mut self, member: &Member, parent: Place, depth: usize) {
        if self.nodes > MAX_SITES {
            return;
        }
        self.nodes += 1;
        self.report.count_row();
        let (name, line) = (member.key.as_str(), self.line_of(member.raw_key));
        if self.nodes > MAX_SITES {
            return self.give_up(line, &format!("more nodes than the limit of {MAX_SITES}"));
        }
        let label = format!("node {}", quoted(name));
        if depth > MAX_DEPTH {
            return self
                .give_up(line, &format!("{label} is below the limit of {MAX_DEPTH} levels"));
        }
        let object = match Object::of(member.value) {
            Ok(object) => object,
            Err(cause) => return self.skip(line, &format!("{label} {cause}"), member.value),
        };
        let node = Node { label, line, object };
        node.check_keys(self.report);

        let name = &self.free_name(name, &node);
        let place = if node.is_virtual(self.report) {
            parent
        } else {
            let [download, upload] = [DOWNLOAD, UPLOAD].map(|keys| node.limits(keys, self.report));
            self.sites.push(Site { name: name.into(), parent, download, upload });
            Some(self.sites.len() as u32 - 1)
        };
        self.add_names(name, &node, place);
        self.add_children(&node, place, depth + 1);
    }

    /// The node's own name, unless that is taken.
    fn free_name(&mut self, name: &str, node: &Node) -> String {
        let cause = match self.parents.line_of(name) {
            Some(earlier) => format!("is already on line {earlier}: names must be unique"),
            None if name == super::UNKNOWN_SITE => {
                "has weir's name for unknown addresses: rename it".into()
            }
            None => return name.into(),
        };
        let remedy = "its number among the nodes is added to its name";
        self.report.fault(node.line, format_args!("{} {cause}", node.label), remedy);
        let mut name = name.to_owned();
        while name == super::UNKNOWN_SITE || self.parents.line_of(&name).is_some() {
            name = format!("{name} ({})", self.nodes);
        }
        name
    }

    fn add_names(&mut self, name: &str, node: &Node, place: Place) {
        self.parents.add_name(name, place, node.line);
        if let Some(id) = node.object.text("id") {
            self.parents.add_id(id, place);
        }
        for alias in ["name", "active_attachment_name"].iter().filter_map(|k| node.object.text(k)) {
            self.parents.add_alias(alias, place);
        }
    }

    fn add_children(&mut self, node: &Node, place: Place, depth: usize) {
        for member in &node.object.0 {
            if !member.is("children") {
                // Other objects are an integration's notes, unless they have a ceiling.
                let has_ceiling =
                    |inner: Object| inner.0.iter().any(|m| m.is(DOWNLOAD[1]) || m.is(UPLOAD[1]));
                if Object::of(member.value).is_ok_and(has_ceiling) {
                    self.add_node(member, place, depth);
                }
            } else if !matches!(member.value.get(), "null" | "[]") {
                match Object::of(member.value) {
                    Ok(all) => all.0.iter().for_each(|child| self.add_node(child, place, depth)),
                    Err(cause) => self.skip(
                        node.line,
                        &format!("{}: children {cause}", node.label),
                        member.value,
                    ),
                }
            }
        }
    }

    /// Reports a value that is no object of nodes. One that is can only be past the limit.
    fn skip(&mut self, line: u32, cause: &str, value: &RawValue) {
        match value.get().starts_with('{') {
            true => self.give_up(line, cause),
            false => self.report.fault(line, cause, "it is skipped"),
        }
    }

    /// Refuses the file, since part of the tree stays unread.
    fn give_up(&mut self, line: u32, cause: &str) {
        self.report.refuse(line, cause);
        self.parents.mark_incomplete();
    }

    /// Nodes are met in the file's order, so each line end is counted once.
    fn line_of(&mut self, value: &RawValue) -> u32 {
        let offset = value.get().as_ptr().addr() - self.text.as_ptr().addr();
        let passed = self.text.get(self.counted_bytes..offset).unwrap_or_default();
        self.line += passed.matches('\n').count() as u32;
        self.counted_bytes = offset;
        self.line
    }
}

struct Node<'a> {
    label: String,
    line: u32,
    object: Object<'a>,
}

impl Node<'_> {
    fn check_keys(&self, report: &mut Report) {
        for key in SHAPING_KEYS.into_iter().chain(["id", "type"]) {
            if self.object.0.iter().filter(|member| member.is(key)).count() > 1 {
                let remedy = if key == "children" { "both are used" } else { "the first is used" };
                report.fault(self.line, format_args!("{} has {key} twice", self.label), remedy);
            }
        }
        for member in self.object.0.iter().filter(|m| !SHAPING_KEYS.iter().any(|key| m.is(key))) {
            // Every node has notes such as `latitude`, so most keys are ruled out by their length.
            let alike = SHAPING_KEYS
                .into_iter()
                .filter(|key| key.len().abs_diff(member.key.len()) <= key.len() / 4);
            if let Some(meant) = nearest(&member.key, alike) {
                let (label, key) = (&self.label, quoted(&member.key));
                report.warn(
                    self.line,
                    format_args!("{label}: {key} is ignored (did you mean {meant}?)"),
                );
            }
        }
    }

    fn is_virtual(&self, report: &mut Report) -> bool {
        let flag = self.object.text("virtual").map(|text| text.to_ascii_lowercase());
        if !matches!(flag.as_deref(), None | Some("true" | "false")) {
            let cause = format!("{}: virtual must be true or false", self.label);
            report.fault(self.line, cause, "it counts as false");
        }
        flag.is_some_and(|flag| flag == "true")
            || self.object.text("type").is_some_and(|kind| kind.eq_ignore_ascii_case("virtual"))
    }

    fn limits(&self, keys: [&str; 2], report: &mut Report) -> Limits {
        let [min, max_bps] = keys.map(|key| {
            let rate = self.rate(key).map_err(|cause| format!("{}: {key} {cause}", self.label));
            report.check(self.line, rate, "the key is ignored").flatten()
        });
        let min_bps = min.unwrap_or(0).min(max_bps.unwrap_or(u64::MAX));
        if min.is_some_and(|min| min > min_bps) {
            let [min_key, max_key] = keys;
            report
                .warn(self.line, format_args!("{}: {min_key} is lowered to {max_key}", self.label));
        }
        Limits::new(min_bps, max_bps, Sqm::Cake)
    }

    fn rate(&self, key: &str) -> Result<Option<u64>, String> {
        let Some(text) = self.object.text(key) else { return Ok(None) };
        let mbps = rate::number(&text, DecimalMarks::POINT)?;
        (mbps > 0.0).then(|| rate::bits_per_second(mbps)).transpose()
    }
}

/// A JSON object's members in order, their values unparsed.
struct Object<'a>(Vec<Member<'a>>);

struct Member<'a> {
    key: String,
    raw_key: &'a RawValue,
    value: &'a RawValue,
}

impl Member<'_> {
    fn is(&self, key: &str) -> bool {
        self.key.eq_ignore_ascii_case(key)
    }
}

impl<'a> Object<'a> {
    fn of(value: &'a RawValue) -> Result<Self, String> {
        if !value.get().starts_with('{') {
            return Err("must be an object, in { }".into());
        }
        // The syntax was checked with the whole file, so only the size can be wrong.
        serde_json::from_str(value.get())
            .map_err(|_| format!("has more members than the limit of {MAX_SITES}"))
    }

    /// A member's value as text; `None` if it is missing, null or blank.
    fn text(&self, key: &str) -> Option<String> {
        let value = self.0.iter().find(|member| member.is(key))?.value;
        Some(unquoted(value)).filter(|text| !text.is_empty() && value.get() != "null")
    }
}

fn unquoted(value: &RawValue) -> String {
    let string = serde_json::from_str::<String>(value.get());
    string.as_deref().unwrap_or(value.get()).trim().to_owned()
}

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object of nodes by name")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((raw_key, value)) = map.next_entry()? {
            if self.0.len() == MAX_SITES {
                return Err(Error::custom(format!("more nodes than the limit of {MAX_SITES}")));
            }
            self.0.push(Member { key: unquoted(raw_key), raw_key, value });
        }
        Ok(self)
    }
}
