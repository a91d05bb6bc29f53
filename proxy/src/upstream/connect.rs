//! Opening a connection to an upstream: the name, TCP, TLS and HTTP/2's first exchange.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use http::uri::Scheme;
use hyper_util::client::legacy::connect::HttpConnector;
use riffle_net::BoxError;
use riffle_net::tls::Trust;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tower_service::Service;

use super::http1::Http1;
use super::http2::Http2;
use crate::config::Limits;

/// Probes keep a NAT's mapping alive while a connection is idle or its reader has paused.
const KEEPALIVE: Duration = Duration::from_secs(15);

pub(super) struct Connector {
    tcp: HttpConnector,
    tls: TlsConnector,
    pub(super) connect_timeout: Duration,
    pub(super) upstream_timeout: Duration,
}

pub(super) enum Connected {
    Http1(Http1),
    Http2(Http2),
}

impl Connector {
    pub(super) fn new(trust: Trust, limits: &Limits) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEPALIVE));
        // This is divided among a name's addresses, so that a dead one leaves time for the next.
        tcp.set_connect_timeout(Some(limits.connect_timeout));
        Self {
            tcp,
            tls: Arc::new(trust.into_config(&["h2", "http/1.1"])).into(),
            connect_timeout: limits.connect_timeout,
            upstream_timeout: limits.upstream_timeout,
        }
    }

    /// A connection that is ready for a request, and the address that it leads to. The caller sets the deadline.
    pub(super) async fn connect(&self, site: &Uri) -> Result<(Connected, IpAddr), BoxError> {
        let stream = self.tcp.clone().call(site.clone()).await?.into_inner();
        let address = stream.peer_addr()?.ip();
        // A request that nothing acknowledges then fails in time to be sent again.
        limit_unacknowledged(&stream, (self.upstream_timeout / 2).max(self.connect_timeout));
        if site.scheme() != Some(&Scheme::HTTPS) {
            return Ok((Connected::Http1(Http1::open(stream).await?), address));
        }
        let stream = self.tls.connect(ServerName::try_from(bare_host(site).to_owned())?, stream).await?;
        let connected = match stream.get_ref().1.alpn_protocol() {
            Some(b"h2") => Connected::Http2(Http2::open(stream).await?),
            _ => Connected::Http1(Http1::open(stream).await?),
        };
        Ok((connected, address))
    }
}

/// The host without the brackets of an IPv6 address.
pub(super) fn bare_host(site: &Uri) -> &str {
    site.host().unwrap_or_default().trim_matches(['[', ']'])
}

#[cfg(target_os = "linux")]
fn limit_unacknowledged(stream: &TcpStream, limit: Duration) {
    let _ = rustix::net::sockopt::set_tcp_user_timeout(stream, limit.as_millis() as u32);
}

#[cfg(not(target_os = "linux"))]
fn limit_unacknowledged(_: &TcpStream, _: Duration) {}
