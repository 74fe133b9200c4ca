//! Reads a request's path, query and body, within limits. An error names the field at fault.

use std::error::Error;
use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, Path, Query};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::IntoParams;
use weir_files::text;
use weir_protocol::control::{MAX_PAGE, Page};

use super::failure::Failure;

/// For one subscriber or site.
const MAX_BODY_BYTES: usize = 64 << 10;
const BODY_TIME: Duration = Duration::from_secs(30);

/// The ID or name at the end of the path.
pub(super) struct Key(pub(super) String);

impl<S: Send + Sync> FromRequestParts<S> for Key {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        // Otherwise a stray slash would make a second subscriber.
        if parts.uri.path().ends_with('/') {
            return Err(Failure::bad_request(
                "the path ends in a slash; remove it, or write it as %2F if it is a part of the name",
            ));
        }
        let key = Path::from_request_parts(parts, state).await;
        key.map(|Path(key)| Self(key)).map_err(|_| {
            Failure::bad_request("the ID or name in the path is not percent-encoded UTF-8")
        })
    }
}

/// The query's parameters.
pub(super) struct Parameters<T>(pub(super) T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Parameters<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        Query::try_from_uri(&parts.uri).map(|Query(query)| Self(query)).map_err(|rejection| {
            let cause = rejection.source().unwrap_or(&rejection);
            Failure::bad_request(format!("{cause} (in the URL's query)"))
        })
    }
}

/// A change must not go ahead without a parameter that its sender relies on.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NoParameters {}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The `next` of the page before.
    after: Option<String>,
    /// The most on this page.
    #[param(minimum = 1, maximum = 10_000, default = 1000)]
    limit: Option<usize>,
}

impl Paging {
    pub(super) fn page(self) -> Result<Page, Failure> {
        if self.limit.is_some_and(|limit| !(1..=MAX_PAGE).contains(&limit)) {
            return Err(Failure::bad_request(format!("limit: it must be from 1 to {MAX_PAGE}")));
        }
        Ok(Page { after: self.after, limit: self.limit })
    }
}

pub(super) async fn read_json<T: Serialize + DeserializeOwned>(body: Body) -> Result<T, Failure> {
    parse(&read(body, MAX_BODY_BYTES).await?)
}

pub(super) async fn read(mut body: Body, max_bytes: usize) -> Result<Vec<u8>, Failure> {
    let read_all = async {
        let mut bytes = Vec::new();
        // The hint is what remains of Content-Length, so most are refused unread.
        while body.size_hint().lower().saturating_add(bytes.len() as u64) <= max_bytes as u64 {
            let Some(frame) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await
            else {
                return Ok(bytes);
            };
            let frame = frame.map_err(|_| Failure::bad_request("the body is cut short"))?;
            bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
        let cause = format!("the body is longer than {max_bytes} bytes, the limit");
        Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, cause))
    };
    tokio::time::timeout(BODY_TIME, read_all).await.unwrap_or_else(|_| {
        let cause = format!("the body did not arrive within {BODY_TIME:?}");
        Err(Failure::new(StatusCode::REQUEST_TIMEOUT, cause))
    })
}

/// The body may be a file as an editor saved it, with a byte-order mark or in UTF-16.
pub(super) fn parse<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T, Failure> {
    let given = text::decode(bytes).and_then(|text| Ok(serde_json::from_str::<Value>(&text)?));
    let mut given =
        given.map_err(|error| Failure::bad_request(format!("the body is not JSON: {error}")))?;
    if !given.is_object() {
        return Err(Failure::invalid("the body must be a JSON object, in braces"));
    }
    make_whole_numbers_integers(&mut given);
    let parsed: T = serde_path_to_error::deserialize(&given)
        .map_err(|error| Failure::invalid(in_json_terms(&error.to_string())))?;
    match list_for_object(&given, &serde_json::json!(parsed)) {
        Some(path) => Err(Failure::invalid(format!(
            "{}: invalid type: list, expected an object",
            path.trim_start_matches('.')
        ))),
        None => Ok(parsed),
    }
}

/// To JSON, and to many of its writers, 5e7 and 50000000.0 are 50000000.
fn make_whole_numbers_integers(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(make_whole_numbers_integers),
        Value::Object(fields) => fields.values_mut().for_each(make_whole_numbers_integers),
        Value::Number(number) if number.is_f64() => {
            let is_whole = |it: &f64| it.fract() == 0.0 && (0.0..u64::MAX as f64).contains(it);
            if let Some(whole) = number.as_f64().filter(is_whole) {
                *number = (whole as u64).into();
            }
        }
        _ => {}
    }
}

/// serde takes a list for an object, by the order of its fields. Gives the path of the first such.
fn list_for_object(given: &Value, understood: &Value) -> Option<String> {
    match (given, understood) {
        // PHP writes an empty object as an empty list.
        (Value::Array(items), Value::Object(_)) => (!items.is_empty()).then(String::new),
        (Value::Array(items), _) => items.iter().enumerate().find_map(|(position, item)| {
            list_for_object(item, &understood[position]).map(|rest| format!("[{position}]{rest}"))
        }),
        (Value::Object(fields), _) => fields.iter().find_map(|(name, field)| {
            list_for_object(field, &understood[name]).map(|rest| format!(".{name}{rest}"))
        }),
        _ => None,
    }
}

/// serde names Rust's types.
fn in_json_terms(message: &str) -> String {
    let Some((fault, expected)) = message.rsplit_once(", expected ") else { return message.into() };
    let expected = match expected {
        "u64" => "a whole number that is not negative",
        "f64" => "a number",
        "a sequence" => "a list",
        "string or map" | "map with a single key" => "an object with a single key",
        _ if expected.starts_with("struct ") => "an object",
        _ => expected,
    };
    format!("{fault}, expected {expected}")
}

#[cfg(test)]
mod tests {
    use futures_util::{StreamExt, stream};

    use super::*;

    #[test]
    fn a_body_of_unknown_length_is_bounded_in_size_and_in_time() {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let bytes = |count, seconds_apart| {
                Body::from_stream(stream::iter(0..count).then(move |_| async move {
                    tokio::time::sleep(Duration::from_secs(seconds_apart)).await;
                    std::io::Result::Ok("a")
                }))
            };
            assert_eq!(read(bytes(4, 7), 4).await.unwrap(), b"aaaa");
            assert_eq!(read(bytes(5, 0), 4).await.unwrap_err().status, 413);
            assert_eq!(read(bytes(4, 8), 4).await.unwrap_err().status, 408);
        });
    }
}
