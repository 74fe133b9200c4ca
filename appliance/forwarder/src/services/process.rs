//! One services process, from its start to its end.

use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{self, Child, ExitStatus, Stdio};
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use weir_protocol::services::{Channel, Command, Report, RsvpReply, RsvpRequest};

use super::caller::{ANSWER_TIME, Caller};
use super::sockets::listen_for_metrics;
use crate::lock;

/// Loading the program and its libraries may have to wait for a disk.
const START_TIME: Duration = Duration::from_secs(10);

/// What each services process is started from.
pub(crate) struct Launch {
    /// This very program, even after an upgrade has replaced its file.
    program: File,
    arguments: Vec<String>,
    pub(super) metrics_address: SocketAddr,
    /// For the first process. Later ones get a new one, so that a scrape of none is refused at once.
    metrics_listener: Option<TcpListener>,
}

impl Launch {
    pub(crate) fn prepare(arguments: Vec<String>, metrics: SocketAddr) -> Result<Self> {
        let listener = listen_for_metrics(metrics)?;
        Ok(Self {
            program: File::open("/proc/self/exe").context("weir cannot read its own program")?,
            arguments,
            metrics_address: listener.local_addr()?,
            metrics_listener: Some(listener),
        })
    }

    /// `channels` are the far ends of those for queries, routes and calls. The kernel kills the process
    /// when the calling thread ends.
    pub(super) fn start(&mut self, [queries, routes, calls]: [OwnedFd; 3]) -> Result<Process> {
        let listener = self.metrics_listener.take();
        let listener = listener.map_or_else(|| listen_for_metrics(self.metrics_address), Ok)?;
        let ((commands, stdin), (rsvp, far_rsvp)) = (Channel::pair()?, Channel::pair()?);
        let (commands, rsvp) = (Caller::new(commands)?, Caller::new(rsvp)?);
        // Without a `pre_exec`, this is a posix_spawn. A fork would write-protect the packet cores'
        // tables, and stall the cores in page faults.
        let child = process::Command::new(format!("/proc/self/fd/{}", self.program.as_raw_fd()))
            .arg0("weir")
            .args(&self.arguments)
            .env_remove("NOTIFY_SOCKET")
            .stdin(stdin)
            .stdout(Stdio::null())
            .spawn()?;
        let process = Process { id: child.id(), child: Mutex::new(child), commands, rsvp };
        // If it does not answer, its supervisor deals with it as with any other.
        let descriptors = vec![far_rsvp, queries, routes, calls, listener.into()];
        process.commands.call(Command::Start, descriptors, START_TIME);
        Ok(process)
    }
}

pub(super) struct Process {
    pub(super) id: u32,
    child: Mutex<Child>,
    commands: Caller<Command, Report>,
    rsvp: Caller<RsvpRequest, RsvpReply>,
}

impl Process {
    pub(super) fn command(&self, command: Command, descriptors: Vec<OwnedFd>) -> Option<Report> {
        self.commands.call(command, descriptors, ANSWER_TIME)
    }

    pub(super) fn ask_rsvp(&self, request: RsvpRequest) -> Option<RsvpReply> {
        self.rsvp.call(request, Vec::new(), ANSWER_TIME)
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.commands.is_stalled() || self.rsvp.is_stalled()
    }

    /// `None` while it runs.
    pub(super) fn outcome(&self) -> Option<ExitStatus> {
        lock(&self.child).try_wait().ok().flatten()
    }

    /// Asks it to end, kills it if it has not within `grace`, and waits for it.
    pub(super) fn end(&self, grace: Duration) {
        let (mut child, asked) = (lock(&self.child), Instant::now());
        // Once it has been waited for, its ID may be another's.
        if let Ok(None) = child.try_wait() {
            let _ = kill_process(Pid::from_child(&child), Signal::TERM);
        }
        while asked.elapsed() < grace && matches!(child.try_wait(), Ok(None)) {
            thread::sleep(Duration::from_millis(2));
        }
        // These fail only if it is gone.
        let _ = child.kill().and_then(|()| child.wait());
    }
}
