//! Active queue management: signalling congestion before the buffer is full.

pub(crate) mod cobalt;
mod codel;
mod early_drop;
mod fred;
mod red;
mod sojourn_limit;
mod wred;

pub(crate) use codel::{Codel, CodelState};
pub(crate) use early_drop::{EarlyDrop, FlowOccupancy};
pub(crate) use fred::Occupancy;
pub(crate) use red::{Average, Curve, Level, Signal};
pub(crate) use sojourn_limit::SojournLimit;
pub(crate) use wred::Wred;

/// What watches each flow's queue, or under FIFO the one queue.
#[derive(Clone, Debug, Default)]
pub(crate) enum Aqm {
    #[default]
    None,
    Wred(Wred),
    Codel(Codel),
}

impl Aqm {
    /// From the `wred` and `codel` tables of a link or a class.
    pub(crate) fn chosen(
        wred: Option<&Wred>,
        codel: Option<Codel>,
        has_rate: bool,
    ) -> Result<Self, String> {
        match (wred, codel) {
            (Some(_), Some(_)) => Err("it has both `wred` and `codel`; keep one".into()),
            (Some(wred), _) if wred.needs_rate() && !has_rate => {
                Err("WRED thresholds in time need the link's `rate`; add one".into())
            }
            (Some(wred), None) => Ok(Self::Wred(wred.clone())),
            (None, Some(codel)) => codel.check().map(|()| Self::Codel(codel)),
            (None, None) => Ok(Self::None),
        }
    }
}
