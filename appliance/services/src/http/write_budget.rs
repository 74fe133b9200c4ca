//! A stream whose writes may wait for their reader only so long for each reply. Time spent making
//! the reply does not count, so a large one on a busy machine is not cut off.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

pub(super) struct WriteBudget<S> {
    stream: S,
    budget: Duration,
    left: Duration,
    /// Runs while a write waits.
    timer: Option<Pin<Box<Sleep>>>,
}

impl<S> WriteBudget<S> {
    pub(super) fn new(stream: S, budget: Duration) -> Self {
        Self { stream, budget, left: budget, timer: None }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WriteBudget<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, left, timer, .. } = self.get_mut();
        let written = Pin::new(stream).poll_write(context, bytes);
        if written.is_pending() {
            ready!(timer.get_or_insert_with(|| Box::pin(sleep(*left))).as_mut().poll(context));
            return Poll::Ready(Err(io::Error::new(ErrorKind::TimedOut, "the client is too slow")));
        }
        if let Some(timer) = timer.take() {
            *left = timer.deadline().saturating_duration_since(Instant::now());
        }
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WriteBudget<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        // This is the next request, unless the last reply is still waiting.
        if self.timer.is_none() {
            self.left = self.budget;
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[test]
    fn waits_for_the_reader_add_up_and_pauses_of_the_writer_do_not() {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let (near, mut far) = duplex(1);
            let mut stream = WriteBudget::new(near, Duration::from_secs(30));
            stream.write_all(b"a").await.unwrap();
            sleep(Duration::from_secs(100)).await;
            tokio::spawn(async move {
                loop {
                    sleep(Duration::from_secs(7)).await;
                    far.read_u8().await.unwrap();
                }
            });
            let began = Instant::now();
            stream.write_all(b"bcde").await.unwrap();
            assert_eq!(stream.write_all(b"f").await.unwrap_err().kind(), ErrorKind::TimedOut);
            assert_eq!(began.elapsed().as_secs(), 30);
        });
    }

    #[test]
    fn each_reply_has_the_whole_budget() {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let (near, mut far) = duplex(1);
            let mut stream = WriteBudget::new(near, Duration::from_secs(30));
            tokio::spawn(async move {
                while far.write_u8(b'?').await.is_ok() {
                    sleep(Duration::from_secs(20)).await;
                    far.read_u16().await.unwrap();
                }
            });
            for _ in 0..3 {
                stream.read_u8().await.unwrap();
                stream.write_all(b"ab").await.unwrap();
            }
        });
    }
}
