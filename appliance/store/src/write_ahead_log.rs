//! Finds the commits in the log that a crash has left beside the store. SQLite takes damage to a log
//! for its end, and drops the rest without a word.
//!
//! Source: SQLite, "Database File Format", section 4.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::Path;

const HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 24;
/// Its last bit gives the checksums' byte order.
const MAGIC: u32 = 0x377f_0682;

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([0, 1, 2, 3].map(|offset| bytes[at + offset]))
}

/// How many frames SQLite must find sound, or else an acknowledged commit is lost. That is more than
/// there can be if the log's header is damaged. The last commit does not count, since a crash may have
/// torn it before it was acknowledged.
pub(crate) fn acknowledged_frames(path: &Path) -> io::Result<u32> {
    let mut log = match path.metadata() {
        Ok(file) if file.is_file() && file.len() > HEADER_BYTES as u64 => {
            BufReader::new(File::open(path)?)
        }
        _ => return Ok(0),
    };
    let (mut header, mut frame) = ([0; HEADER_BYTES], [0; FRAME_HEADER_BYTES]);
    log.read_exact(&mut header)?;
    if word(&header, 0) & !1 != MAGIC {
        return Ok(u32::MAX);
    }
    let mut last_two = [0; 2];
    for count in 1.. {
        match log.read_exact(&mut frame) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => break,
            outcome => outcome?,
        }
        // A frame with other salts is from before the log was last begun afresh.
        if word(&frame, 4) != 0 && frame[8..16] == header[16..24] {
            last_two = [last_two[1], count];
        }
        log.seek_relative(word(&header, 8).into())?;
    }
    Ok(last_two[0])
}
