//! The control socket's file.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use socket2::{Domain, SockAddr, Socket, Type};
use weir_files::text::path_name;

use super::clients::BACKLOG;

/// Removes the file when it is dropped.
pub(crate) struct SocketFile(PathBuf);

pub(crate) fn listen(path: &Path) -> Result<(Socket, SocketFile)> {
    bind(path).map_err(|error| {
        let name = path_name(path);
        anyhow!("cannot open the control socket {name}: {error:#}; choose another `socket` under [control]")
    })
}

fn bind(path: &Path) -> Result<(Socket, SocketFile)> {
    let address = SockAddr::unix(path).context("its path is longer than 107 bytes")?;
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure!(existing.file_type().is_socket(), "a file is in the way");
        let refusal = UnixStream::connect(path).err().context("another weir is using it")?;
        // Only a socket that a killed weir left behind refuses.
        ensure!(refusal.kind() == std::io::ErrorKind::ConnectionRefused, refusal);
        fs::remove_file(path)?;
    }
    path.parent().map(fs::create_dir_all).transpose()?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address)?;
    let file = SocketFile(path.into());
    // Nobody can connect before it listens, so the mode is set in between.
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(BACKLOG)?;
    Ok((socket, file))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // The next start removes one that is left.
        let _ = fs::remove_file(&self.0);
    }
}
