//! The operation that makes many changes at once. Its comments are the OpenAPI description's text.

use axum::Extension;
use axum::body::Body;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use utoipa::ToSchema;
use weir_protocol::control::{Edit, Edited, RefusalKind, Request};

use super::failure::Failure;
use super::forwarder::Caller;
use super::input::{self, NoParameters, Parameters};
use super::reply::{Reply, Versioned};

const MAX_BODY_BYTES: usize = 8 << 20;

/// Bounds the memory that batches take. The others wait, unread.
static IN_HAND: Semaphore = Semaphore::const_new(2);

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Batch {
    /// They are made in this order.
    #[schema(max_items = 10_000)]
    edits: Vec<Edit>,
}

/// Make many changes: all of them, or none
#[utoipa::path(
    post, path = "/api/v1/batch", request_body = Batch,
    responses(
        (status = OK, description = "All are stored and in force", body = Versioned<Edited>),
    ),
)]
pub(super) async fn apply_batch(
    Extension(caller): Extension<Caller>,
    _: Parameters<NoParameters>,
    body: Body,
) -> Reply<Edited> {
    let _permit = IN_HAND.acquire().await.map_err(Failure::unavailable)?;
    let bytes = input::read(body, MAX_BODY_BYTES).await?;
    let parsed = spawn_blocking(move || input::parse(&bytes)).await;
    let Batch { edits } = parsed.map_err(Failure::unavailable)??;
    let is_single = edits.len() == 1;
    let outcome = caller.outcome(Request::Edit { edits }).await?;
    outcome.map(Edited::into).map_err(|mut refusal| {
        // The forwarder numbers edits only if there are several.
        if is_single && refusal.kind != RefusalKind::NotStored {
            refusal.edit = Some(0);
        }
        refusal.into()
    })
}
