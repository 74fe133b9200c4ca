//! Holds every path in `src/` to the floors that the diagram in `src/lib.rs` shows.
//!
//! A module here is an entry of `src/`. It may name what a module on a lower floor defines, and what
//! one on its own floor defines unless that makes a cycle.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// Each file's path under `src/`, and its text.
type Sources = BTreeMap<String, String>;

#[test]
fn the_source_keeps_to_its_floors() {
    let mut sources = Sources::new();
    read_sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "", &mut sources);
    let faults = faults(&sources);
    assert!(faults.is_empty(), "src/lib.rs explains the floors:\n{}", faults.join("\n"));
    // A reader that saw nothing would find no fault either.
    let in_link = paths("link/mod.rs", &sources["link/mod.rs"]);
    assert!(in_link.iter().any(|path| path.target[0] == "scheduler"));
}

#[test]
fn each_kind_of_fault_is_found() {
    for (file, text, fault) in [
        ("low/mod.rs", "use crate::top::Top;", "goes up"),
        ("low/mod.rs", "use crate::{low::{a, b::{self, C}}, top::{Top as T}};", "goes up"),
        ("low/mod.rs", "use {std::fmt, crate::top::*};", "goes up"),
        ("low/mod.rs", "fn f<'a>(_: &'a str) { g('\"', crate::top::f::<u8>()) }", "goes up"),
        ("low/mod.rs", "macro_rules! m { () => { $crate::top::f() } }", "goes up"),
        ("low/a/b.rs", "use super::super::super::top::Top;", "goes up"),
        ("low/a.rs", "use super::{super::top::Top};", "goes up"),
        ("low/mod.rs", "mod tests { use super::super::top::Top; }", "goes up"),
        ("low/mod.rs", "mod tests {} type T = self::super::top::Top;", "goes up"),
        ("right/mod.rs", "use crate::left::Left;", "cycle"),
        ("top/mod.rs", "use crate::Low;", "root"),
        ("top/mod.rs", "use super::*;", "root"),
        ("top/mod.rs", "use crate as weir;", "root"),
        ("top/mod.rs", "const N: usize = crate::BURST;", "root"),
        ("top/mod.rs", "use crate::left::Low;", "does not define"),
        ("left/a.rs", "use super::Low;", "does not define"),
        ("right/mod.rs", "pub(crate) use crate::low::Low;", "re-exports"),
        ("new.rs", "", "no floor"),
    ] {
        let faults = faults(&example(file, text));
        assert!(faults.iter().any(|found| found.contains(fault)), "{text}: {faults:?}");
    }
}

#[test]
fn what_is_allowed_or_is_not_code_passes() {
    for text in [
        "use super::{a::A, super::low::b}; pub(in crate::low) struct S; pub(super) fn f() {}",
        "mod tests { use super::*; use super::super::a::A; }",
        "// crate::top::Top\n/* crate::top */ const S: &str = \"\\\" crate::top\";",
        "const S: &str = r#\"a \" crate::top\"#;",
    ] {
        assert_eq!(faults(&example("low/b.rs", text)), [""; 0], "{text}");
    }
}

/// A small crate without a fault, and then one file more or different.
fn example(file: &str, text: &str) -> Sources {
    let files = [
        ("lib.rs", "//! 3  top\n//! 2  left middle right\n//! 1  low\npub use low::Low;"),
        ("top/mod.rs", "use crate::left::Left;"),
        ("left/mod.rs", "use crate::{low::Low, middle::Middle};"),
        ("middle/mod.rs", "use crate::right::Right;"),
        ("right/mod.rs", ""),
        ("low/mod.rs", ""),
        (file, text),
    ];
    files.into_iter().map(|(file, text)| (file.into(), text.into())).collect()
}

fn read_sources(folder: &Path, prefix: &str, sources: &mut Sources) {
    for entry in fs::read_dir(folder).expect("src/ can be listed").flatten() {
        let (path, name) = (entry.path(), format!("{prefix}{}", entry.file_name().display()));
        if path.is_dir() {
            read_sources(&path, &format!("{name}/"), sources);
        } else if name.ends_with(".rs") {
            sources.insert(name, fs::read_to_string(path).expect("a source file can be read"));
        }
    }
}

/// From the diagram's lines, such as `//! 2  port table`.
fn floors(lib: &str) -> BTreeMap<&str, u32> {
    let rows = lib.lines().filter_map(|line| {
        let (floor, modules) = line.strip_prefix("//! ")?.split_once("  ")?;
        let floor: u32 = floor.parse().ok()?;
        Some(modules.split_whitespace().map(move |module| (module, floor)))
    });
    rows.flatten().collect()
}

fn faults(sources: &Sources) -> Vec<String> {
    let (floors, mut faults, mut all) = (floors(&sources["lib.rs"]), Vec::new(), Vec::new());
    for (file, text) in sources.iter().filter(|(file, _)| *file != "lib.rs") {
        match module_of(file)[0] {
            module if floors.contains_key(module) => all.extend(paths(file, text)),
            module => faults.push(format!("{file}: `{module}` has no floor")),
        }
    }
    let foreign = || all.iter().filter(|path| path.target.first() != path.scope.first());
    let edges: BTreeSet<_> =
        foreign().filter_map(|path| Some((path.scope[0], *path.target.first()?))).collect();
    // The names that a module has only because it imports them from another.
    let imported: BTreeSet<_> =
        foreign().filter_map(|path| Some([&path.scope[..], &[path.binds?]].concat())).collect();
    for Reference { file, scope, target, is_public, .. } in &all {
        let (from, to) = (scope[0], target.first().copied().unwrap_or_default());
        let fault = match floors.get(to) {
            None => "goes through the crate's root",
            Some(&floor) if floor > floors[from] => "goes up",
            Some(&floor) if floor == floors[from] && from != to && reaches(&edges, to, from) => {
                "makes a cycle"
            }
            _ if *is_public && from != to => "re-exports another module's item",
            _ if (1..=target.len()).any(|end| imported.contains(&target[..end])) => {
                "goes through a module that does not define it"
            }
            _ => continue,
        };
        faults.push(format!("{file}: `crate::{}` {fault}", target.join("::")));
    }
    faults
}

fn reaches(edges: &BTreeSet<(&str, &str)>, from: &str, to: &str) -> bool {
    let (mut seen, mut waiting) = (BTreeSet::new(), vec![from]);
    while let Some(module) = waiting.pop() {
        let next = edges.iter().filter(|edge| edge.0 == module).map(|edge| edge.1);
        waiting.extend(next.filter(|&next| seen.insert(next)));
    }
    seen.contains(to)
}

/// A path that starts with `crate`, `super` or `self`.
struct Reference<'a> {
    file: &'a str,
    /// The module that it is written in, and what it names, both from the crate's root.
    scope: Vec<&'a str>,
    target: Vec<&'a str>,
    /// The name that it brings into scope, if it is in a `use`.
    binds: Option<&'a str>,
    is_public: bool,
}

fn module_of(file: &str) -> Vec<&str> {
    file.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect()
}

fn paths<'a>(file: &'a str, text: &'a str) -> Vec<Reference<'a>> {
    let (tokens, mut scope) = (tokens(text), module_of(file));
    // For each open brace, whether it is an inline module's.
    let (mut braces, mut found, mut at) = (Vec::new(), Vec::new(), 0);
    while at < tokens.len() {
        let (before, mut leaves) = (&tokens[..at], Vec::new());
        let is_use = tokens[at] == "use";
        match tokens[at..] {
            ["use", ..] => at = read_tree(&tokens, at + 1, Vec::new(), &mut leaves),
            ["crate" | "super" | "self", "::", ..] => {
                at = read_tree(&tokens, at, Vec::new(), &mut leaves);
            }
            ["mod", name, "{", ..] => {
                scope.push(name);
                braces.push(true);
                at += 3;
            }
            _ => {
                match tokens[at] {
                    "{" => braces.push(false),
                    "}" if braces.pop() == Some(true) => _ = scope.pop(),
                    _ => {}
                }
                at += 1;
            }
        }
        for (path, name) in leaves {
            found.extend(resolve(&scope, &path).map(|target| Reference {
                file,
                scope: scope.clone(),
                target,
                binds: is_use.then_some(name),
                is_public: is_use && matches!(before, [.., "pub" | ")"]),
            }));
        }
    }
    found
}

/// Reads a path or a tree of them, such as `a::{b, c::D as E}`. Returns where it ends.
fn read_tree<'a>(
    tokens: &[&'a str],
    mut at: usize,
    mut path: Vec<&'a str>,
    leaves: &mut Vec<(Vec<&'a str>, &'a str)>,
) -> usize {
    while tokens[at] != "{" {
        path.push(tokens[at]);
        if tokens.get(at + 1) != Some(&"::") {
            let last = path.iter().copied().rfind(|&name| name != "self").unwrap_or_default();
            let alias = (tokens.get(at + 1) == Some(&"as")).then(|| tokens[at + 2]);
            leaves.push((path, alias.unwrap_or(last)));
            return at + if alias.is_some() { 3 } else { 1 };
        }
        at += 2;
    }
    at += 1;
    while tokens[at] != "}" {
        at = read_tree(tokens, at, path.clone(), leaves);
        at += usize::from(tokens[at] == ",");
    }
    at + 1
}

/// `None` for a path into another crate, or down from `scope`.
fn resolve<'a>(scope: &[&'a str], path: &[&'a str]) -> Option<Vec<&'a str>> {
    let mut target = scope.to_vec();
    for &name in path {
        match name {
            "crate" => target.clear(),
            "super" => _ = target.pop(),
            "self" => {}
            name => target.push(name),
        }
    }
    matches!(path[0], "crate" | "super" | "self").then_some(target)
}

/// Words, `::` and single marks. Comments, strings and characters are left out.
fn tokens(mut text: &str) -> Vec<&str> {
    let is_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let length = not_code(text).unwrap_or_else(|| {
            let length = match first {
                _ if is_word(first) => text.find(|letter| !is_word(letter)).unwrap_or(text.len()),
                _ if text.starts_with("::") => 2,
                _ => first.len_utf8(),
            };
            tokens.extend((!first.is_whitespace()).then(|| &text[..length]));
            length
        });
        text = &text[length..];
    }
    tokens
}

/// The length of the comment, string or character that `text` starts with, if it does.
fn not_code(text: &str) -> Option<usize> {
    let through = |from: usize, end: &str| Some(from + text[from..].find(end)? + end.len());
    match text.as_bytes() {
        [b'/', b'/', ..] => through(2, "\n").or(Some(text.len())),
        [b'/', b'*', ..] => through(2, "*/"),
        [b'r', b'"' | b'#', ..] => {
            let quote = 1 + text[1..].find(|letter| letter != '#')?;
            let end = format!("\"{}", &text[1..quote]);
            text[quote..].starts_with('"').then(|| through(quote + 1, &end))?
        }
        bytes @ [b'"', ..] => {
            let mut at = 1;
            while *bytes.get(at)? != b'"' {
                at += if bytes[at] == b'\\' { 2 } else { 1 };
            }
            Some(at + 1)
        }
        [b'\'', b'\\', ..] => through(3, "'"),
        // Otherwise it is a lifetime or a label.
        [b'\'', ..] if text.chars().nth(2) == Some('\'') => through(1, "'"),
        _ => None,
    }
}
