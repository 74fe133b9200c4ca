//! Recognises a capture's format and streams its frames.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::ethernet::Record;
use super::input::Input;
use super::pcap::Pcap;
use super::pcapng::Pcapng;
use crate::text::path_name;

enum Format {
    Pcap(Pcap),
    Pcapng(Pcapng),
}

impl Format {
    fn open(input: &mut Input) -> Result<Self> {
        let packer = match input.peek(4)? {
            [] => bail!("the file is empty; give a pcap or pcapng capture"),
            [0x0a, 0x0d, 0x0d, 0x0a] => return Pcapng::open(input).map(Self::Pcapng),
            [0xd4, 0xc3, 0xb2, 0xa1]
            | [0x4d, 0x3c, 0xb2, 0xa1]
            | [0x34, 0xcd, 0xb2, 0xa1]
            | [0xa1, 0xb2, 0xc3, 0xd4]
            | [0xa1, 0xb2, 0x3c, 0x4d] => return Pcap::open(input).map(Self::Pcap),
            [0x1f, 0x8b, ..] => "gzip",
            [0x28, 0xb5, 0x2f, 0xfd] => "zstd",
            [0x04, 0x22, 0x4d, 0x18] => "lz4",
            [0xfd, b'7', b'z', b'X'] => "xz",
            [b'B', b'Z', b'h', _] => "bzip2",
            _ => bail!(
                "this is not a pcap or pcapng capture; \
                 `editcap -F pcapng IN OUT` converts other capture formats"
            ),
        };
        bail!("the file is compressed with {packer}; unpack it first with `{packer} -d`")
    }
}

/// A pcap or pcapng capture, from a file or a pipe. Errors name the file and the packet.
pub struct Reader {
    name: String,
    input: Input,
    format: Format,
    size: u64,
    packets_read: u64,
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path_name(path);
        let file = File::open(path).with_context(|| name.clone())?;
        let size = file.metadata().with_context(|| name.clone())?.len();
        Self::new(name, file, size)
    }

    pub fn new(name: String, stream: impl Read + Send + 'static, size: u64) -> Result<Self> {
        let mut input = Input::new(stream);
        let format = Format::open(&mut input).with_context(|| name.clone())?;
        Ok(Self { name, input, format, size, packets_read: 0 })
    }

    /// The next frame in the file's order, or `None` at its end.
    pub fn next_record(&mut self) -> Result<Option<Record>> {
        let record = match &mut self.format {
            Format::Pcap(pcap) => pcap.next(&mut self.input),
            Format::Pcapng(pcapng) => pcapng.next(&mut self.input),
        }
        .with_context(|| format!("{}: packet {}", self.name, self.packets_read + 1))?;
        self.packets_read += u64::from(record.is_some());
        Ok(record)
    }

    /// Bytes read so far.
    pub fn position(&self) -> u64 {
        self.input.position()
    }

    /// Bytes in the file; zero for a pipe.
    pub fn size(&self) -> u64 {
        self.size
    }
}
