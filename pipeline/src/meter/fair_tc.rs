//! The Fair Traffic Conditioner: a two rate three colour marker that shares its tokens fairly among
//! flows. Each packet that takes tokens leaves a *trace* in a queue, and FRED judges later packets
//! by their flow's part of that queue.
//!
//! The queue drains at the bucket's rate, so its length in bytes is always what the bucket lacks,
//! and one virtual clock stands for both.
//!
//! Source: Andrikopoulos, Wood and Pavlou, "A Fair Traffic Conditioner for the Assured Service",
//! section III.

use serde::Deserialize;

use super::{
    Batch,
    trace_queue::{MAX_DEPTH, TraceQueue},
    trtcm,
    virtual_clock::VirtualClock,
};
use crate::{
    aqm::{Average, Curve, Level, Occupancy, Signal},
    base::{
        random::Random,
        sync::{AtomicU64, Relaxed},
    },
    counters::Colour,
    packet::Packet,
    units::{Bytes, Depth, Nanos, Probability, Rate},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    cir: Rate,
    cbs: Bytes,
    pir: Rate,
    pbs: Bytes,
    /// FRED's thresholds, as parts of each bucket, and its probability at the upper one.
    min: Option<Probability>,
    max: Option<Probability>,
    probability: Option<Probability>,
    #[serde(default, alias = "color_aware")]
    pub(super) colour_aware: bool,
}

/// The peak or the committed bucket. Cores may overwrite each other's update of FRED's average or
/// count, which blurs it a little. The tokens are exact.
struct FairBucket {
    clock: VirtualClock,
    traces: TraceQueue,
    curve: Curve,
    average: AtomicU64,
    count: AtomicU64,
}

impl FairBucket {
    fn new(rate: Rate, depth: Bytes, settings: &Settings) -> Result<Self, String> {
        if depth > MAX_DEPTH {
            return Err("FairTC's `cbs` and `pbs` must be at most 64 MiB".into());
        }
        let part = |part: Option<Probability>, usual| {
            Depth::Size(Bytes(part.unwrap_or(Probability::new(usual)).of(depth.0)))
        };
        let probability = settings.probability.unwrap_or(Probability::new(0.02));
        Ok(Self {
            clock: VirtualClock::new(rate, depth),
            traces: TraceQueue::new(depth),
            curve: Curve::new(part(settings.min, 0.25), part(settings.max, 1.0), probability)?,
            average: AtomicU64::new(0),
            count: AtomicU64::new(0),
        })
    }

    #[inline]
    fn average_in(&self, queued: u64) {
        let average = self.average.load(Relaxed);
        self.average
            .store(Average::step(average, Level::fixed(queued), Average::USUAL_WEIGHT), Relaxed);
    }

    /// Takes out the traces that have left, and returns the clock's real time.
    #[inline]
    fn drain(&self, now: Nanos) -> u64 {
        let real_time = self.clock.real_time(now);
        let queued = self.clock.lead(real_time);
        while self.traces.pop(real_time, queued == 0) {
            self.average_in(queued);
        }
        if queued == 0 {
            let missed = self.clock.lag(real_time) / u64::from(Average::TYPICAL_PACKET);
            let kept = Average::kept_after(missed + 1, Average::USUAL_WEIGHT);
            self.average.store(kept.of(self.average.load(Relaxed)), Relaxed);
        }
        real_time
    }

    #[inline]
    fn accepts(&self, packet: &Packet, real_time: u64, random: &mut Random) -> bool {
        let (flow, length) = (self.traces.flow(packet.flow), u64::from(packet.ip_length));
        let occupancy = Occupancy {
            average: self.average.load(Relaxed),
            flows: self.traces.active_flows(),
            own: Level::fixed(flow.bytes()),
            one_packet: Level::fixed(length),
        };
        let (mut strikes, mut count) =
            (flow.strikes.load(Relaxed), self.count.load(Relaxed) as u16);
        let signal =
            occupancy.judge(&self.curve, Probability::ONE, (&mut strikes, &mut count), random);
        flow.strikes.store(strikes, Relaxed);
        self.count.store(count.into(), Relaxed);
        if signal != Signal::None {
            return false;
        }
        let (room, end) =
            self.clock.advance(real_time, |room| if length <= room { length } else { 0 });
        if length <= room {
            self.traces.push(packet.flow, packet.ip_length, end);
            self.average_in(end - length - real_time);
        }
        length <= room
    }
}

pub(crate) struct FairTc {
    peak: FairBucket,
    committed: FairBucket,
}

impl FairTc {
    pub(super) fn new(settings: &Settings) -> Result<Self, String> {
        let &Settings { cir, cbs, pir, pbs, .. } = settings;
        trtcm::check((cir, cbs), (pir, pbs))?;
        Ok(Self {
            peak: FairBucket::new(pir, pbs, settings)?,
            committed: FairBucket::new(cir, cbs, settings)?,
        })
    }

    pub(super) fn colour(&self, batch: Batch, random: &mut Random) -> bool {
        let (peak_time, committed_time) =
            (self.peak.drain(batch.now), self.committed.drain(batch.now));
        for index in batch.chosen {
            let packet = &mut batch.packets[index];
            if packet.colour == Colour::Red || !self.peak.accepts(packet, peak_time, random) {
                packet.colour = Colour::Red;
            } else if packet.colour == Colour::Green
                && !self.committed.accepts(packet, committed_time, random)
            {
                packet.colour = Colour::Yellow;
            }
        }
        false
    }
}
