//! Random Early Detection. An arrival is dropped or marked with a probability that rises with the
//! average queue: never below the `min` threshold, and always from `max` on.
//!
//! Source: Floyd and Jacobson, "Random Early Detection Gateways for Congestion Avoidance". The
//! equations' numbers are those of Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing
//! Strategies", section 4.2.

use serde::Deserialize;

use crate::{
    base::random::Random,
    packet::FULL_FRAME,
    units::{Backlog, ByteTime, Depth, Nanos, Probability},
};

/// Queue levels carry this many binary places, for the sake of the average.
const FRACTION_BITS: u32 = 16;

/// What an AQM wants done with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    None,
    /// An ECN mark if the sender understands one, and otherwise a drop.
    Congestion,
    /// A mark if the sender understands one, and otherwise nothing.
    Mark,
    /// The same, for L4S senders alone.
    MarkScalable,
    Drop,
}

/// How long a queue is, in each measure that a threshold can have.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Level {
    packets: u64,
    bytes: u64,
}

impl Level {
    /// A number of packets or bytes, as levels and thresholds hold it.
    #[inline]
    pub(crate) fn fixed(count: u64) -> u64 {
        count << FRACTION_BITS
    }

    #[inline]
    pub(crate) fn of(backlog: Backlog) -> Self {
        Self {
            packets: u64::from(backlog.packets) << FRACTION_BITS,
            bytes: backlog.bytes << FRACTION_BITS,
        }
    }
}

/// The drop probability as a function of the queue (equation 25).
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Thresholds")]
pub(crate) struct Curve {
    measure: Measure,
    min: u64,
    max: u64,
    /// Probability for each step of level, with 32 more binary places.
    slope: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Measure {
    Time,
    Bytes,
    Packets,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Thresholds {
    min: Depth,
    max: Depth,
    probability: Probability,
}

impl TryFrom<Thresholds> for Curve {
    type Error = &'static str;

    fn try_from(Thresholds { min, max, probability }: Thresholds) -> Result<Self, Self::Error> {
        Self::new(min, max, probability)
    }
}

impl Curve {
    pub(crate) fn new(
        min: Depth,
        max: Depth,
        probability: Probability,
    ) -> Result<Self, &'static str> {
        let [(measure, min), (max_measure, max)] = [min, max].map(|depth| match depth {
            Depth::Time(time) => (Measure::Time, time.0),
            Depth::Size(size) => (Measure::Bytes, size.0 << FRACTION_BITS),
            Depth::Packets(count) => (Measure::Packets, u64::from(count) << FRACTION_BITS),
        });
        if measure != max_measure {
            return Err(
                "`min` and `max` must both be times, both sizes or both numbers of packets",
            );
        }
        if min >= max {
            return Err("`min` must be below `max`");
        }
        Ok(Self::between(measure, min, max, probability))
    }

    fn between(measure: Measure, min: u64, max: u64, probability: Probability) -> Self {
        let slope = (u128::from(probability.0) << 32) / u128::from(max - min);
        Self { measure, min, max, slope: u64::try_from(slope).unwrap_or(u64::MAX) }
    }

    /// With thresholds in eighths of a buffer, in the measure that full frames would fill first.
    pub(super) fn within(
        buffer: Backlog,
        (min, max): (u64, u64),
        probability: Probability,
    ) -> Self {
        let (measure, whole) = if buffer.bytes <= u64::from(buffer.packets) * u64::from(FULL_FRAME)
        {
            (Measure::Bytes, buffer.bytes)
        } else {
            (Measure::Packets, buffer.packets.into())
        };
        let eighth = Level::fixed(whole) / 8;
        Self::between(measure, min * eighth, max * eighth, probability)
    }

    #[inline]
    pub(super) fn thresholds(&self) -> (u64, u64) {
        (self.min, self.max)
    }

    pub(crate) fn is_in_time(&self) -> bool {
        self.measure == Measure::Time
    }

    /// The level of a queue that is served at `service`, in the measure of the thresholds.
    #[inline]
    pub(super) fn read(&self, level: Level, service: ByteTime) -> u64 {
        match self.measure {
            Measure::Time => service.span((level.bytes >> FRACTION_BITS) as u32).0,
            Measure::Bytes => level.bytes,
            Measure::Packets => level.packets,
        }
    }

    /// Judges an arrival, whose chance is scaled by `scale`. `count` is the packets since the last
    /// signal; it spreads signals evenly (equation 27).
    #[inline]
    pub(super) fn judge(
        &self,
        level: u64,
        scale: Probability,
        count: &mut u16,
        random: &mut Random,
    ) -> Signal {
        if level <= self.min {
            *count = 0;
            return Signal::None;
        }
        if level >= self.max {
            *count = 0;
            return Signal::Drop;
        }
        *count = count.saturating_add(1);
        let initial =
            scale.of(((u128::from(level - self.min) * u128::from(self.slope)) >> 32) as u64);
        let remaining = Probability::ONE.0.saturating_sub(u64::from(*count - 1) * initial);
        if random.below(remaining) < initial {
            *count = 0;
            return Signal::Congestion;
        }
        Signal::None
    }
}

/// The moving average of a queue (equations 24 and 28).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Average {
    level: Level,
    idle_since: Nanos,
    weight: Probability,
}

impl Average {
    pub(crate) const USUAL_WEIGHT: Probability = Probability::new(0.002);

    /// While idle, the queue is taken to have passed packets of this size without holding any.
    pub(crate) const TYPICAL_PACKET: u32 = 512;

    pub(super) fn new(weight: Probability) -> Self {
        Self { level: Level::default(), idle_since: Nanos::ZERO, weight }
    }

    #[inline]
    pub(super) fn level(&self) -> Level {
        self.level
    }

    /// Takes in the queue as it is now.
    #[inline]
    pub(super) fn update(&mut self, backlog: Backlog, service: ByteTime, now: Nanos) {
        let Level { packets, bytes } = &mut self.level;
        if backlog.is_empty() {
            if *bytes > 0 {
                let missed =
                    (now - self.idle_since).0 / service.span(Self::TYPICAL_PACKET).0.max(1);
                let kept = Self::kept_after(missed.saturating_add(1), self.weight);
                (*packets, *bytes) = (kept.of(*packets), kept.of(*bytes));
            }
            self.idle_since = now;
        } else {
            let present = Level::of(backlog);
            *packets = Self::step(*packets, present.packets, self.weight);
            *bytes = Self::step(*bytes, present.bytes, self.weight);
        }
    }

    #[inline]
    pub(crate) fn step(average: u64, present: u64, weight: Probability) -> u64 {
        average - weight.of(average) + weight.of(present)
    }

    #[inline]
    pub(super) fn queue_emptied(&mut self, now: Nanos) {
        self.idle_since = now;
    }

    /// (1 - weight) to the power of `packets`.
    pub(crate) fn kept_after(packets: u64, weight: Probability) -> Probability {
        let mut factor = Probability(Probability::ONE.0 - weight.0);
        let (mut kept, mut packets) = (Probability::ONE, packets.min(1 << 22));
        while packets > 0 {
            if packets & 1 == 1 {
                kept.0 = factor.of(kept.0);
            }
            (factor.0, packets) = (factor.of(factor.0), packets >> 1);
        }
        kept
    }
}
