//! Sending one request to one server, with the same timeouts and limits over HTTP/1.1, TLS and HTTP/2.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hashlink::LruCache;
use http::uri::{Authority, Scheme};
use http::{Request, Response, Uri};
use parking_lot::Mutex;
use riffle_net::tls::Trust;
use tokio::time::{Instant, timeout};

use super::connect::Connector;
use super::http2::Stream;
use super::pool::{Lease, Pool};
use super::wire::{Payload, SendError, check_header};
use crate::config::Limits;

/// More than an origin's upstreams and a proxy's peers together.
const MAX_SERVERS: usize = 1024;
/// A request that connections turn away unprocessed is sent this many times at most. A busy server that ends each
/// HTTP/2 connection after a few requests turns away all the others that were on their way.
const MAX_SENDS: usize = 64;
/// While a response is awaited over HTTP/2, the connection is pinged at least this often.
const PING_INTERVAL: Duration = Duration::from_secs(1);

type Outcome = Result<Response<Payload>, SendError>;

pub(super) struct Client {
    connector: Connector,
    pools: Mutex<LruCache<(Scheme, Authority), Arc<Pool>>>,
}

impl Client {
    pub(super) fn new(trust: Trust, limits: &Limits) -> Self {
        Self { connector: Connector::new(trust, limits), pools: Mutex::new(LruCache::new(MAX_SERVERS)) }
    }

    /// `request` has an absolute URL, and a `Host` only if that differs. `patience` is for the response's header, from
    /// when there is a connection.
    pub(super) async fn request(&self, request: &Request<Bytes>, patience: Duration) -> Outcome {
        let pool =
            self.pool_for(request.uri()).ok_or_else(|| SendError::Unreachable("the URL has no host".to_owned()))?;
        let (started, mut sends) = (Instant::now(), 0);
        loop {
            let lease = match pool.reuse() {
                Some(lease) => lease,
                None => pool.connect(&self.connector).await?,
            };
            sends += 1;
            match self.send(&pool, lease, request, patience).await {
                Err(SendError::Unsent(_)) if sends < MAX_SENDS && started.elapsed() < patience => {}
                outcome => return outcome,
            }
        }
    }

    async fn send(&self, pool: &Arc<Pool>, lease: Lease, request: &Request<Bytes>, patience: Duration) -> Outcome {
        let sent = Instant::now();
        let exchange = async {
            match lease {
                Lease::Http2(stream) => Box::pin(self.send_watching(pool, stream, request, patience)).await,
                lease => self.exchange(pool, lease, request).await,
            }
        };
        let outcome = timeout(patience, exchange).await.unwrap_or(Err(SendError::TimedOut(patience)));
        let response = outcome.inspect_err(|_| pool.close_idle_before(sent))?;
        check_header(response.headers()).map(|()| response)
    }

    /// A connection that a NAT or a balancer has forgotten looks like a slow server, but answers no ping. A safe request
    /// is then sent on another connection too, and the first response counts.
    async fn send_watching(
        &self,
        pool: &Arc<Pool>,
        stream: Stream,
        request: &Request<Bytes>,
        patience: Duration,
    ) -> Outcome {
        let health = Arc::clone(&stream.health);
        let second_try = async {
            health.goes_silent(PING_INTERVAL.min(patience / 4), self.connector.connect_timeout.min(patience / 2)).await;
            if !request.method().is_safe() {
                return None;
            }
            self.exchange(pool, pool.connect(&self.connector).await.ok()?, request).await.ok()
        };
        tokio::select! {
            outcome = stream.send(request, self.connector.upstream_timeout) => outcome,
            Some(response) = second_try => Ok(response),
        }
    }

    async fn exchange(&self, pool: &Arc<Pool>, lease: Lease, request: &Request<Bytes>) -> Outcome {
        match lease {
            Lease::Http2(stream) => stream.send(request, self.connector.upstream_timeout).await,
            Lease::Http1(mut pooled) => {
                let response = pooled.connection.send(request, self.connector.upstream_timeout).await?;
                pool.give_back(pooled);
                Ok(response)
            }
        }
    }

    fn pool_for(&self, url: &Uri) -> Option<Arc<Pool>> {
        let (site, mut pools) = ((url.scheme()?.clone(), url.authority()?.clone()), self.pools.lock());
        if let Some(pool) = pools.get(&site) {
            return Some(Arc::clone(pool));
        }
        let root = Uri::builder().scheme(site.0.clone()).authority(site.1.clone()).path_and_query("/").build().ok()?;
        let pool = Pool::start(root);
        pools.insert(site, Arc::clone(&pool));
        Some(pool)
    }
}
