//! Serves HTTP with hyper, within fixed bounds on clients, size and time. docs/faults.md lists the
//! bounds for the metrics, and docs/api.md those for the API.

mod clients;
mod connection;
pub(crate) mod tls;
mod write_budget;

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use axum::Router;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::sync::{oneshot, watch};
use tokio::task;
use tokio_rustls::TlsAcceptor;
use tower_http::CompressionLevel;
use tower_http::compression::CompressionLayer;

pub(crate) use clients::Client;
use clients::Clients;

/// After a failed accept, as when descriptors have run out.
const BACK_OFF: Duration = Duration::from_millis(50);

/// How a server treats its connections.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub(crate) max_clients: usize,
    /// From connecting until the end of the first request's headers.
    pub(crate) request_time: Duration,
    /// The same from one reply to the next request. `None` closes a connection after one reply.
    pub(crate) keep_alive: Option<Duration>,
    /// Whether any request keeps its client's place. If not, the router calls [`Client::trust`].
    pub(crate) trusts_all: bool,
}

/// Serves pages that are open to all, one on each connection. Returns only if it cannot begin.
pub(crate) fn serve(listener: std::net::TcpListener, router: Router) -> io::Result<()> {
    let policy = Policy {
        max_clients: 32,
        request_time: Duration::from_secs(5),
        keep_alive: None,
        trusts_all: true,
    };
    let (_, no_tls) = watch::channel(None);
    prepare(listener, router, policy, no_tls)?.block_on(std::future::pending())
}

/// A thread that serves one socket. Dropping it closes the socket and every connection.
pub(crate) struct Server {
    tls: watch::Sender<Option<TlsAcceptor>>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    /// Each request reaches `router` with its `Arc<Client>` as an extension.
    pub(crate) fn start(
        listener: std::net::TcpListener,
        router: Router,
        policy: Policy,
        tls: Option<TlsAcceptor>,
    ) -> io::Result<Self> {
        let ((tls, latest_tls), (stop, stopped)) = (watch::channel(tls), oneshot::channel());
        let runtime = prepare(listener, router, policy, latest_tls)?;
        let thread = thread::Builder::new().name("http".into()).spawn(|| run(runtime, stopped))?;
        Ok(Self { tls, running: Some((stop, thread)) })
    }

    /// For the connections to come.
    pub(crate) fn set_tls(&self, tls: Option<TlsAcceptor>) {
        self.tls.send_replace(tls);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// The runtime serves for as long as it is driven.
fn prepare(
    listener: std::net::TcpListener,
    router: Router,
    policy: Policy,
    tls: watch::Receiver<Option<TlsAcceptor>>,
) -> io::Result<Runtime> {
    let router = router.layer(CompressionLayer::new().quality(CompressionLevel::Fastest));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { TcpListener::from_std(listener) })?;
    runtime.spawn(accept_all(listener, router, policy, tls));
    Ok(runtime)
}

fn run(runtime: Runtime, stopped: oneshot::Receiver<()>) {
    let _ = runtime.block_on(stopped);
    // A call may be waiting for the very reload that stops this server.
    runtime.shutdown_background();
}

async fn accept_all(
    listener: TcpListener,
    router: Router,
    policy: Policy,
    tls: watch::Receiver<Option<TlsAcceptor>>,
) {
    let mut clients = Clients::new(policy.max_clients);
    loop {
        match listener.accept().await {
            Ok((stream, peer)) if clients.make_room() => {
                let (client, tls) = (Arc::new(Client::new(peer.ip())), tls.borrow().clone());
                let serving =
                    connection::serve(stream, tls, router.clone(), policy, Arc::clone(&client));
                clients.add(client, task::spawn(serving));
                // A request that has arrived is read before its client can be taken for silent.
                task::yield_now().await;
            }
            Ok(_turned_away) => {}
            Err(_) => tokio::time::sleep(BACK_OFF).await,
        }
    }
}
