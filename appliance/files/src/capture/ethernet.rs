//! A captured Ethernet frame, and what to say about captures of anything else.

use anyhow::{Result, bail, ensure};

/// Above the 512 KiB that Linux's segmentation offloads can show to a capture.
const MAX_PACKET_BYTES: u32 = 1 << 20;

/// One frame, without its frame check sequence (FCS).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// Since 1970. It may be earlier than the previous record's.
    pub time_ns: u64,
    /// As much of the frame as was captured.
    pub bytes: Vec<u8>,
    /// The whole frame's length; never less than `bytes.len()`.
    pub original_length: u32,
}

impl Record {
    /// Drops the FCS, as a NIC does: a link's `overhead` already counts it.
    pub(super) fn new(time_ns: u64, bytes: &[u8], length: u32, fcs_bytes: u32) -> Result<Self> {
        let length = length.max(u32::try_from(bytes.len())?);
        check_length(length)?;
        let original_length = length.saturating_sub(fcs_bytes);
        let bytes = bytes.get(..original_length as usize).unwrap_or(bytes).to_vec();
        Ok(Self { time_ns, bytes, original_length })
    }
}

pub(super) fn check_length(length: u32) -> Result<()> {
    ensure!(
        length <= MAX_PACKET_BYTES,
        "a length of {length} bytes is over the limit of {MAX_PACKET_BYTES}; \
         the file is damaged, so copy or capture it again"
    );
    Ok(())
}

/// Accepts LINKTYPE_ETHERNET alone.
pub(super) fn check_link_type(link_type: u16) -> Result<()> {
    let name = match link_type {
        1 => return Ok(()),
        0 | 108 => "BSD loopback",
        9 | 50 | 51 => "PPP",
        12 | 14 | 101 | 228 | 229 => "raw IP",
        104 => "Cisco HDLC",
        105 | 119 | 127 | 163 => "802.11 Wi-Fi",
        113 => "Linux cooked, LINUX_SLL, from `-i any`",
        276 => "Linux cooked, LINUX_SLL2, from `-i any`",
        197 => "Endace ERF",
        239 => "NFLOG",
        _ => "unknown to weir",
    };
    bail!(
        "the link type is {link_type} ({name}), not Ethernet; \
         capture on an Ethernet interface, as in `tcpdump -i eth0 -w FILE`"
    )
}
