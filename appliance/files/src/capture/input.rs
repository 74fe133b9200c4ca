//! A stream read one piece (a header, record or block) at a time.

use std::io::{BufReader, Read};

use anyhow::{Result, ensure};

pub(super) struct Input {
    stream: BufReader<Box<dyn Read + Send>>,
    piece: Vec<u8>,
    piece_start: u64,
}

impl Input {
    pub(super) fn new(stream: impl Read + Send + 'static) -> Self {
        let stream = BufReader::with_capacity(1 << 16, Box::new(stream) as Box<dyn Read + Send>);
        Self { stream, piece: Vec::new(), piece_start: 0 }
    }

    /// The current piece, read on to `length` bytes or to the end of the stream.
    pub(super) fn peek(&mut self, length: usize) -> Result<&[u8]> {
        let missing = length.saturating_sub(self.piece.len());
        self.stream.by_ref().take(missing as u64).read_to_end(&mut self.piece)?;
        Ok(&self.piece)
    }

    /// The current piece, read on to `length` bytes.
    pub(super) fn require(&mut self, length: usize) -> Result<&[u8]> {
        ensure!(
            self.peek(length)?.len() >= length,
            "the file is cut off after {} bytes; copy it again, \
             or keep its whole packets with `editcap IN OUT`",
            self.position()
        );
        Ok(&self.piece)
    }

    /// Leaves the current piece. False at the end of the stream.
    pub(super) fn advance(&mut self) -> Result<bool> {
        self.piece_start = self.position();
        self.piece.clear();
        Ok(!self.peek(1)?.is_empty())
    }

    pub(super) fn position(&self) -> u64 {
        self.piece_start + self.piece.len() as u64
    }
}

/// The unsigned number that is all of `bytes`, which are at most eight.
pub(super) fn number(bytes: &[u8], big_endian: bool) -> u64 {
    let push = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
    if big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rev().fold(0, push) }
}
