//! Serves HTTP with hyper: one request on each connection, within fixed bounds on clients, size and
//! time. docs/faults.md lists the bounds.

mod write_budget;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{self, JoinHandle};
use tower_http::CompressionLevel;
use tower_http::compression::CompressionLayer;

use write_budget::WriteBudget;

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(5);
/// The longest that writing a reply may wait for its reader, in all.
const REPLY_TIME: Duration = Duration::from_secs(30);
/// After a failed accept, as when descriptors have run out.
const BACK_OFF: Duration = Duration::from_millis(50);
/// hyper itself would close the connection without a word.
const TOO_SLOW: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nContent-Length: 24\r\nConnection: close\r\n\r\n\
    the request is too slow\n";

struct Client {
    task: JoinHandle<()>,
    has_asked: Arc<AtomicBool>,
}

/// Returns only if it cannot begin.
pub(crate) fn serve(listener: std::net::TcpListener, router: Router) -> io::Result<()> {
    let router = router.layer(CompressionLayer::new().quality(CompressionLevel::Fastest));
    listener.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let (listener, mut clients) = (TcpListener::from_std(listener)?, Vec::new());
        loop {
            match listener.accept().await {
                Ok((stream, _)) if make_room(&mut clients) => {
                    let has_asked = Arc::default();
                    let task = task::spawn(answer(stream, router.clone(), Arc::clone(&has_asked)));
                    clients.push(Client { task, has_asked });
                    // A request that has arrived is read before its client can be taken for silent.
                    task::yield_now().await;
                }
                Ok(_turned_away) => {}
                Err(_) => tokio::time::sleep(BACK_OFF).await,
            }
        }
    })
}

/// Clients that connect and say nothing must not keep out one that has a question.
fn make_room(clients: &mut Vec<Client>) -> bool {
    clients.retain(|client| !client.task.is_finished());
    if clients.len() >= MAX_CLIENTS
        && let Some(oldest) = clients.iter().position(|client| !client.has_asked.load(Relaxed))
    {
        clients.remove(oldest).task.abort();
    }
    clients.len() < MAX_CLIENTS
}

async fn answer(stream: TcpStream, router: Router, has_asked: Arc<AtomicBool>) {
    let (mut stream, router) =
        (WriteBudget::new(stream, REPLY_TIME), TowerToHyperService::new(router));
    let service = service_fn(move |request| {
        has_asked.store(true, Relaxed);
        router.call(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIME)
        .max_buf_size(MAX_REQUEST_BYTES)
        .keep_alive(false)
        .half_close(true)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(&mut stream), service);
    if let Err(error) = connection.await {
        tracing::debug!(%error, "an HTTP client was not served");
        if error.is_timeout() {
            let _ = stream.write_all(TOO_SLOW).await;
        }
    }
}
