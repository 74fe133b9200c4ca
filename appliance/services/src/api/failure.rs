//! The answer to a request that was not carried out.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;
use weir_protocol::control::{Refusal, RefusalKind};

use super::reply::json;

/// A cause may quote its input, which may be megabytes.
const MAX_CAUSE_CHARACTERS: usize = 1000;

/// Why a request was not carried out.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Failure {
    #[serde(skip)]
    pub(super) status: StatusCode,
    /// It begins with the field at fault, if there is one.
    pub(super) error: String,
}

impl Failure {
    pub(super) fn new(status: StatusCode, cause: impl AsRef<str>) -> Self {
        Self { status, error: cause.as_ref().chars().take(MAX_CAUSE_CHARACTERS).collect() }
    }

    pub(super) fn bad_request(cause: impl AsRef<str>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub(super) fn invalid(cause: impl AsRef<str>) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
    }

    pub(super) fn unavailable(cause: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, format!("the forwarder did not answer: {cause}"))
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal.kind {
            RefusalKind::NotFound if refusal.edit.is_none() => StatusCode::NOT_FOUND,
            // What a batch names is a part of its body, and not of its URL.
            RefusalKind::NotFound | RefusalKind::Invalid => StatusCode::UNPROCESSABLE_ENTITY,
            RefusalKind::NotStored => StatusCode::INSUFFICIENT_STORAGE,
        };
        Self::new(status, refusal.to_string())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.status, json(&self)).into_response();
        let (name, value) = match self.status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer realm=\"weir\""),
            StatusCode::TOO_MANY_REQUESTS => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}
