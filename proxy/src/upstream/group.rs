//! The servers of one origin, and one request to them with retries and failover.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::{HeaderMap, Method, Request, StatusCode};
use riffle_net::client::control_client;
use riffle_net::tls::Trust;
use tokio::time::timeout;
use url::Url;

use super::client::Client;
use super::received::Received;
use super::server::Server;
use super::wire::SendError;
use crate::config::Limits;
use crate::metrics::Metrics;
use crate::model::Failure;
use crate::rules::headers::CACHE_STATUS;

const BAD_URL: Failure = Failure::new(StatusCode::BAD_REQUEST, "the URL cannot be forwarded");

pub(crate) struct Group {
    servers: Vec<Arc<Server>>,
    client: Client,
    control: OnceLock<reqwest::Client>,
    trust: Trust,
    limits: Limits,
    metrics: Arc<Metrics>,
}

/// A request that is ready for any server.
pub(crate) struct Outgoing {
    pub(crate) method: Method,
    /// The path and query, below the server's own URL.
    pub(crate) target: String,
    /// With a `Host` only if that is not the server's.
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl Group {
    pub(crate) fn new(urls: &[Url], trust: Trust, limits: &Limits, metrics: Arc<Metrics>) -> Self {
        Self {
            servers: urls.iter().map(|url| Arc::new(Server::new(url.clone()))).collect(),
            client: Client::new(trust.clone(), limits),
            control: OnceLock::new(),
            trust,
            limits: limits.clone(),
            metrics,
        }
    }

    /// Each server's URL, and whether it is thought to be working.
    pub(crate) fn health(&self) -> impl Iterator<Item = (&Url, bool)> {
        self.servers.iter().map(|server| (&server.url, server.is_up()))
    }

    /// A client for messages between proxies, which trusts the same authorities. No server's health follows from them.
    pub(crate) fn control_client(&self) -> &reqwest::Client {
        let Limits { connect_timeout, upstream_timeout, .. } = self.limits;
        self.control.get_or_init(|| control_client(self.trust.clone(), connect_timeout, upstream_timeout))
    }

    /// Tries each server once, working ones first. A request that is not safe moves on only if it was never sent.
    /// `insistent` allows a second try at a lone server that answers 502, 503 or 504.
    pub(crate) async fn send(&self, outgoing: &Outgoing, insistent: bool) -> Result<Received, Failure> {
        let now = Instant::now();
        let mut servers: Vec<_> = self.servers.iter().collect();
        servers.sort_by_cached_key(|server| !server.takes_turn(now));
        let is_lone = servers.len() == 1;
        if is_lone {
            // A pooled connection may have been closed just as it was used.
            servers.push(servers[0]);
        }

        let is_safe = outgoing.method.is_safe();
        let mut outcome = Err(Failure::UNREACHABLE);
        for server in servers {
            let request = outgoing.to(&server.url).ok_or(BAD_URL)?;
            let requested = SystemTime::now();
            self.metrics.upstream_requests.inc();
            let error = match self.client.request(&request, self.limits.upstream_timeout).await {
                Ok(response) => {
                    server.answered();
                    // A proxy that says so has had its own retries; repeating them would double the load at each hop.
                    let is_worth_repeating = !is_lone || insistent && !response.headers().contains_key(CACHE_STATUS);
                    let again = matches!(response.status().as_u16(), 502..=504) && is_safe && is_worth_repeating;
                    let mut received = Received::new(&outgoing.method, response, requested, &self.metrics);
                    if !is_lone {
                        received.blame_on(server);
                    }
                    outcome = Ok(received);
                    if again { continue } else { break }
                }
                Err(error) => error,
            };
            let (failure, again) = match error {
                // A lone server that has had its `connect_timeout` does not get it twice.
                SendError::Unreachable(_) | SendError::Unsent(_) => {
                    (Failure::UNREACHABLE, !is_lone || now.elapsed() < self.limits.connect_timeout / 2)
                }
                SendError::Broken(_) => (Failure::BROKEN, is_safe),
                SendError::TimedOut(_) => (Failure::TIMED_OUT, is_safe && !is_lone),
            };
            self.metrics.upstream_failures.inc();
            server.failed(&error.to_string(), Instant::now());
            outcome = outcome.or(Err(failure));
            if !again {
                break;
            }
        }
        outcome
    }

    /// One try at a server that is not of the group, such as a peer. `None` unless it has answered within `patience`.
    pub(crate) async fn send_to(
        &self,
        server: &Arc<Server>,
        outgoing: &Outgoing,
        patience: Duration,
    ) -> Option<Received> {
        let request = outgoing.to(&server.url)?;
        let requested = SystemTime::now();
        let outcome = timeout(patience, self.client.request(&request, patience)).await;
        let outcome = outcome.unwrap_or(Err(SendError::TimedOut(patience)));
        let response = outcome.inspect_err(|error| server.failed(&error.to_string(), Instant::now())).ok()?;
        server.answered();
        let mut received = Received::new(&outgoing.method, response, requested, &self.metrics);
        received.blame_on(server);
        Some(received)
    }
}

impl Outgoing {
    fn to(&self, server: &Url) -> Option<Request<Bytes>> {
        let mut request = Request::new(self.body.clone());
        *request.uri_mut() = format!("{}{}", server.as_str().trim_end_matches('/'), self.target).parse().ok()?;
        *request.method_mut() = self.method.clone();
        *request.headers_mut() = self.headers.clone();
        Some(request)
    }
}
