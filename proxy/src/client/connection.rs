//! One client connection, from the handshake to the drain.

use std::convert::Infallible;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::activity::Activity;
use super::body::ResponseBody;
use super::gets::{self, Io, Wire};
use super::socket::Socket;
use super::{Transport, tcp_info};
use crate::admin::Visit;
use crate::cache::{self, Ask, Caller, Reply};
use crate::config::Limits;
use crate::node::{Node, Settings};
use crate::rules::forwarded;
use crate::upstream::Failure;

const MAX_STREAMS: u32 = 128;

pub(super) struct Connection {
    pub(super) node: Arc<Node>,
    peer: IpAddr,
    is_tls: bool,
    /// It is open for as long as the connection is spoken on.
    socket: RawFd,
    pub(super) activity: Arc<Activity>,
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
    let round_trip = node.assistance.as_ref().and_then(|_| tcp_info::round_trip(&stream));
    let connection = Arc::new(Connection {
        node: Arc::clone(node),
        peer,
        is_tls: tls.is_some(),
        socket: stream.as_raw_fd(),
        round_trip,
        activity: Arc::default(),
        limits,
        shutdown,
    });
    let socket = Socket { stream, node: Arc::clone(node), activity: Arc::clone(&connection.activity) };
    if let Some(tls) = tls {
        let secure = async move {
            let stream = Box::new(connection.opening(Box::pin(tls.accept(socket))).await?);
            let http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            connection.speak(Wire::new(stream), http2).await;
            Some(())
        };
        Box::pin(secure).await;
        return;
    }
    let mut start = [0; 4];
    if connection.opening(socket.stream.peek(&mut start)).await.is_some() {
        connection.speak(Wire::new(socket), &start == b"PRI ").await;
    }
}

impl Connection {
    /// Waits for the client's first move, which has to come soon.
    async fn opening<T>(&self, step: impl Future<Output = std::io::Result<T>>) -> Option<T> {
        self.shutdown.run_until_cancelled(timeout(self.limits.request_timeout, step)).await?.ok()?.ok()
    }

    async fn speak(self: &Arc<Self>, mut wire: Wire<impl Io>, http2: bool) {
        let mut converse = pin!(async move {
            if http2 || matches!(gets::serve(self, &mut wire).await, Ok(true)) {
                Box::pin(self.leave_to_hyper(wire, http2)).await;
            }
        });
        // HTTP/2 clients send frames between requests too, so incoming bytes say nothing of a slow header.
        let request_timeout = (!http2).then_some(self.limits.request_timeout);
        tokio::select! {
            biased;
            () = converse.as_mut() => return,
            () = self.activity.stalled(self.limits.idle_timeout, request_timeout, || tcp_info::unacknowledged(self.socket)) => return,
            () = self.shutdown.cancelled() => self.activity.draining.store(true, Ordering::Relaxed),
        }
        let _ = timeout(self.limits.drain_timeout, converse).await;
    }

    async fn leave_to_hyper(self: &Arc<Self>, io: Wire<impl Io>, http2: bool) {
        let this = Arc::clone(self);
        let (io, service) = (TokioIo::new(io), service_fn(move |request| Arc::clone(&this).respond(request)));
        let header_size = self.limits.header_size.0;
        if http2 {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(header_size as u32);
            self.drive(pin!(builder.serve_connection(io, service)), http2::Connection::graceful_shutdown).await;
        } else {
            let mut builder = http1::Builder::new();
            builder.max_buf_size(header_size as usize).header_read_timeout(None).writev(true).half_close(true);
            self.drive(pin!(builder.serve_connection(io, service)), http1::Connection::graceful_shutdown).await;
        }
    }

    async fn drive<C: Future>(&self, mut connection: Pin<&mut C>, drain: fn(Pin<&mut C>)) {
        if self.shutdown.run_until_cancelled(connection.as_mut()).await.is_none() {
            drain(connection.as_mut());
            connection.await;
        }
    }

    async fn respond(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<ResponseBody>, Infallible> {
        let (settings, (parts, body)) = (self.node.settings.load_full(), request.into_parts());
        Ok(self.answer(&settings, parts, async |ask| cache::reply(&ask, body).await).await)
    }

    pub(super) async fn answer(
        &self,
        settings: &Arc<Settings>,
        request: Parts,
        reply: impl AsyncFnOnce(Arc<Ask>) -> Result<Reply, Failure>,
    ) -> Response<ResponseBody> {
        let (_waiting, version) = (self.activity.wait(), request.version);
        let (config, peer, is_tls) = (&settings.config, self.peer, self.is_tls);
        let caller =
            Caller { peer, viewer: forwarded::viewer(peer, &request.headers, &config.trusted_proxies), is_tls };
        let mut visit = config.access_log.is_some().then(|| Visit::new(caller, &request));
        let result = async {
            cache::check(&request, config.limits.header_size, is_tls || config.trusts(peer))?;
            if let Some(own) = cache::own_options(&request) {
                return Ok(own);
            }
            let mut ask = Ask::new(Arc::clone(&self.node), Arc::clone(settings), caller, request)?;
            ask.round_trip = self.round_trip;
            visit.iter_mut().for_each(|visit| visit.describe(&ask));
            reply(Arc::new(ask)).await
        };
        let result = result.await;
        let reply = result.unwrap_or_else(|failure| Reply::failure(&failure, &settings.status_name));
        ResponseBody::wrap(reply, Arc::clone(&self.node), Arc::clone(&self.activity), version, visit)
    }
}
