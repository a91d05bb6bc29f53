//! A client's socket, which turns a write of bytes that lie in the arena into `sendfile`.
//!
//! Hyper needs no change for that: it passes a body's own slices to `poll_write_vectored`, and their address gives
//! them away. TLS copies, as it must, and so goes the ordinary way.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::activity::Activity;
use crate::node::Node;

/// Holds a header back until the body that follows it, so that they leave in one packet.
#[cfg(target_os = "linux")]
const MORE_FOLLOWS: SendFlags = SendFlags::MORE;
#[cfg(not(target_os = "linux"))]
const MORE_FOLLOWS: SendFlags = SendFlags::empty();

pub(super) struct Socket {
    pub(super) stream: TcpStream,
    pub(super) node: Arc<Node>,
    pub(super) activity: Arc<Activity>,
}

impl Socket {
    fn send(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let arena = self.node.store.memory.arena();
        let mapped = arena.and_then(|arena| {
            slices.iter().enumerate().find_map(|(position, slice)| Some((arena, position, arena.offset_of(slice)?)))
        });
        let copy = |slices, flags| Ok(sendmsg(&self.stream, slices, &mut SendAncillaryBuffer::default(), flags)?);
        match mapped {
            None => copy(slices, SendFlags::empty()),
            Some((_, position, _)) if slices[..position].iter().any(|slice| !slice.is_empty()) => {
                copy(&slices[..position], MORE_FOLLOWS)
            }
            Some((arena, position, offset)) => {
                let sent = arena.send(self.stream.as_fd(), offset, slices[position].len())?;
                self.node.metrics.zero_copy_bytes.inc_by(sent as u64);
                Ok(sent)
            }
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.stream.try_io(Interest::WRITABLE, || self.send(slices)) {
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                result => return Poll::Ready(result.inspect(|sent| self.activity.on_write(*sent))),
            }
        }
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
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.activity.on_read();
        Poll::Ready(Ok(()))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.activity.reset.load(Ordering::Relaxed) {
            let _ = rustix::net::sockopt::set_socket_linger(&self.stream, Some(Duration::ZERO));
        }
    }
}
