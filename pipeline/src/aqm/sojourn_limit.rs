//! Bounds the delay of a flow that ignores drops or ECN marks. Once its queue has stood for
//! [`UNRESPONSIVE_INTERVALS`], it loses each packet that has waited too long. That takes effect at
//! once, at any rate and frame size, and drops only its excess.
//!
//! CoDel alone raises its drop rate slowly, and never drops what it can mark. CAKE adds BLUE, whose
//! drop probability takes many seconds to rise on a slow plan.
//!
//! The method is weir's own. RFC 7567, sections 3 and 4.2.1, asks for such a protection.

use crate::units::{Nanos, Ticks};

/// Even over a satellite, a sender that responds at all has done so within this many intervals.
const UNRESPONSIVE_INTERVALS: u64 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Verdict {
    #[default]
    Prompt,
    /// Its queue has stood since `time`.
    Late,
    /// Its queue last stood at `time`.
    Unresponsive,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(2))]
pub(crate) struct SojournLimit {
    time: Ticks,
    verdict: Verdict,
}

impl SojournLimit {
    #[inline]
    pub(crate) fn is_at_rest(&self) -> bool {
        self.verdict == Verdict::Prompt
    }

    /// Notes a departure, and whether a queue stands behind it. True while the flow is
    /// unresponsive.
    #[inline]
    pub(crate) fn is_unresponsive(
        &mut self,
        queue_stands: bool,
        interval: Nanos,
        now: Nanos,
    ) -> bool {
        let (age, time) = ({ self.time }.age(now), Ticks::at(now));
        match (self.verdict, queue_stands) {
            (Verdict::Prompt, true) => *self = Self { verdict: Verdict::Late, time },
            (Verdict::Late, true) if age.0 < UNRESPONSIVE_INTERVALS * interval.0 => {}
            (_, true) => *self = Self { verdict: Verdict::Unresponsive, time },
            (Verdict::Unresponsive, false) if age < interval => {}
            (_, false) => self.verdict = Verdict::Prompt,
        }
        self.verdict == Verdict::Unresponsive
    }
}
