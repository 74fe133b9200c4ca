//! The two rate three colour marker. A packet is red if the peak bucket lacks its tokens, or else
//! yellow if the committed bucket does, or else green. A green packet takes from both, so green and
//! yellow together keep to the peak rate.
//!
//! Source: Heinanen and Guérin, RFC 2698.

use serde::Deserialize;

use super::{Batch, TokenBucket, TokenSource, check_depth, take};
use crate::{
    counters::Colour,
    units::{Bytes, Rate},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    cir: Rate,
    cbs: Bytes,
    pir: Rate,
    pbs: Bytes,
    #[serde(default, alias = "color_aware")]
    pub(super) colour_aware: bool,
}

pub(super) fn check((cir, cbs): (Rate, Bytes), (pir, pbs): (Rate, Bytes)) -> Result<(), String> {
    if pir < cir {
        return Err(format!("`pir` ({pir}) must be at least `cir` ({cir})"));
    }
    check_depth("`cbs`", cbs).and(check_depth("`pbs`", pbs))
}

#[repr(align(64))]
pub(crate) struct Trtcm {
    committed_rate: TokenSource,
    committed: TokenBucket,
    peak_rate: TokenSource,
    peak: TokenBucket,
}

impl Trtcm {
    pub(super) fn new(&Settings { cir, cbs, pir, pbs, .. }: &Settings) -> Result<Self, String> {
        check((cir, cbs), (pir, pbs))?;
        Ok(Self {
            committed_rate: TokenSource::new(cir),
            committed: TokenBucket::new(cbs),
            peak_rate: TokenSource::new(pir),
            peak: TokenBucket::new(pbs),
        })
    }

    #[inline]
    pub(super) fn colour(&self, mut batch: Batch) -> bool {
        let Batch { bytes, now, .. } = batch;
        let (mut committed, _) = self.committed.borrow(self.committed_rate.accrue(now), bytes);
        let (mut peak, _) = self.peak.borrow(self.peak_rate.accrue(now), bytes);
        if batch.all_green && committed == bytes && peak == bytes {
            return true;
        }
        batch.colour_each(|length, colour| {
            if colour == Colour::Red || !take(&mut peak, length) {
                Colour::Red
            } else if colour == Colour::Yellow || !take(&mut committed, length) {
                Colour::Yellow
            } else {
                Colour::Green
            }
        });
        self.committed.give_back(committed);
        self.peak.give_back(peak);
        false
    }
}
