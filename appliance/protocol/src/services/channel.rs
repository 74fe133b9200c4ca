//! Requests and replies between two processes, over a Unix socket.
//!
//! A message is one byte, which carries any file descriptors, and then a value in MessagePack. The
//! two ends speak strictly in alternation, so a reader never buffers a part of the next message.

use std::io::{self, BufReader, BufWriter, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

const MAX_DESCRIPTORS: usize = 5;
const ANCILLARY_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS));
/// Room for the tables of 20 million routes, the most that a BGP neighbour may send.
const MAX_MESSAGE_BYTES: u64 = 2 << 30;

/// Either end of a channel. One end asks, and the other serves.
pub struct Channel<Request, Reply>(UnixStream, PhantomData<fn(Request) -> Reply>);

impl<Request, Reply> From<OwnedFd> for Channel<Request, Reply> {
    fn from(socket: OwnedFd) -> Self {
        Self(socket.into(), PhantomData)
    }
}

impl<Request, Reply> Channel<Request, Reply>
where
    Request: Serialize + DeserializeOwned,
    Reply: Serialize + DeserializeOwned,
{
    /// One end, and the socket that makes the other.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        let (near, far) = UnixStream::pair()?;
        Ok((Self(near, PhantomData), far.into()))
    }

    /// The other end gets the descriptors, and this process's are closed.
    pub fn ask(&mut self, request: Request, descriptors: Vec<OwnedFd>) -> io::Result<Reply> {
        self.send(request, descriptors)?;
        Ok(self.receive()?.ok_or(ErrorKind::UnexpectedEof)?.0)
    }

    /// Answers requests until the other end closes.
    pub fn serve(
        mut self,
        mut answer: impl FnMut(Request, Vec<OwnedFd>) -> io::Result<Reply>,
    ) -> io::Result<()> {
        while let Some((request, descriptors)) = self.receive()? {
            self.send(answer(request, descriptors)?, Vec::new())?;
        }
        Ok(())
    }

    fn send(&mut self, message: impl Serialize, descriptors: Vec<OwnedFd>) -> io::Result<()> {
        let borrowed = Vec::from_iter(descriptors.iter().map(AsFd::as_fd));
        let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
        let mut ancillary = SendAncillaryBuffer::new(&mut space);
        if !borrowed.is_empty() && !ancillary.push(SendAncillaryMessage::ScmRights(&borrowed)) {
            return Err(io::Error::other("there are too many descriptors for one message"));
        }
        let first_byte = [IoSlice::new(&[0])];
        retry_on_intr(|| sendmsg(&self.0, &first_byte, &mut ancillary, SendFlags::NOSIGNAL))?;
        let mut output = BufWriter::with_capacity(1 << 16, &self.0);
        rmp_serde::encode::write(&mut output, &message).map_err(io::Error::other)?;
        output.flush()
    }

    /// `None` once the other end has closed.
    fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Option<(T, Vec<OwnedFd>)>> {
        let (mut space, mut byte) = ([MaybeUninit::uninit(); ANCILLARY_BYTES], [0]);
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let (mut first_byte, flags) = ([IoSliceMut::new(&mut byte)], RecvFlags::CMSG_CLOEXEC);
        if retry_on_intr(|| recvmsg(&self.0, &mut first_byte, &mut ancillary, flags))?.bytes == 0 {
            return Ok(None);
        }
        let mut descriptors = Vec::new();
        for message in ancillary.drain() {
            if let RecvAncillaryMessage::ScmRights(received) = message {
                descriptors.extend(received);
            }
        }
        let input = BufReader::with_capacity(1 << 16, (&self.0).take(MAX_MESSAGE_BYTES));
        Ok(Some((rmp_serde::from_read(input).map_err(io::Error::other)?, descriptors)))
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    type Echo = Channel<Vec<u32>, Vec<u32>>;

    fn echo(socket: OwnedFd) -> io::Result<()> {
        Echo::from(socket).serve(|numbers, descriptors| {
            for descriptor in descriptors {
                UnixStream::from(descriptor).write_all(b"got it")?;
            }
            Ok(numbers)
        })
    }

    #[test]
    fn large_messages_and_descriptors_cross() {
        let (mut channel, far) = Echo::pair().unwrap();
        let server = thread::spawn(|| echo(far));
        let (mut kept, given) = UnixStream::pair().unwrap();
        let numbers = Vec::from_iter(0..200_000);
        assert_eq!(channel.ask(numbers.clone(), Vec::new()).unwrap(), numbers);
        assert_eq!(channel.ask(vec![7], vec![given.into()]).unwrap(), [7]);
        assert_eq!(io::read_to_string(&mut kept).unwrap(), "got it", "and both copies are closed");
        drop(channel);
        server.join().unwrap().unwrap();
    }

    #[test]
    fn a_broken_or_cut_message_is_an_error() {
        // After the first byte: a reserved marker, a string, and four billion numbers that never come.
        for message in [&b"\0\xc1"[..], b"\0\xa1x", b"\0\xdd\xff\xff\xff\xff\x01", b"\0"] {
            let (mut near, far) = UnixStream::pair().unwrap();
            near.write_all(message).unwrap();
            drop(near);
            assert!(echo(far.into()).is_err(), "{message:?}");
        }
    }
}
