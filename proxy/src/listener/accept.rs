//! Accepting connections, and seeing each from its handshake to its drain.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connection::{Connection, Frontend};
use super::socket::Socket;
use super::wire::{Io, Wire};
use super::workers::Workers;
use super::{http1, http2, tcp_info};
use crate::config::Transport;

const BUSY: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 0\r\n\r\n";

/// Counts as an open connection until it is dropped.
struct Slot(Arc<Frontend>);

pub(crate) async fn listen(
    frontend: Arc<Frontend>,
    listener: TcpListener,
    transport: Transport,
    shutdown: CancellationToken,
    tasks: TaskTracker,
    workers: Arc<Workers>,
) {
    while let Some((stream, peer)) = shutdown.run_until_cancelled(riffle_net::server::accept(&listener)).await {
        let others = frontend.metrics.open_connections.fetch_add(1, Ordering::Relaxed);
        let slot = Slot(Arc::clone(&frontend));
        if others >= frontend.settings.load().config.limits.connections {
            frontend.metrics.refused_connections.inc();
            if transport == Transport::Plain {
                let _ = rustix::io::write(&stream, BUSY);
            }
            continue;
        }
        // A token of its own, because polling a shared one would take a lock that every connection wants.
        let shutdown = shutdown.child_token();
        let Ok(stream) = stream.into_std() else { continue };
        let (runtime, load) = workers.least_busy();
        let serve = async move {
            if let Ok(stream) = TcpStream::from_std(stream) {
                serve(&slot.0, stream, peer.ip().to_canonical(), transport, shutdown).await;
            }
            drop(load);
        };
        tasks.spawn_on(serve, runtime);
    }
}

async fn serve(
    frontend: &Arc<Frontend>,
    stream: TcpStream,
    peer: IpAddr,
    transport: Transport,
    shutdown: CancellationToken,
) {
    let tls = if transport == Transport::Tls { frontend.settings.load().tls.clone() } else { None };
    let round_trip = if frontend.measures_round_trips { tcp_info::round_trip(&stream) } else { None };
    let connection = Arc::new(Connection::new(frontend, peer, tls.is_some(), round_trip, shutdown));
    let descriptor = stream.as_raw_fd();
    let unacknowledged = move || tcp_info::unacknowledged(descriptor);
    let socket = Socket { stream, connection: Arc::clone(&connection) };
    if let Some(tls) = tls {
        let secure = async move {
            let stream = Box::new(opening(&connection, Box::pin(tls.accept(socket))).await?);
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            speak(&connection, Wire::new(stream), is_http2, unacknowledged).await;
            Some(())
        };
        Box::pin(secure).await;
        return;
    }
    let mut start = [0; 4];
    if opening(&connection, socket.stream.peek(&mut start)).await.is_some() {
        speak(&connection, Wire::new(socket), &start == b"PRI ", unacknowledged).await;
    }
}

/// Waits for the client's first move, which has to come soon.
async fn opening<T>(connection: &Connection, step: impl Future<Output = io::Result<T>>) -> Option<T> {
    connection.shutdown.run_until_cancelled(timeout(connection.limits.request_timeout, step)).await?.ok()?.ok()
}

/// Serves requests until the client is done, has stalled, or has had its time to drain.
async fn speak(connection: &Arc<Connection>, wire: Wire<impl Io>, is_http2: bool, unacknowledged: impl Fn() -> u64) {
    let Connection { activity, limits, shutdown, .. } = &**connection;
    let mut requests = pin!(async move {
        if is_http2 { Box::pin(http2::serve(connection, wire.io)).await } else { http1::serve(connection, wire).await }
    });
    // HTTP/2 clients send frames between requests too, so incoming bytes say nothing of a slow header.
    let request_timeout = (!is_http2).then_some(limits.request_timeout);
    tokio::select! {
        biased;
        () = requests.as_mut() => return,
        () = activity.stalled(limits.idle_timeout, request_timeout, unacknowledged) => return,
        () = shutdown.cancelled() => activity.draining.store(true, Ordering::Relaxed),
    }
    let _ = timeout(limits.drain_timeout, requests).await;
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.metrics.open_connections.fetch_sub(1, Ordering::Relaxed);
    }
}
