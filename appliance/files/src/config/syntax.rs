//! Reads TOML, and turns its errors into one message with the line and the nearest known word.

use std::path::Path;

use anyhow::{Error, Result, anyhow};
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::text::{self, nearest, printable};

const MAX_FILE_BYTES: u64 = 16 << 20;

/// A TOML file that a user wrote.
pub struct Document {
    name: String,
    text: String,
}

impl Document {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        Ok(Self::new(&text::path_name(path), text::read(path, MAX_FILE_BYTES)?))
    }

    /// `name` is for messages.
    pub fn new(name: &str, text: impl Into<String>) -> Self {
        Self { name: name.into(), text: text.into() }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text).map_err(|error| self.explain(&error))
    }

    /// An error about the key at the end of `path`, or as far along it as the file goes. In an
    /// array of tables, a step is a table's `name`.
    pub fn error_at(&self, path: &[&str], cause: impl AsRef<str>) -> Error {
        let root = DeTable::parse(&self.text).map(|root| DeValue::Table(root.into_inner()));
        let steps = path.iter().scan(root.as_ref().ok(), |value, name| {
            let (offset, child) = step((*value)?, name)?;
            *value = Some(child);
            Some(offset)
        });
        self.error(steps.last(), cause.as_ref())
    }

    fn error(&self, offset: Option<usize>, cause: &str) -> Error {
        let place = offset.map(|offset| format!(", line {}", self.line_number(offset)));
        anyhow!("{}{}: {}", self.name, place.unwrap_or_default(), printable(cause))
    }

    fn line_number(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    pub fn explain(&self, error: &toml::de::Error) -> Error {
        let (message, offset) = (error.message().trim(), error.span().map(|span| span.start));
        if let Some((word, known)) = unknown_word(message, "field") {
            // Within a table that has a `kind`, the error points at the table and not at the key.
            let offset = offset.map(|from| self.find_key(word, from).unwrap_or(from));
            return self.error(offset, &format!("unknown key `{word}`; {}", suggest(word, &known)));
        }
        if let Some((word, known)) = unknown_word(message, "variant") {
            return self
                .error(offset, &format!("unknown value `{word}`; {}", suggest(word, &known)));
        }
        if let Some(key) = message.strip_prefix("missing field ") {
            return self.error(offset, &format!("the key {key} is missing; add it"));
        }
        let line = offset.and_then(|offset| self.text.lines().nth(self.line_number(offset) - 1));
        let advice = line.filter(|_| DeTable::parse(&self.text).is_err()).and_then(typing_advice);
        let message = message.replace('\n', "; ");
        self.error(offset, &advice.map_or(message.clone(), |advice| format!("{message}; {advice}")))
    }

    /// Where the first key called `name` stands, at or after `from`.
    fn find_key(&self, name: &str, from: usize) -> Option<usize> {
        fn collect(value: &DeValue, name: &str, places: &mut Vec<usize>) {
            for item in value.as_array().into_iter().flatten() {
                collect(item.get_ref(), name, places);
            }
            for (key, item) in value.as_table().into_iter().flatten() {
                places.extend((key.get_ref() == name).then(|| key.span().start));
                collect(item.get_ref(), name, places);
            }
        }
        let mut places = Vec::new();
        collect(&DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner()), name, &mut places);
        places.into_iter().filter(|&place| place >= from).min()
    }
}

/// Where the part of `value` with this name stands, and the part.
fn step<'a, 'i>(value: &'a DeValue<'i>, name: &str) -> Option<(usize, &'a DeValue<'i>)> {
    if let Some(items) = value.as_array() {
        let is_named = |item| step(item, "name").is_some_and(|(_, own)| own.as_str() == Some(name));
        let item = items.iter().find(|item| is_named(item.get_ref()))?;
        return Some((item.span().start, item.get_ref()));
    }
    let (key, child) = value.as_table()?.iter().find(|(key, _)| key.get_ref() == name)?;
    Some((key.span().start, child.get_ref()))
}

/// The word that serde did not know, and those that it would have known.
fn unknown_word<'a>(message: &'a str, kind: &str) -> Option<(&'a str, Vec<&'a str>)> {
    let rest = message.strip_prefix("unknown ")?.strip_prefix(kind)?.strip_prefix(" `")?;
    let (word, known) = rest.rsplit_once("`, expected").or_else(|| rest.rsplit_once("`, there"))?;
    Some((word, known.split('`').skip(1).step_by(2).collect()))
}

/// What to tell someone who wrote `word` where one of `known` belongs.
pub fn suggest(word: &str, known: &[&str]) -> String {
    match nearest(word, known.iter().copied()) {
        Some(close) => format!("did you mean `{close}`?"),
        None if known.is_empty() => "remove it".into(),
        None => format!("choose from `{}`", known.join("`, `")),
    }
}

/// What word processors, web pages and Windows paths do to a line.
fn typing_advice(line: &str) -> Option<&'static str> {
    if line.contains(['“', '”', '‘', '’', '„']) {
        Some("replace the curly quotes with straight ones (\")")
    } else if line.contains(|character: char| character.is_whitespace() && !character.is_ascii()) {
        Some("replace the no-break or wide space with a plain one")
    } else if line.contains('\\') {
        Some("write a path with / between its folders")
    } else {
        None
    }
}
