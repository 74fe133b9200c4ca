//! Weighted RED: a drop curve for each colour, so that red and yellow packets can be dropped sooner
//! than green ones. A colour without a curve takes the next better colour's.
//!
//! Source: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 4.2,
//! with ECN from RFC 3168.

use serde::Deserialize;

use super::red::{Average, Curve, Level, Signal};
use crate::{
    base::random::Random,
    counters::Colour,
    packet::FULL_FRAME,
    units::{Backlog, ByteTime, Probability},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Table")]
pub(crate) struct Wred {
    /// Each colour's curve, and the colour that it was written for.
    curves: [Option<(Curve, Colour)>; Colour::ALL.len()],
    ecn: bool,
    pub(crate) kind: Kind,
    byte_mode: bool,
    weight: Option<Probability>,
}

/// See [`super::early_drop`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    #[default]
    #[serde(alias = "red")]
    Wred,
    #[serde(alias = "rio")]
    Mred,
    Fred,
    Fmred,
}

impl Kind {
    #[inline]
    pub(crate) fn is_by_colour(self) -> bool {
        matches!(self, Self::Mred | Self::Fmred)
    }

    #[inline]
    pub(crate) fn is_fair(self) -> bool {
        matches!(self, Self::Fred | Self::Fmred)
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Table {
    kind: Kind,
    green: Option<Curve>,
    yellow: Option<Curve>,
    red: Option<Curve>,
    ecn: bool,
    byte_mode: bool,
    weight: Option<Probability>,
}

impl TryFrom<Table> for Wred {
    type Error = &'static str;

    /// A colour without a curve takes the next better colour's.
    fn try_from(table: Table) -> Result<Self, Self::Error> {
        let Table { kind, ecn, byte_mode, weight, .. } = table;
        if weight.is_some_and(|weight| weight < Probability::new(1e-5)) {
            return Err("WRED's `weight` must be at least 0.00001");
        }
        let green = table.green.zip(Some(Colour::Green));
        let yellow = table.yellow.zip(Some(Colour::Yellow)).or(green);
        let red = table.red.zip(Some(Colour::Red)).or(yellow);
        Ok(Self { curves: [green, yellow, red], ecn, kind, byte_mode, weight })
    }
}

impl Wred {
    /// Curves that do not overlap, within a buffer of this size, for Assured Forwarding.
    pub(crate) fn assured(buffer: Backlog) -> Self {
        let curve = |colour, eighths: (u64, u64), probability| {
            Some((Curve::within(buffer, eighths, Probability::new(probability)), colour))
        };
        let curves = [
            curve(Colour::Green, (4, 8), 0.02),
            curve(Colour::Yellow, (2, 4), 0.1),
            curve(Colour::Red, (1, 2), 0.5),
        ];
        Self { curves, ecn: true, kind: Kind::Wred, byte_mode: false, weight: None }
    }

    pub(crate) fn needs_rate(&self) -> bool {
        self.curves.iter().flatten().any(|(curve, _)| curve.is_in_time())
    }

    /// A key that is set and means nothing where each flow has its own queue.
    pub(crate) fn key_for_fifo(&self) -> Option<&'static str> {
        let keys = [
            ("`kind`", self.kind != Kind::Wred),
            ("`byte_mode`", self.byte_mode),
            ("`weight`", self.weight.is_some()),
        ];
        keys.into_iter().find_map(|(key, is_set)| is_set.then_some(key))
    }

    pub(super) fn average(&self) -> Average {
        Average::new(self.weight.unwrap_or(Average::USUAL_WEIGHT))
    }

    /// A colour's curve, and a number that colours with the same curve share.
    #[inline]
    pub(super) fn curve(&self, colour: Colour) -> Option<(&Curve, usize)> {
        self.curves[colour as usize].as_ref().map(|(curve, owner)| (curve, *owner as usize))
    }

    /// In byte mode, a packet's chance is in proportion to its size (equation 29).
    #[inline]
    pub(super) fn scale(&self, cost: u32) -> Probability {
        let bytes = if self.byte_mode { cost.min(FULL_FRAME) } else { FULL_FRAME };
        Probability(Probability::ONE.0 * u64::from(bytes) / u64::from(FULL_FRAME))
    }

    /// Without `ecn`, a packet that could have been marked is dropped.
    #[inline]
    pub(super) fn soften(&self, signal: Signal) -> Signal {
        if signal == Signal::Congestion && !self.ecn { Signal::Drop } else { signal }
    }

    /// Judges by one flow's own queue, served at its share. The link's average would let one
    /// unresponsive flow cost every other its packets.
    #[inline]
    pub(crate) fn judge_flow(
        &self,
        colour: Colour,
        backlog: Backlog,
        share: ByteTime,
        count: &mut u16,
        random: &mut Random,
    ) -> Signal {
        let Some((curve, _)) = self.curve(colour) else { return Signal::None };
        let level = curve.read(Level::of(backlog), share);
        self.soften(curve.judge(level, Probability::ONE, count, random))
    }
}
