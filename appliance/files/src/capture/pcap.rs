//! The pcap format (Harris and Richardson, "PCAP Capture File Format").

use anyhow::{Result, anyhow};
use pcap_parser::{
    PcapHeader, parse_pcap_frame, parse_pcap_frame_be, parse_pcap_frame_modified, parse_pcap_header,
};

use super::NANOSECONDS_PER_SECOND;
use super::ethernet::{Record, check_length, check_link_type};
use super::input::{Input, number};

const FILE_HEADER_BYTES: usize = 24;
/// Set in the link type's word when its top four bits give the FCS length, in 16-bit words.
const FCS_PRESENT: u32 = 1 << 26;

pub(super) struct Pcap {
    header: PcapHeader,
    fcs_bytes: u32,
}

impl Pcap {
    pub(super) fn open(input: &mut Input) -> Result<Self> {
        let (_, header) = parse_pcap_header(input.require(FILE_HEADER_BYTES)?)
            .map_err(|_| anyhow!("the pcap header is damaged; copy or capture the file again"))?;
        let link = header.network.0.cast_unsigned();
        check_link_type(link as u16)?;
        Ok(Self { header, fcs_bytes: if link & FCS_PRESENT == 0 { 0 } else { (link >> 28) * 2 } })
    }

    pub(super) fn next(&self, input: &mut Input) -> Result<Option<Record>> {
        if !input.advance()? {
            return Ok(None);
        }
        let big_endian = self.header.is_bigendian();
        let modified = self.header.is_modified_format();
        let header_bytes = if modified { 24 } else { 16 };
        let captured = number(&input.require(header_bytes)?[8..12], big_endian) as u32;
        check_length(captured)?;

        let bytes = input.require(header_bytes + captured as usize)?;
        let (_, frame) = match (modified, big_endian) {
            (true, _) => parse_pcap_frame_modified(bytes),
            (false, true) => parse_pcap_frame_be(bytes),
            (false, false) => parse_pcap_frame(bytes),
        }
        .map_err(|_| anyhow!("the record is damaged; copy or capture the file again"))?;
        let tick_ns = if self.header.is_nanosecond_precision() { 1 } else { 1000 };
        let time_ns =
            u64::from(frame.ts_sec) * NANOSECONDS_PER_SECOND + u64::from(frame.ts_usec) * tick_ns;
        Record::new(time_ns, frame.data, frame.origlen, self.fcs_bytes).map(Some)
    }
}
