//! A client's socket, which turns a write of bytes that lie in the arena into `sendfile`.
//!
//! Writers need not know: they pass a body's own slices to `poll_write_vectored`, and their address gives them
//! away. TLS copies, as it must, and so goes the ordinary way.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::os::fd::BorrowedFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::connection::Connection;
use crate::model::FileSpan;

/// Holds a header back until the body that follows it, so that they leave in one packet.
#[cfg(target_os = "linux")]
const MORE_FOLLOWS: SendFlags = SendFlags::MORE;
#[cfg(not(target_os = "linux"))]
const MORE_FOLLOWS: SendFlags = SendFlags::empty();

pub(super) struct Socket {
    pub(super) stream: TcpStream,
    pub(super) connection: Arc<Connection>,
}

impl Socket {
    /// Sends `head`, and then the file's bytes without a copy.
    pub(super) async fn send_span(&self, mut head: &[u8], mut span: FileSpan) -> io::Result<()> {
        while !head.is_empty() {
            let send = || self.copy(&[IoSlice::new(head)], MORE_FOLLOWS);
            head = &head[poll_fn(|context| self.poll_sending(context, send)).await?..];
        }
        while span.length > 0 {
            let send = || self.send_file(span.file(), span.offset, span.length as usize);
            match poll_fn(|context| self.poll_sending(context, send)).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                sent => span.advance(sent as u64),
            }
        }
        Ok(())
    }

    fn poll_sending(&self, context: &mut Context<'_>, send: impl Fn() -> io::Result<usize>) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.stream.try_io(Interest::WRITABLE, &send) {
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                result => return Poll::Ready(result.inspect(|sent| self.connection.activity.on_write(*sent))),
            }
        }
    }

    fn send(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let arena = self.connection.frontend.memory.arena();
        let mapped = arena.and_then(|arena| {
            slices.iter().enumerate().find_map(|(position, slice)| Some((arena, position, arena.offset_of(slice)?)))
        });
        match mapped {
            None => self.copy(slices, SendFlags::empty()),
            Some((_, position, _)) if slices[..position].iter().any(|slice| !slice.is_empty()) => {
                self.copy(&slices[..position], MORE_FOLLOWS)
            }
            Some((arena, position, offset)) => self.send_file(arena.file(), offset, slices[position].len()),
        }
    }

    fn copy(&self, slices: &[IoSlice<'_>], flags: SendFlags) -> io::Result<usize> {
        Ok(sendmsg(&self.stream, slices, &mut SendAncillaryBuffer::default(), flags)?)
    }

    fn send_file(&self, file: BorrowedFd<'_>, offset: u64, length: usize) -> io::Result<usize> {
        let sent = sendfile(&self.stream, file, offset, length)?;
        self.connection.frontend.metrics.zero_copy_bytes.own().inc_by(sent as u64);
        Ok(sent)
    }
}

#[cfg(target_os = "linux")]
fn sendfile(to: &TcpStream, from: BorrowedFd<'_>, mut offset: u64, length: usize) -> io::Result<usize> {
    Ok(rustix::fs::sendfile(to, from, Some(&mut offset), length)?)
}

/// Elsewhere nothing leads here.
#[cfg(not(target_os = "linux"))]
fn sendfile(_: &TcpStream, _: BorrowedFd<'_>, _: u64, _: usize) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_sending(context, || self.send(slices))
    }

    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if buffer.filled().len() > before {
            self.connection.activity.on_read();
        }
        Poll::Ready(Ok(()))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.connection.activity.reset.load(Ordering::Relaxed) {
            let _ = rustix::net::sockopt::set_socket_linger(&self.stream, Some(Duration::ZERO));
        }
    }
}
