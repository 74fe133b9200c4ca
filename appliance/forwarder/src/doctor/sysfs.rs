//! Reads the kernel's small files. One that is missing reads as empty.

use std::fs;
use std::path::Path;

pub(super) const CPUS: &str = "/sys/devices/system/cpu";
pub(super) const PCI_DEVICES: &str = "/sys/bus/pci/devices";
pub(super) const NODES: &str = "/sys/devices/system/node";

pub(super) fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

pub(super) fn number(path: impl AsRef<Path>) -> u64 {
    text(path).parse().unwrap_or(0)
}

/// The names in a folder, in order.
pub(super) fn names(folder: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names =
        Vec::from_iter(entries.filter_map(|entry| entry.file_name().into_string().ok()));
    names.sort();
    names
}

/// The last part of a link's target.
pub(super) fn linked(path: impl AsRef<Path>) -> Option<String> {
    Some(fs::read_link(path).ok()?.file_name()?.to_str()?.into())
}

/// A list such as `0-3,8`.
pub(super) fn list(path: impl AsRef<Path>) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
    };
    text(path).split(',').filter_map(range).flatten().map(usize::from).collect()
}

/// The other way, as the kernel and taskset read it.
pub(super) fn as_list(numbers: &[usize]) -> String {
    let mut numbers = numbers.to_vec();
    numbers.sort_unstable();
    numbers.dedup();
    let runs = numbers.chunk_by(|one, next| one + 1 == *next).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    Vec::from_iter(runs).join(",")
}
