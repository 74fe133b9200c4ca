//! Accepts configured neighbours, ages their routes and batches the changes.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use socket2::Socket;
use tracing::{debug, warn};
use weir_files::config::bgp::BgpSettings;
use weir_protocol::control::SessionState;
use weir_protocol::services::Routes;

use super::message::Fault;
use super::neighbour::Neighbour;
use super::session::{self, Terms};
use super::{md5, ttl_security};
use crate::lock;

const BACKLOG: i32 = 128;
/// Refused connections are all counted, but logged no more often than this.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

struct Slot {
    neighbour: Arc<Neighbour>,
    /// Returns why the session ended.
    session: Option<JoinHandle<String>>,
}

impl Slot {
    fn stop(&self, code: (u8, u8), cause: &str) {
        *lock(&self.neighbour.stop) = Some(Fault::new(code, cause));
    }

    /// Clears up after a session that has ended.
    fn reap(&mut self, stale_until: Instant) {
        let Some(Ok(cause)) = self.session.take_if(|it| it.is_finished()).map(JoinHandle::join)
        else {
            return;
        };
        let neighbour = &self.neighbour;
        neighbour.edit(|rib| rib.lose_session(stale_until));
        let mut status = lock(&neighbour.status);
        let was_established = status.state == SessionState::Established;
        if was_established || status.last_error.as_ref() != Some(&cause) {
            warn!(neighbour = %neighbour.address, "BGP session closed: {cause}");
        }
        neighbour.changed.fetch_or(was_established, Relaxed);
        status.state = SessionState::Active;
        status.last_error = Some(cause);
    }
}

pub(super) struct Listener {
    socket: Socket,
    pub(super) settings: BgpSettings,
    /// In the order of `settings.neighbours`.
    slots: Vec<Slot>,
    /// What an earlier process had learnt, and when it expires.
    pub(super) stale_routes: Option<(Arc<Routes>, Instant)>,
    pub(super) refused_connections: u64,
    warned_at: Option<Instant>,
    /// When the first change that is not yet reported was seen.
    changed_at: Option<Instant>,
}

impl Listener {
    pub(super) fn new(settings: BgpSettings, socket: Socket) -> Result<Self> {
        settings.validate()?;
        socket.set_nonblocking(true)?;
        // The keys come first, so that no connection gets in without one.
        set_keys(&socket, &settings)?;
        set_ttls(&socket, &settings)?;
        socket
            .listen(BACKLOG)
            .with_context(|| format!("bgp.listen: cannot listen on {}", settings.listen))?;
        let mut listener = Self {
            socket,
            settings,
            slots: Vec::new(),
            stale_routes: None,
            refused_connections: 0,
            warned_at: None,
            changed_at: None,
        };
        listener.match_slots();
        Ok(listener)
    }

    /// Takes an earlier process's routes, which have so much time left.
    pub(super) fn inherit(&mut self, routes: Arc<Routes>, left: Duration, now: Instant) {
        // The table in force still has their labels.
        if !routes.labelled.is_empty() && !self.settings.keep_stale_labels {
            self.changed_at = Some(now);
        }
        self.stale_routes = Some((routes, now + left));
    }

    pub(super) fn address(&self) -> Option<SocketAddr> {
        self.socket.local_addr().ok()?.as_socket()
    }

    pub(super) fn neighbours(&self) -> Vec<Arc<Neighbour>> {
        self.slots.iter().map(|slot| slot.neighbour.clone()).collect()
    }

    /// True if it is time to report a batch of changes.
    pub(super) fn tick(&mut self, now: Instant) -> bool {
        for slot in &mut self.slots {
            slot.reap(now + Duration::from_nanos(self.settings.stale_time.0));
            let neighbour = &slot.neighbour;
            if neighbour.edit(|rib| rib.expire(now)) | neighbour.changed.swap(false, Relaxed) {
                self.changed_at.get_or_insert(now);
            }
        }
        if self.stale_routes.take_if(|(_, until)| *until <= now).is_some() {
            self.changed_at.get_or_insert(now);
        }
        for (stream, address) in self.pending() {
            if let Err(error) = self.admit(stream, address) {
                self.refuse(now, address, &error);
            }
        }
        let delay = Duration::from_nanos(self.settings.batch_delay.0);
        self.changed_at.take_if(|first| *first + delay <= now).is_some()
    }

    /// Empties the queue of connections, which Linux lets grow to one more than the backlog.
    fn pending(&self) -> Vec<(TcpStream, IpAddr)> {
        let mut pending = Vec::new();
        for _ in 0..=BACKLOG {
            match self.socket.accept() {
                Ok((socket, from)) => {
                    let from = from.as_socket().map(|from| from.ip().to_canonical());
                    pending.extend(from.map(|from| (socket.into(), from)));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => debug!(%error, "cannot accept a BGP connection"),
            }
        }
        pending
    }

    fn admit(&mut self, stream: TcpStream, address: IpAddr) -> Result<()> {
        let settings = &self.settings;
        let (slot, configured) = (self.slots.iter_mut().zip(&settings.neighbours))
            .find(|(slot, _)| slot.neighbour.address == address)
            .context("it is not among `bgp.neighbours`")?;
        ensure!(slot.session.is_none(), "it already has a session");
        let terms = Terms {
            local_asn: settings.asn,
            router_id: settings.router_id,
            neighbour_asn: configured.asn,
            hold_seconds: settings.hold_seconds(),
        };
        let neighbour = slot.neighbour.clone();
        *lock(&neighbour.stop) = None;
        let thread = thread::Builder::new().name("bgp-session".to_owned());
        slot.session = Some(thread.spawn(move || session::run(stream, neighbour, &terms))?);
        Ok(())
    }

    fn refuse(&mut self, now: Instant, address: IpAddr, error: &anyhow::Error) {
        self.refused_connections += 1;
        if self.warned_at.is_none_or(|warned| warned + WARNING_INTERVAL <= now) {
            self.warned_at = Some(now);
            warn!(%address, "refused a BGP connection from {address}: {error}");
        }
    }

    pub(super) fn reload(&mut self, settings: BgpSettings, now: Instant) -> Result<()> {
        settings.validate()?;
        if settings == self.settings {
            return Ok(());
        }
        let change = |old, new| {
            replace_keys(&self.socket, old, new).and_then(|()| set_ttls(&self.socket, new))
        };
        if let Err(error) = change(&self.settings, &settings) {
            change(&settings, &self.settings)?;
            return Err(error);
        }
        let old = std::mem::replace(&mut self.settings, settings);
        let new = &self.settings;
        let unchanged = |address| old.neighbour(address) == new.neighbour(address);
        for slot in &self.slots {
            let address = slot.neighbour.address;
            if new.neighbour(address).is_none() {
                slot.stop(Fault::DECONFIGURED, "it is no longer configured");
            } else if !unchanged(address) || (old.asn, old.router_id) != (new.asn, new.router_id) {
                slot.stop(Fault::RECONFIGURED, "its settings changed");
            }
        }
        // A waiting connection was made under the old key, or under none.
        let mut pending = self.pending();
        pending.retain(|&(_, address)| unchanged(address));
        self.match_slots();
        for (stream, address) in pending {
            if let Err(error) = self.admit(stream, address) {
                self.refuse(now, address, &error);
            }
        }
        self.changed_at.get_or_insert(now);
        Ok(())
    }

    /// A removed neighbour's thread is left to finish by itself.
    fn match_slots(&mut self) {
        let mut old = std::mem::take(&mut self.slots);
        for address in self.settings.neighbours.iter().map(|neighbour| neighbour.address()) {
            let slot = match old.iter().position(|slot| slot.neighbour.address == address) {
                Some(index) => old.swap_remove(index),
                None => Slot { neighbour: Arc::new(Neighbour::new(address)), session: None },
            };
            slot.neighbour.max_prefixes.store(self.settings.max_prefixes, Relaxed);
            self.slots.push(slot);
        }
    }

    pub(super) fn close_sessions(&mut self) {
        for slot in &self.slots {
            slot.stop(Fault::SHUTDOWN, "weir is stopping");
        }
        for session in self.slots.iter_mut().filter_map(|slot| slot.session.take()) {
            let _ = session.join();
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.close_sessions();
    }
}

fn set_ttls(socket: &Socket, settings: &BgpSettings) -> Result<()> {
    ttl_security::set(socket, settings.min_ttl).context("bgp.min_ttl: cannot set the socket's TTLs")
}

fn set_keys(socket: &Socket, settings: &BgpSettings) -> Result<()> {
    for neighbour in &settings.neighbours {
        let (address, Some(key)) = (neighbour.address(), neighbour.key()) else { continue };
        md5::set_key(socket, address, key).with_context(|| {
            format!("bgp.neighbours, {address}: cannot set `password` (it needs CONFIG_TCP_MD5SIG)")
        })?;
    }
    Ok(())
}

fn replace_keys(socket: &Socket, old: &BgpSettings, new: &BgpSettings) -> Result<()> {
    set_keys(socket, new)?;
    for address in old.neighbours.iter().filter(|it| it.key().is_some()).map(|it| it.address()) {
        if new.neighbour(address).is_none_or(|neighbour| neighbour.key().is_none()) {
            // This fails only for a key that was never set.
            let _ = md5::set_key(socket, address, &[]);
        }
    }
    Ok(())
}
