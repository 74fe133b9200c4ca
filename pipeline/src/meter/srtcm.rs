//! The single rate three colour marker. A packet is green if the committed bucket has its tokens,
//! or else yellow if the excess bucket has, or else red. The excess bucket gets only what overflows
//! the other, so green and yellow together keep to one rate.
//!
//! Source: Heinanen and Guérin, RFC 2697.

use serde::Deserialize;

use super::{Batch, TokenBucket, TokenSource, check_depth};
use crate::units::{Bytes, Rate};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    cir: Rate,
    cbs: Bytes,
    ebs: Bytes,
    #[serde(default, alias = "color_aware")]
    pub(super) colour_aware: bool,
}

#[repr(align(64))]
pub(crate) struct Srtcm {
    rate: TokenSource,
    committed: TokenBucket,
    /// Filled by what overflows the other.
    excess: TokenBucket,
}

impl Srtcm {
    pub(super) fn new(&Settings { cir, cbs, ebs, .. }: &Settings) -> Result<Self, String> {
        check_depth("`cbs` or `ebs`", cbs.max(ebs))?;
        let (committed, excess) = (TokenBucket::new(cbs), TokenBucket::new(ebs));
        Ok(Self { rate: TokenSource::new(cir), committed, excess })
    }

    pub(super) fn colour(&self, mut batch: Batch) -> bool {
        let (committed, overflow) = self.committed.borrow(self.rate.accrue(batch.now), batch.bytes);
        if batch.all_green && committed == batch.bytes {
            self.excess.give_back(overflow);
            return true;
        }
        let (excess, _) = self.excess.borrow(overflow, batch.bytes);
        let (committed, excess) = batch.colour_from(committed, excess);
        self.excess.give_back(excess + self.committed.give_back(committed));
        false
    }
}
