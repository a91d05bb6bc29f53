//! A connection's bytes, with those that have been read and not yet used.

use std::io::{self, IoSlice, Write};
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;

use super::socket::Socket;

const READ_SIZE: usize = 8192;
/// Only a write shows whether a client that has closed in the middle of a body has gone. With nothing to write for this
/// long, it is taken to have.
const CLOSED_PATIENCE: Duration = Duration::from_secs(2);

/// A socket, or TLS over one.
pub(super) trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {
    /// The socket, if files can be sent to it in place.
    fn bare(&self) -> Option<&Socket>;

    /// Like a write, but the bytes may wait for a flush, so that many small writes take one system call.
    fn poll_queue(&mut self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        Pin::new(self).poll_write_vectored(context, slices)
    }
}

/// An idle one holds no buffer. Read as a stream, it starts with what is `unread`.
pub(super) struct Wire<T> {
    pub(super) io: T,
    pub(super) unread: Bytes,
    /// The client has closed its sending half, which does not mean that it has stopped reading (RFC 9112, 9.6).
    is_half_closed: bool,
}

impl Io for Socket {
    fn bare(&self) -> Option<&Socket> {
        cfg!(target_os = "linux").then_some(self)
    }
}

impl Io for Box<TlsStream<Socket>> {
    fn bare(&self) -> Option<&Socket> {
        None
    }

    fn poll_queue(&mut self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let size: usize = slices.iter().map(|slice| slice.len()).sum();
        match self.get_mut().1.writer().write_vectored(slices)? {
            0 if size > 0 => {
                ready!(Pin::new(&mut *self).poll_flush(context))?;
                Poll::Ready(self.get_mut().1.writer().write_vectored(slices))
            }
            queued => Poll::Ready(Ok(queued)),
        }
    }
}

impl<T: Io> Wire<T> {
    pub(super) fn new(io: T) -> Self {
        Self { io, unread: Bytes::new(), is_half_closed: false }
    }

    /// Adds to what is unread. The end of the stream is an error.
    pub(super) fn poll_more(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut space = [MaybeUninit::uninit(); READ_SIZE];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut self.io).poll_read(context, &mut buffer))?;
        if buffer.filled().is_empty() {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        self.unread = [&self.unread, buffer.filled()].concat().into();
        Poll::Ready(Ok(()))
    }

    /// Fails if the connection breaks first. A client that has sent its next request is taken to be there.
    /// `is_mid_body` tells whether the client has had a part of its response.
    pub(super) async fn while_connected<F: Future>(&mut self, work: F, is_mid_body: bool) -> io::Result<F::Output> {
        let mut work = pin!(work);
        let watch = std::future::poll_fn(|context| match work.as_mut().poll(context) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending if self.unread.is_empty() && !self.is_half_closed => {
                ready!(self.poll_more(context))?;
                Poll::Pending
            }
            Poll::Pending => Poll::Pending,
        });
        match watch.await {
            Err::<_, io::Error>(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                let output = if is_mid_body { Box::pin(timeout(CLOSED_PATIENCE, work)).await? } else { work.await };
                self.is_half_closed = true;
                Ok(output)
            }
            result => result,
        }
    }

    pub(super) async fn send<const N: usize>(&mut self, parts: [&[u8]; N]) -> io::Result<()> {
        let mut slices = parts.map(IoSlice::new);
        let mut left = &mut slices[..];
        IoSlice::advance_slices(&mut left, 0);
        while !left.is_empty() {
            match self.io.write_vectored(left).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut left, written),
            }
        }
        self.io.flush().await
    }
}

impl<T: Io> AsyncRead for Wire<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.io).poll_read(context, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..length]);
        self.unread.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl<T: Io> AsyncWrite for Wire<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
