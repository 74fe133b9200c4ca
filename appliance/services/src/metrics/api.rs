//! The API's counters. They begin at zero with each services process.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::http::StatusCode;

use super::families::Families;

/// Every status that the API answers with.
const CODES: [&str; 12] =
    ["200", "400", "401", "403", "404", "405", "408", "413", "422", "429", "503", "507"];

static REQUESTS: [AtomicU64; CODES.len()] = [const { AtomicU64::new(0) }; CODES.len()];
static WRONG_TOKENS: AtomicU64 = AtomicU64::new(0);

pub(crate) fn count_request(status: StatusCode) {
    if let Some(position) = CODES.iter().position(|&code| code == status.as_str()) {
        REQUESTS[position].fetch_add(1, Relaxed);
    }
}

pub(crate) fn count_wrong_token() {
    WRONG_TOKENS.fetch_add(1, Relaxed);
}

pub(super) fn families() -> Families {
    let mut families = Families::default();
    for (code, requests) in CODES.iter().zip(&REQUESTS) {
        families.add(
            "weir_api_requests_total",
            "Requests that the API has answered, by HTTP status.",
            &[("code", code)],
            requests.load(Relaxed) as f64,
        );
    }
    families.add(
        "weir_api_authentication_failures_total",
        "Requests to the API with a token that is wrong or was removed.",
        &[],
        WRONG_TOKENS.load(Relaxed) as f64,
    );
    families
}
