//! Asks a running weir a question.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde_json::json;
use weir_files::config::DEFAULT_SOCKET;
use weir_files::output::{print, print_json};
use weir_files::text::{path_name, printable};
use weir_protocol::control::{Reply, Request, VERSION};

/// A reload of the largest files takes seconds.
const REPLY_TIME: Duration = Duration::from_secs(120);

/// The flags of every command that talks to a running weir.
#[derive(Clone, clap::Args)]
pub(crate) struct Remote {
    /// The control socket
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    pub(crate) json: bool,
}

impl Remote {
    pub(crate) fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let name = path_name(&self.socket);
        let mut stream = UnixStream::connect(&self.socket).map_err(|error| {
            let advice = match error.kind() {
                ErrorKind::PermissionDenied => "run this as root, or join the socket's group",
                _ => "start weir, or name its socket with --socket",
            };
            anyhow!("cannot reach weir at {name}: {error}; {advice}")
        })?;
        let (mut message, mut line) = (json!(request), String::new());
        message["version"] = VERSION.into();
        let mut exchange = || {
            stream.set_read_timeout(Some(REPLY_TIME))?;
            stream.write_all(format!("{message}\n").as_bytes())?;
            BufReader::new(&stream).read_line(&mut line)?;
            anyhow::Ok(serde_json::from_str::<Reply>(&line)?)
        };
        let reply = exchange().with_context(|| format!("weir did not answer at {name}"))?;
        if let Some(error) = reply.error {
            bail!(Vec::from_iter(error.lines().map(printable)).join("\n"));
        }
        serde_json::from_value(reply.result).context("the answer is from another release of weir")
    }

    /// Prints the answer: as JSON if that was asked for, and otherwise as `describe` puts it.
    pub(crate) fn show<T: DeserializeOwned>(
        &self,
        request: &Request,
        describe: impl FnOnce(T) -> String,
    ) -> Result<()> {
        if !self.json {
            return print(&describe(self.ask(request)?));
        }
        let mut result = serde_json::Map::from_iter([("version".to_owned(), VERSION.into())]);
        result.append(&mut self.ask(request)?);
        print_json(&result)
    }
}
