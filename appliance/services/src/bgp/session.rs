//! One connection's state machine (RFC 4271, section 8, the passive half), on its own thread.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use tracing::{info, warn};
use weir_files::config::bgp::MIN_HOLD_SECONDS;
use weir_protocol::control::SessionState;

use super::message::{self, Fault, Open};
use super::neighbour::Neighbour;
use super::update::{Dialect, Update};
use crate::lock;

/// How often a quiet session looks at its timers, and whether it should stop.
const TICK: Duration = Duration::from_millis(50);
/// weir sends so little that a write waits only if the neighbour has long stopped reading.
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);

/// The settings as they stood when the neighbour connected.
pub(super) struct Terms {
    pub(super) local_asn: u32,
    pub(super) router_id: Ipv4Addr,
    pub(super) neighbour_asn: u32,
    pub(super) hold_seconds: u16,
}

enum End {
    /// weir closes the session, and tells the neighbour why.
    Fault(Fault),
    Lost(String),
}

impl From<Fault> for End {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<io::Error> for End {
    fn from(error: io::Error) -> Self {
        Self::Lost(error.to_string())
    }
}

struct Session {
    stream: TcpStream,
    neighbour: Arc<Neighbour>,
    received: BytesMut,
    hold_time: Duration,
    /// None until the neighbour's OPEN is accepted.
    keepalive_due: Option<Instant>,
}

/// Serves the connection until it ends, and returns why it did.
pub(super) fn run(stream: TcpStream, neighbour: Arc<Neighbour>, terms: &Terms) -> String {
    let mut session = Session {
        stream,
        neighbour,
        received: BytesMut::new(),
        hold_time: Duration::from_secs(terms.hold_seconds.into()),
        keepalive_due: None,
    };
    let Err(end) = session.open(terms).and_then(|dialect| session.follow(dialect));
    match end {
        End::Lost(cause) => cause,
        End::Fault(fault) => {
            // The session is over whether or not the neighbour hears why.
            let _ = session.close(&fault);
            fault.cause
        }
    }
}

impl Session {
    fn open(&mut self, terms: &Terms) -> Result<Dialect, End> {
        self.stream.set_read_timeout(Some(TICK))?;
        self.stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        self.stream.set_nodelay(true)?;
        let ours = Open {
            asn: terms.local_asn,
            hold_seconds: terms.hold_seconds,
            router_id: terms.router_id,
            four_byte_asns: true,
        };
        self.stream.write_all(&ours.encode())?;
        lock(&self.neighbour.status).state = SessionState::OpenSent;

        let theirs = Open::decode(self.expect(message::OPEN)?)?;
        check_open(&theirs, terms)?;
        self.hold_time = self.hold_time.min(Duration::from_secs(theirs.hold_seconds.into()));
        self.send_keepalive()?;
        lock(&self.neighbour.status).state = SessionState::OpenConfirm;

        self.expect(message::KEEPALIVE)?;
        info!(neighbour = %self.neighbour.address, "BGP session established");
        let mut status = lock(&self.neighbour.status);
        status.state = SessionState::Established;
        status.sessions_established += 1;
        Ok(Dialect { four_byte_asns: theirs.four_byte_asns, internal: theirs.asn == ours.asn })
    }

    fn follow(&mut self, dialect: Dialect) -> Result<std::convert::Infallible, End> {
        let mut warned = false;
        loop {
            let update = match self.next_message()? {
                (message::UPDATE, body) => Update::decode(&body, dialect)?,
                // There is nothing to announce, and so nothing to refresh.
                (message::KEEPALIVE | message::ROUTE_REFRESH, _) => continue,
                (kind, _) => return Err(unexpected_message(kind)),
            };
            let neighbour = &self.neighbour;
            let malformed = update.malformed.is_some();
            if let Some(cause) = update.malformed.as_ref().filter(|_| !warned) {
                warned = true;
                warn!(
                    neighbour = %neighbour.address,
                    "BGP update treated as a withdrawal: {cause}; further ones are only counted"
                );
            }
            let max_prefixes = neighbour.max_prefixes.load(Relaxed);
            if neighbour.edit(|rib| rib.apply(update, max_prefixes))? {
                neighbour.changed.store(true, Relaxed);
            }
            let mut status = lock(&neighbour.status);
            status.updates += 1;
            status.malformed_updates += u64::from(malformed);
        }
    }

    fn expect(&mut self, expected: u8) -> Result<Bytes, End> {
        let (kind, body) = self.next_message()?;
        if kind == expected { Ok(body) } else { Err(unexpected_message(kind)) }
    }

    /// Waits for a whole message, sending keepalives meanwhile.
    fn next_message(&mut self) -> Result<(u8, Bytes), End> {
        let deadline = Instant::now() + self.hold_time;
        loop {
            if let Some(fault) = lock(&self.neighbour.stop).take() {
                return Err(fault.into());
            }
            let now = Instant::now();
            if self.keepalive_due.is_some_and(|due| due <= now) {
                self.send_keepalive()?;
            }
            match message::take(&mut self.received)? {
                Some((message::NOTIFICATION, body)) => {
                    let reason = message::describe_notification(&body);
                    return Err(End::Lost(format!("closed by the neighbour: {reason}")));
                }
                Some(message) => return Ok(message),
                None if now >= deadline => {
                    let cause = format!("no message for {:?}, the hold time", self.hold_time);
                    return Err(Fault::new(Fault::HOLD_TIMER_EXPIRED, cause).into());
                }
                None => self.read()?,
            }
        }
    }

    fn read(&mut self) -> Result<(), End> {
        let mut chunk = [0; 16384];
        match self.stream.read(&mut chunk) {
            Ok(0) => return Err(End::Lost("the neighbour closed the connection".to_owned())),
            Ok(count) => self.received.extend_from_slice(&chunk[..count]),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    fn send_keepalive(&mut self) -> io::Result<()> {
        self.keepalive_due = Some(Instant::now() + self.hold_time / 3);
        self.stream.write_all(&message::frame(message::KEEPALIVE, &[]))
    }

    fn close(&mut self, fault: &Fault) -> Result<(), End> {
        self.stream.write_all(&fault.notification())?;
        self.stream.shutdown(Shutdown::Write)?;
        // Closing with data unread resets the connection, which can lose the NOTIFICATION.
        let deadline = Instant::now() + 4 * TICK;
        while Instant::now() < deadline {
            self.received.clear();
            self.read()?;
        }
        Ok(())
    }
}

fn unexpected_message(kind: u8) -> End {
    Fault::new(Fault::FSM_ERROR, format!("a message of type {kind} was not expected in this state"))
        .into()
}

fn check_open(open: &Open, terms: &Terms) -> Result<(), Fault> {
    let Open { asn, hold_seconds, router_id, .. } = *open;
    if asn != terms.neighbour_asn {
        let cause = format!("it is in AS {asn}, but its `asn` says {}", terms.neighbour_asn);
        return Err(Fault::new(Fault::BAD_PEER_AS, cause));
    }
    if hold_seconds < MIN_HOLD_SECONDS {
        let cause =
            format!("its hold time is {hold_seconds} s: give it {MIN_HOLD_SECONDS} or more");
        return Err(Fault::new(Fault::BAD_HOLD_TIME, cause));
    }
    // RFC 6286: an identifier need only be unique within its AS.
    if router_id.is_unspecified() || (asn == terms.local_asn && router_id == terms.router_id) {
        let cause = format!("its router ID, {router_id}, is zero or the same as weir's");
        return Err(Fault::new(Fault::BAD_IDENTIFIER, cause));
    }
    Ok(())
}
