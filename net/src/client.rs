//! An HTTP client with a pool of its own. It sends exactly the request that it is given.

use std::time::Duration;

use hyper::body::Body;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use url::Url;

use crate::tls::Trust;

/// Shorter than most servers' keep-alive, so that a request seldom meets a closing connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(50);

/// A client that sends bodies of type `B`.
pub type Client<B> = hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, B>;

/// Makes clients that share TLS settings and nothing else.
#[derive(Clone, Debug)]
pub struct Dialer {
    connector: HttpsConnector<HttpConnector>,
    buffer_size: usize,
}

impl Dialer {
    /// HTTPS servers that offer HTTP/2 get it. `buffer_size` bounds a connection's read buffer, and so a response's
    /// header; it is at least 8 KiB.
    pub fn new(trust: Trust, connect_timeout: Duration, buffer_size: usize) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(connect_timeout));
        let builder = HttpsConnectorBuilder::new().with_tls_config(trust.0).https_or_http();
        Self { connector: builder.enable_all_versions().wrap_connector(tcp), buffer_size: buffer_size.max(8192) }
    }

    /// A client with no connections yet.
    pub fn client<B: Body<Data: Send> + Send>(&self) -> Client<B> {
        hyper_util::client::legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE_TIMEOUT)
            .pool_max_idle_per_host(256)
            .http1_max_buf_size(self.buffer_size)
            // One stream that nobody reads must not use up the window that the others share.
            .http2_initial_stream_window_size(1 << 20)
            .http2_initial_connection_window_size(1 << 30)
            .build(self.connector.clone())
    }
}

/// A client for control traffic: reports, planners' messages and the lab's polling. It follows no redirect and uses no
/// proxy from the environment, as its requests are signed for one receiver. `timeout` is for a whole exchange.
pub fn control_client(trust: Trust, connect_timeout: Duration, timeout: Duration) -> reqwest::Client {
    let builder = reqwest::Client::builder().tls_backend_preconfigured(trust.into_config(&["http/1.1"]));
    let builder = builder.no_proxy().redirect(reqwest::redirect::Policy::none()).pool_idle_timeout(POOL_IDLE_TIMEOUT);
    builder.connect_timeout(connect_timeout).timeout(timeout).build().expect("the TLS settings are of reqwest's rustls")
}

/// All of a response's body; `None` if it breaks off or has more than `limit` bytes.
pub async fn limited_body(mut response: reqwest::Response, limit: usize) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await.ok()? {
        if body.len() + piece.len() > limit {
            return None;
        }
        body.extend_from_slice(&piece);
    }
    Some(body)
}

/// Reads an `http` or `https` URL.
pub fn parse_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| format!("{text:?} is not a URL that starts with http:// or https://"))
}
