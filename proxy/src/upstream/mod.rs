//! The way out: HTTP to origins, parents and peers, with pools, retries and failover. It knows nothing of the cache.

mod body;
mod client;
mod connect;
mod group;
mod http1;
mod http2;
mod pool;
mod received;
mod server;
mod wire;

pub(crate) use self::group::{Group, Outgoing};
pub(crate) use self::received::Received;
pub(crate) use self::server::Server;
