//! The RED family on one FIFO: judges each arrival by an average of the queue.
//!
//! RED and WRED average the whole queue. RIO and MRED average, for each colour, the packets of that
//! colour and better, so worse packets never cause the loss of better ones. FRED and FMRED are the
//! same two with [`super::fred`] instead of RED.
//!
//! Source: Andrikopoulos, Wood and Pavlou, "A Fair Traffic Conditioner for the Assured Service",
//! section II.

use std::ops::Range;

use super::{Average, Level, Occupancy, Signal, Wred};
use crate::{
    base::random::Random,
    counters::Colour,
    units::{Backlog, ByteTime, Nanos},
};

const COLOURS: usize = Colour::ALL.len();

/// The part of the FIFO that has one colour or a better one.
#[derive(Clone, Copy)]
struct ColourQueue {
    backlog: Backlog,
    average: Average,
    flows: u32,
}

/// What one flow has in each [`ColourQueue`]. Only FRED keeps it.
#[derive(Clone, Copy, Default)]
pub(crate) struct FlowOccupancy {
    packets: [u32; COLOURS],
    bytes: [u32; COLOURS],
    strikes: [u8; COLOURS],
}

pub(crate) struct EarlyDrop {
    wred: Wred,
    service: ByteTime,
    queues: [ColourQueue; COLOURS],
    counts: [u16; COLOURS],
}

impl EarlyDrop {
    pub(crate) fn new(wred: &Wred, service: ByteTime) -> Self {
        let queue = ColourQueue { backlog: Backlog::default(), average: wred.average(), flows: 0 };
        Self { wred: wred.clone(), service, queues: [queue; COLOURS], counts: [0; COLOURS] }
    }

    /// The queues that a packet of this colour counts in. It is judged by the first.
    #[inline]
    fn queues_of(&self, colour: Colour) -> Range<usize> {
        (if self.wred.kind.is_by_colour() { colour as usize } else { COLOURS - 1 })..COLOURS
    }

    #[inline]
    pub(crate) fn judge(
        &mut self,
        (colour, cost): (Colour, u32),
        own: &mut FlowOccupancy,
        now: Nanos,
        random: &mut Random,
    ) -> Signal {
        let (is_fair, queues) = (self.wred.kind.is_fair(), self.queues_of(colour));
        let judging = queues.start;
        for queue in &mut self.queues[queues] {
            // FRED leaves dropped packets out of its average, and takes in departures.
            if !is_fair || queue.backlog.is_empty() {
                queue.average.update(queue.backlog, self.service, now);
            }
        }
        let Some((curve, shade)) = self.wred.curve(colour) else { return Signal::None };
        let read = |level| curve.read(level, self.service);
        let queue = &self.queues[judging];
        let (average, scale) = (read(queue.average.level()), self.wred.scale(cost));
        let count = &mut self.counts[shade];
        self.wred.soften(if is_fair {
            let of =
                |packets, bytes: u32| read(Level::of(Backlog { packets, bytes: bytes.into() }));
            let occupancy = Occupancy {
                average,
                flows: queue.flows,
                own: of(own.packets[judging], own.bytes[judging]),
                one_packet: of(1, cost),
            };
            occupancy.judge(curve, scale, (&mut own.strikes[judging], count), random)
        } else {
            curve.judge(average, scale, count, random)
        })
    }

    #[inline]
    pub(crate) fn entered(
        &mut self,
        (colour, cost): (Colour, u32),
        own: &mut FlowOccupancy,
        now: Nanos,
    ) {
        for index in self.queues_of(colour) {
            let queue = &mut self.queues[index];
            if self.wred.kind.is_fair() {
                queue.average.update(queue.backlog, self.service, now);
                queue.flows += u32::from(own.packets[index] == 0);
                own.packets[index] += 1;
                own.bytes[index] += cost;
            }
            queue.backlog.add(cost);
        }
    }

    #[inline]
    pub(crate) fn left(
        &mut self,
        (colour, cost): (Colour, u32),
        own: &mut FlowOccupancy,
        now: Nanos,
    ) {
        for index in self.queues_of(colour) {
            let queue = &mut self.queues[index];
            queue.backlog.remove(cost);
            if queue.backlog.is_empty() {
                queue.average.queue_emptied(now);
            }
            if self.wred.kind.is_fair() {
                queue.average.update(queue.backlog, self.service, now);
                own.packets[index] -= 1;
                own.bytes[index] -= cost;
                if own.packets[index] == 0 {
                    queue.flows -= 1;
                    own.strikes[index] = 0;
                }
            }
        }
    }
}
