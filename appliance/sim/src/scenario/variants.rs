//! Lays each `[variants.NAME]` table over the rest of the file. Keys keep their places in the
//! text, so that an error names the line that is at fault.

use anyhow::{Error, Result};
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};
use weir_files::config::Document;

const MAX_VARIANTS: usize = 64;

/// The name of the one variant of a file that lists none.
const PLAIN: &str = "default";

/// The keys that lead to a wrong value, and what is wrong with it.
pub(super) struct Fault {
    path: Vec<String>,
    cause: String,
}

impl Fault {
    pub(super) fn new(path: &[&str], cause: impl Into<String>) -> Self {
        Self { path: path.iter().map(|&key| key.into()).collect(), cause: cause.into() }
    }
}

pub(super) struct Overlays<'a> {
    document: &'a Document,
    base: DeTable<'a>,
    variants: DeTable<'a>,
    names: Vec<String>,
}

pub(super) struct Overlay<'a> {
    document: &'a Document,
    base: &'a DeTable<'a>,
    /// The variant's name and its changes.
    variant: Option<(&'a str, &'a DeTable<'a>)>,
}

impl<'a> Overlays<'a> {
    /// `names` are those of the document's variants.
    pub(super) fn new(document: &'a Document, text: &'a str, names: Vec<String>) -> Result<Self> {
        if names.len() > MAX_VARIANTS {
            let cause = format!("there are more than {MAX_VARIANTS} variants, the limit");
            return Err(document.error_at(&["variants"], cause));
        }
        let mut base = DeTable::parse(text)?.into_inner();
        let variants = base.remove("variants").and_then(|all| all.get_ref().as_table().cloned());
        Ok(Self { document, base, variants: variants.unwrap_or_default(), names })
    }

    pub(super) fn each(&self) -> impl Iterator<Item = Overlay<'_>> {
        let variants = self.names.iter().map(|name| {
            Some((name.as_str(), self.variants.get(name.as_str())?.get_ref().as_table()?))
        });
        let variants = variants.chain(self.names.is_empty().then_some(None));
        variants.map(|variant| Overlay { document: self.document, base: &self.base, variant })
    }
}

impl Overlay<'_> {
    pub(super) fn name(&self) -> &str {
        self.variant.map_or(PLAIN, |(name, _)| name)
    }

    pub(super) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let mut merged = self.base.clone();
        if let Some((_, changes)) = self.variant {
            if let Some(key) =
                ["variants", "description"].iter().find(|&&key| changes.contains_key(key))
            {
                let cause = format!("`{key}` belongs to the whole file; move it to the top");
                return Err(self.explain(&Fault::new(&[key], cause)));
            }
            merge(&mut merged, changes);
        }
        let merged = Deserializer::from(Spanned::new(0..0, merged));
        T::deserialize(merged).map_err(|error| self.document.explain(&error))
    }

    /// Points at the variant, unless only the rest of the file has the key.
    pub(super) fn explain(&self, fault: &Fault) -> Error {
        let mut path = Vec::from_iter(fault.path.iter().map(String::as_str));
        let Some((name, changes)) = self.variant else {
            return self.document.error_at(&path, &fault.cause);
        };
        if depth(changes, &path) >= depth(self.base, &path) {
            path.splice(..0, ["variants", name]);
        }
        self.document.error_at(&path, format!("variant {name}: {}", fault.cause))
    }
}

/// Tables are merged key by key, unless the new one names a `kind`. `false` takes away a key that
/// has any other sort of value.
fn merge<'a>(base: &mut DeTable<'a>, changes: &DeTable<'a>) {
    for (key, change) in changes {
        match (base.get_mut(key).map(Spanned::get_mut), change.get_ref()) {
            (Some(DeValue::Table(old)), DeValue::Table(new)) if !new.contains_key("kind") => {
                merge(old, new);
            }
            (Some(old), DeValue::Boolean(false)) if !old.is_bool() => drop(base.remove(key)),
            _ => drop(base.insert(key.clone(), change.clone())),
        }
    }
}

/// How many keys of `path` the table has.
fn depth(table: &DeTable, path: &[&str]) -> usize {
    let Some((value, rest)) =
        path.split_first().and_then(|(&key, rest)| Some((table.get(key)?, rest)))
    else {
        return 0;
    };
    1 + value.get_ref().as_table().map_or(0, |inner| depth(inner, rest))
}
