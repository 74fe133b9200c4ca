//! UDP that does not adapt: evenly spaced, Poisson, and the on-off voice of Kortebi, Oueslati and
//! Roberts, "Cross-protect", section IV-A.

use anyhow::Result;
use fastrand::Rng;
use weir_pipeline::{Nanos, Rate};

use super::{Content, Packet, Source, exponential};
use crate::scenario::Flow;

fn datagram(flow: &Flow) -> Packet {
    let payload = Content::Datagram(flow.packet_size - flow.header_size);
    Packet::new(flow.packet_size, flow.dscp << 2, payload)
}

pub(super) enum Gaps {
    /// Each is stretched or shrunk at random by up to this share of it.
    Even(f64),
    Exponential,
}

pub(super) struct Stream<'a> {
    flow: &'a Flow,
    /// The rate in force, and those to come.
    rates: &'a [(Nanos, Rate)],
    gaps: Gaps,
    next: Nanos,
    /// The part of a nanosecond beyond `next`, which matters at hundreds of Gbit/s.
    fraction: f64,
    rng: Rng,
}

impl<'a> Stream<'a> {
    pub(super) fn new(
        flow: &'a Flow,
        rates: &'a [(Nanos, Rate)],
        gaps: Gaps,
        start: Nanos,
        rng: Rng,
    ) -> Self {
        let rates = &rates[rates.partition_point(|(from, _)| *from <= start) - 1..];
        let mut stream = Self { flow, rates, gaps, next: start, fraction: 0.0, rng };
        // Flows that start together must not stay in step.
        let phase = match stream.gaps {
            Gaps::Even(_) => stream.rng.f64(),
            Gaps::Exponential => stream.gap(),
        };
        stream.wait(phase);
        stream
    }

    /// In packets.
    fn gap(&mut self) -> f64 {
        match self.gaps {
            Gaps::Even(jitter) => 1.0 + jitter * (2.0 * self.rng.f64() - 1.0),
            Gaps::Exponential => -(1.0 - self.rng.f64()).ln(),
        }
    }

    /// Moves on by the time that `packets` take, at each rate for as long as it holds.
    fn wait(&mut self, mut packets: f64) {
        loop {
            let per_nano = self.rates[0].1.0 as f64 / 8e9 / f64::from(self.flow.packet_size);
            let until = self.rates.get(1).map_or(Nanos::NEVER, |change| change.0);
            let room = (until - self.next).0 as f64 * per_nano;
            if packets < room {
                let span = packets / per_nano + self.fraction;
                (self.next, self.fraction) = (self.next + Nanos(span as u64), span.fract());
                return;
            }
            self.next = until;
            if until == Nanos::NEVER {
                return;
            }
            packets -= room;
            self.rates = &self.rates[1..];
        }
    }
}

impl Source for Stream<'_> {
    fn deadline(&self) -> Nanos {
        self.next
    }

    fn wake(&mut self, _: Nanos, out: &mut Vec<Packet>) -> Result<()> {
        out.push(datagram(self.flow));
        let gap = self.gap();
        self.wait(gap);
        Ok(())
    }
}

pub(super) struct OnOff<'a> {
    flow: &'a Flow,
    interval: Nanos,
    /// Mean lengths, in nanoseconds.
    on: f64,
    off: f64,
    next: Nanos,
    talks_until: Nanos,
    rng: Rng,
}

impl<'a> OnOff<'a> {
    pub(super) fn new(
        flow: &'a Flow,
        rate: Rate,
        on: Nanos,
        off: Nanos,
        start: Nanos,
        mut rng: Rng,
    ) -> Self {
        let interval = rate.time_for(flow.packet_size.into()).max(Nanos(1));
        let (on, off) = (on.0 as f64, off.0 as f64);
        // A flow begins as it would be found at any time, so that short ones keep the mean rate.
        let silence = exponential(if rng.f64() * (on + off) < on { 0.0 } else { off }, &mut rng);
        let next = start + silence + Nanos(rng.u64(..interval.0));
        let talks_until = start + silence + exponential(on, &mut rng);
        Self { flow, interval, on, off, next, talks_until, rng }
    }
}

impl Source for OnOff<'_> {
    fn deadline(&self) -> Nanos {
        self.next.min(self.talks_until)
    }

    /// The packet clock stands still in a silence, so the mean rate is exactly the talking share.
    fn wake(&mut self, now: Nanos, out: &mut Vec<Packet>) -> Result<()> {
        if now >= self.next {
            out.push(datagram(self.flow));
            self.next += self.interval;
        } else {
            let silence = exponential(self.off, &mut self.rng);
            self.next += silence;
            self.talks_until += silence + exponential(self.on, &mut self.rng);
        }
        Ok(())
    }
}
