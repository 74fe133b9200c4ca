//! Which of the installed drivers would take a PCI device, found without starting DPDK. Each
//! plug-in describes itself in JSON strings, which DPDK's own `dpdk-pmdinfo.py` reads too.

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::fs;

use serde::Deserialize;

const MARK: &[u8] = b"PMD_INFO_STRING=";
const ANY_ID: u16 = 0xffff;

/// The vendor, the device, and the subsystem's vendor and device.
type PciId = [u16; 4];

#[derive(Deserialize)]
struct Plugin {
    name: String,
    pci_ids: Vec<PciId>,
}

pub(crate) struct Plugins(Vec<Plugin>);

fn after_mark(bytes: &[u8]) -> Option<&[u8]> {
    // SAFETY: each pointer comes with its own length.
    let found = unsafe {
        libc::memmem(bytes.as_ptr().cast(), bytes.len(), MARK.as_ptr().cast(), MARK.len())
    };
    bytes.get(found.addr().checked_sub(bytes.as_ptr().addr())? + MARK.len()..)
}

impl Plugins {
    /// The drivers of network devices.
    pub(crate) fn installed() -> Self {
        // SAFETY: it returns a static string.
        let folder = unsafe { CStr::from_ptr(dpdk_sys::weir_driver_folder()) }.to_string_lossy();
        let files = fs::read_dir(&*folder).into_iter().flatten().flatten();
        let files =
            files.filter(|file| file.file_name().to_string_lossy().starts_with("librte_net_"));
        // Each library is there under several names.
        let libraries = BTreeSet::from_iter(files.flat_map(|file| fs::canonicalize(file.path())));
        let mut plugins = Vec::new();
        for library in libraries.iter().flat_map(fs::read) {
            let texts = std::iter::successors(after_mark(&library), |rest| after_mark(rest));
            let texts = texts.flat_map(CStr::from_bytes_until_nul);
            plugins.extend(texts.flat_map(|text| serde_json::from_slice(text.to_bytes())));
        }
        Self(plugins)
    }

    /// The names of the drivers that know this device.
    pub(crate) fn drivers_of(&self, device: PciId) -> impl Iterator<Item = &str> {
        let fits = move |known: &PciId| {
            known.iter().zip(device).all(|(&id, own)| id == ANY_ID || id == own)
        };
        self.0.iter().filter(move |plugin| plugin.pci_ids.iter().any(fits)).map(|it| &*it.name)
    }
}
