//! Meters: they colour packets by their rate, and every RX core shares them without a lock.
//!
//! Each is written in its colour-aware form. The colour-blind form is the same on green packets.

mod fair_tc;
mod rfc4115;
mod single_rate;
mod srtcm;
#[cfg(test)]
mod tests;
mod token_bucket;
pub(crate) mod trace_queue;
mod trtcm;
mod virtual_clock;

use serde::Deserialize;

pub(crate) use token_bucket::{TokenBucket, TokenSource};

use crate::{
    base::random::Random,
    counters::Colour,
    packet::{BURST, Packet, Selection},
    units::{Bytes, Nanos, Rate},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub(crate) enum MeterSettings {
    TokenBucket(single_rate::Settings),
    VirtualClock(virtual_clock::Settings),
    Srtcm(srtcm::Settings),
    Trtcm(trtcm::Settings),
    Rfc4115(rfc4115::Settings),
    #[serde(rename = "fairtc")]
    FairTc(fair_tc::Settings),
}

impl MeterSettings {
    pub(crate) fn token_bucket(rate: Rate, burst: Bytes) -> Self {
        Self::TokenBucket(single_rate::Settings {
            rate,
            burst,
            colour_aware: false,
            spare_to: None,
        })
    }

    pub(crate) fn is_colour_aware(&self) -> bool {
        match self {
            Self::TokenBucket(settings) => settings.colour_aware,
            Self::VirtualClock(settings) => settings.colour_aware,
            Self::Srtcm(settings) => settings.colour_aware,
            Self::Trtcm(settings) => settings.colour_aware,
            Self::Rfc4115(settings) => settings.colour_aware,
            Self::FairTc(settings) => settings.colour_aware,
        }
    }

    /// The class that gets the tokens that overflow.
    pub(crate) fn spare_to(&self) -> Option<&str> {
        let Self::TokenBucket(settings) = self else { return None };
        settings.spare_to.as_deref()
    }
}

/// Packets that a meter sees at one moment.
pub(crate) struct Batch<'a> {
    pub(crate) packets: &'a mut [Packet; BURST],
    pub(crate) chosen: Selection,
    /// The sum of their IP lengths.
    pub(crate) bytes: u64,
    /// Whether they are known to come green.
    pub(crate) all_green: bool,
    pub(crate) now: Nanos,
}

impl Batch<'_> {
    /// Gives each packet, in order, a colour from its IP length and the colour that it has.
    #[inline]
    fn colour_each(&mut self, mut colour: impl FnMut(u64, Colour) -> Colour) {
        for index in self.chosen {
            let packet = &mut self.packets[index];
            packet.colour = colour(packet.ip_length.into(), packet.colour);
        }
    }

    /// Green from `committed` tokens, or else yellow from `excess` ones, as RFC 2697 and RFC 4115
    /// both have it. Returns the tokens that are left.
    #[inline]
    fn colour_from(&mut self, mut committed: u64, mut excess: u64) -> (u64, u64) {
        self.colour_each(|length, colour| match colour {
            Colour::Green if take(&mut committed, length) => Colour::Green,
            Colour::Green | Colour::Yellow if take(&mut excess, length) => Colour::Yellow,
            _ => Colour::Red,
        });
        (committed, excess)
    }

    /// Packets keep their colours while the tokens last. Returns the tokens that are left.
    #[inline]
    fn police(&mut self, mut tokens: u64) -> u64 {
        self.colour_each(|length, colour| {
            if colour != Colour::Red && take(&mut tokens, length) { colour } else { Colour::Red }
        });
        tokens
    }
}

#[inline]
fn take(tokens: &mut u64, wanted: u64) -> bool {
    tokens.checked_sub(wanted).map(|left| *tokens = left).is_some()
}

fn check_depth(key: &str, depth: Bytes) -> Result<(), String> {
    if depth.0 == 0 {
        return Err(format!("{key} must be above zero; make it a full packet or more"));
    }
    Ok(())
}

pub(crate) enum Meter {
    TokenBucket(single_rate::SingleRate),
    VirtualClock(virtual_clock::VirtualClock),
    Srtcm(srtcm::Srtcm),
    Trtcm(trtcm::Trtcm),
    Rfc4115(rfc4115::Rfc4115),
    FairTc(Box<fair_tc::FairTc>),
}

impl Meter {
    pub(crate) fn new(settings: &MeterSettings) -> Result<Self, String> {
        use MeterSettings as Kind;
        Ok(match settings {
            Kind::TokenBucket(keys) => Self::TokenBucket(single_rate::SingleRate::new(keys)?),
            Kind::VirtualClock(keys) => {
                check_depth("`burst`", keys.burst)?;
                Self::VirtualClock(virtual_clock::VirtualClock::new(keys.rate, keys.burst))
            }
            Kind::Srtcm(keys) => Self::Srtcm(srtcm::Srtcm::new(keys)?),
            Kind::Trtcm(keys) => Self::Trtcm(trtcm::Trtcm::new(keys)?),
            Kind::Rfc4115(keys) => Self::Rfc4115(rfc4115::Rfc4115::new(keys)?),
            Kind::FairTc(keys) => Self::FairTc(Box::new(fair_tc::FairTc::new(keys)?)),
        })
    }

    /// `None` unless both are token buckets.
    pub(crate) fn give_spare_to(&mut self, recipient: &mut Self) -> Option<()> {
        let (Self::TokenBucket(donor), Self::TokenBucket(recipient)) = (self, recipient) else {
            return None;
        };
        donor.give_spare_to(recipient);
        Some(())
    }

    /// Colours the packets. True only if they all stayed green.
    #[inline]
    pub(crate) fn colour(&self, batch: Batch, random: &mut Random) -> bool {
        match self {
            Self::Trtcm(meter) => meter.colour(batch),
            Self::TokenBucket(meter) => meter.colour(batch),
            Self::VirtualClock(meter) => meter.colour(batch),
            Self::Srtcm(meter) => meter.colour(batch),
            Self::Rfc4115(meter) => meter.colour(batch),
            Self::FairTc(meter) => meter.colour(batch, random),
        }
    }
}
