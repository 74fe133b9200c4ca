//! The operations on subscribers. Their comments are the OpenAPI description's text.

use axum::Extension;
use axum::body::Body;
use serde::Deserialize;
use utoipa::IntoParams;
use weir_protocol::control::{
    Edit, Edited, Request, SubscriberEdit, SubscriberList, SubscriberStatus,
};

use super::failure::Failure;
use super::forwarder::Caller;
use super::input::{Key, NoParameters, Paging, Parameters, read_json};
use super::reply::{Changed, Reply, Versioned};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Reading {
    /// Answers without measuring `rate_bps` and `delay_seconds`, which takes half a second.
    #[serde(default)]
    at_once: bool,
}

/// List the subscribers, by ID
#[utoipa::path(
    get, path = "/api/v1/subscribers", params(Paging),
    responses((status = OK, description = "One page", body = Versioned<SubscriberList>)),
)]
pub(super) async fn list_subscribers(
    Extension(caller): Extension<Caller>,
    Parameters(paging): Parameters<Paging>,
) -> Reply<SubscriberList> {
    caller.ask(Request::Subscribers(paging.page()?)).await.map(SubscriberList::into)
}

/// Read a subscriber's plan, place and traffic
#[utoipa::path(
    get, path = "/api/v1/subscribers/{id}", params(("id" = String, Path), Reading),
    responses(
        (status = OK, description = "The subscriber", body = Versioned<SubscriberStatus>),
        (status = NOT_FOUND, description = "No subscriber has this ID", body = Failure),
    ),
)]
pub(super) async fn get_subscriber(
    Extension(caller): Extension<Caller>,
    Key(id): Key,
    Parameters(Reading { at_once }): Parameters<Reading>,
) -> Reply<SubscriberStatus> {
    caller.ask(Request::Subscriber { id, exact: true, at_once }).await.map(SubscriberStatus::into)
}

/// Add or change a subscriber
///
/// What is not given stays as it is.
#[utoipa::path(
    put, path = "/api/v1/subscribers/{id}", params(("id" = String, Path)),
    request_body = SubscriberEdit,
    responses((
        status = OK, description = "The change is stored and in force",
        body = Versioned<Changed<SubscriberStatus>>,
    )),
)]
pub(super) async fn set_subscriber(
    Extension(caller): Extension<Caller>,
    Key(id): Key,
    _: Parameters<NoParameters>,
    body: Body,
) -> Reply<Changed<SubscriberStatus>> {
    let edit = Edit::SetSubscriber { id: id.clone(), to: read_json(body).await? };
    let warnings = caller.edit(edit).await?.warnings;
    let now = caller.ask(Request::Subscriber { id, exact: true, at_once: true }).await.ok();
    Ok(Changed { now, warnings }.into())
}

/// Take back all that was set for a subscriber
///
/// The file's row or a RADIUS login then applies again, if there is one.
#[utoipa::path(
    delete, path = "/api/v1/subscribers/{id}", params(("id" = String, Path)),
    responses(
        (status = OK, description = "The change is stored and in force", body = Versioned<Edited>),
        (status = NOT_FOUND, description = "Nothing was set for this ID", body = Failure),
    ),
)]
pub(super) async fn remove_subscriber(
    Extension(caller): Extension<Caller>,
    Key(id): Key,
    _: Parameters<NoParameters>,
) -> Reply<Edited> {
    caller.edit(Edit::RemoveSubscriber { id }).await.map(Edited::into)
}
