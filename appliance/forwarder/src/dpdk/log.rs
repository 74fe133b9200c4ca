//! DPDK's log and error codes. Every line goes to `tracing` for debugging. Errors and warnings are
//! also kept: to be quoted if a start fails, and once weir runs, to be logged at their own level.
//! That is left to a control thread, since a driver may complain from a packet core.

use std::ffi::{c_char, c_int};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{io, mem};

use crate::lock;

const QUOTED_LINES: usize = 4;
/// A driver may complain of every packet.
const LINES_PER_INTERVAL: usize = 10;
const INTERVAL: Duration = Duration::from_secs(60);

static COMPLAINTS: Mutex<Complaints> = Mutex::new(Complaints::new());

#[derive(Clone, Debug, PartialEq)]
struct Complaint {
    is_error: bool,
    text: String,
}

struct Complaints {
    /// The latest, each once.
    waiting: Vec<Complaint>,
    /// Those that have been logged since `interval_began`.
    logged: Vec<Complaint>,
    interval_began: Option<Instant>,
    left_out: u64,
}

impl Complaints {
    const fn new() -> Self {
        Self { waiting: Vec::new(), logged: Vec::new(), interval_began: None, left_out: 0 }
    }

    fn add(&mut self, complaint: Complaint) {
        if self.waiting.contains(&complaint) || self.logged.contains(&complaint) {
            self.left_out += 1;
            return;
        }
        if self.waiting.len() == LINES_PER_INTERVAL {
            self.waiting.remove(0);
            self.left_out += 1;
        }
        self.waiting.push(complaint);
    }

    /// What to log now and, at the end of an interval, how many lines were left out in it.
    fn take_due(&mut self, now: Instant) -> (Vec<Complaint>, u64) {
        let mut left_out = 0;
        if self.interval_began.take_if(|began| now - *began >= INTERVAL).is_some() {
            self.logged.clear();
            left_out = mem::take(&mut self.left_out);
        }
        let room = LINES_PER_INTERVAL - self.logged.len();
        let due = Vec::from_iter(self.waiting.drain(..room.min(self.waiting.len())));
        if !due.is_empty() {
            self.interval_began.get_or_insert(now);
        }
        self.logged.extend_from_slice(&due);
        (due, left_out)
    }
}

/// # Safety
/// `text` points to `length` bytes, and DPDK is the caller.
pub(super) unsafe extern "C" fn sink(is_error: bool, text: *const c_char, length: usize) {
    // SAFETY: the caller's promises.
    let (bytes, is_warning) = unsafe {
        (std::slice::from_raw_parts(text.cast::<u8>(), length), dpdk_sys::weir_log_is_warning())
    };
    for line in String::from_utf8_lossy(bytes).lines() {
        let text = line.trim().replace(char::is_control, " ");
        if text.is_empty() {
            continue;
        }
        tracing::debug!(target: "dpdk", "{text}");
        if is_error || is_warning {
            lock(&COMPLAINTS).add(Complaint { is_error, text });
        }
    }
}

/// Logs DPDK's errors and warnings since the last call, within a limit.
pub(crate) fn report_driver_messages() {
    let (due, left_out) = lock(&COMPLAINTS).take_due(Instant::now());
    if left_out > 0 {
        tracing::warn!(target: "dpdk", left_out, "{left_out} more of DPDK's messages were left out; --verbose shows all");
    }
    for Complaint { is_error, text } in due {
        match is_error {
            true => tracing::error!(target: "dpdk", "DPDK: {text}"),
            false => tracing::warn!(target: "dpdk", "DPDK: {text}"),
        }
    }
}

/// The errors since the last call, as the end of a message. Empty if there were none. They are then
/// not logged, since much that DPDK tries at a start may fail without harm.
pub(super) fn take_quote() -> String {
    let Complaints { waiting, .. } = mem::replace(&mut *lock(&COMPLAINTS), Complaints::new());
    let errors = Vec::from_iter(waiting.into_iter().filter(|it| it.is_error).map(|it| it.text));
    match &errors[errors.len().saturating_sub(QUOTED_LINES)..] {
        [] => String::new(),
        last => format!(" (DPDK said: {})", last.join("; ")),
    }
}

/// DPDK returns a negative errno on failure.
pub(super) fn checked(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::from_raw_os_error(result.saturating_neg())) } else { Ok(result) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(number: u32) -> Complaint {
        Complaint { is_error: true, text: format!("fault {number}") }
    }

    #[test]
    fn a_repeated_complaint_is_logged_once_a_minute_and_hides_no_other() {
        let (mut complaints, start, mut logged) = (Complaints::new(), Instant::now(), Vec::new());
        for second in 0..62 {
            complaints.add(error(if second == 30 { 1 } else { 0 }));
            match complaints.take_due(start + Duration::from_secs(second)) {
                (due, 0) if due.is_empty() => {}
                (due, left_out) => logged.push((second, due, left_out)),
            }
        }
        let once = |second, number| (second, vec![error(number)], 0);
        assert_eq!(logged, [once(0, 0), once(30, 1), (60, vec![], 59), once(61, 0)]);
    }

    #[test]
    fn a_flood_gives_ten_lines_a_minute_and_the_rest_are_counted() {
        let (mut complaints, start) = (Complaints::new(), Instant::now());
        let (mut lines, mut left_out) = (0, 0);
        for second in 0..300 {
            if second < 100 {
                (0..50).for_each(|number| complaints.add(error(second * 50 + number)));
            }
            let (due, more) = complaints.take_due(start + Duration::from_secs(second.into()));
            (lines, left_out) = (lines + due.len(), left_out + more);
        }
        assert_eq!((lines, left_out), (30, 5000 - 30));
    }
}
