//! The way in: listeners, connections, and the bodies that are written to them.

mod activity;
mod body;
mod connection;
mod gets;
mod socket;
mod tcp_info;
mod workers;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use self::workers::Workers;
pub(crate) use crate::config::Transport;
use crate::node::Node;

const BUSY: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 0\r\n\r\n";

/// A place among the open connections.
struct Seat(Arc<Node>);

pub(crate) async fn listen(
    node: Arc<Node>,
    listener: TcpListener,
    transport: Transport,
    shutdown: CancellationToken,
    tasks: TaskTracker,
    workers: Arc<Workers>,
) {
    while let Some((stream, peer)) = shutdown.run_until_cancelled(riffle_net::server::accept(&listener)).await {
        let (seat, others) = (Seat(Arc::clone(&node)), node.connections.fetch_add(1, Ordering::Relaxed));
        if others >= node.settings.load().config.limits.connections {
            node.metrics.refused_connections.inc();
            if transport == Transport::Plain {
                let _ = rustix::io::write(&stream, BUSY);
            }
            continue;
        }
        // A token of its own, because polling a shared one would take a lock that every connection wants.
        let shutdown = shutdown.child_token();
        let ((runtime, load), Ok(stream)) = (workers.least_busy(), stream.into_std()) else { continue };
        let serve = async move {
            if let Ok(stream) = TcpStream::from_std(stream) {
                connection::serve(&seat.0, stream, peer.ip().to_canonical(), transport, shutdown).await;
            }
            drop(load);
        };
        tasks.spawn_on(serve, runtime);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Ordering::Relaxed);
    }
}
