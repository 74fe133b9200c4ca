//! Writes a nanosecond pcap that replaces an existing file only once it is complete.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tempfile::TempPath;

use super::NANOSECONDS_PER_SECOND;
use crate::text::path_name;

/// The most of one Ethernet frame that libpcap and Wireshark will read.
const SNAP_LENGTH: u32 = 262_144;
/// Magic number, version 2.4, two reserved words, snap length and LINKTYPE_ETHERNET.
const FILE_HEADER: [u32; 6] = [0xa1b2_3c4d, 0x0004_0002, 0, 0, SNAP_LENGTH, 1];
/// As many as Linux follows.
const MAX_SYMBOLIC_LINKS: usize = 40;

/// Dropped without [`Writer::finish`], it leaves a regular file as it was.
pub struct Writer {
    name: String,
    output: BufWriter<File>,
    replacement: Option<Replacement>,
}

struct Replacement {
    temporary: TempPath,
    target: PathBuf,
}

impl Writer {
    pub fn create(path: &Path) -> Result<Self> {
        let name = path_name(path);
        let (file, replacement) = open(path).with_context(|| format!("cannot write {name}"))?;
        let mut writer =
            Self { name, output: BufWriter::with_capacity(1 << 16, file), replacement };
        writer.append(FILE_HEADER.map(u32::to_le_bytes).as_flattened())?;
        Ok(writer)
    }

    pub fn write(&mut self, time_ns: u64, bytes: &[u8], original_length: u32) -> Result<()> {
        let seconds = u32::try_from(time_ns / NANOSECONDS_PER_SECOND).map_err(|_| {
            anyhow!(
                "{}: pcap cannot hold a time after 2106; shift the input with `editcap -t`",
                self.name
            )
        })?;
        let length = u32::try_from(bytes.len())?;
        let captured = length.min(SNAP_LENGTH);
        let fraction = (time_ns % NANOSECONDS_PER_SECOND) as u32;
        let header = [seconds, fraction, captured, original_length.max(length)];
        self.append(header.map(u32::to_le_bytes).as_flattened())?;
        self.append(&bytes[..captured as usize])
    }

    pub fn finish(self) -> Result<()> {
        let Self { name, mut output, replacement } = self;
        let complete = || {
            output.flush()?;
            let Some(Replacement { temporary, target }) = replacement else { return Ok(()) };
            output.get_ref().sync_all()?;
            temporary.persist(target).map_err(|failure| failure.error)
        };
        complete().with_context(|| format!("cannot write {name}"))
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.output.write_all(bytes).with_context(|| format!("cannot write {}", self.name))
    }
}

fn open(path: &Path) -> Result<(File, Option<Replacement>)> {
    let Some((directory, target)) = replaceable_file(path)? else {
        return Ok((OpenOptions::new().append(true).open(path)?, None));
    };
    let (file, temporary) = tempfile::Builder::new()
        .prefix(".weir-")
        .suffix(".partial")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(directory)?
        .into_parts();
    if let Ok(existing) = fs::metadata(&target) {
        ensure!(!existing.permissions().readonly(), "the file is read-only");
        file.set_permissions(existing.permissions())?;
    }
    Ok((file, Some(Replacement { temporary, target })))
}

/// The directory and path of the regular file, new or old, at the end of any symbolic links.
fn replaceable_file(path: &Path) -> Result<Option<(PathBuf, PathBuf)>> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_SYMBOLIC_LINKS {
        let directory = path.parent().unwrap_or(&path).canonicalize()?;
        // /dev/stdout leads through /proc to a file that the shell holds open.
        if directory.starts_with("/proc") {
            return Ok(None);
        }
        match fs::symlink_metadata(&path) {
            Ok(found) if found.is_symlink() => path = directory.join(fs::read_link(&path)?),
            Ok(found) if !found.is_file() => return Ok(None),
            _ => return Ok(Some((directory, path))),
        }
    }
    bail!("its symbolic links form a loop")
}
