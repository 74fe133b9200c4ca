//! The frames of a capture file, at their own spacing.

use std::path::Path;

use anyhow::Result;
use weir_files::capture::{CaptureClock, Reader};
use weir_pipeline::Nanos;

use super::{Content, Packet, PacketBytes, Source};

/// Room for any headers that a link reads. Only the length of the rest is kept.
const KEPT_BYTES: usize = 512;

pub(super) struct Capture {
    reader: Reader,
    next: Option<Packet>,
    due: Nanos,
    start: Nanos,
    clock: CaptureClock,
}

impl Capture {
    pub(super) fn open(file: &Path, start: Nanos) -> Result<Self> {
        let (reader, clock) = (Reader::open(file)?, CaptureClock::default());
        let mut capture = Self { reader, next: None, due: start, start, clock };
        capture.read()?;
        Ok(capture)
    }

    fn read(&mut self) -> Result<()> {
        let Some(record) = self.reader.next_record()? else { return Ok(()) };
        let length = record.original_length;
        self.due = self.start + self.clock.read(Nanos(record.time_ns));
        let kept = record.bytes[..record.bytes.len().min(KEPT_BYTES)].to_vec();
        let (bytes, content) = (PacketBytes::Captured(kept), Content::Datagram(length));
        self.next = Some(Packet { length, bytes, content });
        Ok(())
    }
}

impl Source for Capture {
    fn deadline(&self) -> Nanos {
        if self.next.is_some() { self.due } else { Nanos::NEVER }
    }

    fn wake(&mut self, _: Nanos, out: &mut Vec<Packet>) -> Result<()> {
        out.extend(self.next.take());
        self.read()
    }
}
