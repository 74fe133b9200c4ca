//! Checks each request's bearer token (RFC 6750) before its body is read. The forwarder is asked
//! every time, so a token that is removed stops working at once.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use weir_protocol::control::{Role, TokenHolder};

use super::failure::Failure;
use super::forwarder::{Caller, Forwarder};
use super::throttle::Throttle;
use crate::http::Client;
use crate::{lock, metrics};

/// Strangers must not fill the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Authenticator {
    forwarder: Forwarder,
    throttle: Throttle,
    warned: Mutex<Option<Instant>>,
}

/// Passes the request on with its [`Caller`] as an extension.
pub(super) async fn authenticate(
    State(authenticator): State<Arc<Authenticator>>,
    Extension(client): Extension<Arc<Client>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Failure> {
    let token = bearer_token(request.headers()).ok_or_else(|| {
        Failure::new(
            StatusCode::UNAUTHORIZED,
            "send the header `Authorization: Bearer TOKEN`, with a token from `weir token add`",
        )
    })?;
    let TokenHolder { name, role } = authenticator.holder_of(token, &client).await?;
    client.trust();
    if role != Role::Admin && !request.method().is_safe() {
        let cause = format!("the token {name:?} may only view; a change needs the role `admin`");
        return Err(Failure::new(StatusCode::FORBIDDEN, cause));
    }
    let by = format!("token {name} from {}", client.address);
    request.extensions_mut().insert(Caller { forwarder: authenticator.forwarder.clone(), by });
    Ok(next.run(request).await)
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

impl Authenticator {
    pub(super) fn new(forwarder: Forwarder) -> Self {
        Self { forwarder, throttle: Throttle::new(), warned: Mutex::default() }
    }

    async fn holder_of(&self, token: &str, client: &Client) -> Result<TokenHolder, Failure> {
        self.throttle.wait(client.network(), token).await;
        if let Some(holder) = self.forwarder.holder_of(token).await? {
            self.throttle.note_right(token);
            return Ok(holder);
        }
        metrics::api::count_wrong_token();
        self.warn_of(client.address);
        let cause = "the token is wrong, or was removed";
        Err(if self.throttle.note_wrong(client.network(), token) {
            let cause = format!("{cause}, and too many such have come from this address");
            Failure::new(StatusCode::TOO_MANY_REQUESTS, cause)
        } else {
            Failure::new(StatusCode::UNAUTHORIZED, cause)
        })
    }

    fn warn_of(&self, client: IpAddr) {
        let mut warned = lock(&self.warned);
        if warned.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::warn!(%client, "the API refused a token that is wrong or was removed");
        }
    }
}
