//! Capture files of Ethernet frames: pcap and pcapng in, nanosecond pcap out.

mod clock;
mod ethernet;
mod input;
mod pcap;
mod pcapng;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub use clock::CaptureClock;
pub use reader::Reader;
pub use writer::Writer;

const NANOSECONDS_PER_SECOND: u64 = 1_000_000_000;
