//! One client connection, from the handshake to the drain.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::activity::Activity;
use super::body::ResponseBody;
use super::socket::Socket;
use super::{Transport, round_trip};
use crate::admin::Visit;
use crate::cache::{self, Ask, Reply};
use crate::config::Limits;
use crate::node::Node;

const MAX_STREAMS: u32 = 128;

struct Connection {
    node: Arc<Node>,
    peer: IpAddr,
    activity: Arc<Activity>,
    round_trip: Option<Duration>,
    limits: Limits,
    shutdown: CancellationToken,
}

pub(super) async fn serve(
    node: &Arc<Node>,
    stream: TcpStream,
    peer: IpAddr,
    transport: Transport,
    shutdown: CancellationToken,
) {
    let (limits, tls) = {
        let settings = node.settings.load();
        (settings.config.limits.clone(), settings.tls.clone().filter(|_| transport == Transport::Tls))
    };
    let round_trip = node.assistance.as_ref().and_then(|_| round_trip::of(&stream));
    let connection =
        Arc::new(Connection { node: Arc::clone(node), peer, round_trip, activity: Arc::default(), limits, shutdown });
    let socket = Socket { stream, node: Arc::clone(node), activity: Arc::clone(&connection.activity) };
    if let Some(tls) = tls {
        if let Some(stream) = connection.opening(Box::pin(tls.accept(socket))).await {
            let http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            Box::pin(connection.speak(stream, http2)).await;
        }
        return;
    }
    let mut start = [0; 4];
    if connection.opening(socket.stream.peek(&mut start)).await.is_some() {
        connection.speak(socket, &start == b"PRI ").await;
    }
}

impl Connection {
    /// Waits for the client's first move, which has to come soon.
    async fn opening<T>(&self, step: impl Future<Output = std::io::Result<T>>) -> Option<T> {
        self.shutdown.run_until_cancelled(timeout(self.limits.request_timeout, step)).await?.ok()?.ok()
    }

    async fn speak(self: Arc<Self>, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, http2: bool) {
        let this = Arc::clone(&self);
        let (io, service) = (TokioIo::new(io), service_fn(move |request| Arc::clone(&this).respond(request)));
        let header_size = self.limits.header_size.0;
        if http2 {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(header_size as u32);
            // HTTP/2 clients send frames between requests too, so incoming bytes say nothing of a slow header.
            self.drive(
                Box::pin(builder.serve_connection(io, service)).as_mut(),
                None,
                http2::Connection::graceful_shutdown,
            )
            .await;
        } else {
            let mut builder = http1::Builder::new();
            builder.max_buf_size(header_size as usize).header_read_timeout(None).writev(true);
            let limit = Some(self.limits.request_timeout);
            self.drive(pin!(builder.serve_connection(io, service)), limit, http1::Connection::graceful_shutdown).await;
        }
    }

    async fn drive<C: Future>(
        &self,
        mut connection: Pin<&mut C>,
        request_timeout: Option<Duration>,
        drain: fn(Pin<&mut C>),
    ) {
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            () = self.activity.stalled(self.limits.idle_timeout, request_timeout) => return,
            () = self.shutdown.cancelled() => drain(connection.as_mut()),
        }
        let _ = timeout(self.limits.drain_timeout, connection).await;
    }

    async fn respond(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<ResponseBody>, Infallible> {
        let _waiting = self.activity.wait();
        let (node, settings, (parts, body)) = (&self.node, self.node.settings.load_full(), request.into_parts());
        let version = parts.version;
        let mut visit = settings.config.access_log.is_some().then(|| Visit::new(self.peer, &parts));
        let result = match Ask::new(Arc::clone(node), Arc::clone(&settings), self.peer, parts) {
            Ok(mut ask) => {
                ask.round_trip = self.round_trip;
                visit.iter_mut().for_each(|visit| visit.describe(&ask));
                cache::reply(&Arc::new(ask), body).await
            }
            Err(failure) => Err(failure),
        };
        let reply = result.unwrap_or_else(|failure| Reply::failure(&failure, &settings.status_name));
        Ok(ResponseBody::wrap(reply, Arc::clone(node), Arc::clone(&self.activity), version, visit))
    }
}
