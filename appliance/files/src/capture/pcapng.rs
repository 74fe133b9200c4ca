//! The pcapng format (Tüxen and others, "PCAP Now Generic (pcapng) Capture File Format").

use anyhow::{Context, Result, anyhow, bail, ensure};
use pcap_parser::{
    Block, EPB_MAGIC, EnhancedPacketBlock, IDB_MAGIC, InterfaceDescriptionBlock, PcapNGOption,
    SHB_MAGIC, SPB_MAGIC, SimplePacketBlock, parse_block_be, parse_block_le,
};

use super::NANOSECONDS_PER_SECOND;
use super::ethernet::{Record, check_link_type};
use super::input::{Input, number};

const MIN_BLOCK_BYTES: usize = 12;
const MAX_BLOCK_BYTES: usize = 16 << 20;
const MAX_INTERFACES: usize = 65_536;
const OBSOLETE_PACKET_MAGIC: u32 = 2;

const PACKET_FLAGS: u16 = 2;
const IF_FCSLEN: u16 = 13;
const IF_TSOFFSET: u16 = 14;

const DAMAGED: &str = "the file is damaged, so copy or capture it again";

struct Interface {
    link_type: u16,
    snap_length: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
    fcs_bytes: u32,
}

impl Interface {
    fn time_ns(&self, ticks: u64) -> Result<u64> {
        let elapsed =
            u128::from(ticks) * u128::from(NANOSECONDS_PER_SECOND) / self.ticks_per_second;
        let offset = i128::from(self.offset_seconds) * i128::from(NANOSECONDS_PER_SECOND);
        u64::try_from(elapsed.cast_signed() + offset)
            .map_err(|_| anyhow!("the time stamp is not between 1970 and 2554; {DAMAGED}"))
    }
}

/// The state of the section being read.
#[derive(Default)]
pub(super) struct Pcapng {
    big_endian: bool,
    interfaces: Vec<Interface>,
    /// A simple packet block has no time stamp, so it takes that of the packet before it.
    last_time_ns: u64,
}

impl Pcapng {
    pub(super) fn open(input: &mut Input) -> Result<Self> {
        let mut reader = Self::default();
        reader.read_block(input)?;
        Ok(reader)
    }

    pub(super) fn next(&mut self, input: &mut Input) -> Result<Option<Record>> {
        while input.advance()? {
            if let Some(record) = self.read_block(input)? {
                self.last_time_ns = record.time_ns;
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    fn read_block(&mut self, input: &mut Input) -> Result<Option<Record>> {
        let start = input.require(MIN_BLOCK_BYTES)?;
        let kind = number(&start[..4], self.big_endian) as u32;
        if kind == SHB_MAGIC {
            self.big_endian = start[8] == 0x1a;
            self.interfaces.clear();
        }
        let length = number(&start[4..8], self.big_endian) as usize;
        ensure!(
            (MIN_BLOCK_BYTES..=MAX_BLOCK_BYTES).contains(&length),
            "a block claims a length of {length} bytes; {DAMAGED}"
        );
        let bytes = input.require(length)?;
        ensure!(bytes.ends_with(&bytes[4..8]), "a block's two lengths differ; {DAMAGED}");

        match kind {
            SHB_MAGIC | IDB_MAGIC | EPB_MAGIC | SPB_MAGIC => self.interpret(bytes),
            OBSOLETE_PACKET_MAGIC => self.interpret(&self.as_enhanced(bytes)),
            _ => Ok(None),
        }
    }

    /// An obsolete packet block differs from an enhanced one only in its type, and in
    /// giving half of the interface's word to a count of drops.
    fn as_enhanced(&self, obsolete: &[u8]) -> Vec<u8> {
        let encode = if self.big_endian { u32::to_be_bytes } else { u32::to_le_bytes };
        let interface = number(&obsolete[8..10], self.big_endian) as u32;
        [&encode(EPB_MAGIC), &obsolete[4..8], &encode(interface), &obsolete[12..]].concat()
    }

    fn interpret(&mut self, bytes: &[u8]) -> Result<Option<Record>> {
        let parsed = if self.big_endian { parse_block_be(bytes) } else { parse_block_le(bytes) };
        match parsed {
            Ok((_, Block::EnhancedPacket(packet))) => self.enhanced_packet(&packet).map(Some),
            Ok((_, Block::SimplePacket(packet))) => self.simple_packet(&packet).map(Some),
            Ok((_, Block::InterfaceDescription(block))) => {
                self.add_interface(&block).map(|()| None)
            }
            Ok(_) => Ok(None),
            Err(_) => bail!("a block's contents do not fit its length; {DAMAGED}"),
        }
    }

    fn add_interface(&mut self, block: &InterfaceDescriptionBlock) -> Result<()> {
        ensure!(
            self.interfaces.len() < MAX_INTERFACES,
            "a section has more than {MAX_INTERFACES} interfaces; {DAMAGED}"
        );
        // The crate's own helpers refuse binary resolutions and misread big-endian offsets.
        let base: u128 = if block.if_tsresol & 0x80 == 0 { 10 } else { 2 };
        let fcs = self.option(&block.options, IF_FCSLEN) as u32;
        self.interfaces.push(Interface {
            link_type: block.linktype.0 as u16,
            snap_length: if block.snaplen == 0 { u32::MAX } else { block.snaplen },
            ticks_per_second: base.saturating_pow(u32::from(block.if_tsresol & 0x7f)),
            offset_seconds: self.option(&block.options, IF_TSOFFSET).cast_signed(),
            // Writers disagree on whether this counts bits or bytes.
            fcs_bytes: if fcs < 8 { fcs } else { fcs / 8 },
        });
        Ok(())
    }

    fn enhanced_packet(&self, packet: &EnhancedPacketBlock) -> Result<Record> {
        let interface = self.ethernet_interface(packet.if_id)?;
        let time_ns =
            interface.time_ns(u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low))?;
        let fcs_bytes = match self.option(&packet.options, PACKET_FLAGS) >> 5 & 0xf {
            0 => interface.fcs_bytes,
            stated => stated as u32,
        };
        Record::new(time_ns, unpadded(packet.data, packet.caplen), packet.origlen, fcs_bytes)
    }

    fn simple_packet(&self, packet: &SimplePacketBlock) -> Result<Record> {
        let interface = self.ethernet_interface(0)?;
        let bytes = unpadded(packet.data, packet.origlen.min(interface.snap_length));
        Record::new(self.last_time_ns, bytes, packet.origlen, interface.fcs_bytes)
    }

    /// Other kinds of interface do no harm until a packet comes from one.
    fn ethernet_interface(&self, id: u32) -> Result<&Interface> {
        let interface = self.interfaces.get(id as usize);
        let interface =
            interface.with_context(|| format!("interface {id} is not described; {DAMAGED}"))?;
        check_link_type(interface.link_type)?;
        Ok(interface)
    }

    /// A numeric option's value, or zero if it is absent.
    fn option(&self, options: &[PcapNGOption], code: u16) -> u64 {
        let option = options.iter().find(|option| option.code.0 == code);
        option.and_then(|found| found.as_bytes().ok()).map_or(0, |b| number(b, self.big_endian))
    }
}

fn unpadded(data: &[u8], length: u32) -> &[u8] {
    data.get(..length as usize).unwrap_or(data)
}
