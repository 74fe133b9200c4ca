//! The operations on sites. Their comments are the OpenAPI description's text.

use axum::Extension;
use axum::body::Body;
use weir_protocol::control::{Edit, Edited, ListedSite, Request, SiteEdit, SiteList};

use super::failure::Failure;
use super::forwarder::Caller;
use super::input::{Key, NoParameters, Paging, Parameters, read_json};
use super::reply::{Changed, Reply, Versioned};

/// List the sites, by name
#[utoipa::path(
    get, path = "/api/v1/sites", params(Paging),
    responses((status = OK, description = "One page", body = Versioned<SiteList>)),
)]
pub(super) async fn list_sites(
    Extension(caller): Extension<Caller>,
    Parameters(paging): Parameters<Paging>,
) -> Reply<SiteList> {
    caller.ask(Request::Sites(paging.page()?)).await.map(SiteList::into)
}

/// Read a site's ceilings and place
#[utoipa::path(
    get, path = "/api/v1/sites/{name}", params(("name" = String, Path)),
    responses(
        (status = OK, description = "The site", body = Versioned<ListedSite>),
        (status = NOT_FOUND, description = "No site has this name", body = Failure),
    ),
)]
pub(super) async fn get_site(
    Extension(caller): Extension<Caller>,
    Key(name): Key,
    _: Parameters<NoParameters>,
) -> Reply<ListedSite> {
    caller.ask(Request::Site { name }).await.map(ListedSite::into)
}

/// Add a site, or change its ceilings
///
/// What is not given stays as it is.
#[utoipa::path(
    put, path = "/api/v1/sites/{name}", params(("name" = String, Path)), request_body = SiteEdit,
    responses((
        status = OK, description = "The change is stored and in force",
        body = Versioned<Changed<ListedSite>>,
    )),
)]
pub(super) async fn set_site(
    Extension(caller): Extension<Caller>,
    Key(name): Key,
    _: Parameters<NoParameters>,
    body: Body,
) -> Reply<Changed<ListedSite>> {
    let edit = Edit::SetSite { name: name.clone(), to: read_json(body).await? };
    let warnings = caller.edit(edit).await?.warnings;
    Ok(Changed { now: caller.ask(Request::Site { name }).await.ok(), warnings }.into())
}

/// Take back all that was set for a site
///
/// The network file then applies again, if it has the site.
#[utoipa::path(
    delete, path = "/api/v1/sites/{name}", params(("name" = String, Path)),
    responses(
        (status = OK, description = "The change is stored and in force", body = Versioned<Edited>),
        (status = NOT_FOUND, description = "Nothing was set for this name", body = Failure),
    ),
)]
pub(super) async fn remove_site(
    Extension(caller): Extension<Caller>,
    Key(name): Key,
    _: Parameters<NoParameters>,
) -> Reply<Edited> {
    caller.edit(Edit::RemoveSite { name }).await.map(Edited::into)
}
