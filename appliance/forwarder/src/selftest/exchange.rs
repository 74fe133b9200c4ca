//! Sends frames across the wire, and keeps a record of what becomes of each.
//!
//! Frames go a few at a time, so that no buffer can overflow, and each batch is followed by a plain
//! frame. Once that is across, whatever is missing is lost, and no time-out had to pass.

use std::ops::Range;

use weir_pipeline::Nanos;

use super::frames::{Builder, Frame, SHORTEST, Side, alteration};
use super::kinds::PLAIN;

const BATCH: usize = 16;
const RESEND_AFTER: Nanos = Nanos::from_millis(100);
/// A wire that carries nothing for this long has stopped.
const PATIENCE: Nanos = Nanos::from_secs(5);
/// For frames that another queue or path has held back.
const STRAGGLERS: Nanos = Nanos::from_millis(250);
/// A longer gap between two polls was a pause of this process, and does not count as waiting.
const LONGEST_STEP: Nanos = Nanos::from_millis(50);
/// For all the frames. Every size up to 9,000 bytes takes 65 s at 10 Mbit/s.
pub(super) const TIME_LIMIT: Nanos = Nanos::from_secs(90);

/// The two ports, and whatever is between them.
pub(super) trait Wire {
    fn now(&self) -> Nanos;
    /// Lets a little time pass.
    fn rest(&mut self);
    fn has_link(&self, side: Side) -> bool;
    /// False if the port will not take it now.
    fn send(&mut self, from: Side, frame: &[u8]) -> bool;
    /// Polls both ports once.
    fn receive(&mut self, take: &mut dyn FnMut(Side, &[u8]));
    /// For so long, forwards each frame from one of `sources` to the port that first sent it.
    fn circulate(&mut self, time: Nanos, sources: [[u8; 6]; 2]) -> Circulation;
}

#[derive(Default)]
pub(super) struct Circulation {
    pub(super) frames: u64,
    pub(super) elapsed: Nanos,
    /// The time spent in polls that moved a frame.
    pub(super) busy: Nanos,
}

/// Why the test cannot go on.
#[derive(Clone, Copy)]
pub(super) enum Stop {
    Refused(Side),
    Silent(Side),
    /// Only the plain frames between batches seem to cross.
    NoSize,
    OutOfTime,
}

pub(super) struct Record {
    pub(super) frame: Frame,
    /// At the other port, whether altered or not.
    pub(super) arrivals: u32,
    /// At the port that sent it.
    pub(super) returns: u32,
    pub(super) alteration: Option<String>,
}

pub(super) struct Exchange<W> {
    pub(super) wire: W,
    builder: Builder,
    /// By each frame's number.
    pub(super) records: Vec<Record>,
    /// The highest number that has got across from each side.
    pub(super) latest: [Option<usize>; 2],
    /// Frames of somebody else's.
    pub(super) foreign: u64,
    deadline: Nanos,
}

impl<W: Wire> Exchange<W> {
    pub(super) fn new(wire: W, seed: u64) -> Self {
        let (builder, records) = (Builder::new(seed), Vec::new());
        Self { wire, builder, records, latest: [None; 2], foreign: 0, deadline: Nanos::NEVER }
    }

    pub(super) fn start_time_limit(&mut self) {
        self.deadline = self.wire.now() + TIME_LIMIT;
    }

    /// False if nothing came.
    fn poll(&mut self) -> bool {
        let mut has_received = false;
        self.wire.receive(&mut |side, bytes| {
            has_received = true;
            let number =
                self.builder.number_of(bytes).filter(|&number| number < self.records.len());
            let Some(number) = number else { return self.foreign += 1 };
            let record = &mut self.records[number];
            if side == record.frame.from {
                return record.returns = record.returns.saturating_add(1);
            }
            record.arrivals = record.arrivals.saturating_add(1);
            let latest = &mut self.latest[record.frame.from];
            *latest = Some(number).max(*latest);
            let sent = self.builder.build(number, record.frame);
            if sent != bytes {
                record.alteration.get_or_insert_with(|| alteration(&sent, bytes));
            }
        });
        has_received
    }

    /// Receives until `is_done`. False if `limit` passes first.
    pub(super) fn wait(
        &mut self,
        limit: Nanos,
        mut is_done: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let (mut waited, mut last) = (Nanos::ZERO, self.wire.now());
        while !is_done(self) {
            if waited >= limit {
                return false;
            }
            if !self.poll() {
                self.wire.rest();
            }
            let now = self.wire.now();
            (waited, last) = (waited + (now - last).min(LONGEST_STEP), now);
        }
        true
    }

    /// False if the port will not take it now.
    fn offer(&mut self, frame: Frame) -> bool {
        let bytes = self.builder.build(self.records.len(), frame);
        let is_taken = self.wire.send(frame.from, &bytes);
        if is_taken {
            let frame = Frame { length: bytes.len(), ..frame };
            self.records.push(Record { frame, arrivals: 0, returns: 0, alteration: None });
        }
        is_taken
    }

    /// Sends plain frames from both sides until one has crossed each way, behind all that went before.
    pub(super) fn synchronise(&mut self, limit: Nanos) -> Result<(), Stop> {
        let (first, mut sent_at) = (Some(self.records.len()), [None; 2]);
        self.wait(limit, |this| {
            for from in [0, 1] {
                let now = this.wire.now();
                let is_due = sent_at[from].is_none_or(|then| now - then >= RESEND_AFTER);
                let frame = Frame { kind: &PLAIN, from, length: SHORTEST };
                if this.latest[from] < first && is_due && this.offer(frame) {
                    sent_at[from] = Some(now);
                }
            }
            this.latest.iter().all(|&latest| latest >= first)
        });
        match [0, 1].into_iter().find(|&from| self.latest[from] < first) {
            None => Ok(()),
            Some(from) if sent_at[from].is_none() => Err(Stop::Refused(from)),
            Some(from) => Err(Stop::Silent(from)),
        }
    }

    /// Sends each frame once, and adds its number to `numbers` when its fate is known.
    pub(super) fn send(&mut self, frames: &[Frame], numbers: &mut Vec<usize>) -> Result<(), Stop> {
        for batch in frames.chunks(BATCH) {
            if self.wire.now() > self.deadline {
                return Err(Stop::OutOfTime);
            }
            let first = self.records.len();
            for &frame in batch {
                if !self.wait(PATIENCE, |this| this.offer(frame)) {
                    return Err(Stop::Refused(frame.from));
                }
            }
            self.synchronise(PATIENCE)?;
            numbers.extend(first..first + batch.len());
        }
        Ok(())
    }

    pub(super) fn await_stragglers(&mut self, numbers: &[usize]) {
        self.wait(STRAGGLERS, |this| {
            numbers.iter().all(|&number| this.records[number].arrivals > 0)
        });
    }

    /// Puts up to `count` frames on the wire each way, has them forwarded round and round, and
    /// collects them. Any fault on any lap shows at the end, so none is checked on the way.
    pub(super) fn circulate(
        &mut self,
        length: usize,
        count: usize,
        time: Nanos,
    ) -> Result<(Range<usize>, Circulation), Stop> {
        let first = self.records.len();
        (0..2 * count).all(|nth| self.offer(Frame { kind: &PLAIN, from: nth % 2, length }));
        let numbers = first..self.records.len();
        let circulation = self.wire.circulate(time, [0, 1].map(|side| self.builder.address(side)));
        self.synchronise(PATIENCE)?;
        self.await_stragglers(&Vec::from_iter(numbers.clone()));
        Ok((numbers, circulation))
    }
}
