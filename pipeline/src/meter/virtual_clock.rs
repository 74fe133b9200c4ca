//! The token bucket in virtual-clock form, whose state is one word. Each conforming packet moves
//! virtual time on by its length, and virtual time may lead real time by at most the depth. Both
//! are counted in the bytes that the rate allows.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 4.1.

use serde::Deserialize;

use super::{Batch, TokenSource, take};
use crate::{
    base::sync::{AtomicU64, Relaxed},
    counters::Colour,
    units::{Bytes, Nanos, Rate},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub(super) rate: Rate,
    pub(super) burst: Bytes,
    #[serde(default, alias = "color_aware")]
    pub(super) colour_aware: bool,
}

const UNSET: u64 = u64::MAX;

#[repr(align(64))]
pub(crate) struct VirtualClock {
    source: TokenSource,
    depth: u64,
    /// Real time counts from the first packet, since the driver's clock may start anywhere.
    origin: AtomicU64,
    virtual_time: AtomicU64,
}

impl VirtualClock {
    pub(super) fn new(rate: Rate, depth: Bytes) -> Self {
        Self {
            source: TokenSource::new(rate),
            depth: depth.0,
            origin: AtomicU64::new(UNSET),
            virtual_time: AtomicU64::new(0),
        }
    }

    #[inline]
    pub(super) fn real_time(&self, now: Nanos) -> u64 {
        let mut origin = self.origin.load(Relaxed);
        if origin == UNSET {
            origin =
                self.origin.compare_exchange(UNSET, now.0, Relaxed, Relaxed).err().unwrap_or(now.0);
        }
        self.source.made_between(origin.min(now.0), now.0)
    }

    /// How far virtual time is ahead.
    #[inline]
    pub(super) fn lead(&self, real_time: u64) -> u64 {
        self.virtual_time.load(Relaxed).saturating_sub(real_time)
    }

    /// How far virtual time is behind.
    #[inline]
    pub(super) fn lag(&self, real_time: u64) -> u64 {
        real_time.saturating_sub(self.virtual_time.load(Relaxed))
    }

    /// `spend` is given the bytes that the depth still allows, and says how many to take. Returns
    /// the bytes that were allowed, and the new virtual time.
    #[inline]
    pub(super) fn advance(&self, real_time: u64, spend: impl Fn(u64) -> u64) -> (u64, u64) {
        let after = |old: u64| {
            let room = self.depth.saturating_sub(old.saturating_sub(real_time));
            (room, old.max(real_time).saturating_add(spend(room)))
        };
        let update = |old| Some(after(old).1);
        let (Ok(old) | Err(old)) = self.virtual_time.fetch_update(Relaxed, Relaxed, update);
        after(old)
    }

    pub(super) fn colour(&self, mut batch: Batch) -> bool {
        let (room, _) = self.advance(self.real_time(batch.now), |room| {
            if batch.all_green && batch.bytes <= room {
                return batch.bytes;
            }
            let mut left = room;
            for packet in batch.chosen.into_iter().map(|index| &batch.packets[index]) {
                if packet.colour != Colour::Red {
                    take(&mut left, packet.ip_length.into());
                }
            }
            room - left
        });
        let all_green = batch.all_green && batch.bytes <= room;
        if !all_green {
            batch.police(room);
        }
        all_green
    }
}
