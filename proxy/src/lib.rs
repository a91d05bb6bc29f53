//! A caching reverse proxy that understands MPEG-DASH.
//!
//! A request comes in through `listener`, and takes the one way that `pipeline` lays out: to the `store`, or to
//! `upstream`. Each feature is one of the `filters` along that way. `rules` holds the decisions of RFC 9111, `titles`
//! what manifests have taught, and `model` the types that all of them pass around.

mod admin;
mod assembly;
pub mod config;
mod context;
mod error;
mod filters;
mod listener;
mod metrics;
mod model;
mod per_thread;
mod pipeline;
mod routing;
mod rules;
mod settings;
mod store;
mod titles;
mod tls;
mod upstream;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use riffle_net::file::FileError;
use riffle_net::server::bind;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::assembly::{Assembly, Configurator};
pub use crate::config::Config;
use crate::config::Transport;
pub use crate::error::ProxyError;
use crate::listener::Workers;
use crate::settings::Settings;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use crate::store::fuzzing::fuzz_object_file;

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// A proxy that is listening, and ready to [`serve`](Self::serve).
pub struct Proxy {
    assembly: Assembly,
    listeners: Vec<(TcpListener, SocketAddr, Transport)>,
    admin: Option<(TcpListener, SocketAddr)>,
    workers: Arc<Workers>,
}

/// Changes the configuration of a running proxy.
#[derive(Clone)]
pub struct Reloader(Arc<Configurator>);

impl Proxy {
    /// Checks a configuration and the files that it names, without listening or changing anything.
    pub fn check(config: &Config) -> Result<(), ProxyError> {
        Settings::new(config.clone(), 0, &Arc::default())?;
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
        let assembly = Assembly::new(config, listeners[0].1.port()).await?;
        Ok(Self { assembly, listeners, admin, workers })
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
        Reloader(Arc::clone(&self.assembly.configurator))
    }

    /// Serves until `shutdown`, then lets the responses under way finish and writes out what is pending.
    pub async fn serve(self, shutdown: CancellationToken) {
        let Assembly { frontend, admin, configurator, rounds, reporter } = self.assembly;
        let (tasks, stopped) = (TaskTracker::new(), CancellationToken::new());
        let _stop_on_return = stopped.clone().drop_guard();
        for (listener, _, transport) in self.listeners {
            let (frontend, workers) = (Arc::clone(&frontend), Arc::clone(&self.workers));
            tasks.spawn(listener::listen(frontend, listener, transport, shutdown.clone(), tasks.clone(), workers));
        }
        if let Some(rounds) = rounds {
            tasks.spawn(rounds.run(shutdown.clone()));
        }
        if let Some(reporter) = reporter {
            tasks.spawn(shutdown.clone().run_until_cancelled_owned(reporter.run()));
        }
        if let Some((listener, _)) = self.admin {
            tokio::spawn(admin::serve(Arc::clone(&admin), listener, shutdown.clone(), stopped));
        }
        while shutdown.run_until_cancelled(tokio::time::sleep(SWEEP_INTERVAL)).await.is_some() {
            admin.store.sweep();
            if admin.store.has_unread_files() {
                let admin = Arc::clone(&admin);
                let _ = tokio::task::spawn_blocking(move || admin.store.recover(&admin.cache)).await;
            }
        }
        tasks.close();
        tasks.wait().await;
        if let Err(error) = admin.store.sync().await {
            tracing::warn!("cannot sync the cache folder: {error}");
        }
        configurator.access_log.flush().await;
    }
}

impl Reloader {
    /// Applies `config` to new requests, keeping connections and the cache. Returns the names of the settings that
    /// differ but need a restart. After an error nothing has changed.
    pub fn reload(&self, config: Config) -> Result<Vec<&'static str>, ProxyError> {
        self.0.reload(config)
    }
}
