//! Listening and accepting.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, HOST, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Request, Response, StatusCode, Version};
use http_body_util::{BodyExt, Either, Empty, Limited};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tower::{Service, ServiceExt};

use crate::BoxError;

/// A swarm connects all at once; the kernel lowers this to its own maximum.
const BACKLOG: u32 = 16_384;
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_HEADER_SIZE: usize = 128 * 1024;

/// An address that could not be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

/// Reads `host:port`. A port alone means loopback, and `:port` every interface.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let full = match text.trim() {
        port if port.parse::<u16>().is_ok() => format!("127.0.0.1:{port}"),
        port if port.starts_with(':') => format!("0.0.0.0{port}"),
        full => full.to_owned(),
    };
    let preferred = full.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    preferred.ok_or_else(|| format!("{text:?} is not an address such as 127.0.0.1:8080"))
}

/// Whether `text` is a host and perhaps a port, as the `Host` header has them (RFC 9110, 7.2).
pub fn is_host(text: &[u8]) -> bool {
    let (name, port) = match text.iter().rposition(|byte| matches!(byte, b':' | b']')) {
        Some(at) if text[at] == b':' => (&text[..at], &text[at + 1..]),
        _ => (text, &[][..]),
    };
    let is_name = match name {
        [b'[', address @ .., b']'] => str::from_utf8(address).is_ok_and(|address| address.parse::<Ipv6Addr>().is_ok()),
        _ => name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+;=".contains(byte)),
    };
    is_name && port.iter().all(u8::is_ascii_digit)
}

/// Listens on `address`, and tells the address that it got, which differs for port 0.
pub fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), BindError> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?, bound))
    };
    listen().map_err(|cause| BindError { address, cause })
}

/// The next connection. Running out of descriptors pauses accepting instead of ending the server.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let _ = stream.set_nodelay(true);
                return (stream, peer);
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

/// Answers HTTP/1.1 requests with `handle` until `shutdown`, which also closes the open connections. A request
/// has its client's `SocketAddr` among its extensions.
pub async fn serve<H, F, B>(listener: TcpListener, shutdown: CancellationToken, handle: H)
where
    H: Fn(Request<Incoming>) -> F + Clone + Send + 'static,
    F: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let service = tower::service_fn(move |request| {
        let response = handle(request);
        async move { Ok(response.await) }
    });
    serve_service(listener, shutdown, service).await;
}

/// The same with a tower service, which can have tower-http's layers around it.
///
/// A request without one valid `Host` gets 400 and never reaches the service (RFC 9112, 3.2).
pub async fn serve_service<S, B>(listener: TcpListener, shutdown: CancellationToken, service: S)
where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send> + Clone + Send + 'static,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(MAX_HEADER_SIZE).half_close(true);
    while let Some((stream, client)) = shutdown.run_until_cancelled(accept(&listener)).await {
        let service = service.clone();
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(client);
            let response = has_one_host(&request).then(|| service.clone().oneshot(request));
            async move {
                let Some(response) = response else {
                    return Ok(plain(StatusCode::BAD_REQUEST, "").map(|_| Either::Right(Empty::new())));
                };
                response.await.map(|response| response.map(Either::Left))
            }
        });
        let connection = builder.serve_connection(TokioIo::new(stream), service);
        tokio::spawn(shutdown.child_token().run_until_cancelled_owned(connection));
    }
}

fn has_one_host<B>(request: &Request<B>) -> bool {
    let mut hosts = request.headers().get_all(HOST).iter();
    hosts.next().map_or(request.version() == Version::HTTP_10, |host| is_host(host.as_bytes()))
        && hosts.next().is_none()
}

/// All of a body; `None` if it breaks off or has more than `limit` bytes.
pub async fn whole(body: Incoming, limit: usize) -> Option<Bytes> {
    Some(Limited::new(body, limit).collect().await.ok()?.to_bytes())
}

/// A response that explains itself in a line of text, and that nobody caches or takes for markup.
pub fn plain(status: StatusCode, line: &str) -> Response<Bytes> {
    let mut response = Response::new(if line.is_empty() { Bytes::new() } else { format!("{line}\n").into() });
    *response.status_mut() = status;
    let headers =
        [(CONTENT_TYPE, "text/plain; charset=utf-8"), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// Raises the limit on open files as far as an unprivileged process may, and returns it.
pub fn raise_file_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // macOS reports no maximum, yet refuses anything over its own.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(10_240)), maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
