//! Serves one request on each connection to the control socket, within fixed bounds on clients, size and time.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use socket2::Socket;

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(5);
/// The longest that writing a reply may wait for its reader, in all.
const REPLY_TIME: Duration = Duration::from_secs(30);
/// After a failed accept, as when descriptors have run out.
const BACK_OFF: Duration = Duration::from_millis(50);
pub(super) const BACKLOG: i32 = 128;

struct Connection {
    socket: Socket,
    has_asked: AtomicBool,
}

pub(super) struct Client {
    connection: Arc<Connection>,
    reply_time_left: Duration,
}

impl Client {
    /// For the log of changes.
    pub(super) fn user(&self) -> String {
        let credentials = rustix::net::sockopt::socket_peercred(&self.connection.socket);
        credentials.map_or("an unknown user".into(), |it| format!("uid {}", it.uid.as_raw()))
    }

    /// Reads until the end of a line, or until the client has finished writing.
    pub(super) fn read_request(&mut self) -> io::Result<Vec<u8>> {
        let (deadline, mut socket) = (Instant::now() + REQUEST_TIME, &self.connection.socket);
        let (mut request, mut length) = (vec![0; MAX_REQUEST_BYTES], 0);
        while !request[..length].contains(&b'\n') {
            if length == MAX_REQUEST_BYTES {
                let cause =
                    format!("the request is longer than {MAX_REQUEST_BYTES} bytes, the limit");
                return Err(io::Error::new(ErrorKind::InvalidData, cause));
            }
            socket.set_read_timeout(Some(some_time(
                deadline.saturating_duration_since(Instant::now()),
            )?))?;
            match socket.read(&mut request[length..]) {
                Ok(0) => break,
                Ok(count) => length += count,
                Err(error)
                    if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                Err(error) => return Err(error),
            }
        }
        self.connection.has_asked.store(true, Relaxed);
        request.truncate(length);
        Ok(request)
    }
}

/// A socket takes a time-out under a microsecond for none at all.
fn some_time(left: Duration) -> io::Result<Duration> {
    let too_slow = || io::Error::new(ErrorKind::TimedOut, "the client is too slow");
    (left >= Duration::from_millis(1)).then_some(left).ok_or_else(too_slow)
}

impl Write for Client {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (began, socket) = (Instant::now(), &self.connection.socket);
        socket.set_write_timeout(Some(some_time(self.reply_time_left)?))?;
        let written = socket.send_with_flags(bytes, libc::MSG_NOSIGNAL);
        self.reply_time_left = self.reply_time_left.saturating_sub(began.elapsed());
        written
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Answers each client of a listening socket on a thread of its own, until the process ends.
pub(super) fn serve(
    listener: Socket,
    answer: impl Fn(Client) -> io::Result<()> + Clone + Send + 'static,
) -> io::Result<()> {
    let thread = || thread::Builder::new().name("weir-control".into());
    let mut clients: Vec<Weak<Connection>> = Vec::new();
    let accept_all = move || {
        loop {
            let Ok((socket, _)) = listener.accept() else {
                thread::sleep(BACK_OFF);
                continue;
            };
            clients.retain(|client| client.strong_count() > 0);
            if clients.len() >= MAX_CLIENTS && !evict_a_silent_one(&mut clients) {
                continue;
            }
            let connection = Arc::new(Connection { socket, has_asked: AtomicBool::new(false) });
            clients.push(Arc::downgrade(&connection));
            let (client, answer) =
                (Client { connection, reply_time_left: REPLY_TIME }, answer.clone());
            let answer = move || {
                answer(client)
                    .inspect_err(|error| tracing::debug!(%error, "a control client was not served"))
            };
            if let Err(error) = thread().spawn(answer) {
                tracing::debug!(%error, "a control client was not served");
            }
        }
    };
    thread().spawn(accept_all).map(drop)
}

/// Clients that connect and say nothing must not keep out one that has a question.
fn evict_a_silent_one(clients: &mut Vec<Weak<Connection>>) -> bool {
    let is_silent = |client: &Weak<Connection>| {
        client.upgrade().is_none_or(|client| !client.has_asked.load(Relaxed))
    };
    let Some(oldest) = clients.iter().position(is_silent) else { return false };
    if let Some(client) = clients.remove(oldest).upgrade() {
        // It can only have closed already.
        let _ = client.socket.shutdown(Shutdown::Both);
    }
    true
}
