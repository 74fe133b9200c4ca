//! The API's routes, and the OpenAPI description that is generated from them.

use std::sync::Arc;

use axum::Router;
use axum::http::{Method, StatusCode};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{delete, get, post, put};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{self, Content, Ref, ResponseBuilder};

use super::authentication::{Authenticator, authenticate};
use super::failure::Failure;
use super::forwarder::Forwarder;
use super::reply::json;
use super::{batch, sites, subscribers};
use crate::calls::Calls;
use crate::metrics;

/// One list makes both the router and the description, so that neither can lack an operation.
macro_rules! operations {
    ($($method:ident $path:literal $handler:path,)*) => {
        #[derive(OpenApi)]
        #[openapi(paths($($handler),*), components(schemas(Failure)), security(("token" = [])))]
        struct Operations;

        fn operations() -> Router {
            Router::new()$(.route($path, $method($handler)))*
        }
    };
}

// With the star, a slash in a name need not be percent-encoded.
operations! {
    get "/api/v1/subscribers" subscribers::list_subscribers,
    get "/api/v1/subscribers/{*id}" subscribers::get_subscriber,
    put "/api/v1/subscribers/{*id}" subscribers::set_subscriber,
    delete "/api/v1/subscribers/{*id}" subscribers::remove_subscriber,
    get "/api/v1/sites" sites::list_sites,
    get "/api/v1/sites/{*name}" sites::get_site,
    put "/api/v1/sites/{*name}" sites::set_site,
    delete "/api/v1/sites/{*name}" sites::remove_site,
    post "/api/v1/batch" batch::apply_batch,
    get "/api/v1/openapi.json" get_description,
}

type Failures = [(&'static str, &'static str)];

const FAILURES_OF_ALL: &Failures = &[
    ("400", "The path or the query is wrong, or the body is not JSON"),
    ("401", "The token is missing, wrong or removed"),
    ("429", "The token is wrong, as too many from this address have been"),
    ("503", "The forwarder did not answer; a change may have been made or not"),
];

const FAILURES_OF_CHANGES: &Failures = &[
    ("403", "The token may only view"),
    ("408", "The body came too slowly"),
    ("413", "The body is too long"),
    ("422", "A value is wrong; nothing was changed"),
    ("507", "The store cannot be written; nothing was changed"),
];

pub(super) fn router(calls: Calls) -> Router {
    let authenticator = Arc::new(Authenticator::new(Forwarder::new(calls)));
    operations()
        .method_not_allowed_fallback(async |method: Method| {
            let cause = format!("this path does not take {method}; see the header `Allow`");
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, cause)
        })
        .fallback(async || {
            Failure::new(StatusCode::NOT_FOUND, "there is no such path; see /api/v1/openapi.json")
        })
        .layer(from_fn_with_state(authenticator, authenticate))
        .layer(map_response(async |response: Response| {
            metrics::api::count_request(response.status());
            response
        }))
}

/// Read this description
#[utoipa::path(
    get, path = "/api/v1/openapi.json", tag = "description",
    responses((status = OK, description = "OpenAPI 3.1", body = Object)),
)]
async fn get_description() -> Response {
    let mut description = Operations::openapi();
    description.info = openapi::Info::new("weir", env!("CARGO_PKG_VERSION"));
    description.info.description =
        Some("Reads and changes the subscribers and sites of a running weir.".into());
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    description.components.get_or_insert_default().add_security_scheme("token", bearer);
    for path in description.paths.paths.values_mut() {
        path.get.iter_mut().for_each(|read| add_failures(read, FAILURES_OF_ALL));
        for change in [&mut path.put, &mut path.post, &mut path.delete].into_iter().flatten() {
            add_failures(change, FAILURES_OF_ALL);
            add_failures(change, FAILURES_OF_CHANGES);
        }
    }
    json(&description)
}

fn add_failures(operation: &mut openapi::path::Operation, failures: &Failures) {
    for &(status, meaning) in failures {
        let body = Content::new(Some(Ref::from_schema_name("Failure")));
        let response =
            ResponseBuilder::new().description(meaning).content("application/json", body);
        operation.responses.responses.insert(status.into(), response.into());
    }
}
