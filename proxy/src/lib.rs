//! A caching reverse proxy that understands MPEG-DASH.
//!
//! A request comes in through `client`, is answered by `cache` from the `store` or from `upstream`, and leaves through
//! `client` again. `rules` holds the decisions of RFC 9111, and `titles` what manifests have taught.
//! `planning` runs the policies that work with their neighbours, `guidance` paces viewers for `steady`, and `assistance`
//! talks to a controller.

mod admin;
mod assistance;
mod cache;
mod class;
mod client;
pub mod config;
mod guidance;
mod node;
mod per_thread;
mod planning;
mod rules;
mod store;
mod titles;
mod upstream;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use riffle_net::file::FileError;
use riffle_net::server::{BindError, bind};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::client::{Transport, Workers};
pub use crate::config::Config;
use crate::node::{Node, Settings};
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use crate::store::fuzzing::fuzz_object_file;

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// A proxy that is listening, and ready to [`serve`](Self::serve).
pub struct Proxy {
    node: Arc<Node>,
    listeners: Vec<(TcpListener, SocketAddr, Transport)>,
    admin: Option<(TcpListener, SocketAddr)>,
    workers: Arc<Workers>,
}

/// Changes the configuration of a running proxy.
#[derive(Clone)]
pub struct Reloader(Arc<Node>);

/// Why a proxy could not start, or take a new configuration.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProxyError {
    /// Settings that make no sense.
    #[error("{0}")]
    Config(String),
    /// A file that the configuration names cannot be used.
    #[error(transparent)]
    File(#[from] FileError),
    /// An address is taken or not ours.
    #[error(transparent)]
    Bind(#[from] BindError),
    /// The cache folder cannot be used.
    #[error("{0}")]
    Store(String),
    /// The system allows no more threads or files.
    #[error("cannot start the worker threads: {0}")]
    Threads(std::io::Error),
}

impl Proxy {
    /// Checks a configuration and the files that it names, without listening or changing anything.
    pub fn check(config: &Config) -> Result<(), ProxyError> {
        Settings::new(config.clone(), 0)?;
        config.plan.signer()?;
        config.plan.read_model()?;
        let log = config.access_log.as_deref().filter(|log| log.as_os_str() != "-");
        if let Some(log) = log.filter(|log| log.is_dir() || !log.with_file_name(".").is_dir()) {
            return Err(FileError::new(log, "the access log must be a file in a folder that exists").into());
        }
        match config.cache.dir.as_deref().filter(|dir| dir.ancestors().any(|part| part.is_file())) {
            Some(dir) => Err(FileError::new(dir, "the cache folder, or a part of its path, is a file").into()),
            None => Ok(()),
        }
    }

    /// Binds the listeners and opens the store. It serves on the calling runtime, and on further threads of its own if
    /// `config.threads` is more than 1.
    pub async fn start(config: Config) -> Result<Self, ProxyError> {
        config.validate().map_err(ProxyError::Config)?;
        let bound = config
            .listeners()
            .into_iter()
            .map(|(address, transport)| bind(address).map(|(listener, address)| (listener, address, transport)));
        let listeners = bound.collect::<Result<Vec<_>, _>>()?;
        let admin = config.admin.listen.map(bind).transpose()?;
        let workers = Workers::start(config.threads.unwrap_or(1)).map_err(ProxyError::Threads)?.into();
        let node = Node::open(config, listeners[0].1.port()).await?;
        Ok(Self { node, listeners, admin, workers })
    }

    /// Where clients reach it: one URL for each listener.
    pub fn urls(&self) -> Vec<String> {
        let scheme = |transport| if transport == Transport::Tls { "https" } else { "http" };
        self.listeners.iter().map(|(_, address, transport)| format!("{}://{address}", scheme(*transport))).collect()
    }

    /// The address of its first listener.
    pub fn address(&self) -> SocketAddr {
        self.listeners[0].1
    }

    /// The address of the admin listener.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin.as_ref().map(|(_, address)| *address)
    }

    /// A handle that outlives the call to [`Self::serve`].
    pub fn reloader(&self) -> Reloader {
        Reloader(Arc::clone(&self.node))
    }

    /// Serves until `shutdown`, then lets the responses under way finish and writes out what is pending.
    pub async fn serve(self, shutdown: CancellationToken) {
        let (node, tasks, stopped) = (self.node, TaskTracker::new(), CancellationToken::new());
        let _stop_on_return = stopped.clone().drop_guard();
        for (listener, _, transport) in self.listeners {
            let (node, workers) = (Arc::clone(&node), Arc::clone(&self.workers));
            tasks.spawn(client::listen(node, listener, transport, shutdown.clone(), tasks.clone(), workers));
        }
        tasks.spawn(planning::run(Arc::clone(&node), shutdown.clone()));
        tasks.spawn(shutdown.clone().run_until_cancelled_owned(assistance::run(Arc::clone(&node))));
        if let Some((listener, _)) = self.admin {
            tokio::spawn(admin::serve(Arc::clone(&node), listener, shutdown.clone(), stopped));
        }
        while shutdown.run_until_cancelled(tokio::time::sleep(SWEEP_INTERVAL)).await.is_some() {
            node.store.sweep();
            if node.store.has_unread_files() {
                let node = Arc::clone(&node);
                let _ = tokio::task::spawn_blocking(move || node.store.recover(&node.initial.cache)).await;
            }
        }
        tasks.close();
        tasks.wait().await;
        if let Err(error) = node.store.sync().await {
            tracing::warn!("cannot sync the cache folder: {error}");
        }
        node.access_log.flush().await;
    }
}

impl Reloader {
    /// Applies `config` to new requests, keeping connections and the cache. Returns the names of the settings that
    /// differ but need a restart. After an error nothing has changed.
    pub fn reload(&self, config: Config) -> Result<Vec<&'static str>, ProxyError> {
        self.0.reload(config)
    }
}
