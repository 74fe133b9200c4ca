//! The pages for Prometheus, made from figures that the forwarder is asked for. See docs/metrics.md.

pub(crate) mod api;
mod families;
mod host;
mod links;
mod radius;
mod signalling;
mod store;
mod tree;

use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use weir_protocol::services::{Answer, Channel, Query, SubscriberScrape};

use crate::lock;
use families::Families;

const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Clients that overlap share the subscribers' counters, if they are no older than this.
const SHARED_FOR: Duration = Duration::from_secs(5);

struct Forwarder {
    channel: Mutex<Channel<Query, Answer>>,
    /// One scrape is made at a time, so that many clients need no more memory or CPUs than one.
    scraping: Mutex<()>,
    subscribers: Mutex<Option<(Instant, Weak<SubscriberScrape>)>>,
}

pub(crate) fn router(channel: Channel<Query, Answer>) -> Router {
    let forwarder = Forwarder {
        channel: channel.into(),
        scraping: Mutex::default(),
        subscribers: Mutex::default(),
    };
    let page = |make: fn(&Forwarder) -> io::Result<Response>| {
        get(async move |State(forwarder): State<Arc<Forwarder>>| {
            let made = tokio::task::spawn_blocking(move || make(&forwarder)).await;
            made.map_err(io::Error::other).flatten().map_err(|error| {
                (
                    StatusCode::SERVICE_UNAVAILABLE,
                    format!("the forwarder did not answer: {error}\n"),
                )
            })
        })
    };
    Router::new()
        .route("/metrics", page(Forwarder::metrics))
        .route("/metrics/subscribers", page(Forwarder::subscribers))
        .route("/healthz", page(Forwarder::health))
        .method_not_allowed_fallback(async || {
            (StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD are served\n")
        })
        .fallback(async || {
            (StatusCode::NOT_FOUND, "try /metrics, /metrics/subscribers or /healthz\n")
        })
        .with_state(Arc::new(forwarder))
}

fn exposition(body: Body) -> Response {
    ([(header::CONTENT_TYPE, CONTENT_TYPE)], body).into_response()
}

fn wrong_answer() -> io::Error {
    io::Error::other("its answer is to another question")
}

impl Forwarder {
    fn ask(&self, query: Query) -> io::Result<Answer> {
        lock(&self.channel).ask(query, Vec::new())
    }

    fn health(&self) -> io::Result<Response> {
        self.ask(Query::Health).map(|_| "ok\n".into_response())
    }

    fn metrics(&self) -> io::Result<Response> {
        let _one_at_a_time = lock(&self.scraping);
        let Answer::Metrics(scrape) = self.ask(Query::Metrics)? else { return Err(wrong_answer()) };
        let mut text = Vec::new();
        for collect in [
            tree::collect_sites,
            signalling::collect,
            host::collect,
            store::collect,
            radius::collect,
            links::collect,
        ] {
            let mut families = Families::default();
            collect(&scrape, &mut families);
            families.write(&mut text)?;
        }
        api::families().write(&mut text)?;
        Ok(exposition(text.into()))
    }

    fn subscribers(&self) -> io::Result<Response> {
        let mut latest = lock(&self.subscribers);
        let recent = latest.as_ref().filter(|(taken, _)| taken.elapsed() < SHARED_FOR);
        let scrape = match recent.and_then(|(_, shared)| shared.upgrade()) {
            Some(shared) => shared,
            None => {
                let Answer::Subscribers(fresh) = self.ask(Query::Subscribers)? else {
                    return Err(wrong_answer());
                };
                let fresh = Arc::new(fresh);
                *latest = Some((Instant::now(), Arc::downgrade(&fresh)));
                fresh
            }
        };
        let chunks = futures_util::stream::iter(tree::subscriber_chunks(scrape));
        Ok(exposition(Body::from_stream(chunks)))
    }
}
