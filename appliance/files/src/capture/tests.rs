//! Captures laid out field by field from the two formats' specifications.

use std::fs;
use std::io::Cursor;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::path::Path;

use anyhow::Result;

use super::ethernet::Record;
use super::{Reader, Writer};
use crate::mutation::mutants;

const MICROSECONDS: u32 = 0xa1b2_c3d4;
const NANOSECONDS: u32 = 0xa1b2_3c4d;
const FRAME: &[u8] = b"\x02\0\0\0\0\x01\x02\0\0\0\0\x02\x88\xb5payload";

#[derive(Clone, Copy)]
enum Order {
    Little,
    Big,
}

impl Order {
    fn number(self, value: u64, width: usize) -> Vec<u8> {
        match self {
            Self::Little => value.to_le_bytes()[..width].to_vec(),
            Self::Big => value.to_be_bytes()[8 - width..].to_vec(),
        }
    }

    fn words(self, words: &[u32]) -> Vec<u8> {
        words.iter().flat_map(|&word| self.number(word.into(), 4)).collect()
    }

    fn halves(self, first: u64, second: u64) -> Vec<u8> {
        [self.number(first, 2), self.number(second, 2)].concat()
    }

    /// Each record is seconds, fraction and original length. The snap length is too small.
    fn pcap(self, magic: u32, link: u32, records: &[[u32; 3]]) -> Vec<u8> {
        let mut file =
            [self.words(&[magic]), self.halves(2, 4), self.words(&[0, 0, 16, link])].concat();
        for &[seconds, fraction, length] in records {
            file.extend(self.words(&[seconds, fraction, 21, length]));
            file.extend(FRAME);
        }
        file
    }

    fn block(self, kind: u32, parts: &[Vec<u8>]) -> Vec<u8> {
        let mut body = Vec::new();
        for part in parts {
            body.extend(part);
            body.resize(body.len().next_multiple_of(4), 0);
        }
        let length = body.len() as u32 + 12;
        [self.words(&[kind, length]), body, self.words(&[length])].concat()
    }

    fn option(self, code: u64, value: u64, width: usize) -> Vec<u8> {
        [self.halves(code, width as u64), self.number(value, width)].concat()
    }

    fn section(self) -> Vec<u8> {
        self.block(0x0a0d_0d0a, &[self.words(&[0x1a2b_3c4d]), self.halves(1, 0), vec![0xff; 8]])
    }

    fn interface(self, link: u64, snap: u32, options: &[Vec<u8>]) -> Vec<u8> {
        self.block(1, &[&[self.halves(link, 0), self.words(&[snap])], options].concat())
    }

    fn packet(self, interface: u32, ticks: u32, option: Vec<u8>) -> Vec<u8> {
        self.block(6, &[self.words(&[interface, 0, ticks, 21, 21]), FRAME.into(), option])
    }

    fn pcapng(self) -> Vec<u8> {
        [
            self.section(),
            self.interface(1, 18, &[]),
            self.interface(1, 0, &[self.option(9, 0x8a, 1), self.option(14, 100, 8)]),
            self.interface(1, 0, &[self.option(9, 9, 1), self.option(13, 4, 1)]),
            self.interface(113, 0, &[]),
            self.packet(0, 7, vec![]),
            self.block(0x0bad, &[vec![1; 8]]),
            self.packet(1, 512, vec![]),
            self.block(3, &[self.words(&[21]), FRAME[..18].into()]),
            self.block(2, &[self.halves(1, 9), self.words(&[0, 1024, 21, 60]), FRAME.into()]),
            self.packet(2, 5, vec![]),
            self.packet(0, 1, self.option(2, 2 << 5 | 1, 4)),
        ]
        .concat()
    }
}

fn record(time_ns: u64, captured: usize, original_length: u32) -> Record {
    Record { time_ns, bytes: FRAME[..captured].into(), original_length }
}

fn read(file: &[u8]) -> Result<Vec<Record>> {
    let mut reader = Reader::new("in".into(), Cursor::new(file.to_vec()), file.len() as u64)?;
    let records = std::iter::from_fn(|| reader.next_record().transpose()).collect::<Result<_>>()?;
    assert_eq!(reader.position(), reader.size());
    Ok(records)
}

#[track_caller]
fn assert_refused(file: &[u8], cause: &str) {
    let message = format!("{:#}", read(file).unwrap_err());
    assert!(message.contains(cause), "{message}");
}

#[test]
fn pcap_in_both_orders_and_resolutions() {
    for order in [Order::Little, Order::Big] {
        for (magic, tick_ns) in [(MICROSECONDS, 1000), (NANOSECONDS, 1)] {
            let file = order.pcap(magic, 1, &[[2, 5, 1514], [1, 0, 0]]);
            let expected =
                [record(2_000_000_000 + 5 * tick_ns, 21, 1514), record(1_000_000_000, 21, 21)];
            assert_eq!(read(&file).unwrap(), expected);
        }
    }
}

#[test]
fn a_pcap_fcs_is_dropped_where_it_was_captured() {
    let file = Order::Little.pcap(MICROSECONDS, 0x2400_0001, &[[0, 0, 21], [0, 0, 64]]);
    assert_eq!(read(&file).unwrap(), [record(0, 17, 17), record(0, 21, 60)]);
}

#[test]
fn pcapng_sections_interfaces_and_every_packet_block() {
    let section = [
        record(7000, 21, 21),
        record(100_500_000_000, 21, 21),
        record(100_500_000_000, 18, 21),
        record(101_000_000_000, 21, 60),
        record(5, 17, 17),
        record(1000, 19, 19),
    ];
    let file = [Order::Big.pcapng(), Order::Little.pcapng()].concat();
    assert_eq!(read(&file).unwrap(), [section.clone(), section].concat());
}

#[test]
fn each_refusal_names_its_cause_and_packet() {
    let order = Order::Little;
    assert_refused(b"", "in: the file is empty");
    assert_refused(b"\x1f\x8b\x08\0", "gzip");
    assert_refused(b"hello", "not a pcap");
    assert_refused(&order.pcap(MICROSECONDS, 276, &[]), "LINUX_SLL2");
    let pcap = order.pcap(MICROSECONDS, 1, &[[0, 0, 21]]);
    assert_refused(&pcap[..10], "cut off after 10 bytes");
    assert_refused(&pcap[..60], "packet 1: the file is cut off");
    assert_refused(&[pcap, vec![0xff; 16]].concat(), "packet 2: a length of 4294967295");

    let followed_by = |tail: Vec<u8>| [order.pcapng(), tail].concat();
    assert_refused(&followed_by(vec![6]), "packet 7: the file is cut off");
    assert_refused(&followed_by(vec![0; 12]), "packet 7: a block claims a length of 0");
    assert_refused(&followed_by(order.packet(3, 0, vec![])), "packet 7: the link type is 113");
    let new_section = [order.section(), order.packet(0, 0, vec![])].concat();
    assert_refused(&followed_by(new_section), "packet 7: interface 0 is not described");
}

#[test]
fn damaged_captures_are_refused_or_give_consistent_records() {
    for order in [Order::Little, Order::Big] {
        for sample in [order.pcapng(), order.pcap(NANOSECONDS, 1, &[[1, 2, 21], [3, 4, 99]])] {
            for record in mutants(&sample, 5000).filter_map(|file| read(&file).ok()).flatten() {
                assert!(record.bytes.len() <= record.original_length as usize);
            }
        }
    }
}

#[test]
fn output_replaces_a_file_only_when_finished() {
    let directory = tempfile::tempdir().unwrap();
    let (file, link) = (directory.path().join("out.pcap"), directory.path().join("link"));
    fs::write(&file, "earlier").unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
    symlink("out.pcap", &link).unwrap();

    let mut abandoned = Writer::create(&link).unwrap();
    assert!(abandoned.write(u64::MAX, FRAME, 21).unwrap_err().to_string().contains("2106"));
    drop(abandoned);
    assert_eq!(fs::read(&file).unwrap(), b"earlier");

    let mut writer = Writer::create(&link).unwrap();
    writer.write(3_000_000_004, FRAME, 60).unwrap();
    writer.finish().unwrap();
    let mut expected = Order::Little.pcap(NANOSECONDS, 1, &[[3, 4, 60]]);
    expected[16..20].copy_from_slice(&[0, 0, 4, 0]);
    assert_eq!(fs::read(&file).unwrap(), expected);
    assert_eq!(
        Reader::open(&link).unwrap().next_record().unwrap(),
        Some(record(3_000_000_004, 21, 60))
    );
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 2);
}

#[test]
fn pipes_and_open_descriptors_are_written_directly() {
    use std::io::Read;
    use std::os::fd::AsRawFd;

    let directory = tempfile::tempdir().unwrap();
    let fifo = directory.path().join("fifo");
    assert!(std::process::Command::new("mkfifo").arg(&fifo).status().unwrap().success());
    let _far_end = fs::OpenOptions::new().read(true).write(true).open(&fifo).unwrap();
    Writer::create(&fifo).unwrap().finish().unwrap();
    assert!(fs::metadata(&fifo).unwrap().file_type().is_fifo());

    let mut held = tempfile::NamedTempFile::new_in(&directory).unwrap();
    Writer::create(Path::new(&format!("/dev/fd/{}", held.as_raw_fd()))).unwrap().finish().unwrap();
    assert_eq!(held.read_to_end(&mut Vec::new()).unwrap(), 24);
}
