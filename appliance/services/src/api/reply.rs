//! The bodies of replies.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;
use weir_protocol::control::VERSION;

use super::failure::Failure;

/// A result with the protocol's version, as the commands print it.
#[derive(Serialize, ToSchema)]
pub(super) struct Versioned<T> {
    version: u64,
    #[serde(flatten)]
    result: T,
}

/// What is in force after a change.
#[derive(Serialize, ToSchema)]
pub(super) struct Changed<T> {
    /// Absent only if it has been removed since.
    #[serde(flatten)]
    pub(super) now: Option<T>,
    pub(super) warnings: Vec<String>,
}

pub(super) type Reply<T> = Result<Versioned<T>, Failure>;

impl<T> From<T> for Versioned<T> {
    fn from(result: T) -> Self {
        Self { version: VERSION, result }
    }
}

impl<T: Serialize> IntoResponse for Versioned<T> {
    fn into_response(self) -> Response {
        json(&self)
    }
}

pub(super) fn json(value: &impl Serialize) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "application/json"),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    match serde_json::to_string(value) {
        Ok(text) => (headers, text + "\n").into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}
