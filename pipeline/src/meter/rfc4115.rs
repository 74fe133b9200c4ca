//! The two rate three colour marker whose rates add up. A packet is green if the committed bucket
//! has its tokens, or else yellow if the excess bucket has, or else red. Each bucket fills at its
//! own rate, and a packet takes from only one.
//!
//! Source: Aboul-Magd and Rabie, RFC 4115.

use serde::Deserialize;

use super::{Batch, TokenBucket, TokenSource, check_depth};
use crate::units::{Bytes, Rate};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    cir: Rate,
    cbs: Bytes,
    eir: Rate,
    ebs: Bytes,
    #[serde(default, alias = "color_aware")]
    pub(super) colour_aware: bool,
}

#[repr(align(64))]
pub(crate) struct Rfc4115 {
    committed_rate: TokenSource,
    committed: TokenBucket,
    excess_rate: TokenSource,
    excess: TokenBucket,
}

impl Rfc4115 {
    pub(super) fn new(&Settings { cir, cbs, eir, ebs, .. }: &Settings) -> Result<Self, String> {
        for (key, rate, depth) in [("`cbs`", cir, cbs), ("`ebs`", eir, ebs)] {
            if rate.0 > 0 {
                check_depth(key, depth)?;
            }
        }
        Ok(Self {
            committed_rate: TokenSource::new(cir),
            committed: TokenBucket::new(cbs),
            excess_rate: TokenSource::new(eir),
            excess: TokenBucket::new(ebs),
        })
    }

    pub(super) fn colour(&self, mut batch: Batch) -> bool {
        let (committed, _) =
            self.committed.borrow(self.committed_rate.accrue(batch.now), batch.bytes);
        if batch.all_green && committed == batch.bytes {
            return true;
        }
        let (excess, _) = self.excess.borrow(self.excess_rate.accrue(batch.now), batch.bytes);
        let (committed, excess) = batch.colour_from(committed, excess);
        self.committed.give_back(committed);
        self.excess.give_back(excess);
        false
    }
}
