//! Asks a running weir a question.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;
use weir_files::config::DEFAULT_SOCKET;
use weir_files::output::{print, print_json};
use weir_files::text::{path_name, printable};
use weir_protocol::control::{MAX_PAGE, Page, Request, VERSION};

/// A reload of the largest files takes seconds.
const REPLY_TIME: Duration = Duration::from_secs(120);

/// The flags of every command that talks to a running weir.
#[derive(Clone, clap::Args)]
pub(crate) struct Remote {
    /// The control socket
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET, global = true, display_order = 100)]
    socket: PathBuf,
    /// Print the result as JSON
    #[arg(long, global = true, display_order = 100)]
    pub(crate) json: bool,
}

/// The socket's reply, with its result still as text, since that may be megabytes.
#[derive(Deserialize)]
struct Reply {
    result: Option<Box<RawValue>>,
    error: Option<String>,
}

#[derive(Serialize)]
struct Versioned<T> {
    version: u64,
    #[serde(flatten)]
    result: T,
}

/// The largest page that follows the one whose `next` this is.
pub(super) fn page_after(after: Option<String>) -> Page {
    Page { after, limit: Some(MAX_PAGE) }
}

impl Remote {
    pub(crate) fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.outcome(request)?.map_err(anyhow::Error::msg)
    }

    /// The answer, or weir's reason for refusing. It fails only if there is neither.
    pub(super) fn outcome<T: DeserializeOwned>(
        &self,
        request: &Request,
    ) -> Result<Result<T, String>> {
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
            let sent = stream.write_all(format!("{message}\n").as_bytes());
            // weir answers a request that is too long without reading all of it.
            if BufReader::new(&stream).read_line(&mut line)? == 0 {
                sent?;
            }
            anyhow::Ok(serde_json::from_str::<Reply>(&line)?)
        };
        let reply = exchange().with_context(|| format!("weir did not answer at {name}"))?;
        if let Some(error) = reply.error {
            return Ok(Err(Vec::from_iter(error.lines().map(printable)).join("\n")));
        }
        serde_json::from_str(reply.result.as_deref().map_or("null", RawValue::get))
            .map(Ok)
            .context("the answer is from another release of weir")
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
        // As it came, with any fields that a later release has added.
        print_versioned(self.ask::<serde_json::Map<_, _>>(request)?)
    }

    /// The same, for an answer that is in hand.
    pub(super) fn print<T: Serialize>(
        &self,
        result: T,
        describe: impl FnOnce(T) -> String,
    ) -> Result<()> {
        if self.json { print_versioned(result) } else { print(&describe(result)) }
    }
}

fn print_versioned(result: impl Serialize) -> Result<()> {
    print_json(&Versioned { version: VERSION, result })
}
