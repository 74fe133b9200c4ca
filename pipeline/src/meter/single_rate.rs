//! The token bucket as a meter: a packet keeps its colour if the bucket has its tokens, and is
//! otherwise red. With `spare_to`, tokens that overflow one class's bucket go to another's (the
//! *triple bucket*), so the two together never exceed the sum of their rates.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 4.1.

use std::sync::Arc;

use serde::Deserialize;

use super::{Batch, TokenBucket, TokenSource, check_depth};
use crate::units::{Bytes, Rate};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub(super) rate: Rate,
    pub(super) burst: Bytes,
    #[serde(default, alias = "color_aware")]
    pub(super) colour_aware: bool,
    pub(super) spare_to: Option<String>,
}

#[repr(align(64))]
struct Tokens {
    source: TokenSource,
    bucket: TokenBucket,
}

pub(crate) struct SingleRate {
    own: Arc<Tokens>,
    recipient: Option<Arc<Tokens>>,
    donors: Vec<Arc<Tokens>>,
}

impl SingleRate {
    pub(super) fn new(&Settings { rate, burst, .. }: &Settings) -> Result<Self, String> {
        check_depth("`burst`", burst)?;
        let own = Tokens { source: TokenSource::new(rate), bucket: TokenBucket::new(burst) };
        Ok(Self { own: Arc::new(own), recipient: None, donors: Vec::new() })
    }

    pub(super) fn give_spare_to(&mut self, recipient: &mut Self) {
        self.recipient = Some(Arc::clone(&recipient.own));
        recipient.donors.push(Arc::clone(&self.own));
    }

    pub(super) fn colour(&self, mut batch: Batch) -> bool {
        // A donor without traffic never refills its own bucket, so collect its overflow here.
        let fresh = self.donors.iter().fold(self.own.source.accrue(batch.now), |fresh, donor| {
            fresh.saturating_add(donor.bucket.borrow(donor.source.accrue(batch.now), 0).1)
        });
        let (tokens, mut spare) = self.own.bucket.borrow(fresh, batch.bytes);
        let all_green = batch.all_green && tokens == batch.bytes;
        if !all_green {
            spare = spare.saturating_add(self.own.bucket.give_back(batch.police(tokens)));
        }
        if let Some(recipient) = &self.recipient {
            recipient.bucket.give_back(spare);
        }
        all_green
    }
}
