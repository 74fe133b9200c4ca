//! The file prefix, which keeps DPDK processes apart, and the files that DPDK leaves under it.

use std::fs::{self, DirBuilder, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, io, process};

use anyhow::{Result, bail, ensure};

use super::host;

/// Held for as long as a weir uses the folder that it is in.
const LOCK_FILE: &str = "weir.lock";
const MAX_INSTANCES: u32 = 1000;

/// Where DPDK will put its folders.
fn base_folder() -> PathBuf {
    let own =
        || if host::is_root() { Some("/var/run".into()) } else { env::var_os("XDG_RUNTIME_DIR") };
    PathBuf::from(env::var_os("RUNTIME_DIRECTORY").or_else(own).unwrap_or("/tmp".into()))
        .join("dpdk")
}

/// `None` if another process holds it.
fn lock(folder: &Path, create: bool) -> io::Result<Option<File>> {
    let path = folder.join(LOCK_FILE);
    let file = File::options().append(true).create(create).open(&path)?;
    // SAFETY: the descriptor is open.
    let is_locked = unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) } == 0;
    // Its last holder may have removed it since it was opened.
    let inode = file.metadata()?.ino();
    Ok((is_locked && fs::metadata(path).is_ok_and(|now| now.ino() == inode)).then_some(file))
}

fn entries(folder: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

/// A prefix that this process has locked. Dropping it removes the prefix's files.
pub(super) struct Prefix {
    pub(super) name: String,
    held: Option<(PathBuf, File)>,
}

impl Prefix {
    /// Also clears up after any weir that was killed, whose files would keep their huge pages.
    pub(super) fn lock(wanted: Option<&str>) -> Result<Self> {
        let base = base_folder();
        for entry in
            entries(&base).filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        {
            if let (Ok(Some(file)), Ok(name)) =
                (lock(&entry.path(), false), entry.file_name().into_string())
            {
                drop(Self { name, held: Some((entry.path(), file)) });
            }
        }

        let Some(name) = wanted else {
            let numbered = (2..MAX_INSTANCES).map(|number| format!("weir-{number}"));
            for name in ["weir".to_owned()].into_iter().chain(numbered) {
                match Self::try_claim(&base, name) {
                    Ok(Some(prefix)) => return Ok(prefix),
                    Err(error) if error.kind() != io::ErrorKind::NotFound => break,
                    _ => {}
                }
            }
            return Ok(Self { name: format!("weir-process-{}", process::id()), held: None });
        };
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        ensure!(
            is_plain && !name.is_empty(),
            "write the file prefix {name:?} in letters and digits"
        );
        let in_use =
            || format!("the file prefix {name} is in use: stop its user, or choose another");
        // Dead weirs' files were removed above, so any that remain belong to another program.
        ensure!(entries(&base.join(name)).next().is_none(), in_use());
        match Self::try_claim(&base, name.to_owned()) {
            Ok(Some(prefix)) => Ok(prefix),
            Ok(None) => bail!(in_use()),
            Err(_) => Ok(Self { name: name.to_owned(), held: None }),
        }
    }

    fn try_claim(base: &Path, name: String) -> io::Result<Option<Self>> {
        let folder = base.join(&name);
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        Ok(lock(&folder, true)?.map(|file| Self { name, held: Some((folder, file)) }))
    }

    /// Without its folder DPDK still runs, but no tool can reach it.
    pub(super) fn has_folder(&self) -> bool {
        self.held.is_some()
    }
}

impl Drop for Prefix {
    /// Failures are ignored: the next start tries again.
    fn drop(&mut self) {
        let Some((folder, _lock)) = &self.held else { return };
        let start = format!("{}map_", self.name);
        let mounts = if host::is_root() { host::huge_page_mounts() } else { Vec::new() };
        let pages = mounts.iter().flat_map(|(mount, _)| entries(mount));
        let pages = pages.filter(|page| page.file_name().to_string_lossy().starts_with(&start));
        for file in pages.chain(entries(folder).filter(|file| file.file_name() != LOCK_FILE)) {
            let _ = fs::remove_file(file.path());
        }
        // The lock goes last, so that nothing of the next holder's is removed.
        let _ = fs::remove_file(folder.join(LOCK_FILE));
        let _ = fs::remove_dir(folder);
        // In /tmp, a folder that this user left behind would keep other users' DPDK from starting.
        if !host::is_root() {
            let _ = folder.parent().map(fs::remove_dir);
        }
    }
}
