//! Serves one connection, from its TLS handshake to its close, with a bound on every wait.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use hyper::Request;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

use super::write_budget::WriteBudget;
use super::{Client, Policy};

const MAX_HEADER_BYTES: usize = 16 << 10;
/// The longest that writing a reply may wait for its reader, in all.
const REPLY_TIME: Duration = Duration::from_secs(30);
/// How long the rest of a refused body is read and thrown away.
const LINGER_TIME: Duration = Duration::from_secs(5);
const TOO_SLOW: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nContent-Length: 24\r\nConnection: close\r\n\r\n\
    the request is too slow\n";

pub(super) async fn serve(
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    policy: Policy,
    client: Arc<Client>,
) {
    let connection =
        Connection { router, policy, client, deadline: Instant::now() + policy.request_time };
    if let Err(error) = connection.open(socket, tls).await {
        tracing::debug!(%error, client = %connection.client.address, "an HTTP client was not served");
    }
}

struct Connection {
    router: Router,
    policy: Policy,
    client: Arc<Client>,
    /// For the first request.
    deadline: Instant,
}

impl Connection {
    async fn open(&self, socket: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let stream = WriteBudget::new(socket, REPLY_TIME);
        match tls {
            Some(tls) => self.answer(timeout_at(self.deadline, tls.accept(stream)).await??).await,
            None => self.answer(stream).await,
        }
    }

    async fn answer(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let Self { policy, client, .. } = self;
        let (has_asked, router) =
            (AtomicBool::new(false), TowerToHyperService::new(self.router.clone()));
        let service = service_fn(|mut request: Request<_>| {
            has_asked.store(true, Relaxed);
            if policy.trusts_all {
                client.trust();
            }
            request.extensions_mut().insert(Arc::clone(client));
            let reply = router.call(request);
            async {
                let reply = reply.await;
                if policy.keep_alive.is_some() {
                    client.note_answered();
                }
                reply
            }
        });
        let outcome = {
            let mut exchanges = pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(policy.keep_alive)
                    .max_buf_size(MAX_HEADER_BYTES)
                    .keep_alive(policy.keep_alive.is_some())
                    .half_close(true)
                    .title_case_headers(true)
                    .serve_connection(TokioIo::new(&mut stream), service)
            );
            match timeout_at(self.deadline, &mut exchanges).await {
                Err(_) if has_asked.load(Relaxed) => Some(exchanges.await),
                in_time => in_time.ok(),
            }
        };
        let Some(outcome) = outcome else {
            stream.write_all(TOO_SLOW).await?;
            stream.shutdown().await?;
            return Err(ErrorKind::TimedOut.into());
        };
        // Closing with data unread resets the connection, and a client that is still sending would
        // never see why it was refused (RFC 9112, section 9.6).
        if outcome.is_ok() && policy.keep_alive.is_some() {
            let _ =
                timeout(LINGER_TIME, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
        }
        outcome.map_err(io::Error::other)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, duplex};
    use tokio::time::sleep;

    use super::*;

    /// Sends each part after its pause. Gives the replies, and the second in which the server closed.
    fn exchange(parts: &[(u64, &str)]) -> (String, u64) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let (request_time, keep_alive) = (Duration::from_secs(10), Duration::from_secs(60));
            let ((mut near, far), began) = (duplex(1 << 16), Instant::now());
            let connection = Connection {
                router: Router::new().fallback(async || "hello"),
                policy: Policy {
                    max_clients: 1,
                    request_time,
                    keep_alive: Some(keep_alive),
                    trusts_all: true,
                },
                client: Arc::new(Client::new([192, 0, 2, 1].into())),
                deadline: began + request_time,
            };
            tokio::spawn(async move { connection.answer(far).await });
            for &(pause, part) in parts {
                sleep(Duration::from_secs(pause)).await;
                near.write_all(part.as_bytes()).await.unwrap();
            }
            let mut replies = String::new();
            near.read_to_string(&mut replies).await.unwrap();
            (replies, began.elapsed().as_secs())
        })
    }

    #[test]
    fn a_first_request_that_drips_is_cut_off_at_its_deadline() {
        let (replies, closed) = exchange(&[(0, "GET"), (4, " /"), (4, "a")]);
        assert_eq!((replies.as_bytes(), closed), (TOO_SLOW, 10));
    }

    #[test]
    fn a_connection_is_kept_between_requests_and_closed_quietly_when_idle() {
        let request = "GET / HTTP/1.1\r\n\r\n";
        let (replies, closed) = exchange(&[(1, request), (59, request), (59, request)]);
        assert_eq!((replies.matches("HTTP/1.1").count(), replies.matches("hello").count()), (3, 3));
        assert_eq!(closed, 1 + 59 + 59 + 60);
    }
}
