//! DPDK's log and error codes. Its lines go to `tracing`; its last errors are kept for quoting.

use std::ffi::{c_char, c_int};
use std::io;
use std::sync::{Mutex, PoisonError};

const KEPT_LINES: usize = 4;

static ERRORS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// # Safety
/// `text` points to `length` bytes.
pub(super) unsafe extern "C" fn sink(is_error: bool, text: *const c_char, length: usize) {
    // SAFETY: the caller's promise.
    let bytes = unsafe { std::slice::from_raw_parts(text.cast::<u8>(), length) };
    for line in String::from_utf8_lossy(bytes).lines() {
        let line = line.trim().replace(char::is_control, " ");
        if line.is_empty() {
            continue;
        }
        tracing::debug!(target: "dpdk", "{line}");
        let mut errors = ERRORS.lock().unwrap_or_else(PoisonError::into_inner);
        if is_error && !errors.contains(&line) {
            if errors.len() == KEPT_LINES {
                errors.remove(0);
            }
            errors.push(line);
        }
    }
}

/// The errors since the last call, as the end of a message. Empty if there were none.
pub(super) fn take_quote() -> String {
    let errors = std::mem::take(&mut *ERRORS.lock().unwrap_or_else(PoisonError::into_inner));
    if errors.is_empty() { String::new() } else { format!(" (DPDK said: {})", errors.join("; ")) }
}

/// DPDK returns a negative errno on failure.
pub(super) fn checked(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::from_raw_os_error(result.saturating_neg())) } else { Ok(result) }
}
