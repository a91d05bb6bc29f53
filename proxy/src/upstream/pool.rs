//! The open connections to one server.

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::Uri;
use parking_lot::Mutex;
use riffle_net::root_cause;
use tokio::time::{Instant, sleep, timeout};

use super::connect::{Connected, Connector, bare_host};
use super::http1::Http1;
use super::http2::{Http2, Stream};
use super::wire::SendError;

/// Shorter than most servers' keep-alive, so that a request seldom meets a closing connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
const MAX_IDLE: usize = 256;
/// This often, idle connections are closed and the server's name is looked up again.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Pool {
    site: Uri,
    state: Mutex<State>,
    /// Held while connecting to a server that speaks HTTP/2, so that a burst of requests opens one connection.
    connecting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    /// The one used last comes last.
    idle: Vec<Pooled<Http1>>,
    shared: Vec<Pooled<Http2>>,
    speaks_http2: bool,
    last_request: Option<Instant>,
    /// The latest answer from DNS, and when it was asked for.
    addresses: Option<(Vec<IpAddr>, Instant)>,
}

pub(super) struct Pooled<C> {
    pub(super) connection: C,
    address: IpAddr,
    opened: Instant,
    used: Instant,
}

/// A way to send one request.
pub(super) enum Lease {
    Http1(Pooled<Http1>),
    Http2(Stream),
}

impl Pool {
    /// `site` is a scheme and an authority.
    pub(super) fn start(site: Uri) -> Arc<Self> {
        let pool = Arc::new(Self { site, state: Mutex::default(), connecting: tokio::sync::Mutex::default() });
        tokio::spawn(upkeep(Arc::downgrade(&pool)));
        pool
    }

    /// One on a connection that is open already.
    pub(super) fn reuse(&self) -> Option<Lease> {
        let mut state = self.state.lock();
        state.last_request = Some(Instant::now());
        state.shared.retain(|pooled| !pooled.connection.is_retired());
        if let Some(pooled) = state.shared.iter_mut().find(|pooled| pooled.connection.has_room()) {
            pooled.used = Instant::now();
            return Some(Lease::Http2(pooled.connection.stream()));
        }
        std::iter::from_fn(|| state.idle.pop()).find(|pooled| pooled.connection.is_ready()).map(Lease::Http1)
    }

    /// One on a new connection, which has `connect_timeout` for all its handshakes.
    pub(super) async fn connect(&self, connector: &Connector) -> Result<Lease, SendError> {
        let (limit, speaks_http2) = (connector.connect_timeout, self.state.lock().speaks_http2);
        let mut _turn = None;
        if speaks_http2 {
            _turn = timeout(limit / 4, self.connecting.lock()).await.ok();
            if let Some(lease) = self.reuse() {
                return Ok(lease);
            }
        }
        let opened = Instant::now();
        let (connected, address) = match timeout(limit, connector.connect(&self.site)).await {
            Ok(result) => result.map_err(|error| SendError::Unreachable(root_cause(&*error)))?,
            Err(_) => return Err(SendError::Unreachable(format!("no connection in {limit:?}"))),
        };
        let mut state = self.state.lock();
        state.speaks_http2 = matches!(connected, Connected::Http2(_));
        Ok(match connected {
            Connected::Http1(connection) => Lease::Http1(Pooled { connection, address, opened, used: opened }),
            Connected::Http2(connection) => {
                let stream = connection.stream();
                state.shared.push(Pooled { connection, address, opened, used: opened });
                Lease::Http2(stream)
            }
        })
    }

    /// Takes a connection back once its response has been read.
    pub(super) fn give_back(self: &Arc<Self>, mut pooled: Pooled<Http1>) {
        if pooled.connection.is_ready() {
            return self.keep(pooled);
        }
        let pool = Arc::downgrade(self);
        tokio::spawn(async move {
            if pooled.connection.becomes_ready().await
                && let Some(pool) = pool.upgrade()
            {
                pool.keep(pooled);
            }
        });
    }

    /// Closes the connections that have lain idle since before `failed` was sent. Whatever broke that one, such as a NAT
    /// that forgot it, has probably broken them too.
    pub(super) fn close_idle_before(&self, failed: Instant) {
        self.state.lock().idle.retain(|pooled| pooled.used > failed);
    }

    fn keep(&self, pooled: Pooled<Http1>) {
        let mut state = self.state.lock();
        if state.idle.len() < MAX_IDLE && pooled.is_listed_in(&state.addresses) {
            state.idle.push(Pooled { used: Instant::now(), ..pooled });
        }
    }

    /// Requests under way on a connection that is dropped here still finish.
    fn prune(&self) {
        let State { idle, shared, addresses, .. } = &mut *self.state.lock();
        idle.retain(|pooled| pooled.used.elapsed() < IDLE_TIMEOUT && pooled.is_listed_in(addresses));
        shared.retain(|pooled| {
            let is_in_use = pooled.used.elapsed() < IDLE_TIMEOUT || pooled.connection.open_streams() > 0;
            is_in_use && pooled.is_listed_in(addresses)
        });
    }
}

impl<C> Pooled<C> {
    /// One that is newer than the answer was opened by a newer answer.
    fn is_listed_in(&self, answer: &Option<(Vec<IpAddr>, Instant)>) -> bool {
        answer.as_ref().is_none_or(|(addresses, asked)| self.opened > *asked || addresses.contains(&self.address))
    }
}

/// Constant traffic keeps connections open for ever, so without this they would never follow the name. While a lookup
/// fails, the connections that work are kept.
async fn upkeep(pool: Weak<Pool>) {
    loop {
        sleep(UPKEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        let is_in_use = pool.state.lock().last_request.is_some_and(|at| at.elapsed() < IDLE_TIMEOUT);
        if is_in_use {
            let asked = Instant::now();
            if let Ok(found) = tokio::net::lookup_host((bare_host(&pool.site), 0)).await {
                pool.state.lock().addresses = Some((found.map(|address| address.ip()).collect(), asked));
            }
        }
        pool.prune();
    }
}
